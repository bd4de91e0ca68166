"""Starts from the other extreme. Random starts are all compact, and groups of chains would share that bias."""

import jax
import numpy as np

from msms_jax.engine.engine import Chains, Engine
from msms_jax.measure.chain import State
from msms_jax.moves.base import Situation
from msms_jax.moves.schedule import Schedule
from msms_jax.moves.shares import shares_in_force
from msms_jax.problem.target import Target
from msms_jax.tempering.ladder import new_ladders

_FIRST_STEPS, _MOST_STEPS = 512, 2**14
_LEAST_GROWTH = 1.02  # of the cut edges, as the steps double


def made_ragged(like: Engine, target: Target, states: State) -> State:
    """Run the default moves towards uniform plans, until the boundaries stop growing."""
    model, count, redraws = like.model, len(states.assignment), like.schedule.redraws_links
    chains = Chains(count, np.ones(1), np.zeros(1), None, like.chains.seed ^ 1, like.chains.swap_every)
    shares = shares_in_force(Situation(model, [1.0], True, target.pair_choice, target.cut_choice), {})
    engine = Engine(model, Schedule.of(model, shares, redraws_links=redraws, gammas=[1.0]), chains, like.machine)
    ladders = new_ladders(model, engine.schedule, chains.gamma, states, np.arange(count)[:, None])
    rung, step, cut_edges = chains.first_rungs, 0, 0.0
    while step < _MOST_STEPS:
        stop = max(2 * step, _FIRST_STEPS)
        ladders, draws = engine.advance(ladders, rung, step, [stop], learning=True)
        if (now := float(np.mean(draws.cut_edges))) < _LEAST_GROWTH * cut_edges:
            break
        step, cut_edges = stop, now
    return jax.tree.map(lambda x: x[:, 0], ladders.states)
