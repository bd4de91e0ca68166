"""Is the verdict right? Runs with known answers, from far too short to ample.

small-maps      maps whose plans can all be listed
north-carolina  the paper's constraints, against a separate native implementation

Each run adds a line to calibration.jsonl in --out, so a stopped experiment goes on, and --repeats extends it.
"""

import dataclasses
import functools
import json
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import common
import numpy as np
import pandas as pd

import msms_jax
from msms_jax.diagnostics.reading import group_count
from msms_jax.maps.synthetic import grid
from msms_jax.reporting.placement import Placement
from msms_jax.run.tallies import Election

# For a gamma, the true means with their own errors. `percentile` places a design's `compared` count of cut edges.
Truth = Callable[[float], dict[str, tuple[float, float]]]
UNTIL_MIXED = 0  # in place of a number of steps


@dataclasses.dataclass(frozen=True)
class Design:
    name: str
    settings: dict[str, Any]
    truth: Truth
    repeats: dict[int, int]  # by steps a chain
    ample: int  # steps, fixed beforehand
    compared: int | None = None
    warmup: float = 0.1  # as a share of the steps

    def lengths(self, steps: int) -> dict[str, Any]:
        if steps == UNTIL_MIXED:
            return {"until_mixed": True}
        draws = 4 if self.settings.get("chains", 4) > 256 else 1024
        return {"warmup": int(self.warmup * steps), "steps": steps, "thin": max(1, steps // draws)}


def enumerated(target: dict[str, Any], compared: int) -> Truth:
    exact, map_ = msms_jax.enumerate_plans(**target), target["graph"]
    cuts = (exact.plans[:, map_.edges[:, 0]] != exact.plans[:, map_.edges[:, 1]]).sum(axis=1)
    seats = Election(map_, ("party_a", "party_b")).results("vote", exact.plans, target["districts"])["seats_vote"]
    values = {"cut_edges": cuts, "seats_vote": seats, "percentile": (cuts < compared) + (cuts == compared) / 2}
    return functools.cache(lambda gamma: {name: (exact.probabilities(gamma) @ x, 0) for name, x in values.items()})


def small_maps(_: Namespace) -> Iterator[Design]:
    flat = {"graph": grid(5), "population": "population", "districts": 5, "bounds": (5, 5)}
    counties = {"graph": grid(4, (2,)), "population": "population", "levels": ["level1"], "districts": 4}
    counties["bounds"] = (3, 5)
    on_flat, on_counties = enumerated(flat, 18), enumerated(counties, 11)
    flat, counties = ({**target, "elections": {"vote": ("party_a", "party_b")}} for target in (flat, counties))
    few = dict.fromkeys((32, 256, 1024, 2048, 4096, 8192, 65_536, UNTIL_MIXED), 6)
    many = dict.fromkeys((4, 16, 64, 256, 2048, UNTIL_MIXED), 3)
    close = {"gamma": np.linspace(0, 0.03, 4), "swap_every": 1, "flips": 0.5}
    whole_way = {"gamma": np.linspace(0, 1, 4), "flips": 0.425, "bursts": 0.15}
    flat["detours"] = 0  # a slow chain is the harder test of a verdict
    one_start = {"chains": 64, "starts": 1}
    yield Design("4x4 with counties, gamma 0", counties, on_counties, few, 65_536, 11)
    yield Design("5x5, gamma 1", flat | {"gamma": 1}, on_flat, few, 65_536, 18)
    yield Design("5x5, ladder from 0 to 1", flat | whole_way, on_flat, few, 65_536, 18)
    yield Design("5x5, close rungs, no warm-up", flat | close, on_flat, few, 65_536, 18, warmup=0)
    yield Design("5x5, 64 chains from one start", flat | {"gamma": 1} | one_start, on_flat, many, 2048, 18, warmup=1)
    yield Design("5x5, 512 short chains", flat | {"gamma": 1, "chains": 512}, on_flat, many, 2048, 18, warmup=1)


def north_carolina(options: Namespace) -> Iterator[Design]:
    def truth(gamma: float) -> dict[str, tuple[float, float]]:
        return {} if gamma else {"cut_edges": (663.3, 0.7), "seats_PRES12": (5.52, 0.02)}

    state = common.north_carolina(options.data) | {"recuts": 0}
    ladder = {"gamma": 0.0005 * np.arange(32), "chains": 24, "swap_every": 1, "keep_plans": [0], "flips": 0.5}
    lengths = {20_000: 6, 100_000: 4, 400_000: 3, 800_000: 1, UNTIL_MIXED: 2}
    yield Design("North Carolina, gamma 0", state, truth, lengths, 2_000_000)
    yield Design("North Carolina, 32 close rungs", state | ladder, truth, {400: 1}, 2_000_000, warmup=0)
    yield Design("North Carolina, 512 short chains", state | {"chains": 512}, truth, {500: 2}, 200_000, warmup=1)


def judged(design: Design, steps: int, seed: int, cores: int | None) -> dict[str, Any]:
    """Whether the run passed, and by how many errors each estimate of each rung that passed is off."""
    began, misses = time.process_time(), []
    with common.scratch_run(**design.settings, **design.lengths(steps), seed=seed, cores=cores) as run:
        diagnosis = msms_jax.diagnose(run)
        for position, rung in enumerate(diagnosis.rungs):
            for name, (truth, own_error) in design.truth(rung.gamma).items() if rung.mixed else ():
                if name == "percentile":
                    cuts = run.statistic("cut_edges", rung=position)
                    rank = Placement.of(design.compared, cuts, group_count(run)).rank
                    mean, error = rank.value, rank.error
                else:
                    mean, error = rung.estimates[name].mean, rung.estimates[name].error
                # A constant has no error. It is right or infinitely wrong.
                misses.append(
                    0
                    if abs(mean - truth) < 1e-9
                    else np.nan_to_num(abs(mean - truth) / np.hypot(error, own_error), nan=np.inf)
                )
        facts = {"passed": diagnosis.mixed, "misses": misses, "length": run.config["warmup"] + run.steps}
    kind = "until mixed" if steps == UNTIL_MIXED else "ample" if steps >= design.ample else "shorter"
    return {
        "design": design.name,
        "steps": steps,
        "seed": seed,
        "kind": kind,
        **facts,
        "seconds": time.process_time() - began,
    }


def read_results(path: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def tabulate(results: pd.DataFrame) -> None:
    def row(name: str, runs: pd.DataFrame) -> None:
        misses = np.concatenate([[], *runs["misses"]])
        kinds = (runs[runs["kind"] == kind]["passed"] for kind in ("shorter", "ample", "until mixed"))
        passes = [f"{passed.sum()} of {len(passed)}" if len(passed) else "" for passed in kinds]
        shares = (
            [f"{(misses < 1.96).mean():.1%}", (misses >= 5).sum(), f"{misses.max():.1f}"] if len(misses) else [""] * 3
        )
        common.row(name, *passes, len(misses), *shares)

    passes = ["Shorter runs passed", "Ample runs passed", "`--until-mixed` passed"]
    common.header(["Design", *passes, "Estimates that passed", "Covered", "Off by five", "Worst"])
    for name, runs in results.groupby("design", sort=False):
        row(str(name), runs)
    row("All `--until-mixed`", results[results["kind"] == "until mixed"])
    row(f"All {len(results)} runs", results)
    print(f"\n{results['seconds'].sum() / 60:.1f} CPU-minutes")


if __name__ == "__main__":
    parts = {"small-maps": small_maps, "north-carolina": north_carolina}
    arguments = common.parser(__doc__, "calibration")
    arguments.add_argument("--parts", nargs="*", choices=parts, default=list(parts))
    arguments.add_argument("--repeats", type=int, default=1, help="make this many times as many runs")
    options = arguments.parse_args()
    common.describe_machine()
    options.out.mkdir(parents=True, exist_ok=True)
    log = options.out / "calibration.jsonl"
    done = {(result["design"], result["steps"], result["seed"]) for result in read_results(log)}
    for design in (design for part in options.parts for design in parts[part](options)):
        for steps, repeats in design.repeats.items():
            # Each length has seeds of its own, or a short run would be the start of a long one.
            for seed in range(1000 * steps, 1000 * steps + repeats * options.repeats):
                if (design.name, steps, seed) not in done:
                    result = judged(design, steps, seed, options.cores)
                    with log.open("a") as file:
                        print(json.dumps(result), file=file)
    tabulate(pd.DataFrame(read_results(log)))
