"""`msms-jax search` against GerryChain's short bursts: the most majority districts in two states' houses.

Both get one core, the same graph and a tolerance of 5%. The search's CPU time includes reading the map, compiling,
finding a start and writing its report. GerryChain is handed a legal start, and only its bursts are timed. Each result
is kept in --out, so the experiment goes on where it was stopped, and a larger --their-minutes extends the bursts.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import gerrychain
import pandas as pd
from common import describe_machine, header, parser, public_map, row
from gerrychain.optimization import Gingleator
from gerrychain.proposals import recom
from gerrychain.tree import bipartition_tree
from gerrychain.updaters import Tally

import msms_jax
from msms_jax.maps import columns
from msms_jax.maps.networks import to_networkx
from msms_jax.problem.reading import read_target_map
from msms_jax.problem.target import Target

HOUSES = {"SC": (124, "datasets.V_20_VAP.Black"), "NM": (70, "datasets.V_20_VAP.Hispanic")}
PEOPLE, ADULTS, TOLERANCE = "datasets.T_20_CENS.Total", "datasets.V_20_VAP.Total", 0.05
BURST = 10  # steps
SPARE_SECONDS = 15  # for the imports before the search's clock starts, and for its report
# The command, with its clock replaced by CPU time, so that other work on the machine does not shorten it.
ON_CPU_CLOCK = "import os, time; time.monotonic = lambda: sum(os.times()[:4]); import msms_jax.cli as c; c.main()"


class House:
    def __init__(self, data: Path | None, state: str) -> None:
        self.file, (self.districts, self.group) = public_map(data, f"states/{state}.zip"), HOUSES[state]

    @functools.cached_property
    def network(self) -> tuple[Any, Any]:
        """The map, and its graph with the three columns that GerryChain adds up."""
        settings = {"population": PEOPLE, "districts": self.districts, "tolerance": TOLERANCE}
        map_ = read_target_map(Target(graph=self.file, **settings))
        graph = to_networkx(map_)
        amounts = {name: columns.amounts(map_, column) for name, column in self.columns.items()}
        for place, (_, data) in enumerate(graph.nodes(data=True)):
            data.clear()
            data.update({name: float(values[place]) for name, values in amounts.items()})
        return map_, graph

    @property
    def columns(self) -> dict[str, str]:
        return {"population": PEOPLE, "group": self.group, "adults": ADULTS}

    def partition(self, plan: list[int]) -> Any:
        map_, graph = self.network
        updaters = {name: Tally(name) for name in self.columns}
        return gerrychain.Partition(graph, dict(zip(map_.ids, plan, strict=True)), updaters)

    def majorities(self, partition: Any) -> int:
        """By GerryChain's own tallies, of a plan that it finds legal."""
        people = list(partition["population"].values())
        assert len(people) == self.districts and gerrychain.constraints.contiguous(partition)
        assert max(abs(own * len(people) / sum(people) - 1) for own in people) <= TOLERANCE
        return sum(2 * partition["group"][part] > partition["adults"][part] for part in partition.parts)


def ours(house: House, seed: int, minutes: float, flags: list[str]) -> dict[str, Any]:
    objective = f"majority_districts,group={house.group},total={ADULTS}"
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-c", ON_CPU_CLOCK, "search", "--graph", house.file, "--population", PEOPLE]
        command += ["--districts", house.districts, "--tolerance", TOLERANCE, "--maximize", objective, "--seed", seed]
        command += ["--cores", 1, "--max-minutes", minutes - SPARE_SECONDS / 60, "--out", Path(scratch, "out"), *flags]
        before, cold = sum(os.times()[2:4]), {"JAX_COMPILATION_CACHE_DIR": str(Path(scratch, "compiled"))}
        subprocess.run(list(map(str, command)), env=os.environ | cold, stdout=subprocess.DEVNULL, check=True)
        seconds = sum(os.times()[2:4]) - before
        plan = pd.read_csv(Path(scratch, "out", "best.csv"))["District"].tolist()
    return {"best": house.majorities(house.partition(plan)), "seconds": seconds, "plan": plan}


def theirs(house: House, seed: int, so_far: dict[str, Any] | None, seconds: float) -> dict[str, Any]:
    """Some more seconds of short bursts. A burst starts from the best plan, so that is all the state there is."""
    if so_far is None:
        settings = {
            "graph": house.network[0],
            "population": PEOPLE,
            "districts": house.districts,
            "tolerance": TOLERANCE,
        }
        with tempfile.TemporaryDirectory() as scratch:
            run = msms_jax.sample(**settings, chains=1, warmup=0, steps=1, seed=seed, progress=False, out=scratch)
            so_far = {"best": 0, "seconds": 0, "steps": 0, "plan": run.plans()[0, 0].tolist()}
    start = house.partition(so_far["plan"])
    cut = functools.partial(bipartition_tree, max_attempts=100, allow_pair_reselection=True)
    ideal = sum(start["population"].values()) / house.districts
    propose = functools.partial(
        recom, pop_col="population", pop_target=ideal, epsilon=TOLERANCE, bipartition_tree_fn=cut
    )
    optimiser = Gingleator(
        propose,
        [],
        start,
        minority_pop_col="group",
        total_pop_col="adults",
        score_fn=Gingleator.reward_partial_dist,
        rng=seed + 1000 * so_far["steps"],
    )
    began, steps = time.process_time(), so_far["steps"]
    for _ in optimiser.short_bursts(BURST, 10**9):
        steps += 1
        if time.process_time() - began > seconds:
            break
    spent, best = so_far["seconds"] + time.process_time() - began, optimiser.best_part
    plan = [int(best.assignment[node]) for node in range(len(so_far["plan"]))]
    return {"best": house.majorities(house.partition(plan)), "seconds": spent, "steps": steps, "plan": plan}


def main() -> None:
    options = parser(__doc__, "search")
    options.add_argument("--states", nargs="+", default=list(HOUSES), choices=list(HOUSES))
    options.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options.add_argument("--our-minutes", type=float, default=2, help="0 runs no search")
    options.add_argument("--their-minutes", type=float, default=10, help="0 runs no bursts")
    options.add_argument("--counties", action="store_true", help="hold the search, alone, to --levels county")
    asked = options.parse_args()
    asked.out.mkdir(parents=True, exist_ok=True)
    describe_machine()
    header(["House", "Seed", "Search", "CPU seconds", "Short bursts", "CPU seconds"])
    for state in asked.states:
        house = House(asked.data, state)
        for seed in asked.seeds:
            own = asked.out / f"{state}_{seed}_search_{asked.our_minutes:g}{'_counties' * asked.counties}.json"
            other = asked.out / f"{state}_{seed}_bursts.json"
            if asked.our_minutes and not own.exists():
                own.write_text(
                    json.dumps(ours(house, seed, asked.our_minutes, ["--levels", "county"] * asked.counties))
                )
            bursts = json.loads(other.read_text()) if other.exists() else None
            while (left := 60 * asked.their_minutes - (bursts["seconds"] if bursts else 0)) > 0:
                other.write_text(json.dumps(bursts := theirs(house, seed, bursts, min(left, 60))))
            results = (json.loads(own.read_text()) if own.exists() else None, bursts)
            row(
                state,
                seed,
                *(cell for each in results for cell in ((each["best"], round(each["seconds"])) if each else "--")),
            )


if __name__ == "__main__":
    main()
