"""Chains that start at independent draws from the target must still follow it after many moves.

Unlike one long chain, that asks nothing of which plans a move can reach.
"""

import collections
import functools

import jax
import numpy as np

from msms_jax import kernel

from support.oracle import canonical, p_value

_BLOCK, _USUAL_BLOCKS, _MOST_BLOCKS = 4, 100, 1000


@functools.partial(jax.jit, static_argnums=0)
def _block(step, key, states, parameters):
    def advance(states, key):
        states, info = jax.vmap(step, (0, 0, None))(jax.random.split(key, len(states.assignment)), states, parameters)
        return states, info.changed.mean()

    return jax.lax.scan(advance, states, jax.random.split(key, _BLOCK))


def kept_fit(model, step, target, parameters, name=canonical, chains=6000, changes=5):
    """`target` has the weights of plans, and `name` tells plans apart. Chains go on for so many changes each.

    A move that seldom changes the plan goes on for longer, until it has made one.
    """
    plans, chances = np.array(list(target)), np.array(list(target.values()))
    starts = np.random.default_rng(0).choice(len(plans), chains, p=chances / chances.sum())
    states = jax.vmap(kernel.state_of, (None, 0))(model, plans[starts])
    if model.keeps_links:
        states = jax.vmap(kernel.redraw_links, (None, 0, 0))(model, jax.random.split(jax.random.key(1), chains), states)
    made = 0
    for block, key in enumerate(jax.random.split(jax.random.key(0), _MOST_BLOCKS)):
        states, changed = _block(step, key, states, parameters)
        if (made := made + changed.sum()) > (changes if block < _USUAL_BLOCKS else 1):
            break
    assert made > 1, "the move hardly changes the plan"
    ends = collections.Counter(map(name, states.assignment.tolist()))
    return p_value(ends, {name(plan): weight for plan, weight in target.items()})
