"""The compiled programs that draw, repair and survey starting plans."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from msms_jax.maps.hierarchy import Hierarchy
from msms_jax.measure.chain import State, blank_state, surveyed
from msms_jax.measure.model import Model
from msms_jax.native import call
from msms_jax.native.devices import host_device
from msms_jax.native.threads import in_threads
from msms_jax.problem.batches import available_cores, stacked, taken
from msms_jax.starts.repair import repaired
from msms_jax.starts.splitting import Carving, random_plan
from msms_jax.traced.flow import Execution
from msms_jax.traced.random import Key, folded, key_of

T = TypeVar("T")
_DRAWING, _REPAIRING = 1, 2  # streams under the seed. The steps use 0.


def _random_plan(
    execution: Execution,
    model: Model,
    seed: Key,
    index: Array,
    turn: Array,
    tries: Array,
    carving: Carving,
    hierarchy: Hierarchy | None,
) -> list[Array]:
    return list(random_plan(execution, model, hierarchy, carving, folded(seed, _DRAWING, index, turn), tries))


def _repair(
    execution: Execution, model: Model, seed: Key, index: Array, turn: Array, steps: Array, heat: Array, state: State
) -> list[Array]:
    return list(repaired(execution, model, state, folded(seed, _REPAIRING, index, turn), steps, heat))


def _survey(execution: Execution, model: Model, plan: Array, hierarchy: Hierarchy | None) -> list[Array]:
    return jax.tree.leaves(surveyed(execution, model, plan, hierarchy, count_trees=False))


def _survey_and_count(execution: Execution, model: Model, plan: Array, hierarchy: Hierarchy | None) -> list[Array]:
    return jax.tree.leaves(surveyed(execution, model, plan, hierarchy, count_trees=True))


def _run(function: Callable[..., list[Array]], *arguments: Any) -> list[np.ndarray]:
    with jax.enable_x64(False):
        return jax.device_get(call.run(function, *arguments))


class Starter:
    """Works on the CPU whatever the device, since a search has no short bound and a GPU's launch cannot be stopped."""

    def __init__(self, model: Model, seed: int = 0, counts_trees: bool = False, cores: int | None = None) -> None:
        self.seed, self.counts_trees, self.cores = seed, counts_trees, cores or available_cores()
        self.model = jax.device_put(model, host_device())

    def each(self, function: Callable[[int], T], indices: Iterable[int]) -> list[T]:
        first, *others = indices
        # The first goes alone, or each thread would trace its own copy.
        return [*in_threads(function, [first], 1), *in_threads(function, others, self.cores)]

    def random_plan(
        self, model: Model, carving: Carving, hierarchy: Hierarchy | None, index: int, turn: int, tries: int
    ) -> list[np.ndarray]:
        """A plan, whether it is complete, and how the tries ended. `model` is this one, or one with looser rules."""
        return _run(_random_plan, model, key_of(self.seed), *map(np.int32, (index, turn, tries)), carving, hierarchy)

    def repair(self, state: State, index: int, turn: int, steps: int, temperature: float) -> list[np.ndarray]:
        """A plan, how far it is from each rule, and the steps taken."""
        numbers = (*map(np.int32, (index, turn, steps)), np.float32(temperature))
        return _run(_repair, self.model, key_of(self.seed), *numbers, state)

    @functools.cached_property
    def _state_structure(self) -> Any:
        hierarchy = self.model.hierarchy if self.model.hierarchy.moving_levels else None
        return jax.tree.structure(jax.eval_shape(functools.partial(blank_state, self.model), 0, hierarchy))

    def survey_one(self, plan: Int[np.ndarray, " node"], hierarchy: Hierarchy | None) -> tuple[State, np.ndarray]:
        function = _survey_and_count if self.counts_trees else _survey
        *leaves, allowed = _run(function, self.model, plan.astype(np.int32), hierarchy)
        return jax.tree.unflatten(self._state_structure, leaves), allowed

    def survey(
        self, plans: Int[np.ndarray, "plan node"], hierarchies: Hierarchy | None
    ) -> tuple[State, Bool[np.ndarray, " plan"]]:
        """The states of the plans, without links, and whether the user's constraints allow each."""
        return stacked(self.each(lambda n: self.survey_one(plans[n], taken(hierarchies, n)), range(len(plans))))
