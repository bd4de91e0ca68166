"""One ladder of chains, run from one draw to the next."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, Integer

from msms_jax.measure.chain import Chain, State, Working
from msms_jax.measure.model import Model, Outcome, Parameters
from msms_jax.measure.target import Energies, energies_of
from msms_jax.moves.schedule import Schedule, Tally, Tuning, Work, advance
from msms_jax.tempering.swaps import Swaps, replicas_by_rung, swap
from msms_jax.traced.flow import Execution, Flag, Int, item, program
from msms_jax.traced.gpu import side_by_side
from msms_jax.traced.lanes import write
from msms_jax.traced.random import Key, folded


class Ladder(eqx.Module):
    states: State  # with a leading axis of replicas
    swaps: Swaps
    # All by move, and with a leading axis of rungs.
    outcomes: Tally
    tuning: Tuning
    work: Work

    def __len__(self) -> int:
        """Of a batch: how many ladders it holds."""
        return len(self.swaps.rung)


class Draw(eqx.Module):
    plan: Integer[Array, "*rung node"]
    populations: Int32[Array, "*rung district"]
    cut_edges: Int32[Array, "*rung"]
    split_units: Int32[Array, "*rung"]
    energies: Energies
    replica: Int32[Array, "*rung"]  # which one stands on the rung


Carry = tuple[Int, Working, Energies, Swaps, Tally, tuple[Tuning, Work]]  # after the step
T = TypeVar("T")


def plan_dtype(districts: int) -> str:
    return "int8" if districts <= 127 else "int16"


def _energies(execution: Execution, model: Model, schedule: Schedule, working: Working) -> Energies:
    with program(execution):
        return energies_of(Chain(model, working), schedule.counts_trees)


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

    with side_by_side():  # on a GPU, each in a warp of its own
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
        now, workings, _, swaps, outcomes, by_rung = carry
        until = stop if count == 1 else now + jnp.minimum(stop - now, swap_every - now % swap_every)

        def run(working: Working, replica: Int, rung: Int) -> tuple[Working, tuple[Tally, Energies, Any]]:
            parameters, (tuning, work) = jax.tree.map(lambda values: item(values, rung), (rungs, by_rung))
            working, tally, tuning, work = advance(
                execution, model, schedule, working, parameters, tuning, work, folded(key, 1, replica), now, until
            )
            return working, (tally, _energies(execution, model, schedule, working), (tuning, work))

        workings, (tally, energies, by_rung) = _over_replicas(execution, run, workings, replicas, swaps.rung)
        replica_on = replicas_by_rung(swaps)
        tally, by_rung = jax.tree.map(lambda values: values[replica_on], (tally, by_rung))
        if count > 1:
            # Parity 2 offers nothing: this stretch made no step, or ended at a draw between two swaps.
            parity = jnp.where((until % swap_every == 0) & (until > now), until // swap_every % 2, 2)
            swaps = swap(folded(key, 0, until), swaps, energies, rungs, parity)
        return until, workings, energies, swaps, jax.tree.map(jnp.add, outcomes, tally), by_rung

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
        draw = jax.tree.map(lambda values: values[replicas_by_rung(swaps)], draw)
        return carry, dataclasses.replace(draw, energies=draw.energies.weighted(rungs.weights))

    workings = jax.vmap(lambda state: Working.of(model, state))(ladder.states)
    shapes = [(count, 2), count, count, *[(count, len(model.scores))] * bool(model.scores)]
    unknown = Energies(*(jnp.zeros(shape, jnp.float32) for shape in shapes))
    first = (start, workings, unknown, ladder.swaps, ladder.outcomes, (ladder.tuning, ladder.work))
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
    last, draws = lax.fori_loop(jnp.int32(0), (stops >= 0).sum(dtype=jnp.int32), fill_slot, (first, slots))
    _, workings, _, swaps, outcomes, by_rung = last
    return Ladder(jax.vmap(lambda working: working.state(model))(workings), swaps, outcomes, *by_rung), draws


def new_ladders(
    model: Model,
    schedule: Schedule,
    gammas: Float[np.ndarray, " rung"],
    states: State,
    start_of_replica: Int32[np.ndarray, "chain rung"],
) -> Ladder:
    """On the host: ladders that have made no step, whose replicas take the given ones of `states`."""

    def zeros(*shape: int) -> Any:
        return np.zeros((*start_of_replica.shape, *shape), np.int32)

    chains, rungs = start_of_replica.shape
    return Ladder(
        jax.tree.map(lambda x: x[start_of_replica], states),
        Swaps(zeros() + np.arange(rungs, dtype=np.int32), zeros(), zeros(), zeros(), zeros()),
        {name: zeros(len(Outcome)) for name, _ in schedule.moves},
        jax.tree.map(lambda x: np.repeat(x[None], chains, axis=0), schedule.first_tuning(model, gammas)),
        {name: zeros(3, 2) for name, _ in schedule.moves},
    )
