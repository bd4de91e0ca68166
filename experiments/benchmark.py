"""Throughput, memory and start-up. Name the parts to run; the default is speed.

speed      North Carolina against GerryChain's ReCom, in one process; needs the package's dev extra
swaps      the cost of tempering over the same chains without swaps
choices    effective samples a CPU-second for each choice of pairs and cuts
startup    cold and cached time to the first draw
passing    CPU time of the demo, and of North Carolina until it has mixed, from an empty cache
host       what default thinning costs 4,096 chains over one draw each
scaling    the cost of a proposal on generated grids, and California if --data has it
memory     peak memory of 4,096 chains, and of 16 chains on 262,144 nodes
"""

import functools
import itertools
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import common
import numpy as np
from common import header, north_carolina, rate, row, scratch_run

import msms_jax
from msms_jax.engine.engine import Engine
from msms_jax.engine.starts import first_ladders
from msms_jax.maps.synthetic import grid
from msms_jax.problem.posing import pose
from msms_jax.problem.reading import read_target_map
from msms_jax.reporting import charts
from msms_jax.settings.config import resolve

MERGE_SPLIT = {"recuts": 0, "cycle_walks": 0, "pair_choice": "uniform"}  # so that a step is one proposal
GRIDS = {64: (8,), 128: (16, 4), 256: (32, 8), 512: (64, 16, 4)}  # a side, and the sides of its units


def gerrychain_rate(path: Path, steps: int = 600) -> float:
    import gerrychain
    from gerrychain.proposals import recom

    graph = gerrychain.Graph.from_json(str(path))
    plan = gerrychain.Partition(
        graph, "plan2020", {"population": gerrychain.updaters.Tally("TOTPOP", alias="population")}
    )
    ideal = sum(plan["population"].values()) / 13
    propose = functools.partial(recom, pop_col="TOTPOP", pop_target=ideal, epsilon=0.02)
    started = time.process_time()
    for _ in range(steps):
        plan = propose(plan)
    return steps / (time.process_time() - started)


def speed(options: Namespace) -> None:
    state = north_carolina(options.data) | {"warmup": 2000, "thin": 100, "cores": 1, "execution": "sequential"}
    state |= MERGE_SPLIT
    state |= {"steps": 50_000}
    lockstep = {"execution": "lockstep", "chains": 256, "starts": 16, "warmup": 10, "steps": 120, "thin": 20}
    variants: dict[str, dict[str, Any]] = {
        "native, gamma 0": {},
        "the same, with recuts": {"recuts": None},
        "with the paper's uniform cuts": {"cut_choice": "uniform"},
        "native, gamma 0.2": {"gamma": 0.2},
        "lockstep, 256 chains": lockstep,
    }
    # GerryChain's steps vary widely in cost, and so does the machine's speed, so it is timed between all the others.
    rates, yardsticks = {}, [gerrychain_rate(state["graph"])]
    for name, changes in variants.items():
        rates[name] = rate(**state | changes)
        yardsticks.append(gerrychain_rate(state["graph"]))
    yardstick = statistics.harmonic_mean(yardsticks)
    header(["North Carolina", "proposals a CPU-second", "times GerryChain"])
    for name, value in {"GerryChain ReCom": yardstick, **rates}.items():
        row(name, f"{value:,.0f}", f"{value / yardstick:,.0f}")


def swaps(options: Namespace) -> None:
    """Each short stretch is run twice from one state, so that a drift in the machine's speed cancels."""
    rounds, stretch, never = 100, 400, 10**9
    ladder = {"gamma": [0.1, 0.13, 0.16, 0.19], "flips": 0, "chains": 1, "cores": 1, "execution": "sequential"}
    settings = resolve(None, north_carolina(options.data) | ladder)
    problem = pose(settings, read_target_map(settings))
    engines = [Engine.of(problem.model, settings, **change) for change in ({"swap_every": never}, {})]
    rungs = engines[0].chains.first_rungs
    ladders = first_ladders(problem, engines[0], [None])
    seconds = np.zeros((rounds + 1, 2))
    for number, spent in enumerate(seconds):
        start, after = number * stretch, {}
        for swapping in (number % 2, 1 - number % 2):
            started = time.process_time()
            after[swapping], _ = engines[swapping].advance(ladders, rungs, start, [start + stretch])
            spent[swapping] = time.process_time() - started
        ladders = after[True]
    without, with_swaps = seconds[1:].T  # the first round compiles
    cost = with_swaps.sum() / without.sum()
    error = np.std(with_swaps - cost * without) * np.sqrt(rounds) / without.sum()
    print(f"\nSwapping four rungs every {settings.swap_every} steps costs {cost - 1:.1%} ± {error:.1%}.")


def choices(options: Namespace) -> None:
    state = north_carolina(options.data) | {"warmup": 20_000, "steps": 400_000, "thin": 100, "cores": options.cores}
    state |= MERGE_SPLIT
    found_columns = [f"{what} {name}" for what in ("mean", "ESS/s of") for name in ("seats", "cut edges")]
    header(["link_gamma", "pairs", "cuts", "plan changed", *found_columns])
    for link_gamma in (0, 1):
        for cuts, pairs in itertools.product(("uniform", "feasible"), ("uniform", "weighted")):
            with scratch_run(**state | {"pair_choice": pairs}, link_gamma=link_gamma, cut_choice=cuts) as run:
                found = [msms_jax.diagnose(run).rungs[0].estimates[name] for name in ("seats_PRES12", "cut_edges")]
                changed = f"{run.plan_changes().mean() / run.steps:.1%}"
                means = (f"{each.mean:.2f} ± {each.error:.2f}" for each in found)
                row(link_gamma, pairs, cuts, changed, *means, *(f"{each.ess / run.cpu_seconds:.1f}" for each in found))


def startup(options: Namespace) -> None:
    config = Path(__file__).parents[1] / "configs" / "north_carolina.toml"
    command = [sys.executable, "-m", "msms_jax", "sample", config, "--graph", north_carolina(options.data)["graph"]]
    header(["start-up", "seconds to the first stored draw", "to the end of the command"])
    with tempfile.TemporaryDirectory() as folder:
        for name in ("cold", "cached"):
            started = time.time()
            flags = ["--warmup", "0", "--steps", "1", "--thin", "1", "--out", Path(folder) / name]
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
            subprocess.run([*command, *flags], env=environment, check=True, capture_output=True)
            stored = (Path(folder) / name / "checkpoint.npz").stat().st_mtime
            row(name, f"{stored - started:.1f}", f"{time.time() - started:.1f}")


def passing(options: Namespace) -> None:
    state = ["--graph", north_carolina(options.data)["graph"], "--population", "TOTPOP", "--levels", "county"]
    state += ["--districts", "13", "--tolerance", "0.02"]
    commands = {
        "demo": ["demo"],
        "North Carolina, with no caps": ["sample", *state, "--elections", "PRES12=PRES12D,PRES12R", "--until-mixed"],
    }
    header(["command", "seed", "verdict", "steps a chain", "CPU seconds"])
    for seed, (name, words) in itertools.product("012", commands.items()):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "msms_jax", *words, "--seed", seed, "--out", f"{folder}/run"]
            before, cold = sum(os.times()[2:4]), {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
            subprocess.run(command, env=os.environ | cold, check=True, capture_output=True)
            seconds, run = sum(os.times()[2:4]) - before, msms_jax.load(f"{folder}/run")
            verdict = "passes" if msms_jax.diagnose(run).mixed else "fails"
            row(name, seed, verdict, f"{run.config['warmup'] + run.steps:,}", f"{seconds:.0f}")


def host(options: Namespace) -> None:
    """A short run, in which the default keeps four draws a chain. A longer one thins more, and so has less to pay."""
    state = north_carolina(options.data) | {"chains": 4096, "warmup": 0, "steps": options.steps, "cores": options.cores}
    with scratch_run(**state | {"steps": 1}):  # compiles
        pass
    header(["4,096 chains", "draws a chain", "CPU seconds"])
    for name, thinning in {"one draw": {"thin": options.steps}, "default thinning": {}}.items():
        started = time.process_time()
        with scratch_run(**state, **thinning) as run:
            row(name, run.draws, f"{time.process_time() - started:.1f}")


def grid_settings(side: int, levels: bool = True) -> dict[str, Any]:
    names = [f"level{n + 1}" for n in range(len(GRIDS[side]))] if levels else []
    return {
        "graph": grid(side, GRIDS[side]),
        "population": "population",
        "levels": names,
        "districts": 10,
        "tolerance": 0.02,
        **MERGE_SPLIT,
    }


def scaling(options: Namespace) -> None:
    header(["nodes", "levels", "microseconds a proposal", "with no levels"])
    costs = []
    for side, units in GRIDS.items():
        flat_steps = 4_000_000 // side**2 + 20
        nested = rate(**grid_settings(side), chains=2, cores=1, warmup=1000, steps=10_000, thin=1000)
        flat = rate(**grid_settings(side, False), chains=2, cores=1, warmup=0, steps=flat_steps, thin=flat_steps)
        costs.append((1e6 / nested, 1e6 / flat))
        row(f"{side**2:,}", len(units), *(f"{cost:,.0f}" for cost in costs[-1]))
    with charts.style():
        figure, axes = charts.canvas()
        axes.loglog([side**2 for side in GRIDS], costs, marker="o", label=["1 to 3 levels", "no levels"])
        axes.set(xlabel="Nodes", ylabel="CPU microseconds a proposal")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:,.0f}")
        axes.legend()
        options.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(options.out / "scaling.png")
    if options.data:
        california = {
            "graph": common.public_map(options.data, "ca_block_groups.json"),
            "population": "TOTPOP",
            "levels": "county,tract",
        }
        cost = 1e6 / rate(**california, districts=52, tolerance=0.02, chains=2, cores=1, steps=10_000, thin=1000)
        row("California, 25,607 in 52 districts", 2, f"{cost:,.0f}", "")


def _peak_gigabytes(settings: dict[str, Any]) -> float:
    with scratch_run(**settings):
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def memory(options: Namespace) -> None:
    runs = {
        "North Carolina, 4,096 chains": north_carolina(options.data) | {"chains": 4096, "starts": 16, "steps": 2},
        "262,144 nodes, 16 chains": grid_settings(512) | {"chains": 16, "steps": 2000, "thin": 100},
    }
    header(["run", "peak memory of the process, GB"])
    for name, settings in runs.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            row(name, f"{fresh.submit(_peak_gigabytes, settings | {'warmup': 0}).result():.2f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, swaps, choices, startup, passing, host, scaling, memory)}
    arguments = common.parser(__doc__, "benchmark")
    arguments.add_argument("parts", nargs="*", metavar="PART")
    arguments.add_argument("--steps", type=int, default=400, help="for the part host")
    chosen = arguments.parse_args()
    if not set(chosen.parts) <= parts.keys():
        arguments.error(f"choose parts from {', '.join(parts)}")
    common.describe_machine()
    for part in chosen.parts or ["speed"]:
        parts[part](chosen)
