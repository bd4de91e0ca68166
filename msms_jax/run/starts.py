"""Dealing starting states to a run's ladders."""

import dataclasses
import itertools
from collections.abc import Sequence

import jax
import numpy as np

from msms_jax.maps.map import Map
from msms_jax.maps.plans import Plan, read_plan
from msms_jax.measure.chain import blank_state
from msms_jax.moves.detour.lore import Lore, first_lore
from msms_jax.problem.posing import Problem
from msms_jax.problem.starter import Starter
from msms_jax.problem.starts import first_states
from msms_jax.run.engine import Engine
from msms_jax.run.settings import Settings
from msms_jax.tempering.ladder import Ladder, new_ladders
from msms_jax.tempering.tuning import first_rungs


def initial_plans(settings: Settings, map_: Map) -> list[Plan | None]:
    """The distinct starts that are dealt to the chains. None stands for a random one."""
    sources = settings.initial or ["random"] * (settings.starts or settings.chains)
    is_random = [isinstance(source, str) and source == "random" for source in sources]
    return [
        None if random else read_plan(map_, s, settings.encoding) for s, random in zip(sources, is_random, strict=True)
    ]


def first_ladders(problem: Problem, engine: Engine, dealt: Sequence[Plan | None]) -> Ladder:
    """Chain c takes start c modulo their number. In a ladder, each rung draws its own random plan."""
    settings, rungs = engine.settings, engine.settings.rung_count
    starter = Starter(problem.model, settings.seed, engine.schedule.counts_trees, settings.cores)
    states = first_states(
        problem, starter, dealt, rungs, links_connect=not settings.redraw_links, progress=settings.progress
    )
    return new_ladders(
        states, np.arange(settings.chains)[:, None] % len(dealt) * rungs + np.arange(rungs), _lore(engine)
    )


def _lore(engine: Engine) -> Lore | None:
    settings = engine.settings
    gamma = first_rungs(settings.gamma, settings.beta, settings.rungs)[0]
    return first_lore(gamma, engine.model.hierarchy) if settings.detour_share else None


def blank_ladders(engine: Engine) -> Ladder:
    """One ladder with the shapes of a real one, from which the sampler can be compiled before any plan exists."""
    model, rungs = engine.model, engine.settings.rung_count
    nodes, hierarchy = len(model.edges.first) - 1, model.hierarchy if model.hierarchy.moving_levels else None
    shapes = jax.eval_shape(lambda: blank_state(model, np.zeros(nodes, np.int32), hierarchy))  # type: ignore[arg-type]
    return new_ladders(
        jax.tree.map(lambda x: np.zeros((1, *x.shape), x.dtype), shapes), np.zeros((1, rungs), int), _lore(engine)
    )


def with_present_tallies(ladders: Ladder, engine: Engine) -> Ladder:
    """Formats 1 and 2 kept no tallies for the splits of a column, so such states are surveyed again."""
    model, shape = engine.model, ladders.swaps.rung.shape
    known, tallies = model.hierarchy, model.hierarchy.tallies
    if tallies is None or ladders.states.summary.tallies.shape[-1] == tallies.shape[1]:
        return ladders
    old = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]) if x.size else x, ladders.states)
    hierarchies = old.hierarchy
    if hierarchies is not None:
        sums = np.tile(np.asarray(tallies), (len(old.assignment), 1, 1))
        sums[:, : known.first_node] = 0
        for start, stop in reversed(list(itertools.pairwise(known.level_starts[1:]))):
            np.add.at(sums, (np.arange(len(sums))[:, None], hierarchies.parent[:, start:stop]), sums[:, start:stop])
        hierarchies = dataclasses.replace(hierarchies, tallies=sums)
    new, _ = Starter(model, counts_trees=engine.schedule.counts_trees).survey(old.assignment, hierarchies)
    new = dataclasses.replace(new, summary=dataclasses.replace(new.summary, link_edge=old.summary.link_edge))
    return dataclasses.replace(ladders, states=jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), new))
