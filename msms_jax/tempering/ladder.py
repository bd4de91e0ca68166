"""One ladder of chains. Replicas keep their states, and swaps exchange the rungs that they stand on."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float32, Int32, Integer

from msms_jax.measure.chain import Chain, State, Working
from msms_jax.measure.model import Model, Outcome, Parameters
from msms_jax.moves.detour.lore import Lore
from msms_jax.moves.schedule import Kind, Schedule, Tally, advance
from msms_jax.traced.flow import Execution, Flag, Int, item, program
from msms_jax.traced.lanes import write
from msms_jax.traced.random import Key, folded, log_uniform, words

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
    lore: Lore | None = None  # with a leading axis of rungs, if there are detours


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


Carry = tuple[Int, Working, Energies, Swaps, Array, Lore | None]  # with the step and the outcomes
T = TypeVar("T")


def plan_dtype(districts: int) -> str:
    return "int8" if districts <= 127 else "int16"


def _replica_on(swaps: Swaps) -> Int32[Array, " rung"]:
    return jnp.zeros_like(swaps.rung).at[swaps.rung].set(jnp.arange(len(swaps.rung), dtype=jnp.int32))


def swap(key: Key, swaps: Swaps, energies: Energies, rungs: Parameters, parity: Int) -> Swaps:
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
    accepted = (offered & (log_uniform(words(key, count)) < log_ratio)).astype(jnp.int32)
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


def _energies(execution: Execution, model: Model, schedule: Schedule, working: Working) -> Energies:
    with program(execution):
        log_links = Chain(model, working).links.log_count(working.summary)
    # Trees that are not counted have the log NaN, which would refuse every swap in beta.
    log_trees = working.summary.log_trees.sum(axis=0) if schedule.counts_trees else jnp.zeros(2, jnp.float32)
    return Energies(log_trees, log_links, working.summary.score)


def _over_replicas(
    execution: Execution, function: Callable[..., tuple[Working, T]], workings: Working, *arguments: Any
) -> tuple[Working, T]:
    """Like `vmap`. Unless in lockstep, the replicas take turns, and each is updated where it lies."""
    count = len(workings.cells)
    if execution is Execution.LOCKSTEP:
        return jax.vmap(function)(workings, *arguments)
    if count == 1:  # reshaping copies nothing
        results = function(*jax.tree.map(lambda x: x.reshape(x.shape[1:]), (workings, *arguments)))
        return jax.tree.map(lambda x: x.reshape(1, *x.shape), results)

    def turn(workings: Working, replica: Array) -> tuple[Working, T]:
        working, result = function(*jax.tree.map(lambda x: item(x, replica), (workings, *arguments)))
        return jax.tree.map(lambda all_, own: write(all_, replica, own[None]), workings, working), result

    return lax.scan(turn, workings, jnp.arange(count, dtype=jnp.uint32))


def run_ladder(
    execution: Execution,
    model: Model,
    schedule: Schedule,
    rungs: Parameters,
    swap_every: Int,
    start: Int,
    stops: Int32[Array, " draw"],
    key: Key,
    ladder: Ladder,
) -> tuple[Ladder, Draw]:
    """Run from step `start`, and record a draw, ordered by rung, at each of `stops` before the first negative one."""
    count = len(ladder.swaps.rung)
    replicas = jnp.arange(count, dtype=jnp.int32)

    def until_next_swap(stop: Int, carry: Carry) -> Carry:
        now, workings, _, swaps, outcomes, lore = carry
        until = stop if count == 1 else now + jnp.minimum(stop - now, swap_every - now % swap_every)

        def run(working: Working, replica: Int, rung: Int) -> tuple[Working, tuple[Tally, Energies, Lore | None]]:
            parameters, known = jax.tree.map(lambda values: item(values, rung), (rungs, lore))
            working, tally, known = advance(
                execution, model, schedule, working, parameters, known, folded(key, 1, replica), now, until
            )
            return working, (tally, _energies(execution, model, schedule, working), known)

        workings, (tally, energies, lore) = _over_replicas(execution, run, workings, replicas, swaps.rung)
        replica_on = _replica_on(swaps)
        tally, lore = jax.tree.map(lambda values: values[replica_on], (tally, lore))
        if count > 1:
            # Parity 2 offers nothing: this stretch made no step, or ended at a draw between two swaps.
            parity = jnp.where((until % swap_every == 0) & (until > now), until // swap_every % 2, 2)
            swaps = swap(folded(key, 0, until), swaps, energies, rungs, parity)
        return until, workings, energies, swaps, outcomes + tally, lore

    def until_draw(carry: Carry, stop: Int) -> tuple[Carry, Draw]:
        def stretch(state: tuple[Flag, Carry]) -> tuple[Flag, Carry]:
            after = until_next_swap(stop, state[1])
            return after[0] < stop, after

        # At least one stretch, even of no steps, since it works out the energies.
        carry = lax.while_loop(lambda state: state[0], stretch, (jnp.bool_(True), carry))[1]
        _, workings, energies, swaps, _, _ = carry
        plans, cut_edges, split_units = jax.vmap(
            lambda working: (working.state(model).assignment, working.summary.cut_edges, working.summary.split_units)
        )(workings)
        plans = plans.astype(plan_dtype(model.districts))
        draw = Draw(plans, workings.summary.population, cut_edges, split_units, energies, replicas)
        return carry, jax.tree.map(lambda values: values[_replica_on(swaps)], draw)

    workings = jax.vmap(lambda state: Working.of(model, state))(ladder.states)
    unknown = Energies(*(jnp.zeros(shape, jnp.float32) for shape in ((count, 2), count, count)))
    first = (start, workings, unknown, ladder.swaps, ladder.outcomes, ladder.lore)
    blank = Draw(
        jnp.zeros(ladder.states.assignment.shape, plan_dtype(model.districts)),
        workings.summary.population,
        replicas,
        replicas,
        unknown,
        replicas,
    )

    def fill_slot(slot: Int, state: tuple[Carry, Draw]) -> tuple[Carry, Draw]:
        carry, draw = until_draw(state[0], item(stops, slot))
        return carry, jax.tree.map(lambda all_, own: write(all_, slot.astype(jnp.uint32), own[None]), state[1], draw)

    slots = jax.tree.map(lambda x: jnp.zeros((len(stops), *x.shape), x.dtype), blank)
    wanted = (stops >= 0).sum(dtype=jnp.int32)
    (_, workings, _, swaps, outcomes, lore), draws = lax.fori_loop(jnp.int32(0), wanted, fill_slot, (first, slots))
    return Ladder(jax.vmap(lambda working: working.state(model))(workings), swaps, outcomes, lore), draws


def new_ladders(states: State, start_of_replica: Int32[np.ndarray, "chain rung"], lore: Lore | None = None) -> Ladder:
    """On the host: ladders that have made no step, whose replicas take the given ones of `states`."""

    def zeros(*shape: int) -> Any:
        return np.zeros((*start_of_replica.shape, *shape), np.int32)

    rungs = start_of_replica.shape[1]
    swaps = Swaps(zeros() + np.arange(rungs, dtype=np.int32), zeros(), zeros(), zeros(), zeros())
    lore = jax.tree.map(lambda x: np.repeat(x[None], len(start_of_replica), axis=0), lore)
    return Ladder(jax.tree.map(lambda x: x[start_of_replica], states), swaps, zeros(len(Kind), len(Outcome)), lore)
