"""Ladders from gamma 0 to 1 on North Carolina and Connecticut, with and without a compactness term."""

from pathlib import Path
from typing import Any

import common
import numpy as np

import msms_jax
from msms_jax.diagnostics import summary
from msms_jax.reporting import figures


def connecticut(data: Path | None) -> dict[str, Any]:
    columns = {"population": "POP20", "levels": ["COUNTY"], "elections": {"PRES20": ("G20PREDEM", "G20PREREP")}}
    return {"graph": common.public_map(data, "CT_pct20.json"), **columns, "districts": 5, "tolerance": 0.02}


# The term grows along the ladder, to hold the boundary near its length at gamma 0.
COMPACT = {"scores": ["cut_edges=1"], "beta": [0, 0.8]}
ATTEMPTS = {
    "ct": (connecticut, {"rungs": 22, "steps": 589_600}),
    "ct-compact": (connecticut, {"rungs": 8, "steps": 1_200_000, **COMPACT}),
    "nc": (common.north_carolina, {"rungs": 30, "steps": 600_000}),
    "nc-compact": (common.north_carolina, {"rungs": 14, "steps": 600_000, **COMPACT}),
}
LADDERS = {"gamma": [0, 1], "keep_plans": [0, 1], "chains": 2, "swap_every": 10, "warmup": 60_000, "thin": 200}


def plot(run: msms_jax.Run, folder: Path) -> None:
    try:
        sweep = msms_jax.Sweep(run)
    except msms_jax.InputError as error:
        print(f"No plot: {error}")
        return
    with figures.style():
        for name in summary.headline_statistics(run):
            figures.sweep_curve(sweep, name).savefig(folder / f"{run.path.name}_{name}.png")


if __name__ == "__main__":
    arguments = common.parser(__doc__, "sweep")
    arguments.add_argument("--attempts", nargs="+", choices=ATTEMPTS, default=list(ATTEMPTS))
    arguments.add_argument("--steps", type=int, help="in place of each attempt's own; more extend a finished run")
    options = arguments.parse_args()
    common.describe_machine()
    for name in options.attempts:
        state, ladder = ATTEMPTS[name]
        settings = {**state(options.data), **LADDERS, **ladder, "steps": options.steps or ladder["steps"]}
        run = common.sample_or_resume(options.out / name, **settings, cores=options.cores)
        diagnosis = msms_jax.diagnose(run)
        mixed = run.gammas[np.logical_and.accumulate([rung.mixed for rung in diagnosis.rungs])]
        print(summary.summarise(run, diagnosis))
        reach = f"mixed up to gamma {mixed[-1]:.2f}" if len(mixed) else "not mixed at gamma 0"
        print(f"{name}: {reach}, in {run.cpu_seconds / 60:.0f} CPU minutes after warm-up", flush=True)
        plot(run, options.out)
