"""The move of a detour that chooses afresh which piece, if any, the rules on splits leave out."""

import jax.numpy as jnp

from msms_jax.measure.census import Spare
from msms_jax.moves.detour.carry import log_way_back
from msms_jax.moves.detour.connection import Connection
from msms_jax.moves.detour.costs import Costs
from msms_jax.moves.detour.plan import LoosePlan
from msms_jax.traced.flow import Scalar, Var, repeat
from msms_jax.traced.random import Random
from msms_jax.trees.topology import NONE, ROOT


def change_spare(plan: LoosePlan, costs: Costs, connection: Connection, random: Random) -> None:
    census, old = plan.census, plan.census.spare.value
    ticket, fair = random.try_below(2 * plan.nodes)
    unit = jnp.where(ticket < plan.nodes, plan.top_unit(jnp.minimum(ticket, plan.nodes - 1)), ROOT)
    place = random.below(census.counts[unit] + 1)
    new = (unit, jnp.where(place < census.counts[unit], census.district(unit, place), NONE))
    log_choices = log_way_back(census.counts[old[0]] + 1, census.counts[unit] + 1)
    choice: Var[Spare] = Var(new)
    going: Scalar = Var(fair & ((new[0] != old[0]) | (new[1] != old[1])))
    going.value &= random.passes(costs.of_spare(old) - costs.of_spare(new) + log_choices)

    @repeat(lambda: going.value)
    def try_then_take_back() -> None:
        census.set_spare(choice.value)
        going.value, choice.value = ~connection.may_stay(choice.value[1] != NONE), old
