"""Moves and swaps as functions of a key, a state and the parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32, PRNGKeyArray, UInt32

from msms_jax.errors import InputError
from msms_jax.kernel.derivatives import run, without_derivative
from msms_jax.kernel.plans import Opened, as_labels, fitting, one_rung
from msms_jax.kernel.sources import problem_of
from msms_jax.measure.chain import State
from msms_jax.measure.model import Model, Outcome, Parameters
from msms_jax.measure.target import Energies, energies_of
from msms_jax.moves.base import Context, Move, Situation
from msms_jax.moves.own import OwnMove
from msms_jax.moves.registry import REGISTRY, move_named
from msms_jax.moves.shares import unmet_need
from msms_jax.problem.functions import frozen_proposal
from msms_jax.tempering.swaps import offer_swaps
from msms_jax.traced import flow
from msms_jax.traced.flow import Var, program, seldom, when
from msms_jax.traced.random import Random

Execution = Literal["auto", "lockstep", "sequential"]
Words = UInt32[Array, "4"]  # of a random state


class Info(eqx.Module):
    """How a step ended: its `Outcome`, whether the proposal was `accepted`, and whether the plan `changed`."""

    outcome: Int32[Array, "*rung"]  # an Outcome, which says why the chain stayed
    accepted: Bool[Array, "*rung"]
    changed: Bool[Array, "*rung"]  # an accepted proposal can give back the same plan


Kernel = Callable[..., tuple[State, Info]]


def _info(outcome: Int32[Array, "*rung"]) -> Info:
    return Info(outcome, outcome <= Outcome.SAME_PLAN.value, outcome == Outcome.CHANGED.value)


def words_of(key: PRNGKeyArray) -> Words:
    return jax.random.bits(key, (4,), jnp.uint32)


def _checked(model: Model, state: State) -> State:
    shapes = (state.summary.reaches.shape, state.summary.link_edge is not None, state.hierarchy is not None)
    if shapes != ((model.districts, max(model.user_units, 1)), model.keeps_links, model.hierarchy.moving_levels > 0):
        raise InputError("This is not the state of one chain of this model. Use `jax.vmap`, or `kernel.state_of`.")
    return dataclasses.replace(state, assignment=as_labels(model, state.assignment))


class _Choice(eqx.Module):
    move: type[Move] = eqx.field(static=True)
    tables: Any


def _step(
    execution: flow.Execution, model: Model, choice: _Choice, words: Words, state: State, parameters: Parameters
) -> tuple[State, Info]:
    with program(execution):
        random, kind = Random(words), choice.move
        opened, is_weighted = (
            Opened(model.with_weights(parameters.weights), state, random),
            parameters.weights is not None,
        )
        context = Context(opened.chain, parameters, kind.counts_trees or parameters.gamma != 0)
        move = kind(context, choice.tables, Var(kind.first_tuning(model, parameters.gamma)))
        outcome = Var[Array](opened.broken.value)

        @seldom(opened.is_legal)
        def make_move() -> None:
            when(context.counts_trees)(opened.chain.count_stale_districts)
            when(is_weighted)(lambda: opened.chain.score_by(opened.chain.model))
            outcome.value = move.step(random, jnp.int32(0))
            when(is_weighted)(lambda: opened.chain.score_by(model))  # a state at rest has the model's
            when(kind.forgets_links and model.keeps_links)(lambda: opened.chain.redraw_links(random))

        return opened.closed(), _info(outcome.value)


def _kernel(model: Model, choice: _Choice, execution: Execution) -> Kernel:
    if execution not in ("auto", "lockstep", "sequential"):
        raise InputError(f'execution is "auto", "lockstep" or "sequential", not {execution!r}.')

    def kernel(key: PRNGKeyArray, state: State, parameters: Parameters) -> tuple[State, Info]:
        arguments = (model, choice, words_of(key), _checked(model, state), one_rung(model, parameters))
        if execution == "lockstep":
            return _step(flow.Execution.LOCKSTEP, *without_derivative(arguments))
        return run(_step, *arguments)

    return kernel


def kernel_maker(name: str) -> Callable[..., Kernel]:
    def make(model: Model, *, execution: Execution = "auto") -> Kernel:
        move = move_named(name)
        if need := unmet_need(move, Situation(model)):
            raise InputError(f"kernel.{name} needs {need}. Build the model so, or use another move.")
        has_tables = move.tables is not Move.tables  # without them, the model may be traced
        return _kernel(
            model, _Choice(move, move.tables(problem_of(model, name).model) if has_tables else None), execution
        )

    make.__name__ = make.__qualname__ = name
    make.__doc__ = f"The kernel `(key, state, parameters) -> (state, info)` whose steps {REGISTRY[name].does}."
    return make


def metropolis(model: Model, propose: Callable[..., Any], *, execution: Execution = "auto") -> Kernel:
    """An exact kernel from `propose(key, assignment) -> (assignment, log of the reverse over the forward chance)`."""
    return _kernel(model, _Choice(OwnMove, frozen_proposal(propose, model.map_nodes)), execution)


def _redraw_links(execution: flow.Execution, model: Model, words: Words, state: State) -> State:
    with program(execution):
        opened = Opened(model, state, None)
        when(opened.is_legal)(lambda: opened.chain.redraw_links(Random(words)))
        return opened.closed()


def redraw_links(model: Model, key: PRNGKeyArray, state: State) -> State:
    """With a fixed number of links, draw them afresh. Merge-split never changes which districts they connect."""
    if not model.keeps_links:
        raise InputError("Only a model with a number of links stores them. The other schemes need no redraw.")
    return run(_redraw_links, model, words_of(key), _checked(model, state))


def _weighed(execution: flow.Execution, model: Model, words: Words, state: State) -> tuple[State, Energies]:
    with program(execution):
        opened = Opened(model, state, Random(words))
        opened.chain.count_stale_districts()
        energies = jax.tree.map(lambda x: jnp.where(opened.is_legal, x, jnp.nan), energies_of(opened.chain))
        return opened.closed(), energies


def swap(model: Model) -> Kernel:
    """The kernel `(key, states, parameters, parity=None) -> (states, info)` of one ladder, with rungs along axis 0.

    Rungs r and r + 1 are offered a swap if r has the parity, which by default is random.
    """

    def kernel(key: PRNGKeyArray, states: State, parameters: Parameters, parity: Any = None) -> tuple[State, Info]:
        if states.assignment.ndim != 2 or parameters.gamma.shape != states.assignment.shape[:1]:
            raise InputError("A swap takes a state and a gamma for each rung, along their first axes.")
        count = len(parameters.gamma)
        words = jax.vmap(words_of)(jax.random.split(key, count + 1))
        states, energies = jax.vmap(lambda own, state: run(_weighed, model, own, _checked(model, state)))(
            words[1:], states
        )
        parity = (words[0, 2] & 1).astype(jnp.int32) if parity is None else parity % 2
        offered, accepted = offer_swaps(words[0, :2], energies, without_derivative(fitting(model, parameters)), parity)
        source = (
            jnp.arange(count, dtype=jnp.int32) + accepted.astype(jnp.int32) - jnp.roll(accepted, 1).astype(jnp.int32)
        )
        swapped = jax.tree.map(lambda x: x[source], states)
        outcome = jnp.select(
            [
                (swapped.assignment != states.assignment).any(axis=1),
                accepted | jnp.roll(accepted, 1),
                offered | jnp.roll(offered, 1),
            ],
            [Outcome.CHANGED.value, Outcome.SAME_PLAN.value, Outcome.REJECTED.value],
            Outcome.NO_PAIR.value,
        )
        return swapped, _info(outcome.astype(jnp.int32))

    return kernel
