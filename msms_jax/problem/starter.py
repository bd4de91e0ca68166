"""The compiled programs that draw and survey starting plans."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from msms_jax.maps.hierarchy import Hierarchy
from msms_jax.measure.chain import State, blank_state, surveyed
from msms_jax.measure.model import Model
from msms_jax.moves.start import random_plan
from msms_jax.native import call
from msms_jax.native.gpu_check import host_device
from msms_jax.native.shelf import shelved
from msms_jax.problem.batches import available_cores, stacked, taken
from msms_jax.traced.flow import Execution
from msms_jax.traced.random import Key, folded, key_of

_STREAM = 1  # under the seed. The steps use 0.


@shelved
def _random_plan(
    execution: Execution,
    model: Model,
    seed: Key,
    attempt: Array,
    tries: Array,
    index: Array,
    hierarchy: Hierarchy | None,
) -> list[Array]:
    return list(random_plan(execution, model, hierarchy, folded(seed, _STREAM, index, attempt), tries))


@shelved
def _survey(execution: Execution, model: Model, plan: Array, hierarchy: Hierarchy | None) -> list[Array]:
    return jax.tree.leaves(surveyed(execution, model, plan, hierarchy, count_trees=False))


@shelved
def _survey_and_count(execution: Execution, model: Model, plan: Array, hierarchy: Hierarchy | None) -> list[Array]:
    return jax.tree.leaves(surveyed(execution, model, plan, hierarchy, count_trees=True))


class Starter:
    """Works on the CPU whatever the device, since a search has no short bound and a GPU's launch cannot be stopped."""

    def __init__(self, model: Model, seed: int = 0, counts_trees: bool = False, cores: int | None = None) -> None:
        self.seed, self._counts_trees, self._cores = seed, counts_trees, cores or available_cores()
        self.model = jax.device_put(model, host_device())

    def _each(self, function: Callable[..., list[Array]], shared: tuple[Any, ...], own: tuple[Any, ...]) -> list[Any]:
        def one(index: int) -> list[np.ndarray]:
            with jax.enable_x64(False):
                return jax.device_get(call.run(function, self.model, *shared, *taken(own, index)))

        pool = ThreadPoolExecutor(self._cores)
        try:
            first = pool.submit(one, 0).result()  # alone, or each thread would trace its own copy
            return stacked([first, *pool.map(one, range(1, len(own[0])))])
        finally:
            pool.shutdown(cancel_futures=True)

    def random_plans(
        self, indices: Int[np.ndarray, " plan"], hierarchies: Hierarchy | None, attempt: int, tries: int
    ) -> list[np.ndarray]:
        """The plans, whether each is complete, and how its tries ended."""
        shared = (key_of(self.seed), np.int32(attempt), np.int32(tries))
        return self._each(_random_plan, shared, (indices.astype(np.int32), hierarchies))

    def survey(
        self, plans: Int[np.ndarray, "plan node"], hierarchies: Hierarchy | None
    ) -> tuple[State, Bool[np.ndarray, " plan"]]:
        """The states of the plans, without links, and whether the user's constraints allow each."""
        function = _survey_and_count if self._counts_trees else _survey
        *leaves, allowed = self._each(function, (), (plans.astype(np.int32), hierarchies))
        blank = jax.eval_shape(functools.partial(blank_state, self.model), plans, hierarchies)
        return jax.tree.unflatten(jax.tree.structure(blank), leaves), allowed
