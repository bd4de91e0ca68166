"""Models and first states, made and checked on the host."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pydantic

from msms_jax.errors import InputError
from msms_jax.kernel.plans import sealed, state_of
from msms_jax.kernel.sources import problem_of, public_model
from msms_jax.kernel.steps import _Choice, _step
from msms_jax.maps.plans import read_plan
from msms_jax.measure.chain import State
from msms_jax.measure.model import Model, Parameters
from msms_jax.moves.registry import REST, move_named
from msms_jax.native import gpu_check
from msms_jax.native.devices import on_the_host
from msms_jax.problem.batches import taken
from msms_jax.problem.posing import Problem, pose
from msms_jax.problem.reading import read_target_map
from msms_jax.problem.strict import Strict, Whole
from msms_jax.problem.target import Target, validated
from msms_jax.starts.starter import Starter
from msms_jax.starts.states import first_states

_TRIAL_STEPS = 64


def build_model(graph: Any, **settings: Any) -> Model:
    """The `Model` that the other functions take. It accepts every setting of the target: the map, the rules, the
    links and the score.
    """
    target = validated(Target, {"graph": graph, **settings})
    problem = pose(target, read_target_map(target))
    _check_gpu(problem)
    return public_model(problem)


class _Starts(Strict):
    chains: Whole = pydantic.Field(ge=1, le=2**24)
    seed: Whole = pydantic.Field(ge=0, lt=2**64)


def _is_batch(plan: Any, nodes: int) -> bool:
    if hasattr(plan, "ndim"):
        return plan.ndim == 2 and not hasattr(plan, "columns")
    if not isinstance(plan, list | tuple) or not plan:
        return False
    # A list of texts with one for each node is a plan's labels.
    return (
        len(plan) != nodes if isinstance(plan[0], str) else isinstance(plan[0], Path | Mapping) or np.ndim(plan[0]) > 0
    )


def init(model: Model, plan: Any = None, *, chains: int | None = None, seed: int = 0) -> State:
    """The state of a plan (a column, a file or an array), or of a random one.

    A batch of plans, or `chains`, adds a leading axis. With both, the plans are dealt to the chains in turn.
    """
    problem, plan = problem_of(model, "init"), np.asarray(plan) if isinstance(plan, jax.Array) else plan
    is_batch = _is_batch(plan, model.map_nodes)
    plans = list(plan) if is_batch else [plan]
    asked = validated(_Starts, {"chains": len(plans) if chains is None else chains, "seed": seed})
    if len(plans) > asked.chains:
        raise InputError(f"There are more plans than the {asked.chains} chains. Raise `chains`, or leave it out.")
    starts = (
        [None] * asked.chains
        if plan is None
        else [read_plan(problem.map, own, problem.target.encoding) for own in plans]
    )
    for start in filter(None, starts):
        problem.require_legal(start)
    states = first_states(problem, Starter(problem.model, asked.seed), starts)
    states = jax.vmap(sealed, (None, 0))(model, jax.tree.map(jnp.asarray, states))
    return taken(states, np.arange(asked.chains) % len(starts) if is_batch or chains is not None else 0)


def _check_gpu(problem: Problem) -> None:
    """Try each GPU's native path on a few merge-splits, from a start or, if none is found, from an illegal plan."""

    def check() -> None:
        with on_the_host():
            model = public_model(problem)
            try:
                state = init(model)
            except InputError:
                state = state_of(model, np.zeros(model.map_nodes, np.int32))
            words = jax.random.bits(jax.random.key(0), (_TRIAL_STEPS, 4), np.uint32)
            arguments = (model, _Choice(move_named(REST), None), words, state, Parameters(0.5))
            gpu_check.check(_step, arguments, (None, None, 0, None, None))

    if gpu_check.needs_check(jax.local_devices()[0]):
        with ThreadPoolExecutor(1) as outside_any_trace:
            outside_any_trace.submit(check).result()
