"""Spreading independent chains over cores, devices and processes. They never talk to each other."""

import os
import queue
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from msms_jax.errors import InputError
from msms_jax.run.settings import Settings
from msms_jax.traced import fusion

T = TypeVar("T")

# A CPU gains nothing from a wider batch: it waits longer for the slowest chain, and leaves the cache.
CPU_LANES = 32


def join_processes(settings: Settings) -> None:
    if settings.coordinator is None or jax.distributed.is_initialized():
        return
    try:
        jax.distributed.initialize(
            settings.coordinator,
            settings.processes,
            settings.process_id,
            cluster_detection_method="deactivate",
            coordinator_bind_address=settings.coordinator,
        )
    except (RuntimeError, ValueError) as error:
        raise InputError(f"Could not join the processes at {settings.coordinator}: {error}") from None


def stacked(trees: Sequence[T]) -> T:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def joined(trees: Sequence[T], axis: int = 0) -> T:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *trees)


def taken(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def agreed(value: float) -> float:
    """Process 0's value, so that all processes take the same decision."""
    return value if jax.process_count() == 1 else float(multihost_utils.broadcast_one_to_all(np.float32(value)))


class Workers:
    """One thread for each device, or for each core of a single CPU device. XLA releases the GIL."""

    def __init__(self, cores: int | None) -> None:
        self.devices = jax.local_devices()
        if fusion.on_cpu():
            available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
            self.devices = [
                self.devices[n % len(self.devices)] for n in range(cores or max(available, len(self.devices)))
            ]
        elif cores is not None:
            raise InputError("--cores applies to a CPU. Remove it, or set JAX_PLATFORMS=cpu.")

    def block_size(self, count: int, lockstep: bool) -> int:
        if not lockstep:
            return 1
        share = -(-count // (len(self.devices) * jax.process_count()))
        blocks = -(-share // CPU_LANES) if fusion.on_cpu() else 1
        return -(-share // blocks)

    def map(self, function: Callable[[Any, Any], T], inputs: Any, lockstep: bool) -> T:
        """Apply `function(device, input)` along the leading axis: one at a time, or in lockstep a block at a time."""
        count = len(jax.tree.leaves(inputs)[0])
        share, block = -(-count // jax.process_count()), self.block_size(count, lockstep)
        # Blocks are padded with repeats, so that they have one shape and compile once.
        mine = np.minimum(jax.process_index() * share + np.arange(-(-share // block) * block), count - 1)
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

        pool = ThreadPoolExecutor(len(self.devices))
        try:
            parts = list(pool.map(run, mine.reshape(-1, block) if lockstep else mine))
        finally:
            pool.shutdown(cancel_futures=True)
        result = taken(joined(parts) if lockstep else stacked(parts), slice(share))
        if jax.process_count() > 1:
            result = taken(multihost_utils.process_allgather(result, tiled=True), slice(count))
        return result
