"""Ladders from gamma 0 to 1 on North Carolina and Connecticut, with and without a compactness term."""

from pathlib import Path
from typing import Any

import common
import numpy as np

import msms_jax
from msms_jax.analysis import figures, summary


def connecticut(data: Path | None) -> dict[str, Any]:
    columns = {"population": "POP20", "levels": ["COUNTY"], "elections": {"PRES20": ("G20PREDEM", "G20PREREP")}}
    return {"graph": common.public_map(data, "CT_pct20.json"), **columns, "districts": 5, "tolerance": 0.02}


# The term grows along the ladder, to hold the boundary near its length at gamma 0.
COMPACT = {"scores": ["cut_edges=1"], "beta": [0, 0.8]}
ATTEMPTS = {
    "ct": (connecticut, {"rungs": 24}),
    "ct-compact": (connecticut, {"rungs": 16, **COMPACT}),
    "nc": (common.north_carolina, {"rungs": 40}),
    "nc-compact": (common.north_carolina, {"rungs": 24, **COMPACT}),
}


def plot(run: msms_jax.Run, folder: Path) -> None:
    try:
        sweep = msms_jax.Sweep(run)
    except msms_jax.InputError as error:
        print(f"No plot: {error}")
        return
    with figures.style():
        for name in ("cut_edges", *(f"seats_{election}" for election in run.config["elections"])):
            figures.sweep_curve(sweep, name).savefig(folder / f"{run.path.name}_{name}.png")


if __name__ == "__main__":
    arguments = common.parser(__doc__, "sweep")
    arguments.add_argument("--attempts", nargs="+", choices=ATTEMPTS, default=list(ATTEMPTS))
    arguments.add_argument("--steps", type=int, default=75_000)
    options = arguments.parse_args()
    common.describe_machine()
    lengths = {"chains": 2, "warmup": options.steps // 3, "steps": options.steps, "thin": 100, "cores": options.cores}
    for name in options.attempts:
        state, ladder = ATTEMPTS[name]
        run = common.sample_or_resume(
            options.out / name, **state(options.data), **ladder, **lengths, gamma=[0, 1], keep_plans=[0, 1]
        )
        diagnosis = msms_jax.diagnose(run)
        mixed = np.logical_and.accumulate([rung.mixed for rung in diagnosis.rungs])
        print(summary.summarise(run, diagnosis))
        print(
            f"{name}: mixed up to gamma {run.gammas[mixed].max(initial=-np.inf):.2f}",
            flush=True,
        )
        plot(run, options.out)
