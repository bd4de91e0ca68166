"""Dealing starting states to a run's ladders."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Int

from msms_jax.engine.engine import Engine
from msms_jax.engine.ragged_starts import made_ragged
from msms_jax.maps.checked import Map
from msms_jax.maps.plans import Plan, read_plan
from msms_jax.measure.chain import State, blank_state
from msms_jax.moves.base import LOW_GAMMA
from msms_jax.problem.batches import from_named, joined, named, taken
from msms_jax.problem.posing import Problem
from msms_jax.settings.sampling import Settings, groups_of
from msms_jax.starts.starter import Starter
from msms_jax.starts.states import first_states, further_states
from msms_jax.tempering.ladder import Ladder, new_ladders


def initial_plans(settings: Settings, map_: Map, most: int | None = None) -> list[Plan | None]:
    """The distinct starts that are dealt to the chains. None stands for a random one."""
    sources = settings.initial[:most] or ["random"] * (most or settings.start_count)
    is_random = [isinstance(source, str) and source == "random" for source in sources]
    return [
        None if random else read_plan(map_, s, settings.encoding) for s, random in zip(sources, is_random, strict=True)
    ]


def _starter(problem: Problem, engine: Engine) -> tuple[Starter, bool]:
    """Also whether the links must connect the districts, as they must if they are never redrawn."""
    starter = Starter(problem.model, engine.chains.seed, engine.schedule.counts_trees, engine.machine.cores)
    return starter, problem.model.keeps_links and not engine.schedule.redraws_links


def first_ladders(problem: Problem, engine: Engine, dealt: Sequence[Plan | None]) -> Ladder:
    """Chain c takes start c modulo their number. In a ladder, each rung draws its own random plan, unless
    the rungs have walkers.

    If the chains form groups, every other random start is ragged on the rungs with a high gamma.
    """
    chains, machine = engine.chains, engine.machine
    # Walkers hand plans from replica to replica, so only ladders that differ as wholes can show that plans are stuck.
    rungs = 1 if any(move.has_walker for _, move in engine.schedule.moves) else chains.rungs
    starter, links_connect = _starter(problem, engine)
    states = first_states(
        problem,
        starter,
        dealt,
        rungs,
        links_connect=links_connect,
        progress=machine.progress,
        max_minutes=machine.max_minutes,
    )
    # By start and rung.
    state_of = np.arange(len(dealt) * rungs).reshape(-1, rungs).repeat(chains.rungs // rungs, axis=1)
    high = np.flatnonzero(chains.gamma > LOW_GAMMA)
    ragged = np.flatnonzero([plan is None for plan in dealt])[1::2]
    if groups_of(len(dealt), chains.count) and len(high) and len(ragged):
        others = made_ragged(engine, problem.target, taken(states, state_of[ragged, high[0]]))
        state_of[ragged[:, None], high] = len(states.assignment) + np.arange(len(ragged))[:, None]
        states = joined([states, others])
    return _ladders(engine, states, state_of[np.arange(chains.count) % len(dealt)])


def further_ladders(
    problem: Problem, engine: Engine, like: Ladder, numbers: range, most_work: int
) -> tuple[Ladder | None, int]:
    """From those of these further starts that are found, with the tuning of the first of `like`. Also the tries."""
    (starter, links_connect), rungs = _starter(problem, engine), engine.chains.rungs
    states, tries = further_states(problem, starter, numbers, most_work, links_connect=links_connect)
    if states is None or not (count := len(states.assignment) // rungs):
        return None, tries
    ladders = _ladders(engine, states, np.arange(count * rungs).reshape(count, rungs))
    tuning = from_named(named(taken(like.tuning, np.zeros(count, int))), ladders.tuning)  # without any walkers
    return dataclasses.replace(ladders, tuning=tuning), tries


def _ladders(engine: Engine, states: State, start_of_replica: Int[np.ndarray, "chain rung"]) -> Ladder:
    return new_ladders(engine.model, engine.schedule, engine.chains.gamma, states, start_of_replica)


def blank_ladders(engine: Engine) -> Ladder:
    """One ladder with the shapes of a real one, from which the sampler can be compiled before any plan exists."""
    model, rungs = engine.model, engine.chains.rungs
    nodes, hierarchy = len(model.edges.first) - 1, model.hierarchy if model.hierarchy.moving_levels else None
    shapes = jax.eval_shape(lambda: blank_state(model, np.zeros(nodes, np.int32), hierarchy))  # type: ignore[arg-type]
    return _ladders(engine, jax.tree.map(lambda x: np.zeros((1, *x.shape), x.dtype), shapes), np.zeros((1, rungs), int))
