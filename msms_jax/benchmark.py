"""Whole runs on a made-up state, timed on each device, as a block to paste into a bug report."""

import platform
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from msms_jax.api import sample
from msms_jax.diagnostics.convergence import diagnose
from msms_jax.engine.engine import Engine
from msms_jax.engine.placement import Placement, placed, rate
from msms_jax.engine.starts import first_ladders
from msms_jax.maps.synthetic import synthetic_state
from msms_jax.native import cuda
from msms_jax.native.devices import accelerators, on_the_host, platform_of
from msms_jax.problem.batches import available_cores
from msms_jax.problem.posing import Problem, pose
from msms_jax.problem.reading import read_target_map
from msms_jax.run.record import surroundings
from msms_jax.settings.config import resolve

_STATE = {
    "population": "population",
    "levels": "county",
    "districts": 13,
    "tolerance": 0.02,
    "max_split_units": 13,
    "link_gamma": 1,
    "elections": {"vote": ("party_a", "party_b")},
    "progress": False,
}
_FEWEST_CHAINS, _MOST_STARTS, _DRAWS, _FEWEST_DRAWS_A_CHAIN = 4, 16, 4096, 8
_WARMUP_SHARE = 0.25
_FENCE = "```"


def _machine() -> Iterator[str]:
    versions = surroundings()["versions"]
    yield ", ".join(
        f"{name} {version}" for name, version in versions.items() if name.startswith(("msms", "jax", "python"))
    )
    yield f"{platform.platform()}, {available_cores()} cores"
    for device in accelerators():
        details = f"{device.device_kind}, {(device.memory_stats() or {}).get('bytes_limit', 0) / 1e9:.0f} GB for JAX"
        yield f"{details}, {cuda.described(device)}" if platform_of(device) == "cuda" else details


def _placement(problem: Problem, given: dict[str, Any]) -> tuple[Placement, float]:
    """With the sampler's own rate there."""
    cpu = Engine.of(problem.model, resolve(None, given))
    ladders, rungs = first_ladders(problem, cpu, [None]), cpu.chains.first_rungs
    placement = placed(cpu, ladders, rungs, np.inf)
    return placement, rate(placement.engine, ladders, rungs, 0.5)


def _timed_run(problem: Problem, given: dict[str, Any], chains: int | None, seconds: float) -> Iterator[str]:
    began, count = time.perf_counter(), chains or max(available_cores(), _FEWEST_CHAINS)
    placement, alone = _placement(problem, given | {"chains": count})
    if given["device"] != "cpu" and placement.engine.workers.on_cpu:
        yield f"The GPU was not timed, because {placement.reason}."
        return
    if placement.engine.runs_on_cuda and placement.fill and not chains:
        count = max(placement.fill // _MOST_STARTS, 1) * _MOST_STARTS
        placement, alone = _placement(problem, given | {"chains": count})
    preparing, engine = time.perf_counter() - began, placement.engine

    draws, wanted = max(_DRAWS // count, _FEWEST_DRAWS_A_CHAIN), alone * seconds / count
    thin = max(1, round(wanted * (1 - _WARMUP_SHARE) / draws))
    lengths: dict[str, Any] = {"warmup": round(wanted * _WARMUP_SHARE), "steps": thin * draws, "thin": thin}
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        run = sample(**given, **lengths, chains=count, starts=min(count, _MOST_STARTS), out=Path(folder, "run"))
        spent, diagnosis = time.perf_counter() - began, diagnose(run)
    least = min((each.ess for each in diagnosis.rungs[0].estimates.values() if np.isfinite(each.ess)), default=np.nan)
    steps = lengths["warmup"] + lengths["steps"]
    native = "native code" if engine.is_native else "XLA"
    yield f"{engine.workers}, {native}: {count:,} chains of {steps:,} steps in {spent:.1f} s"
    yield f"  {count * steps / spent:,.0f} proposals a second ({alone:,.0f} without the host's work)"
    hedge = "" if diagnosis.mixed else ", but the run had not mixed: raise --seconds"
    yield f"  {least / spent:,.1f} effective samples a second of the slowest statistic{hedge}"
    checked = ", and every GPU gave the CPU's results in a trial" * engine.runs_on_cuda
    yield f"  {preparing:.1f} s to build and prepare beforehand{checked}"


def benchmark(chains: int | None, seconds: float) -> Iterator[str]:
    """The lines of a report, each as soon as it is known."""
    given: dict[str, Any] = {"graph": synthetic_state(), **_STATE}
    with on_the_host():
        settings = resolve(None, given)
        problem = pose(settings, read_target_map(settings))
        yield _FENCE
        yield from _machine()
        yield f"Whole runs at gamma 0 on a made-up state of {len(problem.map.ids):,} nodes, in 13 districts."
        yield from _timed_run(problem, given | {"device": "cpu"}, chains, seconds)
        if any(device.platform == "gpu" for device in accelerators()):
            yield from _timed_run(problem, given | {"device": "gpu"}, chains, seconds)
        else:
            yield "JAX found no GPU. For an NVIDIA one, install the extra [cuda13] or [cuda]."
        yield _FENCE
