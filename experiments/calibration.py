"""Is the verdict right? Runs with known answers, from far too short to ample.

small-maps      maps whose plans can all be listed
sweeps          ladders on such a map, with estimates between the rungs
short-chains    512 chains of few draws, as on a GPU
closed-classes  targets that merge-split alone cannot cover
random-maps     randomly made maps with closed classes, some padded past 1,000 nodes
houses          30 districts on a made-up state, against a much longer run
rhode-island    two districts that may share several counties, against a long run with many detours
north-carolina  the paper's constraints, against a separate native implementation

A design uses the default moves unless its name says otherwise. On a small map the verdict would check itself against
the truth, so that check is off, as it is on a real map, but for the designs that say "listed".

Each run adds a line to a log in --out, so a stopped experiment goes on, and --repeats extends it.
Each --series has seeds and random maps of its own.
"""

import contextlib
import dataclasses
import functools
import itertools
import json
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import common
import networkx as nx
import numpy as np
import pandas as pd

import msms_jax
from msms_jax.diagnostics.exact_answer import ExactAnswer
from msms_jax.diagnostics.reading import group_count
from msms_jax.maps.synthetic import grid, synthetic_state
from msms_jax.moves.registry import SETTINGS
from msms_jax.reporting.placement import Placement
from msms_jax.statistics.tallies import Election

# For a gamma, the true means with their own errors. `percentile` places a design's `compared` count of cut edges.
Truth = Callable[[float], dict[str, tuple[float, float]]]
UNTIL_MIXED = 0  # in place of a number of steps
MERGE_SPLIT = dict.fromkeys(SETTINGS.values(), 0) | {"regroups": None}  # a slow chain is the harder test of a verdict
VOTE = {"elections": {"vote": ("party_a", "party_b")}}


@dataclasses.dataclass(frozen=True)
class Design:
    name: str
    settings: dict[str, Any]
    truth: Truth
    repeats: dict[int, int]  # by steps a chain
    ample: int  # steps, fixed beforehand
    compared: int | None = None
    warmup: float = 0.1  # as a share of the steps
    between: tuple[float, ...] = ()  # gammas at which a sweep is asked
    for_seed: Callable[[int], "Design"] | None = None  # if the seed makes the map

    def lengths(self, steps: int) -> dict[str, Any]:
        if steps == UNTIL_MIXED:
            return {"until_mixed": True}
        if self.settings.get("chains", 4) > 256:  # for which `steps` is the warm-up
            return {"warmup": steps, "steps": max(1, steps // 10), "thin": max(1, steps // 40)}
        thinning = {"thin": max(1, steps // 512)} if self.settings.get("chains", 4) < 128 else {}
        return {"warmup": int(self.warmup * steps), "steps": steps, **thinning}


def enumerated(target: dict[str, Any], compared: int | None = None) -> Truth:
    @functools.cache
    def truth(gamma: float) -> dict[str, tuple[float, float]]:
        exact, values = listed()
        return {name: (exact.probabilities(gamma) @ own, 0) for name, own in values.items()}

    @functools.cache
    def listed() -> tuple[Any, dict[str, np.ndarray]]:
        exact, map_ = msms_jax.enumerate_plans(**target), msms_jax.read_map(target["graph"])
        cuts = (exact.plans[:, map_.edges[:, 0]] != exact.plans[:, map_.edges[:, 1]]).sum(axis=1)
        if compared is None:
            return exact, {"cut_edges": cuts}
        election = Election(map_, ("party_a", "party_b"))
        seats = election.seats(*election.totals(exact.plans, target["districts"]))
        return exact, {"cut_edges": cuts, "seats_vote": seats, "percentile": (cuts < compared) + (cuts == compared) / 2}

    return truth


def on_grid(side: int, districts: int, low: int, high: int, **more: Any) -> dict[str, Any]:
    graph = grid(side, (2,)) if side % 2 == 0 else grid(side)
    return {"graph": graph, "population": "population", "districts": districts, "bounds": (low, high), **more}


def small_maps(_: Namespace) -> Iterator[Design]:
    lengths = {128: 6, 512: 10, 2048: 10, 8192: 10, UNTIL_MIXED: 10}
    for name, target, gamma, compared in (
        ("4x4 with counties, gamma 0", on_grid(4, 4, 3, 5, levels=["level1"]), 0, 11),
        ("4x4 with weighted trees, gamma 0", on_grid(4, 4, 3, 5, crossing={"level1": 0.15}), 0, 11),
        ("5x5, gamma 1", on_grid(5, 5, 5, 5), 1, 18),
    ):
        yield Design(name, target | VOTE | {"gamma": gamma}, enumerated(target, compared), lengths, 8192, compared)


def sweeps(_: Namespace) -> Iterator[Design]:
    flat, lengths = on_grid(5, 5, 5, 5), {256: 4, 1024: 6, 4096: 10, UNTIL_MIXED: 3}
    truth, ladder = enumerated(flat, 18), flat | VOTE | {"gamma": np.linspace(0, 1, 4)}
    close = ladder | {"gamma": np.linspace(0, 0.03, 4), "swap_every": 1}
    yield Design("5x5, 4 ladders from 0 to 1", ladder, truth, lengths, 4096, 18, between=(0.15, 0.85))
    yield Design("5x5, 2 ladders from 0 to 1", ladder | {"chains": 2}, truth, lengths, 4096, 18, between=(0.15, 0.85))
    yield Design("5x5, close rungs, no warm-up", close, truth, lengths, 4096, 18, warmup=0)


def short_chains(_: Namespace) -> Iterator[Design]:
    def uniform(mean: float, error: float) -> Truth:
        """From a separate sampler on the 8x8 grid, and from long runs with detours on the 12x12."""
        return lambda gamma: {"cut_edges": (mean, error)} if gamma == 1 else {}

    many, flat = {"gamma": 1, "chains": 512}, on_grid(5, 5, 5, 5)
    lengths = {16: 4, 64: 6, 256: 10, 1024: 2, UNTIL_MIXED: 1}
    yield Design("5x5, 512 short chains", flat | VOTE | many, enumerated(flat, 18), lengths, 1024, 18)
    scored = on_grid(4, 3, 4, 6, scores=["cut_edges=0.3"])
    ladders = scored | MERGE_SPLIT | {"gamma": [0, 0.5, 1], "chains": 128}
    yield Design("4x4, 128 ladders, merge-split", ladders, enumerated(scored), {400: 10}, 400, warmup=1.25)
    slow, truth = on_grid(8, 4, 15, 17) | many | MERGE_SPLIT, uniform(41.57, 0.01)
    yield Design("8x8, 512 short chains, merge-split", slow, truth, {300: 10, 1000: 10}, 10**5)
    yield Design("8x8, 512 short ladders, merge-split", slow | {"gamma": [0, 0.5, 1]}, truth, {200: 10}, 10**5)
    stopped = slow | on_grid(12, 4, 34, 38) | {"max_minutes": 0.05}
    yield Design(
        "12x12, 512 chains, merge-split, stopped by the clock", stopped, uniform(97.4, 0.3), {UNTIL_MIXED: 10}, 10**5
    )


def irregular_map() -> nx.Graph:
    """With a cap of two split counties, its two likeliest plans form a closed class."""
    later = "145 245 3 7c 58 69 7ab b 9c ade beg f d e f"
    graph = nx.empty_graph(17)
    graph.add_edges_from((node, int(other, 17)) for node, others in enumerate(later.split()) for other in others)
    for node, (people, county) in enumerate(zip("35274163920546321", "AABEAABBAACCEDDCC", strict=True)):
        graph.nodes[node].update(pop=int(people), county=county)
    return graph


def closed_classes(_: Namespace) -> Iterator[Design]:
    map_ = {"graph": irregular_map(), "population": "pop", "levels": ["county"]}
    capped = map_ | {"districts": 4, "bounds": (13, 18), "max_split_units": 2}
    sharing = map_ | {"districts": 2, "bounds": (27, 36), "share_several_units": True}
    lengths, truth = {16_384: 10, UNTIL_MIXED: 10}, enumerated(capped)
    yield Design("17 nodes, closed classes, merge-split, listed", capped | MERGE_SPLIT, truth, lengths, 10**9)
    yield Design("17 nodes, closed classes, merge-split", capped | MERGE_SPLIT, truth, {16_384: 10}, 10**9)
    yield Design("17 nodes, closed classes, detours", capped | {"detours": 0.02}, truth, {UNTIL_MIXED: 10}, 10**9)
    yield Design("17 nodes, several shared units", sharing, enumerated(sharing), {UNTIL_MIXED: 10}, 10**9)


def random_map(rng: np.random.Generator, has_classes: bool) -> dict[str, Any]:
    """Random people, bounds and cap on a 4x4 grid with three diagonals. All have one shape, and so compile once.

    It has two or more closed classes with a twentieth of the target each, or else only one class.
    """
    while True:
        graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4))
        graph.add_edges_from([(1, 4), (6, 11), (9, 14)])
        people, width = rng.integers(1, 10, 16), rng.uniform(1.5, 4)
        for node, county in enumerate("AABBAACBDCCEDDEE"):
            graph.nodes[node].update(pop=int(people[node]), county=county)
        bounds = int(np.ceil(people.sum() / 4 - width)), int(people.sum() / 4 + width)
        target = {"graph": graph, "population": "pop", "levels": ["county"], "districts": 4, "bounds": bounds}
        target["max_split_units"] = int(rng.integers(2, 5))
        with contextlib.suppress(msms_jax.InputError):  # if no plan is legal
            exact = msms_jax.enumerate_plans(**target)
            if len(exact.plans) < 20:
                continue
            masses = np.array([exact.probabilities(0)[members].sum() for members in exact.closed_classes()])
            if (masses > 0.05).sum() > 1 if has_classes else len(masses) == 1:
                return target


def padded(graph: nx.Graph, nodes: int) -> nx.Graph:
    """With empty leaves in their parent's county, which change no plan, weight or cut edge."""
    result = nx.Graph(graph)
    for leaf in range(len(graph), nodes):
        result.add_node(leaf, pop=0, county=graph.nodes[leaf % len(graph)]["county"])
        result.add_edge(leaf, leaf % len(graph))
    return result


def random_maps(_: Namespace) -> Iterator[Design]:
    """Each run has a new map."""

    def design(name: str, has_classes: bool, nodes: int, repeats: dict[int, int], **settings: Any) -> Design:
        def for_seed(seed: int) -> Design:
            target = random_map(np.random.default_rng([seed, *name.encode()]), has_classes)
            large = target | {"graph": padded(target["graph"], nodes)}
            return dataclasses.replace(result, settings=large | settings, truth=enumerated(target))

        ample = 10**9 if has_classes else 131_072
        result = Design(f"Random, {name}", settings, lambda _: {}, repeats, ample, for_seed=for_seed)
        return result

    yield design("closed classes, 80 nodes", True, 80, {16_384: 30, UNTIL_MIXED: 5})
    yield design("closed classes, 1,040 nodes", True, 1040, {8192: 15})
    yield design("closed classes, 80 nodes, 16 chains", True, 80, {4096: 10}, chains=16)
    yield design("closed classes, 80 nodes, 512 chains", True, 80, {1024: 5}, chains=512)
    yield design("closed classes, 80 nodes, detours", True, 80, {8192: 10}, detours=0.02)
    yield design("closed classes, 80 nodes, ladders", True, 80, {4096: 10}, gamma=[0, 0.05, 0.1, 0.15])
    yield design("one class, 80 nodes", False, 80, {16_384: 15, 131_072: 10, UNTIL_MIXED: 10})
    yield design("one class, 1,040 nodes", False, 1040, {16_384: 5, 131_072: 3, UNTIL_MIXED: 5})


def houses(options: Namespace) -> Iterator[Design]:
    def long_run(name: str, settings: dict[str, Any]) -> Truth:
        @functools.cache
        def truth(_: float) -> dict[str, tuple[float, float]]:
            lengths = {"warmup": 10_000, "steps": 200_000, "thin": 200, "seed": 2**40, "cores": options.cores}
            run = common.sample_or_resume(options.out / name, **settings, **lengths)
            (rung,) = msms_jax.diagnose(run).rungs
            if not rung.mixed:
                raise SystemExit(f"The long run {run.path} has not mixed, so it gives no truth.")
            return {key: (rung.estimates[key].mean, rung.estimates[key].error) for key in ("cut_edges", "seats_vote")}

        return truth

    state = {"graph": synthetic_state(precincts=450, counties=9, districts=30), "population": "population"}
    weighted = state | VOTE | {"districts": 30, "tolerance": 0.1, "link_gamma": 1, "crossing": {"county": 0.15}}
    lengths = {1024: 4, 4096: 8, UNTIL_MIXED: 8}
    yield Design("House of 30, weighted trees", weighted, long_run("house", weighted), lengths, 10**6)


def rhode_island(options: Namespace) -> Iterator[Design]:
    def truth(_: float) -> dict[str, tuple[float, float]]:
        """From other moves: four chains of 784,100 steps with --detours 0.5 and --cycle-walks 0."""
        return {"cut_edges": (74.56, 0.87), "split_units": (2.285, 0.062)}

    state = {"graph": common.public_map(options.data, "RI_precincts_dra.zip"), "population": "datasets.T_20_CENS.Total"}
    sharing = state | {"levels": ["county"], "districts": 2, "tolerance": 0.01, "share_several_units": True}
    yield Design("Rhode Island, several shared units", sharing, truth, {UNTIL_MIXED: 10}, 10**9)


def north_carolina(options: Namespace) -> Iterator[Design]:
    def truth(gamma: float) -> dict[str, tuple[float, float]]:
        return {} if gamma else {"cut_edges": (663.3, 0.7), "seats_PRES12": (5.52, 0.02)}

    lengths = {20_000: 2, 100_000: 2, UNTIL_MIXED: 1}
    yield Design("North Carolina, gamma 0", common.north_carolina(options.data), truth, lengths, 2_000_000)


def estimates(design: Design, run: msms_jax.Run, rungs: list[Any]) -> Iterator[tuple[float, str, float, float]]:
    """The gamma, name, mean and error of each estimate that the run vouches for."""
    for position, rung in enumerate(rungs):
        for name in design.truth(rung.gamma) if rung.mixed else ():
            if name == "percentile":
                rank = Placement.of(design.compared, run.statistic("cut_edges", rung=position), group_count(run)).rank
                yield rung.gamma, name, rank.value, rank.error
            else:
                yield rung.gamma, name, rung.estimates[name].mean, rung.estimates[name].error
    if design.between and all(rung.mixed for rung in rungs):
        sweep = msms_jax.Sweep(run)
        for gamma, name in itertools.product(design.between, ("cut_edges", "seats_vote")):
            yield gamma, name, *sweep.mean(name, gamma)


def judged(design: Design, steps: int, seed: int, cores: int | None) -> dict[str, Any]:
    """Whether the run passed, and by how many errors each estimate of each rung that passed is off."""
    began, misses = time.process_time(), []
    design = design.for_seed(seed) if design.for_seed else design
    unlisted = (
        contextlib.nullcontext() if "listed" in design.name else mock.patch.object(ExactAnswer, "of", lambda _: None)
    )
    with unlisted, common.scratch_run(**design.settings, **design.lengths(steps), seed=seed, cores=cores) as run:
        diagnosis = msms_jax.diagnose(run)
        for gamma, name, mean, error in estimates(design, run, diagnosis.rungs):
            truth, own_error = design.truth(gamma)[name]
            miss = np.nan_to_num(abs(mean - truth) / np.hypot(error, own_error), nan=np.inf)
            misses.append(0 if abs(mean - truth) < 1e-9 else miss)  # A constant is right or infinitely wrong.
        facts = {"passed": diagnosis.mixed, "misses": misses, "length": run.config["warmup"] + run.steps}
    kind = "until mixed" if steps == UNTIL_MIXED else "ample" if steps >= design.ample else "shorter"
    seconds = time.process_time() - began
    return {"design": design.name, "steps": steps, "seed": seed, "kind": kind, **facts, "seconds": seconds}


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
    designs = (random_maps, small_maps, sweeps, short_chains, closed_classes, houses, rhode_island, north_carolina)
    parts = {part.__name__.replace("_", "-"): part for part in designs}
    warnings.simplefilter("ignore", UserWarning)  # notes on the maps, and runs that are given up
    arguments = common.parser(__doc__, "calibration")
    arguments.add_argument("--parts", nargs="*", choices=parts, default=list(parts))
    arguments.add_argument("--named", default="", help="only the designs whose names have this text")
    arguments.add_argument("--repeats", type=int, default=1, help="make this many times as many runs")
    arguments.add_argument("--series", type=int, default=0, help="another number gives fresh seeds")
    options = arguments.parse_args()
    common.describe_machine()
    options.out.mkdir(parents=True, exist_ok=True)
    log = options.out / f"series{options.series}.jsonl"
    done = {(result["design"], result["steps"], result["seed"]) for result in read_results(log)}
    chosen = [design for part in options.parts for design in parts[part](options) if options.named in design.name]
    # Seed by seed, so that an experiment which is stopped has touched every design.
    for repeat in range(options.repeats * max(max(design.repeats.values()) for design in chosen)):
        for design in chosen:
            for steps in (steps for steps, count in design.repeats.items() if repeat < count * options.repeats):
                # Each length has seeds of its own, or a short run would be the start of a long one.
                if (design.name, steps, seed := 10**9 * options.series + 1000 * steps + repeat) not in done:
                    result = judged(design, steps, seed, options.cores)
                    with log.open("a") as file:
                        print(json.dumps(result), file=file)
    tabulate(pd.DataFrame(read_results(log)))
