"""An estimate of the North Carolina sweep on an H100, from counted work and the instructions that it takes on the rig.

No GPU is used. Run it with the Python that `make test-gpu` installs, which is .venv/cuda/bin/python.
"""

import json
import os
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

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
from msms_jax.settings.config import resolve
from msms_jax.store.checkpoint import Checkpoint
from msms_jax.tempering.ladder import Ladder
from msms_jax.traced import long_counts

ROOT = Path(__file__).parents[1]
CONFIG = ROOT / "configs" / "north_carolina_sweep.toml"
HERTZ = 1.755e9
SELDOM = 800  # steps between swaps
# For a lone thread, with latencies of 4 cycles for arithmetic, 33 for the first cache and 200 for the second.
CYCLES_AN_INSTRUCTION = {"first cache": (3, 5), "second cache": (10, 18)}


def work_of(ladders: Ladder) -> np.ndarray:
    """By rung."""
    return sum(long_counts.values(counts)[0, :, 2] for counts in ladders.work.values())


def estimate(options: Namespace) -> None:
    given = {"graph": common.public_map(options.data, "nc.json"), "chains": 1, "device": "cpu", "cores": 1}
    folder, given = options.out / "warm", given | {"warmup": 50_000, "steps": 1, "thin": 1, "progress": False}
    if not folder.exists():
        msms_jax.sample(CONFIG, **given, out=folder)
    settings = resolve(CONFIG, given)
    cpu = Engine.of(pose(settings, read_target_map(settings)).model, settings)
    now = Checkpoint.read(folder, cpu.model, blank_ladders(cpu))
    ladder, rungs = taken(now.ladders, [0]), Parameters(now.gamma, settings.link_gamma, now.beta)

    call = ladder, rungs, now.step, [now.step + options.steps]
    expected, found = cpu.advance(*call), cpu.on(Workers(None, accelerators()[:1])).advance(*call)
    if any(a.tobytes() != b.tobytes() for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True)):
        raise SystemExit("The rig and the CPU differ.")
    launches = [json.loads(line) for line in Path(os.environ["RIG_LOG"]).read_text().splitlines()]
    instructions = sum(launch["instructions"] for launch in launches)
    each_unit = instructions / (work_of(found[0]) - work_of(ladder)).sum()
    print(
        f"{options.steps} steps gave the CPU's bits in {len(launches)} launches and {instructions:,} instructions, or "
        f"{each_unit:.0f} for each unit of work. The kernel has {launches[0]['registers']} registers a thread, and "
        f"{launches[0]['spilled']} bytes of spill stores."
    )

    totals = []
    for start in range(now.step, now.step + options.swaps * SELDOM + 1, settings.swap_every):
        totals.append(work_of(ladder))
        ladder = cpu.advance(ladder, rungs, start, [start + settings.swap_every])[0]
    minutes = [f"minutes for 100,000 steps, {name}" for name in CYCLES_AN_INSTRUCTION]
    header(["steps between swaps", "longest chain's share", "its instructions a step", *minutes])
    for steps in (settings.swap_every, SELDOM):
        work = np.diff(totals[:: steps // settings.swap_every], axis=0)
        longest = each_unit * work.max(axis=1).mean() / steps
        times = (np.array(cycles) * longest * 1e5 / HERTZ / 60 for cycles in CYCLES_AN_INSTRUCTION.values())
        share = work.max(axis=1).sum() / work.sum()
        row(steps, f"{share:.0%}", f"{longest:,.0f}", *(f"{least:.0f} to {most:.0f}" for least, most in times))


if __name__ == "__main__":
    arguments = common.parser(__doc__, "gpu_estimate")
    arguments.add_argument("--steps", type=int, default=200, help="on the rig")
    arguments.add_argument("--swaps", type=int, default=24, help="seldom ones, over which the CPU counts the work")
    chosen = arguments.parse_args()
    if "RIG_LOG" in os.environ:
        with on_the_host():
            estimate(chosen)
    else:
        sys.path.append(str(ROOT / "tests"))
        from gpu_rig.building import environment

        rig = environment(chosen.out.absolute() / "rig") | {"RIG_LOG": str(chosen.out / "launches.jsonl")}
        Path(rig["RIG_LOG"]).unlink(missing_ok=True)
        sys.exit(subprocess.run([sys.executable, *sys.argv], env=rig).returncode)
