"""The search for random starting plans. It draws one that is legal, or else a nearly legal one that it repairs.

The clock only decides when to give up, so the plans that are found depend on the seed alone.
"""

import contextlib
import dataclasses
import itertools
import sys
import threading
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from msms_jax.errors import InputError, counted
from msms_jax.maps.caps import NO_CAP, Caps
from msms_jax.maps.hierarchy import Hierarchy
from msms_jax.measure.model import Model, Outcome
from msms_jax.problem.batches import taken
from msms_jax.problem.posing import Problem
from msms_jax.starts.carving import random_carving
from msms_jax.starts.imbalance import Imbalance
from msms_jax.starts.links import links_fit
from msms_jax.starts.repair import POPULATION
from msms_jax.starts.splitting import Carving
from msms_jax.starts.starter import Starter

Assignment = Int[np.ndarray, " node"]

SECONDS = 40  # for the first plan. Once one is found others exist, and each gets ten times as long.
LEAST_SECONDS = 10  # that --max-minutes allows for all the plans
_SECONDS_BETWEEN_LINES = 5
_ATTEMPTS = 200
_FIRST_TRIES_A_DISTRICT = 256  # for a further start
_REPAIR_STEPS_A_NODE = 20_000
# Each round of a repair takes the next temperature, round and round.
_TEMPERATURES = np.geomspace(0.16, 0.04, 24)
_TEMPERATURES_FOR_LIMITS = np.geomspace(0.3, 0.01, 8)
REMEDIES = {
    Outcome.NO_CUT: "the population bounds. Widen --tolerance or --bounds",
    Outcome.MAX_SPLIT_UNITS: "the cap on split units. Raise --max-split-units",
    Outcome.MAX_DISTRICTS_PER_UNIT: "the cap on districts in a unit. Raise --max-districts-per-unit",
    Outcome.SHARED_UNITS: "the rule that two districts share at most one unit. Use --share-several-units",
    Outcome.LINKS: "--links, which must lie between the numbers of sharing and of adjacent pairs. Change it",
    Outcome.CUSTOM_CONSTRAINT: "your constraints, or a score that is not finite. Relax them",
}
_REPAIRED = (Outcome.NO_CUT, Outcome.MAX_SPLIT_UNITS, Outcome.MAX_DISTRICTS_PER_UNIT)  # in the order of `shortfalls`
_FEW_NODES_A_DISTRICT = 12


class _Standing(NamedTuple):
    rule: int  # the first that a plan does not meet
    gap: float
    words: str


def _first_unmet(shortfalls: Float[np.ndarray, " rule"]) -> int:
    return int(np.argmax(shortfalls > 0))


class Search:
    def __init__(
        self, problem: Problem, starter: Starter, links_connect: bool, max_minutes: float | None = None
    ) -> None:
        self._problem, self._starter, self._links_connect = problem, starter, links_connect
        self._found, self._tries, self._doing = 0, 0, ""
        self._most_tries, self._max_minutes = np.inf, max_minutes
        self.deadline = time.monotonic() + max(60 * (max_minutes or np.inf), LEAST_SECONDS)
        self._compiled: set[str] = set()
        self._is_over = threading.Event()
        # Drawing a tree costs about as much as the widest unit has children.
        self._tree_cost = int(np.max(starter.model.hierarchy.child_count)) + 200

    def plans(self, indices: Int[np.ndarray, " plan"], hierarchies: Hierarchy | None, progress: bool) -> np.ndarray:
        with self._reporting(len(indices), progress):
            return np.array(self._starter.each(lambda n: self._plan(n, taken(hierarchies, n)), indices.tolist()))

    def further_plan(
        self, index: int, hierarchy: Hierarchy | None, slack: float, most_work: int
    ) -> tuple[Assignment | None, int]:
        """A plan, unless that takes more than `most_work` in tries times a tree's cost, and the tries made.

        With a `slack`, it is drawn under looser rules and then repaired. That reaches plans from which no district can
        be cut off along one edge of a tree, such as three that share three units in a ring. A repair can be trapped
        too, so the search starts afresh time and again, with twice the tries and half the slack.
        """
        tries = _FIRST_TRIES_A_DISTRICT * self._starter.model.districts
        for restart in itertools.count():
            self._most_tries = self._tries + (tries << restart)
            with contextlib.suppress(InputError):
                return self._plan(index + restart, hierarchy, slack / 2**restart), self._tries
            if (tries << restart) * self._tree_cost > most_work / 2:
                break
        return None, self._tries

    @contextlib.contextmanager
    def _reporting(self, wanted: int, progress: bool) -> Iterator[None]:
        """Whole lines, which suit a terminal and a log alike."""

        def report() -> None:
            while not self._is_over.wait(_SECONDS_BETWEEN_LINES):
                tries = f" in {counted(self._tries, 'try', 'tries')}" if self._tries else ""
                print(f"Starting plans: {self._found:,} of {wanted:,} found{tries}.{self._doing}", file=sys.stderr)

        if progress:
            print(f"Finding {counted(wanted, 'starting plan')}.", file=sys.stderr)
            threading.Thread(target=report, daemon=True).start()
        try:
            yield
        finally:
            self._is_over.set()

    def _forgive_first(self, program: str, began: float) -> None:
        """A program's first call also compiles it, which is no part of the search."""
        if program not in self._compiled:
            self._compiled.add(program)
            self.deadline += time.monotonic() - began

    def _require_time_left(self) -> None:
        if time.monotonic() > self.deadline:
            raise InputError(
                f"--max-minutes {self._max_minutes:g} ran out in the search for starting plans, with {self._found:,} "
                f"found in {counted(self._tries, 'try', 'tries')}.{self._doing} Raise it, loosen the rules, or give a "
                "plan with --initial."
            )

    def _is_late(self, began: float) -> bool:
        self._require_time_left()
        if self._most_tries < np.inf:
            return self._tries >= self._most_tries
        return self._is_over.is_set() or time.monotonic() - began > SECONDS * (10 if self._found else 1)

    def _within_limit(self, tries: float) -> int:
        return int(np.clip(self._most_tries - self._tries, 1, tries))

    def _plan(self, index: int, hierarchy: Hierarchy | None, slack: float = 0) -> Assignment:
        starter, model = self._starter, self._starter.model
        affordable = 10**7 // (self._tree_cost + model.districts**2 // 10)
        tries = self._within_limit(np.clip(affordable, 30 * model.districts, 3000 * model.districts))
        first_rules = self._loosened(slack) if slack else model
        refusals, began, rng = [], time.monotonic(), np.random.default_rng([starter.seed, index, 1])
        turns = itertools.count()
        self._require_time_left()
        for _ in range(_ATTEMPTS):
            carving = random_carving(self._problem, rng)
            plan, is_legal, tally = starter.random_plan(first_rules, carving, hierarchy, index, next(turns), tries)
            self._forgive_first("drawing", began)
            self._tries += int(tally.sum())
            if not is_legal:
                plan = self._nearly_legal(carving, hierarchy, index, turns, tally)
            if slack or not is_legal or self._problem.terms.limits:
                plan = self._repaired(plan, hierarchy, index, turns, tally)
            refusal = self._refusal(plan, hierarchy) if model.keeps_links or model.terms or model.constraints else None
            if refusal is None:
                self._found, self._doing = self._found + 1, ""
                return plan
            refusals.append(refusal)
            if len(refusals) > 1 and self._is_late(began):
                break
        raise self._failure(REMEDIES[max(set(refusals), key=refusals.count)])

    def _refusal(self, plan: Assignment, hierarchy: Hierarchy | None) -> Outcome | None:
        """The rules that cannot guide a repair."""
        state, allowed = self._starter.survey_one(plan, hierarchy)
        if not links_fit(self._starter.model, state.summary, self._links_connect):
            return Outcome.LINKS
        return None if allowed else Outcome.CUSTOM_CONSTRAINT

    def _loosened(self, share: float) -> Model:
        """Without the caps, and with each bound moved out by this share of the upper one."""
        rules = self._problem.rules
        slack = round(share * rules.high)
        low, high = np.int32(max(rules.low - slack, 1)), np.int32(min(rules.high + slack, NO_CAP))
        return dataclasses.replace(self._starter.model, low=low, high=high, caps=Caps(*map(np.int32, Caps())))

    def _nearly_legal(
        self, carving: Carving, hierarchy: Hierarchy | None, index: int, turns: Iterator[int], tally: np.ndarray
    ) -> Assignment:
        for model in map(self._loosened, (0, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 1000)):
            tries = 30 * model.districts
            plan, is_whole, more = self._starter.random_plan(model, carving, hierarchy, index, next(turns), tries)
            self._tries += int(more.sum())
            if is_whole:
                return plan
        raise self._failure(self._balance_remedy(tally))

    def _repaired(
        self, plan: Assignment, hierarchy: Hierarchy | None, index: int, turns: Iterator[int], tally: np.ndarray
    ) -> Assignment:
        steps = self._within_limit(np.clip(10**7 // self._tree_cost, 100, 20_000))
        began, temperatures = None, _TEMPERATURES
        closest: _Standing | None = None
        imbalance = Imbalance(self._problem)
        for cycle in range(-(-_REPAIR_STEPS_A_NODE * len(plan) // steps)):
            called = time.monotonic()
            state = self._starter.survey_one(plan, hierarchy)[0]
            temperature = temperatures[cycle % len(temperatures)]
            plan, shortfalls, used = self._starter.repair(state, index, next(turns), steps, temperature)
            self._forgive_first("repairing", called)
            self._tries += int(used)
            if not shortfalls.any():
                return plan
            temperatures = _TEMPERATURES if _first_unmet(shortfalls) < len(_REPAIRED) else _TEMPERATURES_FOR_LIMITS
            standing = self._standing(shortfalls, on_map := self._problem.merging.on_map(plan))
            imbalance.add(on_map)
            closest = min(closest or standing, standing, key=lambda own: (-own.rule, own.gap))
            self._doing = f" Repairing one that {closest.words}."
            began = began or time.monotonic()  # after compiling
            if self._is_late(began):
                break
        assert closest is not None
        failure = self._failure(self._remedy(closest.rule, tally), f" The closest {closest.words}.")
        raise imbalance.explaining(failure) if closest.rule == POPULATION else failure

    def _remedy(self, rule: int, tally: Int[np.ndarray, " outcome"]) -> str:
        if rule < len(_REPAIRED):
            return self._balance_remedy(tally) if rule == POPULATION else REMEDIES[_REPAIRED[rule]]
        *met, unmet = (limit.flag for limit in self._problem.terms.limits[: rule - len(_REPAIRED) + 1])
        reach = "see how far `msms-jax search --maximize` or `--minimize` can take that term"
        return f"{unmet}, with {' and '.join(['the bounds', *met])} met. Relax it, or {reach}"

    def _standing(self, shortfalls: Float[np.ndarray, " rule"], plan: Assignment) -> _Standing:
        rules, terms, rule = self._problem.rules, self._problem.terms, _first_unmet(shortfalls)
        gap = float(shortfalls[rule])
        if rule >= len(_REPAIRED):
            limit = terms.limits[rule - len(_REPAIRED)]
            value = terms.value(limit, plan)
            gap, words = max(float(limit.term.least) - value, value - float(limit.term.most)), limit.describe(value)
        elif rule == POPULATION:
            outside = rules.people_outside(plan)
            worst = counted(outside.max(), "person", "people")
            words = f"has {counted((outside > 0).sum(), 'district')} outside the bounds, by at most {worst}"
        elif _REPAIRED[rule] is Outcome.MAX_SPLIT_UNITS:
            words = f"splits {counted((rules.max_split_units or 0) + gap, 'unit')}"
        else:
            words = f"has {counted(gap, 'piece')} of units too many"
        return _Standing(rule, gap, words)

    def _balance_remedy(self, tally: Int[np.ndarray, " outcome"]) -> str:
        # Most trees have no balanced cut even on an easy map, so a rule that refused many of the others is the cause.
        if tally[Outcome.SHARED_UNITS] > tally[Outcome.CHANGED] / 2:
            return REMEDIES[Outcome.SHARED_UNITS]
        rules = self._problem.rules
        people = self._problem.merging.summed(rules.population * ~rules.is_frozen)
        nodes = np.count_nonzero(people) / (rules.districts - len(rules.regions.labels))
        if nodes >= _FEW_NODES_A_DISTRICT:
            return REMEDIES[Outcome.NO_CUT]
        finer = "use finer nodes" if rules.together is None else "give --keep-together smaller groups"
        return f"{REMEDIES[Outcome.NO_CUT]}, or {finer}: {nodes:.1f} a district are too few for these bounds"

    def _failure(self, remedy: str, closest: str = "") -> InputError:
        return InputError(
            f"Found no legal starting plan in {self._tries:,} tries.{closest} The search was blocked by {remedy}. "
            "Or give a plan with --initial. That none was found does not prove that none exists."
        )
