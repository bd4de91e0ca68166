"""What each move buys on North Carolina, in effective samples a CPU-second of the slowest statistic.

Each run has a set length, and is resumed if it was stopped. More --steps extend it.
"""

import common
import numpy as np

import msms_jax
from msms_jax.moves.registry import SETTINGS

FOREST = {"link_gamma": 1, "max_split_units": None, "max_districts_per_unit": None}
TARGETS = {
    "gamma-0": FOREST,
    "gamma-0-tight": FOREST | {"tolerance": 0.005, "max_split_units": 13},
    "gamma-0-senate": FOREST | {"districts": 50, "tolerance": 0.05, "pair_choice": "uniform"},
    "gamma-0.2": {"gamma": 0.2},
    "gamma-0.5": {"gamma": 0.5},
    "gamma-1": {"gamma": 1},
}
NO_MOVES = dict.fromkeys(SETTINGS.values(), 0)
# With the steps that take about as long.
MOVES = {
    "merge-split": ({}, 6),
    "recuts": ({"recuts": 0.95}, 6),
    "cycle-walks": ({"recuts": 0.95, "cycle_walks": 0.01}, 1),
    "flips": ({"flips": 0.5}, 6),
    "detours": ({"detours": 0.02}, 1),
}

if __name__ == "__main__":
    arguments = common.parser(__doc__, "mixing")
    arguments.add_argument("--steps", type=int, default=100_000, help="of a chain with detours")
    arguments.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    arguments.add_argument("--moves", nargs="+", choices=MOVES, default=list(MOVES))
    options = arguments.parse_args()
    common.describe_machine()
    common.header(["target", "moves", "CPU-seconds", "ESS/s: shares", "slowest of all", "worst R-hat", "verdict"])
    for target in options.targets:
        state = (
            common.north_carolina(options.data) | {"elections": {"PRES16": ("PRES16D", "PRES16R")}} | TARGETS[target]
        )
        for name in options.moves:
            moves, scale = MOVES[name]
            lengths = {"warmup": 10_000 * scale, "steps": options.steps * scale, "thin": 100 * scale}
            settings = {key: value for key, value in (state | NO_MOVES | moves | lengths).items() if value is not None}
            run = common.sample_or_resume(options.out / f"{target}_{name}", **settings, cores=options.cores)
            (rung,) = msms_jax.diagnose(run).rungs
            sizes = rung.estimates["shares_PRES16"].ess, np.nanmin([each.ess for each in rung.estimates.values()])
            rhat = np.nanmax([each.rhat for each in rung.estimates.values()])
            rates = (f"{size / run.cpu_seconds:.2f}" for size in sizes)
            common.row(
                target, name, f"{run.cpu_seconds:.0f}", *rates, f"{rhat:.3f}", "ok" if rung.mixed else "not mixed"
            )
