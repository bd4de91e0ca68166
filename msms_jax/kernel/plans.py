"""From any array of labels to a state, its legality and its weight, under `jit` and `vmap`.

Native code trusts a state's summary, and would walk for ever on a plan that the summary does not describe. So a state
carries a seal of its model and its plan, and one whose seal does not match is surveyed and judged again.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float32, Int32, UInt32

from msms_jax.errors import InputError, counted
from msms_jax.kernel.derivatives import run
from msms_jax.measure.chain import Chain, State, Working, blank_state
from msms_jax.measure.model import Model, Parameters
from msms_jax.measure.rules import PENDING, judged
from msms_jax.measure.target import Energies, energies_of, log_target
from msms_jax.traced.flow import Execution, Flag, Int, Scalar, Var, each, program, seldom, when
from msms_jax.traced.names import Log
from msms_jax.traced.random import Random

Plan = Int32[Array, " map_node"]

_MIXERS = np.array([0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35], np.uint32)


def as_labels(model: Model, assignment: Any) -> Plan:
    """Labels that are not traced may be of any kind, and too many of them are refused."""
    if np.shape(assignment) != (model.map_nodes,):
        raise InputError(f"A plan has one district for each of {model.map_nodes} nodes, not {np.shape(assignment)}.")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(assignment)):
        labels = jnp.asarray(assignment)
        if jnp.issubdtype(labels.dtype, jnp.integer) and labels.dtype.itemsize <= 4:
            return labels.astype(jnp.int32)
        return jnp.searchsorted(jnp.sort(labels), labels).astype(jnp.int32) + model.districts  # in the same order
    distinct, ranks = np.unique(np.asarray(assignment), return_inverse=True)
    if len(distinct) > model.districts:
        raise InputError(f"The plan has {len(distinct)} districts, and the model has {model.districts}.")
    is_numbered = distinct.dtype.kind in "iuf" and np.isin(distinct, range(model.districts)).all()
    return jnp.asarray(np.asarray(assignment) if is_numbered else ranks, jnp.int32)


def _numbered(model: Model, labels: Plan) -> Plan:
    """From 0, in the labels' order. Any beyond the model's districts get a number that it does not have."""
    numbers: Scalar = Var(labels)

    @seldom((labels.min() < 0) | (labels.max() >= model.districts))
    def rank_labels() -> None:
        numbers.value = jnp.zeros_like(labels)

        @each(0, model.districts)
        def pass_label(number: Int) -> None:
            own = jnp.where(numbers.value == number, labels, jnp.int32(2**31 - 1)).min()
            numbers.value += ((numbers.value == number) & (labels > own)).astype(jnp.int32)

    return numbers.value


def _seal(model: Model, plan: Plan) -> UInt32[Array, "4"]:
    word = (jnp.arange(len(plan), dtype=jnp.uint32) * _MIXERS[0] + plan.astype(jnp.uint32)) * _MIXERS[1]
    sums = []
    for _ in range(2):
        word = (word ^ (word >> np.uint32(15))) * _MIXERS[2]
        sums.append((word ^ (word >> np.uint32(13))).sum(dtype=jnp.uint32))
    return jnp.concatenate(
        [jnp.ones(2, jnp.uint32) if model.fingerprint is None else model.fingerprint, jnp.stack(sums)]
    )


@jax.jit
def sealed(model: Model, state: State) -> State:
    """The public form of a legal state."""
    plan = model.on_map(state.assignment)
    return dataclasses.replace(state, assignment=plan, seal=_seal(model, plan))


class Opened:
    """A chain on a state that may have been changed by hand, and the rule that its plan breaks. Inside a `program`."""

    def __init__(self, model: Model, state: State, random: Random | None) -> None:
        """Without `random`, a plan that is surveyed again gets no links."""
        self._model, self._plan, hierarchy = model, _numbered(model, state.assignment), state.hierarchy
        matches = jnp.zeros(4, bool) if state.seal is None else state.seal == _seal(model, self._plan)
        if hierarchy is not None:
            hierarchy = jax.tree.map(
                lambda own, first: jnp.where(matches[:2].all(), own, first), hierarchy, model.hierarchy
            )
        assignment, self.is_on_the_map = model.from_map(self._plan)
        self.chain = chain = Chain(model, Working.of(model, State(assignment, state.summary, hierarchy)))
        self.broken: Scalar = Var(PENDING)

        @seldom(state.seal is None or ~matches.all())
        def survey_and_judge() -> None:
            chain.summary.value = blank_state(model, assignment, None).summary
            chain.survey_all()
            chain.count_stale_districts()
            chain.summary.value, self.broken.value = judged(chain, chain.summary.value, self.is_on_the_map)
            if random is not None and model.keeps_links:
                when(self.is_legal)(lambda: chain.redraw_links(random))

    @staticmethod
    def of_plan(model: Model, labels: Plan, random: Random | None = None) -> "Opened":
        return Opened(
            model, blank_state(model, labels, model.hierarchy if model.hierarchy.moving_levels else None), random
        )

    @property
    def is_legal(self) -> Flag:
        return self.broken.value == PENDING

    def closed(self) -> State:
        """An illegal plan is given back as it came, without a seal."""
        state = self.chain.working().state(self._model)
        plan = jnp.where(self.is_legal, self._model.on_map(state.assignment), self._plan)
        return State(
            plan, state.summary, state.hierarchy, jnp.where(self.is_legal, _seal(self._model, plan), np.uint32(0))
        )


def _state_of(execution: Execution, model: Model, labels: Plan) -> State:
    with program(execution):
        return Opened.of_plan(model, labels, Random(jnp.arange(4, dtype=jnp.uint32) * _MIXERS[0])).closed()


def state_of(model: Model, assignment: Any) -> State:
    """The state of a plan. If the plan is illegal, every kernel leaves it as it is and names the broken rule."""
    return run(_state_of, model, as_labels(model, assignment))


class _Measures(NamedTuple):
    is_legal: Flag
    energies: Energies  # zero if the plan is illegal
    log_trees: Float32[Array, " district"]


def _measured(execution: Execution, model: Model, labels: Plan) -> _Measures:
    with program(execution):
        opened = Opened.of_plan(model, labels)
        energies = jax.tree.map(lambda x: jnp.where(opened.is_legal, x, 0), energies_of(opened.chain))
        log_trees = opened.chain.summary.value.log_trees.sum(axis=1)
        return _Measures(opened.is_legal, energies, jnp.where(opened.is_on_the_map, log_trees, -jnp.inf))


def _measure(model: Model, assignment: Any) -> _Measures:
    return run(_measured, model, as_labels(model, assignment))


def fitting(model: Model, parameters: Parameters) -> Parameters:
    if parameters.weights is not None and not 0 < parameters.weights.shape[-1] == len(model.scores):
        raise InputError(
            f"There are {parameters.weights.shape[-1]} weights, and the model's score has "
            f"{counted(len(model.scores), 'term')}. Give one for each, in the order of `scores`, or none."
        )
    return parameters


def one_rung(model: Model, parameters: Parameters) -> Parameters:
    if parameters.gamma.ndim:
        raise InputError(f"One chain has one gamma, not {parameters.gamma.shape}. Map over them with `jax.vmap`.")
    return fitting(model, parameters)


def is_legal(model: Model, assignment: Any) -> Bool[Array, ""]:
    """Whether the plan keeps every rule of the model."""
    return _measure(model, assignment).is_legal


def log_density(model: Model, assignment: Any, parameters: Parameters | None = None) -> Log:
    """The log of the plan's weight in the target, which is not normalised: minus infinity if it is illegal.

    It can be differentiated in `parameters`, and so in the score's weights.
    """
    found, parameters = _measure(model, assignment), one_rung(model, Parameters() if parameters is None else parameters)
    return jnp.where(found.is_legal, log_target(parameters, found.energies), -jnp.inf)


def score_terms(model: Model, assignment: Any) -> Float32[Array, " term"]:
    """The value of each term of the score before its weight, in the order of `scores`: NaN if the plan is illegal."""
    found = _measure(model, assignment)
    terms = found.energies.terms
    return jnp.zeros(0, jnp.float32) if terms is None else jnp.where(found.is_legal, terms, jnp.nan)


def log_tree_count(model: Model, assignment: Any) -> Float32[Array, " district"]:
    """The log of each district's number of hierarchical trees, in the labels' order: minus infinity if it has none."""
    return _measure(model, assignment).log_trees


def _log_link_count(execution: Execution, model: Model, labels: Plan) -> Log:
    """Apart from the other measures, since it needs no determinant."""
    with program(execution):
        assignment, is_on_the_map = model.from_map(_numbered(model, labels))
        chain = Chain(model, Working.of(model, blank_state(model, assignment, None)))
        chain.survey_all()
        return jnp.where(is_on_the_map, chain.links.log_count(chain.summary.value), -jnp.inf)


def log_link_count(model: Model, assignment: Any) -> Log:
    """The log of the number of allowed sets of links."""
    return run(_log_link_count, model, as_labels(model, assignment))
