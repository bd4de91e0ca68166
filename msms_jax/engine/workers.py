"""Spreading independent chains over cores, devices and processes. They never talk to each other."""

import queue
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from msms_jax.errors import InputError, counted
from msms_jax.native.devices import accelerators, host_device, host_devices, platform_of
from msms_jax.native.threads import in_threads
from msms_jax.problem.batches import available_cores, joined, taken
from msms_jax.settings.machine import Machine

T = TypeVar("T")

# In lockstep on a CPU, a wider batch spreads XLA's cost for each operation, but waits longer for its slowest chain.
CPU_LANES = 256
# Natively, a CPU makes at least this many calls on each core, if it has the chains, so that the cores end together.
_CALLS_A_CORE = 16
_USABLE_MEMORY = 0.8


def join_processes(machine: Machine) -> None:
    if machine.coordinator is None or jax.distributed.is_initialized():
        return
    try:
        jax.distributed.initialize(
            machine.coordinator,
            machine.processes,
            machine.process_id,
            cluster_detection_method="deactivate",
            coordinator_bind_address=machine.coordinator,
        )
    except (RuntimeError, ValueError) as error:
        raise InputError(f"Could not join the processes at {machine.coordinator}: {error}") from None


def require_device(machine: Machine) -> None:
    if machine.device == "gpu" and not any(device.platform == "gpu" for device in accelerators()):
        raise InputError(
            "--device gpu was given, but JAX found no GPU. For an NVIDIA one, install the extra [cuda13] or [cuda], "
            "and see that nvidia-smi lists it and that neither CUDA_VISIBLE_DEVICES nor JAX_PLATFORMS hides it. "
            "Or use --device auto."
        )
    if (host := host_device()).platform != "cpu" and (machine.device == "cpu" or platform_of(host) == "cuda"):
        raise InputError(
            "JAX_PLATFORMS leaves out the cpu, which this run needs. Add it, as in JAX_PLATFORMS=cuda,cpu."
        )


def agreed(value: float) -> float:
    """Process 0's value, so that all processes take the same decision."""
    return value if jax.process_count() == 1 else float(multihost_utils.broadcast_one_to_all(np.float32(value)))


def _evenly(count: int, most: int) -> int:
    """The size of the fewest equal parts of at most `most`."""
    return -(-count // -(-count // most))


class Workers:
    """One thread for each device, or by default for each core of the CPU. XLA releases the GIL."""

    def __init__(self, cores: int | None, devices: list[Any] | None = None, is_alone: bool = False) -> None:
        self._process: int = 0 if is_alone else jax.process_index()
        self._processes: int = 1 if is_alone else jax.process_count()
        self.devices = devices or host_devices()
        self.on_cpu = self.devices[0].platform == "cpu"
        if self.on_cpu:
            available = available_cores()
            self.devices = [
                self.devices[n % len(self.devices)] for n in range(cores or max(available, len(self.devices)))
            ]

    @property
    def kind(self) -> str:
        return self.devices[0].device_kind

    def __str__(self) -> str:
        count = len(self.devices)
        return counted(count, "CPU core") if self.on_cpu else f"{count} × {self.kind}"

    def block_size(self, count: int, lockstep: bool, most: int | None = None) -> int:
        """How many of `count` ladders one call takes. A GPU may hold only the `most` at a time."""
        share = -(-count // (len(self.devices) * self._processes))
        if not self.on_cpu:
            return _evenly(share, most or share)
        return _evenly(share, CPU_LANES) if lockstep else max(1, share // _CALLS_A_CORE)

    def most_ladders(self, ladder_bytes: int) -> int:
        """That each device's memory holds."""
        limit = min((device.memory_stats() or {}).get("bytes_limit", 2**62) for device in self.devices)
        if ladder_bytes > _USABLE_MEMORY * limit:
            raise InputError(
                f"One ladder needs {ladder_bytes / 1e9:,.1f} GB on the device, which offers {limit / 1e9:,.1f} GB, "
                "so none fits. Use fewer rungs, or --device cpu."
            )
        return int(_USABLE_MEMORY * limit // ladder_bytes)

    def map(self, function: Callable[[Any, Any], T], inputs: Any, block: int) -> T:
        """Apply `function(device, inputs)` to blocks of the leading axis."""
        count = len(jax.tree.leaves(inputs)[0])
        share = -(-count // self._processes)
        # Blocks are padded with repeats, so that they have one shape and compile once.
        mine = np.minimum(self._process * share + np.arange(-(-share // block) * block), count - 1)
        idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for device in self.devices:
            idle.put(device)

        def run(index: Any) -> T:
            device = idle.get()
            try:
                with jax.enable_x64(False):
                    return jax.device_get(function(device, taken(inputs, index)))
            finally:
                idle.put(device)

        parts = in_threads(run, mine.reshape(-1, block), len(self.devices))
        result = taken(joined(parts), slice(share))
        if self._processes > 1:
            result = taken(multihost_utils.process_allgather(result, tiled=True), slice(count))
        return result
