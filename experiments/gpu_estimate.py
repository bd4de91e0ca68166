"""An estimate of a sweep on an H100, from counted work and the instructions that it takes on the rig.

No GPU is used. Run it with the Python that `make test-gpu` installs, which is .venv/cuda/bin/python.
"""

import json
import os
import subprocess
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import common
import jax
import numpy as np
from common import header, row

import msms_jax
from msms_jax.engine.engine import Engine
from msms_jax.engine.starts import blank_ladders
from msms_jax.engine.workers import Workers
from msms_jax.measure.model import Parameters
from msms_jax.native.devices import accelerators, on_the_host
from msms_jax.problem.batches import taken
from msms_jax.problem.posing import pose
from msms_jax.problem.reading import read_target_map
from msms_jax.settings.config import read_config, resolve
from msms_jax.store.checkpoint import Checkpoint
from msms_jax.tempering.ladder import Ladder
from msms_jax.traced import long_counts

ROOT = Path(__file__).parents[1]
# By the name of a config: its map, and the settings of a run with plain detours.
SWEEPS = {
    "north_carolina_sweep": ("nc.json", {"warmup": 50_000, "steps": 120_000, "thin": 100}),
    "connecticut_sweep": ("CT_pct20.json", {"warmup": 40_000, "steps": 120_000, "thin": 100, "rungs": 10}),
    "connecticut_held": ("CT_pct20.json", {"warmup": 1000, "steps": 3000, "thin": 2, "rungs": 10, "swap_every": 1}),
}
HERTZ = 1.755e9
# For a lone thread, with latencies of 4 cycles for arithmetic, 33 for the first cache and 200 for the second.
CYCLES_AN_INSTRUCTION = {"first cache": (3, 5), "second cache": (10, 18)}


def work_of(ladders: Ladder) -> np.ndarray:
    """By rung."""
    return sum(long_counts.values(counts)[0, :, 2] for counts in ladders.work.values())


def sampled(options: Namespace, is_even: bool) -> tuple[msms_jax.Run, dict[str, Any]]:
    name, own = SWEEPS[options.sweep]
    given = read_config(ROOT / "configs" / f"{options.sweep}.toml") | own | {"chains": 2, "until_mixed": False}
    given |= {"graph": common.public_map(options.data, name), "even_work": is_even, "device": "cpu", "cores": 1}
    given |= {key: given[key] // 2 for key in ("warmup", "steps", "thin") if is_even}  # as its detours are longer
    return common.sample_or_resume(options.out / options.sweep / ("even" if is_even else "plain"), **given), given


def estimate(options: Namespace, is_even: bool) -> None:
    run, given = sampled(options, is_even)
    settings = resolve(None, given)
    cpu = Engine.of(pose(settings, read_target_map(settings)).model, settings, count=1)
    now = Checkpoint.read(run.path, cpu.model, blank_ladders(cpu))
    ladder, rungs = taken(now.ladders, [0]), Parameters(now.gamma, settings.link_gamma, now.beta, now.weights)

    (log := Path(os.environ["RIG_LOG"])).write_text("")
    call = ladder, rungs, now.step, [now.step + settings.steps // 600]
    expected, found = cpu.advance(*call), cpu.on(Workers(None, accelerators()[:1])).advance(*call)
    if any(a.tobytes() != b.tobytes() for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True)):
        raise SystemExit("The rig and the CPU differ.")
    launches = [json.loads(line) for line in log.read_text().splitlines()]
    each_unit = sum(launch["instructions"] for launch in launches) / (work_of(found[0]) - work_of(ladder)).sum()

    totals = []
    for start in range(now.step, now.step + settings.steps // 10, settings.swap_every):
        totals.append(work_of(ladder))
        ladder = cpu.advance(ladder, rungs, start, [start + settings.swap_every])[0]
    work = np.diff(totals, axis=0)
    longest = each_unit * work.max(axis=1).mean() / settings.swap_every
    least = [np.nanmin([each.ess for each in rung.estimates.values()]) for rung in msms_jax.diagnose(run).rungs]
    samples = np.median(least), min(least)
    times = (np.array(cycles) * longest * 1e5 / HERTZ / 60 for cycles in CYCLES_AN_INSTRUCTION.values())
    row(
        "even" if is_even else "plain",
        launches[0]["spilled"],
        f"{work.max(axis=1).sum() / work.sum():.1%}",
        f"{longest / 1e6:.2f}",
        f"{run.steps:,}",
        ", ".join(f"{ess:.0f}" for ess in samples),
        ", ".join(f"{longest * run.steps * run.chains / ess / 1e9:.3g}" for ess in samples),
        *(f"{least:.0f} to {most:.0f}" for least, most in times),
    )


if __name__ == "__main__":
    arguments = common.parser(__doc__, "gpu_estimate")
    arguments.add_argument("--sweep", choices=SWEEPS, default=next(iter(SWEEPS)))
    chosen = arguments.parse_args()
    if "RIG_LOG" in os.environ:
        longest = ["longest chain's share", "its instructions a step, in millions"]
        samples = ["steps", "least ESS of the median rung and the slowest", "instructions for each, in billions"]
        minutes = [f"minutes for 100,000 steps, {name}" for name in CYCLES_AN_INSTRUCTION]
        header(["detours", "bytes spilled", *longest, *samples, *minutes])
        with on_the_host():
            estimate(chosen, False)
            estimate(chosen, True)
    else:
        sys.path.append(str(ROOT / "tests"))
        from gpu_rig.building import environment

        rig = environment(chosen.out.absolute() / "rig") | {"RIG_LOG": str(chosen.out / "launches.jsonl")}
        sys.exit(subprocess.run([sys.executable, *sys.argv], env=rig).returncode)
