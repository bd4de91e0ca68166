"""The default shares of the moves against shares set by hand, in effective samples a CPU-second.

A rate is that of the slowest twentieth of the ranked vote shares and the layouts, as the slowest is too noisy in a
short run. The chains go on from each row to the next. Rows that are already in --out are not measured again.
"""

import dataclasses
import json
import time
from collections.abc import Iterator
from typing import Any

import common
import numpy as np

from msms_jax.diagnostics.estimators import assess
from msms_jax.diagnostics.reading import digest_of
from msms_jax.engine import engine as engines
from msms_jax.engine.scheduling import shares_for
from msms_jax.engine.starts import first_ladders
from msms_jax.moves.registry import REST
from msms_jax.moves.schedule import Schedule
from msms_jax.problem.posing import pose
from msms_jax.problem.reading import read_target_map
from msms_jax.settings.config import resolve
from msms_jax.statistics.layout import Layout
from msms_jax.statistics.tallies import Election

SEATS = {"NM": (70, 42, 3), "SC": (124, 46, 7), "KS": (125, 40, 4)}
COUNTIES = {"weights": {"crossing": {"county": 0.15}}, "levels": {"levels": ["county"]}}
GAMMAS = (0, 0.3, 0.6, 1)
BY_HAND = {
    "neither": {"cycle_walks": 0, "detours": 0},
    "cycle walks": {"cycle_walks": 0.5, "detours": 0},
    "detours": {"cycle_walks": 0, "detours": 0.5},
    "both": {"cycle_walks": 0.1, "detours": 0.2},
}
_NEVER = 1e-12  # a share that keeps a move compiled, so that all rows of a target share one build
_DRAWS = 300  # of a chain


class Chains:
    def __init__(self, target: dict[str, Any]) -> None:
        self.target = target
        self.problem = problem = pose(settings := resolve(None, target), read_target_map(settings))
        self.moves = {REST, "cycle_walk", "detour", *(name for name, own in self.shares(0, {}).items() if own)}
        self.layout = Layout(problem.map, settings.levels, list(settings.crossing))
        self.votes = Election(problem.map, settings.elections["PRES20"])
        self.use(0, {})
        self.ladders, self.step = first_ladders(problem, self.engine, [None] * settings.chains), 0

    def shares(self, gamma: float, stated: dict[str, float]) -> dict[str, float]:
        return shares_for(self.problem.model, resolve(None, self.target | stated | {"gamma": gamma}))

    def use(self, gamma: float, stated: dict[str, float]) -> None:
        shares = {name: max(own, _NEVER) for name, own in self.shares(gamma, stated).items() if name in self.moves}
        schedule = Schedule.of(self.problem.model, shares, redraws_links=False, gammas=[gamma])
        schedule = dataclasses.replace(schedule, counts_trees=True)
        settings = resolve(None, self.target | {"gamma": gamma})
        self.engine = engines.Engine(self.problem.model, schedule, engines.Chains.of(settings, link_gamma=1), settings)
        self.rung = self.engine.chains.first_rungs

    def run(self, seconds: float, thin: int, learning: bool = False) -> tuple[np.ndarray, float]:
        self.engine.advance(self.ladders, self.rung, self.step, [self.step])  # compiles
        began, plans, count = time.process_time(), [], 1
        while (spent := time.process_time() - began) < seconds:
            stops = range(self.step + thin, self.step + count * thin + 1, thin)
            self.ladders, draws = self.engine.advance(self.ladders, self.rung, self.step, stops, learning)
            self.step, count = stops[-1], count * 2 if spent < seconds / 20 else count
            plans.append(draws.plan[:, :, 0])
        return np.concatenate(plans, axis=1), spent

    def warm_up(self, gamma: float, seconds: float) -> None:
        self.use(gamma, BY_HAND["both"] if gamma else {})
        self.run(seconds, 4, learning=True)
        self.ladders = dataclasses.replace(self.ladders, tuning=self.engine.schedule.pooled(self.ladders.tuning))

    def rate(self, gamma: float, stated: dict[str, float], seconds: float) -> float:
        self.use(gamma, stated)
        first, (_, pilot) = self.step, self.run(seconds / 20, 4)
        plans, spent = self.run(seconds, max(1, int((self.step - first) / pilot * seconds / _DRAWS)))
        together = self.layout.are_together(self.layout.traces(plans)["_layout"], slice(None))
        shares = np.sort(Election.shares(*self.votes.totals(plans, self.problem.rules.districts)))
        series = np.concatenate([shares, together[..., together.std(axis=(0, 1)) > 0.2]], axis=-1)
        sizes = np.sort(assess(digest_of(series[:, :, None]), 0).ess.ravel())
        return float(1 / np.mean(1 / sizes[: max(3, len(sizes) // 20)]) / spent)


def rows(target: dict[str, Any], seconds: float) -> Iterator[list[float | None]]:
    chains = Chains(target)
    for gamma in GAMMAS:
        chains.warm_up(gamma, seconds)
        choices = [{}, *BY_HAND.values()]
        yield [None if own.get("detours") and not gamma else chains.rate(gamma, own, seconds) for own in choices]


if __name__ == "__main__":
    arguments = common.parser(__doc__, "shares")
    arguments.add_argument("--state", choices=SEATS, default="NM")
    arguments.add_argument("--seconds", type=float, default=6, help="of CPU time, for each rate")
    options = arguments.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    common.describe_machine()
    common.header(["districts", "counties as", "gamma", "default", *BY_HAND, "best over default"])
    for districts in SEATS[options.state]:
        for name, counties in COUNTIES.items():
            target = common.from_daves(options.data, options.state) | counties | {"chains": 2, "cores": 1}
            target |= {"districts": districts, "tolerance": 0.05 if districts > 20 else 0.01, "link_gamma": 1}
            if not (path := options.out / f"{options.state}-{districts}-{name}.json").exists():
                path.write_text(json.dumps(list(rows(target, options.seconds))))
            for gamma, rates in zip(GAMMAS, json.loads(path.read_text()), strict=True):
                cells = ("" if rate is None else f"{rate:.1f}" for rate in rates)
                common.row(districts, name, gamma, *cells, f"{max(filter(None, rates[1:])) / rates[0]:.1f}")
