"""One ladder of chains. Replicas keep their states, and swaps exchange the rungs that they stand on."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float32, Int32, Integer, PRNGKeyArray

from msms_jax.measure.chain import Chain, State, Working
from msms_jax.measure.model import Model, Parameters
from msms_jax.moves.schedule import Schedule, advance
from msms_jax.traced.flow import Int, Scalar, Var, fused, program

HEADING_UP, HEADING_DOWN = 1, -1  # and 0 until a replica has been to the foot


class Swaps(eqx.Module):
    rung: Int32[Array, " replica"]
    heading: Int32[Array, " replica"]
    round_trips: Int32[Array, " replica"]
    # Entry r is for the pair of rungs r and r + 1. The last entry stays zero.
    offered: Int32[Array, " rung"]
    accepted: Int32[Array, " rung"]


class Ladder(eqx.Module):
    states: State  # with a leading axis of replicas
    swaps: Swaps
    outcomes: Int32[Array, "rung kind outcome"]


class Energies(eqx.Module):
    """The terms of the log density that the parameters multiply."""

    log_trees: Float32[Array, "*replica 2"]
    log_links: Float32[Array, "*replica"]
    score: Float32[Array, "*replica"]


class Draw(eqx.Module):
    plan: Integer[Array, "*rung node"]
    populations: Int32[Array, "*rung district"]
    cut_edges: Int32[Array, "*rung"]
    split_units: Int32[Array, "*rung"]
    energies: Energies
    replica: Int32[Array, "*rung"]  # which one stands on the rung


Carry = tuple[Int, Working, Swaps, Array]  # the step, the replicas, the swaps and the outcomes


def plan_dtype(districts: int) -> str:
    return "int8" if districts <= 127 else "int16"


def _replica_on(swaps: Swaps) -> Int32[Array, " rung"]:
    """The inverse of `swaps.rung`, without the sort or scatter that a native kernel cannot hold."""
    places = jnp.arange(len(swaps.rung), dtype=jnp.int32)
    return jnp.where(swaps.rung[None] == places[:, None], places[None], 0).sum(axis=1, dtype=jnp.int32)


def swap(key: PRNGKeyArray, swaps: Swaps, energies: Energies, rungs: Parameters, parity: Int) -> Swaps:
    """Offer a swap to every pair (r, r + 1) with r of the given parity. Alternating makes it non-reversible."""
    count = len(swaps.rung)
    rung = jnp.arange(count, dtype=jnp.int32)
    replica_on = _replica_on(swaps)

    def rise(values: Array) -> Array:
        return jnp.roll(values, -1, axis=0) - values

    log_ratio = (
        rise(rungs.gamma) * rise(energies.log_trees[replica_on]).sum(axis=-1)
        + rise(rungs.link_gamma) * rise(energies.log_links[replica_on])
        + rise(rungs.beta) * rise(energies.score[replica_on])
    )
    offered = (rung % 2 == parity) & (rung < count - 1)
    accepted = (offered & (-jax.random.exponential(key, (count,), jnp.float32) < log_ratio)).astype(jnp.int32)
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


def _energies(model: Model, schedule: Schedule, working: Working, fuse: bool) -> Energies:
    with program(lockstep=schedule.lockstep, fuse=fuse and model.keeps_links):
        links = Chain(model, working).links
        log_links: Scalar = Var(0.0)
        fused(lambda: log_links.set(links.log_count(working.summary)))
        # Trees that are not counted have the log NaN, which would refuse every swap in beta.
        log_trees = working.summary.log_trees.sum(axis=0) if schedule.counts_trees else jnp.zeros(2, jnp.float32)
        return Energies(log_trees, log_links.value, working.summary.score)


def run_ladder(
    model: Model,
    schedule: Schedule,
    rungs: Parameters,
    swap_every: Int,
    start: Int,
    stops: Int32[Array, " draw"],
    key: PRNGKeyArray,
    ladder: Ladder,
) -> tuple[Ladder, Draw]:
    """Run from step `start`, and record a draw, ordered by rung, at each of `stops`."""
    count = len(ladder.swaps.rung)
    swap_key, chain_key = jax.random.fold_in(key, 0), jax.random.fold_in(key, 1)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(chain_key, jnp.arange(count))
    # Leaving native code for every swap would cost up to a quarter of the time. A user's function needs it anyway.
    one_kernel = count > 1 and not schedule.lockstep and not model.reads_assignment

    def over_replicas(function: Callable[..., Any], *arguments: Any) -> Any:
        if schedule.lockstep:
            return jax.vmap(function)(*arguments)
        return lax.map(lambda each: function(*each), arguments)

    def energies(workings: Working, fuse: bool = True) -> Energies:
        return over_replicas(lambda working: _energies(model, schedule, working, fuse), workings)

    def until_next_swap(stop: Int, carry: Carry) -> Carry:
        now, workings, swaps, outcomes = carry
        until = stop if count == 1 else now + jnp.minimum(stop - now, swap_every - now % swap_every)
        parameters = jax.tree.map(lambda values: values[swaps.rung], rungs)
        run = functools.partial(advance, model, schedule, start=now, stop=until, fuse=not one_kernel)
        workings, tally = over_replicas(run, workings, parameters, keys)
        outcomes += tally[_replica_on(swaps)]
        if count > 1:
            # Parity 2 offers nothing: this stretch ended at a draw, between two swaps.
            parity = jnp.where(until % swap_every == 0, until // swap_every % 2, 2)
            swaps = swap(jax.random.fold_in(swap_key, until), swaps, energies(workings, not one_kernel), rungs, parity)
        return until, workings, swaps, outcomes

    def until_draw(carry: Carry, stop: Int) -> tuple[Carry, Draw]:
        stretch = functools.partial(until_next_swap, stop)
        with program(lockstep=False, fuse=one_kernel):
            carried: Var[Carry] = Var(carry)
            fused(lambda: carried.set(lax.while_loop(lambda state: state[0] < stop, stretch, carried.value)))
        _, workings, swaps, _ = carry = carried.value
        plans, cut_edges, split_units = jax.vmap(
            lambda working: (working.state(model).assignment, working.summary.cut_edges, working.summary.split_units)
        )(workings)
        plans = plans.astype(plan_dtype(model.districts))
        draw = Draw(
            plans,
            workings.summary.population,
            cut_edges,
            split_units,
            energies(workings),
            jnp.arange(count, dtype=jnp.int32),
        )
        replica_on = _replica_on(swaps)
        return carry, jax.tree.map(lambda values: values[replica_on], draw)

    workings = jax.vmap(lambda state: Working.of(model, state))(ladder.states)
    (_, workings, swaps, outcomes), draws = lax.scan(
        until_draw, (start, workings, ladder.swaps, ladder.outcomes), stops
    )
    return Ladder(jax.vmap(lambda working: working.state(model))(workings), swaps, outcomes), draws
