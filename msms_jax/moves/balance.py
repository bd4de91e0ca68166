"""How the two long moves divide the work at each gamma. The rule is fitted to experiments/shares.py.

A cycle walk's turn can move much at once, but needs an exact count. It wins unless districts are large and gamma is
high, where the turns that are accepted move a few nodes for the price of a thousand flips.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float32

from msms_jax.measure.model import Model

SMALL_DISTRICT = 100  # nodes, under which levels save no time
_FEWEST_NODES = 150  # below which compiling a cycle walk costs more than it saves
_EVEN_DISTRICT, _STEEPNESS = 18, 5  # the nodes at which the two do equally well at gamma 1, and the power of gamma
_MOST_SHARE, _LEAST_EFFORT = 0.1, 0.05


def has_cheap_merge_split(model: Model) -> bool:
    return bool(model.hierarchy.depth) and model.nodes > SMALL_DISTRICT * model.districts


def suits_cycle_walk(model: Model) -> bool:
    is_plain = not (model.hierarchy.moving_levels or model.reads_assignment or model.keeps_links)
    return is_plain and model.nodes >= _FEWEST_NODES and not has_cheap_merge_split(model)


def share_of_walks(model: Model) -> float:
    """A walk's length grows with the districts, so this keeps its part of the time."""
    return min(1 / model.districts, _MOST_SHARE)


def part_of_flips(model: Model, gamma: Any) -> Any:
    """The part of the work that detours should have, where the cycle walk has the rest. `gamma` may be traced."""
    odds = model.nodes / model.districts / _EVEN_DISTRICT * gamma**_STEEPNESS
    return odds / (1 + odds)


def effort(part: Float32[Array, ""], most: Float32[Array, ""]) -> Float32[Array, ""]:
    """A move has its share on every rung, so on a ladder it is shorter where it should have less than its `most`."""
    return jnp.where(part < most, jnp.maximum(part / most, _LEAST_EFFORT), 1.0)
