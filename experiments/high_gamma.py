"""Runs at a high gamma, until they have mixed, and sweeps from 0 to 1. A stopped one goes on where it was.

house               South Carolina's house at gamma 0.5
nc-sweep, ct-sweep  the two sweeps in configs/
ct-held             Connecticut with no levels, and with Polsby-Popper held from gamma 0 to 1
nc-1, nc-0.5        North Carolina at a lone gamma
nc-compact-0.5, -1  North Carolina in 14 districts, with no levels and a compactness score
ct-compact          Connecticut at gamma 1, likewise
"""

import os
import tomllib
from pathlib import Path
from typing import Any

import common
import numpy as np

import msms_jax
from msms_jax.reporting import charts
from msms_jax.words import summary, tables


def connecticut(data: Path | None) -> dict[str, Any]:
    columns = {"population": "POP20", "elections": {"PRES20": ("G20PREDEM", "G20PREREP")}}
    return {"graph": common.public_map(data, "CT_pct20.json"), **columns, "districts": 5, "tolerance": 0.02}


def config(name: str) -> dict[str, Any]:
    return tomllib.loads((Path(__file__).parents[1] / "configs" / f"{name}.toml").read_text())


def compact(data: Path | None) -> dict[str, Any]:
    columns = {"population": "TOTPOP", "elections": {"PRES16": ("PRES16D", "PRES16R")}}
    return {"graph": common.public_map(data, "nc.json"), **columns, "districts": 14, "tolerance": 0.02, "link_gamma": 1}


RUNS = {
    "house": (lambda data: common.from_daves(data, "SC"), config("south_carolina_house") | {"gamma": 0.5}),
    "nc-sweep": (common.north_carolina, config("north_carolina_sweep")),
    "ct-sweep": (connecticut, config("connecticut_sweep")),
    "ct-held": (connecticut, config("connecticut_held")),
    "nc-1": (common.north_carolina, {"gamma": 1}),
    "nc-0.5": (common.north_carolina, {"gamma": 0.5}),
    "nc-compact-0.5": (compact, {"gamma": 0.5, "scores": ["polsby_popper=1.885"]}),
    "nc-compact-1": (compact, {"gamma": 1, "scores": ["polsby_popper=3.770"]}),
    "ct-compact": (connecticut, {"gamma": 1, "scores": ["polsby_popper=3.770"]}),
}


def plot(run: msms_jax.Run, folder: Path) -> None:
    """The bars are each rung's own errors, since a jackknife over two ladders says little."""
    sweep, rungs, gammas = msms_jax.Sweep(run), msms_jax.diagnose(run).rungs, np.linspace(0, 1, 41)
    with charts.style():
        for name in tables.headline_statistics(run):
            figure, axes = charts.canvas(2.8)
            means, errors = np.transpose([(rung.estimates[name].mean, rung.estimates[name].error) for rung in rungs])
            axes.plot(gammas, [sweep.mean(name, gamma).value for gamma in gammas], color=charts.ENSEMBLE)
            axes.errorbar(run.gammas, means, 1.96 * errors, fmt=".", color="black", linewidth=1)
            axes.set(xlabel="Gamma", ylabel=f"Mean {name}")
            figure.savefig(folder / f"{run.path.name}_{name}.png")


def ranked_log_trees(run: msms_jax.Run, graph: Path) -> np.ndarray:
    model = msms_jax.kernel.build_model(graph, population="POP20", districts=5, tolerance=0.02)
    plans = run.plans().reshape(-1, run.record["nodes"])
    return np.sort([msms_jax.kernel.log_tree_count(model, plan) for plan in plans]).mean(axis=0)


if __name__ == "__main__":
    arguments = common.parser(__doc__, "high_gamma")
    arguments.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
    arguments.add_argument("--max-minutes", type=float, help="by the clock, for each")
    options = arguments.parse_args()
    common.describe_machine()
    for name in options.runs:
        state, target = RUNS[name]
        machine, before = {"cores": options.cores, "max_minutes": options.max_minutes}, sum(os.times()[:4])
        target = {key: value for key, value in target.items() if key not in ("warmup", "steps", "thin")}
        run = common.sample_until_mixed(options.out / name, **state(options.data) | target | machine)
        print(f"{name}: {(sum(os.times()[:4]) - before) / 60:.1f} CPU minutes, with its compiler.")
        print(summary.summarise(run, diagnosis := msms_jax.diagnose(run)), flush=True)
        if len(run.gammas) > 1 and diagnosis.mixed:
            plot(run, options.out)
        if name == "ct-compact":
            print("Ranked log tree counts:", ranked_log_trees(run, state(options.data)["graph"]).round(1))
