"""Every chain's first state: its plan, its links and, if it has its own, its hierarchy."""

import dataclasses
import sys
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from msms_jax.errors import InputError
from msms_jax.maps.hierarchy import Hierarchy
from msms_jax.maps.plans import Plan
from msms_jax.measure.chain import State
from msms_jax.measure.model import Outcome
from msms_jax.problem.batches import stacked, taken
from msms_jax.problem.posing import Problem
from msms_jax.starts.imbalance import Unbalanced, with_wider_bounds
from msms_jax.starts.links import first_links, links_fit
from msms_jax.starts.search import REMEDIES, Search
from msms_jax.starts.starter import Starter

_FURTHER_STARTS, _STREAMS_A_START = 2**30, 64  # where their random streams begin, and how many each may use
# How far the bounds are loosened for each further start in turn. The run's own have all had none.
_SLACKS = (0.4, 0.2, 0.8, 0.0)
_STARTS_A_TRIAL = 8  # of wider bounds. Where so many are found quickly, others are too.


def _random_plans(
    problem: Problem,
    starter: Starter,
    indices: Int[np.ndarray, " plan"],
    hierarchies: Hierarchy | None,
    links_connect: bool,
    progress: bool,
    max_minutes: float | None,
) -> Int[np.ndarray, "plan node"]:
    def trial(wider: Problem, deadline: float) -> None:
        """The very search that a run with these bounds would make."""
        own = Search(wider, Starter(wider.model, starter.seed, starter.counts_trees, starter.cores), links_connect, 0)
        own.deadline = deadline
        own.plans(indices[:_STARTS_A_TRIAL], hierarchies, progress=False)

    search = Search(problem, starter, links_connect, max_minutes)
    try:
        return search.plans(indices, hierarchies, progress)
    except Unbalanced as failure:
        if progress:
            print("No start meets the bounds. Trying wider ones.", file=sys.stderr)
        raise with_wider_bounds(failure, problem, trial, search.deadline) from None


def first_states(
    problem: Problem,
    starter: Starter,
    dealt: Sequence[Plan | None],
    rungs: int = 1,
    *,
    links_connect: bool = False,
    progress: bool = False,
    max_minutes: float | None = None,
) -> State:
    """A state for each rung of each start. None stands for random plans, a different one for each rung."""
    model = problem.model
    sources = [plan for plan in dealt for _ in range(rungs)]
    hierarchies = None
    if model.hierarchy.moving_levels:
        hierarchies = stacked([problem.own_hierarchy(start, plan) for start, plan in enumerate(dealt)])
        hierarchies = taken(hierarchies, np.arange(len(sources)) // rungs)
    plans = np.zeros((len(sources), len(model.edges.first) - 1), np.int32)
    random = np.flatnonzero([plan is None for plan in sources])
    if len(random):
        plans[random] = _random_plans(problem, starter, random, hierarchies, links_connect, progress, max_minutes)
    given = {index: plan for index, plan in enumerate(sources) if plan is not None}
    for index, plan in given.items():
        plans[index] = problem.merging.merged(problem.rules.seated(plan).districts)
    states, allowed = starter.survey(plans, hierarchies)
    for index, plan in given.items():
        if not (allowed[index] and links_fit(model, taken(states.summary, index), links_connect)):
            cause = REMEDIES[Outcome.LINKS if allowed[index] else Outcome.CUSTOM_CONSTRAINT]
            joined = " Without redraws the links must also connect all districts." if links_connect else ""
            raise InputError(f"The starting plan {plan.name!r} is refused by {cause}.{joined}")
    return _with_links(starter, states)


def further_states(
    problem: Problem, starter: Starter, numbers: range, most_work: int, *, links_connect: bool
) -> tuple[State | None, int]:
    """Of random plans other than the first ones, and the tries made. None if the first of them is not found."""

    def search(number: int) -> tuple[np.ndarray | None, Hierarchy | None, int]:
        index, slack = _FURTHER_STARTS + _STREAMS_A_START * number, _SLACKS[number % len(_SLACKS)]
        try:
            hierarchy = problem.own_hierarchy(index, None) if problem.model.hierarchy.moving_levels else None
        except InputError:
            return None, None, 0
        plan, tries = Search(problem, starter, links_connect).further_plan(index, hierarchy, slack, most_work)
        return plan, hierarchy, tries

    results = starter.each(search, numbers[:1])
    if results[0][0] is None:
        return None, results[0][2]
    results += starter.each(search, numbers[1:])
    plans, hierarchies = stacked([(plan, hierarchy) for plan, hierarchy, _ in results if plan is not None])
    return _with_links(starter, starter.survey(plans, hierarchies)[0]), sum(tries for *_, tries in results)


def _with_links(starter: Starter, states: State) -> State:
    if not starter.model.keeps_links:
        return states
    links = [
        first_links(starter.model, taken(states, n), np.random.default_rng([starter.seed, n]))
        for n in range(len(states.assignment))
    ]
    return dataclasses.replace(states, summary=dataclasses.replace(states.summary, link_edge=stacked(links)))
