"""Every chain's first state: its plan, its links and, if it has its own, its hierarchy."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Bool, Int
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from msms_jax.errors import InputError
from msms_jax.maps.hierarchy import Hierarchy
from msms_jax.maps.plans import Plan
from msms_jax.measure.chain import State
from msms_jax.measure.model import Model, Outcome
from msms_jax.measure.summary import Summary
from msms_jax.problem.batches import stacked, taken
from msms_jax.problem.posing import Problem
from msms_jax.problem.starter import Starter

_ATTEMPTS = 200
_REMEDIES = {
    Outcome.NO_CUT: "the population bounds. Widen --tolerance or --bounds",
    Outcome.MAX_SPLIT_UNITS: "the cap on split units. Raise --max-split-units",
    Outcome.MAX_DISTRICTS_PER_UNIT: "the cap on districts in a unit. Raise --max-districts-per-unit",
    Outcome.SHARED_UNITS: "the rule that two districts share at most one unit. Use --share-several-units",
    Outcome.LINKS: "--links, which must lie between the numbers of sharing and of adjacent pairs. Change it",
    Outcome.CUSTOM_CONSTRAINT: "your constraints, or a score that is not finite. Relax them",
}


def _pairs(summary: Summary) -> tuple[Bool[np.ndarray, "*plan district district"], ...]:
    """The pairs that can have a link, and those that must."""
    linkable = np.triu(np.asarray(summary.link_choices) > 0)
    return linkable, linkable & (np.asarray(summary.shared_level) > 0)


def _links_fit(model: Model, summary: Summary, connected: bool) -> Bool[np.ndarray, " plan"]:
    linkable, sharing = _pairs(summary)
    if not isinstance(model.links, int):
        return np.ones(len(linkable), bool)
    needed = sharing.sum(axis=(1, 2))
    if connected:
        needed += [connected_components(pairs, directed=False)[0] - 1 for pairs in sharing]
        needed += [model.links * (connected_components(pairs, directed=False)[0] > 1) for pairs in linkable]
    return (needed <= model.links) & (model.links <= linkable.sum(axis=(1, 2)))


def first_links(model: Model, state: State, rng: np.random.Generator) -> Int[jax.Array, "district district"]:
    """A random allowed set of links that connects the districts, if there are enough links for that."""
    assert isinstance(model.links, int)
    linkable, sharing = _pairs(state.summary)
    cost = np.where(linkable, np.where(sharing, 1, 2) + rng.random(linkable.shape), 0)
    joins = minimum_spanning_tree(scipy.sparse.csr_array(cost)).toarray() > 0
    priority = np.where(linkable, cost + np.where(sharing | joins, 0, 1), np.inf)
    hierarchy = state.hierarchy or model.hierarchy
    tail, head, parent = (np.asarray(array) for array in (model.edges.tail, model.edges.head, hierarchy.parent))
    district = np.asarray(state.assignment)
    cut = np.flatnonzero(district[tail] < district[head])
    ends, level = np.stack([tail[cut], head[cut]]) + hierarchy.first_node, np.zeros(len(cut), int)
    for _ in range(hierarchy.depth):
        ends = parent[ends]
        level += ends[0] == ends[1]
    link_edge = np.full(linkable.shape, -1, np.int32)
    for a, b in zip(*np.unravel_index(np.argsort(priority, axis=None)[: model.links], priority.shape), strict=True):
        fits = (district[tail[cut]] == a) & (district[head[cut]] == b) & (level == state.summary.shared_level[a, b])
        link_edge[a, b] = link_edge[b, a] = rng.choice(cut[fits])
    return jax.device_put(link_edge)


def _blocked(tally: Int[np.ndarray, " outcome"]) -> InputError:
    # Most trees have no balanced cut even on an easy map, so a rule that refused many of the others is the cause.
    rule = max(list(_REMEDIES)[1:], key=lambda outcome: tally[outcome])
    cause = rule if tally[rule] > tally[Outcome.CHANGED] / 2 else Outcome.NO_CUT
    return InputError(
        f"Found no legal starting plan in {tally.sum():,} tries. Most were blocked by {_REMEDIES[cause]}, "
        "or give a plan with --initial."
    )


def _random_plans(
    starter: Starter, indices: np.ndarray, hierarchies: Hierarchy | None, links_connect: bool
) -> Int[np.ndarray, "plan node"]:
    model = starter.model
    # A try costs about as much as the widest unit has children. This bounds the time to a refusal.
    tries = model.districts * int(np.clip(10**6 // (np.max(model.hierarchy.child_count) + 200), 60, 3000))
    plans = np.zeros((len(indices), len(model.edges.first) - 1), np.int32)
    is_possible = False
    # A few chains go first, so that an impossible problem fails at once.
    for batch in np.split(np.arange(len(indices)), [2]):
        tally, incomplete = np.zeros(len(Outcome), int), 0
        for attempt in range(_ATTEMPTS):
            if not len(batch):
                break
            own = taken(hierarchies, batch)
            plans[batch], done, outcomes = starter.random_plans(indices[batch], own, attempt, tries)
            tally += outcomes[~done].sum(axis=0)
            incomplete += not done.all()
            if done.any() and (model.keeps_links or model.terms or model.constraints):
                states, allowed = starter.survey(plans[batch[done]], taken(own, done))
                fits = _links_fit(model, states.summary, connected=links_connect)
                tally[[Outcome.LINKS, Outcome.CUSTOM_CONSTRAINT]] += [(~fits).sum(), (~allowed).sum()]
                done[done] = fits & allowed
            batch = batch[~done]
            is_possible |= bool(done.any())
            if len(batch) and incomplete > (20 if is_possible else 1):
                break
        if len(batch):
            raise _blocked(tally)
    return plans


def first_states(
    problem: Problem, starter: Starter, dealt: Sequence[Plan | None], rungs: int = 1, *, links_connect: bool = False
) -> State:
    """A state for each rung of each start. None stands for random plans, a different one for each rung."""
    model = problem.model
    sources = [plan for plan in dealt for _ in range(rungs)]
    hierarchies = None
    if model.hierarchy.moving_levels:
        hierarchies = stacked([problem.own_hierarchy(start, plan) for start, plan in enumerate(dealt)])
        hierarchies = taken(hierarchies, np.arange(len(sources)) // rungs)
    plans = np.zeros((len(sources), len(problem.map.ids)), np.int32)
    random = np.flatnonzero([plan is None for plan in sources])
    if len(random):
        plans[random] = _random_plans(starter, random, taken(hierarchies, random), links_connect)
    for index, plan in enumerate(sources):
        if plan is not None:
            plans[index] = plan.districts
    states, allowed = starter.survey(plans, hierarchies)
    fits = _links_fit(model, states.summary, connected=links_connect)
    for index, plan in enumerate(sources):
        if plan is not None and not (allowed[index] and fits[index]):
            cause = _REMEDIES[Outcome.LINKS if allowed[index] else Outcome.CUSTOM_CONSTRAINT]
            joined = " Without redraws the links must also connect all districts." if links_connect else ""
            raise InputError(f"The starting plan {plan.name!r} is refused by {cause}.{joined}")
    if model.keeps_links:
        links = [
            first_links(model, taken(states, n), np.random.default_rng([starter.seed, n])) for n in range(len(plans))
        ]
        states = dataclasses.replace(states, summary=dataclasses.replace(states.summary, link_edge=stacked(links)))
    return states
