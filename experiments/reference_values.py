"""Long runs against answers from elsewhere.

north-carolina  the two ensembles that a separate native implementation sampled
grid            one tempered run on the 7x7 grid, against MGGG's enumeration (mggg/RRC-Replication)
"""

from argparse import Namespace
from pathlib import Path

import common
import numpy as np
import pandas as pd

import msms_jax
from msms_jax.maps.synthetic import grid


def north_carolina(options: Namespace) -> None:
    choices = {"pair_choice": "uniform", "cut_choice": "uniform"}
    state = common.north_carolina(options.data) | choices | {"cores": options.cores}
    titles = ["cut edges", "split counties", "seats"]
    common.header(["link_gamma", *titles, "share with 4, 5, 6, 7 seats", "accepted", "plan changed"])
    for link_gamma in (0, 1):
        run = common.sample_or_resume(
            options.out / f"nc{link_gamma}", **state, link_gamma=link_gamma, warmup=30_000, steps=500_000, thin=100
        )
        estimates, stays = msms_jax.diagnose(run).rungs[0].estimates, msms_jax.Mixing(run).stays()["merge_split"]
        means = (
            f"{estimates[name].mean:.2f} ± {estimates[name].error:.2f}"
            for name in ("cut_edges", "split_units", "seats_PRES12")
        )
        shares = " ".join(f"{(run.statistic('seats_PRES12') == seats).mean():.2f}" for seats in range(4, 8))
        common.row(
            link_gamma, *means, shares, f"{stays['changed'] + stays['same_plan']:.1%}", f"{stays['changed']:.1%}"
        )


def seven_by_seven(options: Namespace) -> None:
    if options.counts is None:
        raise SystemExit("Name true_counts_7x7_7.csv, from mggg/RRC-Replication on GitHub, with --counts.")
    truth = pd.read_csv(options.counts)
    ladder = {"gamma": [0, 1], "link_gamma": 1, "rungs": 5, "flips": 0, "warmup": 10_000, "steps": 400_000, "thin": 20}
    target = {"graph": grid(7), "population": "population", "districts": 7, "bounds": (7, 7)}
    run = common.sample_or_resume(options.out / "grid", **target, **ladder, cores=options.cores)
    for gamma, column in ((0, "tree_count"), (1, "n_plans")):
        sampled = (run.statistic("cut_edges", gamma).reshape(-1, 1) == truth["cuts"].to_numpy()).mean(axis=0)
        print(f"Gamma {gamma}: total variation {np.abs(sampled - truth[column] / truth[column].sum()).sum() / 2:.4f}")
    log_z, exact = msms_jax.Sweep(run).log_z(1), np.log(truth["n_plans"].sum() / truth["tree_count"].sum())
    print(f"log Z(1) - log Z(0): {log_z.value:.3f} ± {log_z.error:.3f}, exactly {exact:.3f}")


if __name__ == "__main__":
    parts = {"north-carolina": north_carolina, "grid": seven_by_seven}
    arguments = common.parser(__doc__, "reference")
    arguments.add_argument("--counts", type=Path, help="MGGG's table for the 7x7 grid")
    arguments.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    chosen = arguments.parse_args()
    common.describe_machine()
    for part in chosen.parts:
        parts[part](chosen)
