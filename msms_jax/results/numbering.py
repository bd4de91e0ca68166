"""Numbering the districts of sampled plans to match a given plan."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Int
from scipy.optimize import linear_sum_assignment

from msms_jax.maps import columns
from msms_jax.maps.checked import Map
from msms_jax.maps.plans import Plan, distinct_names, read_plan, require_comparable
from msms_jax.maps.seating import seated
from msms_jax.results.run import Run
from msms_jax.statistics.tallies import Plans


def plain_labels(run: Run) -> list[str]:
    return [str(number + 1) for number in range(run.districts)]


def compared_plans(run: Run) -> list[Plan]:
    """Those stored with the run. Older runs did not keep their districts' names."""
    labels = run.record.get("comparison_labels") or [plain_labels(run)] * len(run.comparisons)
    return [Plan(name, plan, own) for (name, plan), own in zip(run.comparisons.items(), labels, strict=True)]


def plans_to_compare(run: Run, sources: Sequence[Any]) -> list[Plan]:
    """The run's own plans, and then any others."""
    added = [read_plan(run.map, source, run.config["encoding"]) for source in sources]
    require_comparable(added, run.districts)
    added = [plan for plan in added if not np.array_equal(plan.districts, run.comparisons.get(plan.name, []))]
    plans = [*compared_plans(run), *added]
    names = distinct_names([plan.name for plan in plans])
    return [dataclasses.replace(plan, name=name) for plan, name in zip(plans, names, strict=True)]


def given_plan(run: Run, source: Any) -> Plan:
    """A plan that the run stored is known by its name, so its file is not needed."""
    if isinstance(source, Plan):
        return source
    stored = {plan.name: plan for plan in compared_plans(run)}
    if isinstance(source, str) and source in stored:
        return stored[source]
    plan = read_plan(run.map, source, run.config["encoding"])
    require_comparable([plan], run.districts)
    return plan


class Numbering:
    """Of all ways to number a plan's districts, the one that leaves the most people in their district of `like`."""

    def __init__(self, map_: Map, like: Plan, allowed: Bool[np.ndarray, "number district"] | bool = True) -> None:
        self.like, self._people = like, columns.population(map_, str(map_.population_column))
        self._allowed = allowed

    @staticmethod
    def of(run: Run, source: Any) -> "Numbering":
        """For a run's plans. A district takes the number only of one that has as many seats."""
        like, seats = given_plan(run, source), np.array(run.config["seats"] or [1] * run.districts)
        people = columns.population(run.map, run.config["population"])
        by_seat = seated(like, people, seats, *np.outer(run.record["population_bounds"], seats)).labels
        return Numbering(run.map, like, seats[[by_seat.index(label) for label in like.labels], None] == seats[None])

    def districts(self, plans: Plans) -> Int[np.ndarray, "*plan number"]:
        """For each district of `like`, the plan's district that takes its number."""
        count = len(self.like.labels)
        rows = count * self.like.districts.astype(int)
        overlaps = (np.bincount(rows + plan, self._people, count**2) for plan in plans.reshape(-1, plans.shape[-1]))
        costs = (np.where(self._allowed, -overlap.reshape(count, count), np.inf) for overlap in overlaps)
        chosen = [linear_sum_assignment(cost)[1] for cost in costs]
        return np.reshape(chosen, (*plans.shape[:-1], count))

    @staticmethod
    def renumbered(plans: Plans, districts: Int[np.ndarray, "*plan number"]) -> Plans:
        return np.take_along_axis(districts.argsort(axis=-1).astype(plans.dtype), plans, axis=-1)
