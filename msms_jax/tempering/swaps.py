"""Swaps between neighbouring rungs. Replicas keep their states, and exchange the rungs that they stand on."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32

from msms_jax.measure.model import Parameters
from msms_jax.measure.target import Energies
from msms_jax.traced.flow import Int
from msms_jax.traced.random import Key, log_uniform, words

HEADING_UP, HEADING_DOWN = 1, -1  # and 0 until a replica has been to the foot


class Swaps(eqx.Module):
    rung: Int32[Array, " replica"]
    heading: Int32[Array, " replica"]
    round_trips: Int32[Array, " replica"]
    # Entry r is for the pair of rungs r and r + 1. The last entry stays zero.
    offered: Int32[Array, " rung"]
    accepted: Int32[Array, " rung"]


def replicas_by_rung(swaps: Swaps) -> Int32[Array, " rung"]:
    return jnp.zeros_like(swaps.rung).at[swaps.rung].set(jnp.arange(len(swaps.rung), dtype=jnp.int32))


def offer_swaps(
    key: Key, energies: Energies, rungs: Parameters, parity: Int
) -> tuple[Bool[Array, " rung"], Bool[Array, " rung"]]:
    """Which pairs (r, r + 1) are offered a swap, by the parity of r, and which accept. Energies are by rung."""
    count = len(rungs.gamma)
    rung = jnp.arange(count, dtype=jnp.int32)

    def rise(values: Array) -> Array:
        return jnp.roll(values, -1, axis=0) - values

    log_ratio = rise(rungs.gamma) * rise(energies.log_trees).sum(axis=-1)
    log_ratio += rise(rungs.link_gamma) * rise(energies.log_links)
    if rungs.weights is None or energies.terms is None:
        log_ratio += rise(rungs.beta) * rise(energies.score)
    else:
        log_ratio += (rise(rungs.beta[:, None] * rungs.weights) * rise(energies.terms)).sum(axis=-1)
    offered = (rung % 2 == parity) & (rung < count - 1)
    return offered, offered & (log_uniform(words(key, count)) < log_ratio)


def swap(key: Key, swaps: Swaps, energies: Energies, rungs: Parameters, parity: Int) -> Swaps:
    """Energies are by replica. Alternating the parity makes the ladder non-reversible."""
    count, replica_on = len(swaps.rung), replicas_by_rung(swaps)
    rung = jnp.arange(count, dtype=jnp.int32)
    offered, is_accepted = offer_swaps(key, jax.tree.map(lambda values: values[replica_on], energies), rungs, parity)
    accepted = is_accepted.astype(jnp.int32)
    new_rung = (rung + accepted - jnp.roll(accepted, 1))[swaps.rung]
    heading = jnp.where(swaps.rung == 0, HEADING_UP, swaps.heading)  # a trip starts at the foot
    came_home = (new_rung == 0) & (heading == HEADING_DOWN)
    turned = (new_rung == count - 1) & (heading == HEADING_UP)
    return Swaps(
        rung=new_rung,
        heading=jnp.where(new_rung == 0, HEADING_UP, jnp.where(turned, HEADING_DOWN, heading)),
        round_trips=swaps.round_trips + came_home.astype(jnp.int32),
        offered=swaps.offered + offered.astype(jnp.int32),
        accepted=swaps.accepted + accepted,
    )
