"""Choosing between the CPU and the GPUs. Both give the same draws, so only time is at stake."""

import importlib.metadata
import json
import platform
import time
from typing import NamedTuple

import jax
import numpy as np

from msms_jax.engine.engine import Chains, Engine
from msms_jax.engine.workers import Workers
from msms_jax.errors import InputError, counted
from msms_jax.measure.model import Parameters
from msms_jax.native import cache, call
from msms_jax.native.devices import GPU_FAULTS, accelerators, host_device, platform_of
from msms_jax.native.source import BuildError
from msms_jax.problem.batches import available_cores, taken
from msms_jax.settings.machine import Machine
from msms_jax.tempering.ladder import Ladder

# By count of instructions, no GPU runs one chain faster than this fraction of a CPU core.
_FEWEST_CHAINS_A_CORE = 8
_SECONDS_WORTH_A_BUILD = 60
_TIMING_SECONDS = 1.0
# A GPU waits for its slowest chain, so its timing must be long enough to meet the rare long steps, such as detours.
_FEWEST_GPU_STEPS = 200
UNUSABLE_KERNEL = "the GPU's kernel cannot be used"


class Placement(NamedTuple):
    engine: Engine
    reason: str = ""
    fill: int | None = None  # on GPUs, how many ladders they run at one time

    def __str__(self) -> str:
        own, line = self.engine.chains, f"Running on {self.engine.workers}, because {self.reason}."
        if not (self.fill and self.engine.runs_on_cuda):
            return line
        chains = counted(own.count, "ladder" if own.rungs > 1 else "chain")
        return f"{line} The run has {chains}, and {self.fill * jax.process_count():,} fill the hardware."


def rate(engine: Engine, ladders: Ladder, rungs: Parameters, seconds: float, fewest_steps: int = 1) -> float:
    """Proposals a second by the clock, on one batch for each worker, and without the fixed cost of a call."""
    count = min(engine.chains.count, engine.block * len(engine.workers.devices))
    ladders = taken(ladders, np.arange(count) % len(ladders))

    def timed(steps: int) -> float:
        began = time.perf_counter()
        engine.advance(ladders, rungs, 0, [steps], learning=True)
        return time.perf_counter() - began

    timed(0)  # compiles
    fixed, steps = timed(0), 1
    while (spent := timed(steps) - fixed) < seconds / 2 or steps < fewest_steps:
        steps = max(int(np.clip(steps * seconds / max(spent, 1e-6), 2 * steps, 16 * steps)), fewest_steps)
    return count * engine.chains.rungs * steps / spent


def _on_gpus(cpu: Engine, ladders: Ladder, rungs: Parameters, reason: str) -> Placement:
    gpu = cpu.on(Workers(None, accelerators()))
    failed = Placement(cpu, UNUSABLE_KERNEL)
    wants_kernel = cpu.is_native and platform_of(gpu.workers.devices[0]) == "cuda"
    if not gpu.passes_trial(ladders, rungs) if gpu.runs_on_cuda else wants_kernel:
        return failed
    try:
        return Placement(gpu, reason, gpu.fit_devices(ladders, rungs))
    except BuildError as error:
        call.close("cuda", error)
        return failed
    except InputError:
        if cpu.machine.device == "gpu":
            raise
        return Placement(cpu, "one ladder does not fit in the GPU's memory")


def _timing_name(cpu: Engine, ladders: Ladder, rungs: Parameters) -> str:
    work = cpu.program(ladders, rungs).shapes, cpu.schedule.moves, cpu.schedule.bounds.tolist(), cpu.chains.count
    means = cpu.machine.execution, call.is_open("cpu"), importlib.metadata.version("msms-jax"), jax.__version__
    machine = platform.node(), len(cpu.workers.devices), [device.device_kind for device in accelerators()]
    return f"{cache.digest(work, means, machine)}.rates"


def _by_timing(cpu: Engine, ladders: Ladder, rungs: Parameters, steps: float) -> Placement:
    kept = cache.found(name := _timing_name(cpu, ladders, rungs))
    on_cpu, on_gpu = json.loads(kept) if kept else (rate(cpu, ladders, rungs, _TIMING_SECONDS), 0.0)
    seconds = steps * cpu.chains.count * cpu.chains.rungs / on_cpu
    if not kept and min(seconds, 60 * (cpu.machine.max_minutes or np.inf)) < _SECONDS_WORTH_A_BUILD:
        return Placement(cpu, "the run will end before a GPU's kernel could be built")
    if not kept or on_gpu > on_cpu:
        gpu = _on_gpus(cpu, ladders, rungs, "")
        if gpu.engine is cpu:
            return gpu
    if not kept:
        try:
            on_gpu = rate(gpu.engine, ladders, rungs, _TIMING_SECONDS, _FEWEST_GPU_STEPS)
        except GPU_FAULTS as error:
            return after_fault(gpu.engine, error)
        cache.keep(name, json.dumps([on_cpu, on_gpu]).encode())
    timing = f"the GPU was timed at {on_gpu:,.0f} proposals a second and the CPU at {on_cpu:,.0f}"
    return gpu._replace(reason=timing) if on_gpu > on_cpu else Placement(cpu, timing)


def after_fault(gpu: Engine, error: Exception) -> Placement:
    """The ladders are kept on the host between calls, so nothing is lost."""
    if gpu.workers.on_cpu or host_device().platform != "cpu":
        raise error
    call.close(platform_of(gpu.workers.devices[0]), f"the device failed ({str(error).splitlines()[0]})")
    return Placement(gpu.on(Workers(gpu.machine.cores)), "the GPU failed")


def plain_reason_for_cpu(machine: Machine, chains: Chains) -> str | None:
    replicas = chains.count * chains.rungs
    if machine.device != "auto":
        return "--device cpu was given" if machine.device == "cpu" else None
    if not accelerators():
        return "JAX found no GPU"
    if machine.cores is not None:
        return "--cores was given"
    if jax.process_count() > 1:  # a timing would need them all to keep step
        return "the GPUs of several hosts cannot be timed against their CPUs. To use them, give --device gpu"
    if replicas < _FEWEST_CHAINS_A_CORE * available_cores():
        return f"a GPU runs each chain far more slowly, and {counted(replicas, 'chain')} cannot make up for that"
    return None


def placed(cpu: Engine, ladders: Ladder, rungs: Parameters, steps: float) -> Placement:
    """Where to make `steps` more steps on each of these ladders."""
    if not cpu.workers.on_cpu:
        return Placement(cpu, "JAX_PLATFORMS leaves out the cpu", cpu.fit_devices(ladders, rungs))
    if reason := plain_reason_for_cpu(cpu.machine, cpu.chains):
        return Placement(cpu, reason)
    if cpu.machine.device == "gpu":
        return _on_gpus(cpu, ladders, rungs, "--device gpu was given")
    return _by_timing(cpu, ladders, rungs, steps)
