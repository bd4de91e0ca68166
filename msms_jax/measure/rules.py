"""Which rule a plan breaks, read from its summary. The paper sets the rules out with its measure, in section 2."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Int32

from msms_jax.measure.chain import Chain
from msms_jax.measure.model import Model, Outcome
from msms_jax.measure.summary import SEVERAL, Summary
from msms_jax.traced.flow import Flag, Int, item
from msms_jax.traced.names import Unit

PENDING = -1  # in place of an Outcome: nothing has ended the proposal yet


def first_broken(*checks: tuple[Any, Outcome | Int]) -> Int:
    """The outcome of the first check whose flag is true, or PENDING."""
    result = jnp.int32(PENDING)
    for broken, outcome in reversed(checks):
        result = jnp.where(broken, jnp.int32(outcome), result)
    return result


def broken_cap(excess: tuple[Int, Int]) -> Int:
    return first_broken((excess[0] > 0, Outcome.MAX_SPLIT_UNITS), (excess[1] > 0, Outcome.MAX_DISTRICTS_PER_UNIT))


def cap_broken_by_entering(
    model: Model, districts_per_unit: Int32[Array, " user_unit"], split_units: Int, top_unit: Unit
) -> Int:
    """The cap that one more district in a top-level unit would break, or PENDING."""
    if not model.user_units:
        return jnp.int32(PENDING)
    present = item(districts_per_unit, item(model.user_unit, top_unit))
    return broken_cap(model.caps.excess_on_entering(present, split_units))


def shares_too_much(model: Model, shared_level: Int32[Array, "*pair"]) -> Flag:
    return jnp.any(shared_level == SEVERAL) & ~model.share_several_units


def broken_rule_on_units(model: Model, summary: Summary, shared_level: Int32[Array, "*pair"]) -> Int:
    """`shared_level` holds the entries of the summary's table that may have changed."""
    cap = broken_cap(model.caps.excess_of(summary.districts_per_unit))
    return jnp.where(cap == PENDING, first_broken((shares_too_much(model, shared_level), Outcome.SHARED_UNITS)), cap)


def people_outside(model: Model, summary: Summary) -> Int32[Array, " district"]:
    """How far each district is from its bounds. One without neighbours is frozen, or has no choice."""
    outside = model.people_outside(summary.population)
    return jnp.where(summary.boundary_edges > 0, outside, 0) if model.has_regions else outside


def _fills_regions(model: Model, assignment: Int32[Array, " node"]) -> Flag:
    """Whether each region, and each frozen district, has districts of the seats that it should."""
    if model.grouping is None or not model.has_regions:
        return jnp.bool_(True)
    found = jnp.full(model.districts, -1, jnp.int32).at[assignment].set(model.grouping.region)
    seats = 0 if model.seats is None else model.seats * model.districts
    return (jnp.sort(found + seats) == jnp.sort(model.grouping.district_region + seats)).all()


def judged(chain: Chain, summary: Summary, is_on_the_map: Flag) -> tuple[Summary, Int]:
    """Any plan's summary with its score, and the first rule that it breaks. Its trees must have been counted."""
    model, (summary, allowed) = chain.model, chain.scored(summary)
    on_units = broken_rule_on_units(model, summary, summary.shared_level)
    fits = is_on_the_map & _fills_regions(model, chain.labels.assignment())
    return summary, first_broken(
        (~fits, Outcome.CUSTOM_CONSTRAINT),
        (people_outside(model, summary).any(), Outcome.POPULATION),
        (jnp.isneginf(summary.log_trees).any(), Outcome.DISCONNECTED),
        (on_units != PENDING, on_units),
        (~jnp.isfinite(chain.links.log_count(summary)), Outcome.LINKS),
        (~allowed, Outcome.CUSTOM_CONSTRAINT),
    )
