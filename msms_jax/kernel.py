"""The sampler's parts as pure JAX functions of one chain, for your own `jit`, `vmap` and `scan`.

`build_model` and `init` run on the host and check their input. See docs/kernels.md.
"""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pydantic
from jaxtyping import Array, Bool, Float32, Int32, PRNGKeyArray, UInt32

from msms_jax.errors import InputError
from msms_jax.maps.plans import read_plan
from msms_jax.measure.chain import Chain, State, Working, blank_state, surveyed
from msms_jax.measure.model import Model, Outcome, Parameters
from msms_jax.moves import schedule
from msms_jax.moves.flip import Flip
from msms_jax.moves.merge_split import MergeSplit
from msms_jax.moves.metropolis import Move, Trial, metropolis
from msms_jax.native import call, gpu_check
from msms_jax.problem.batches import taken
from msms_jax.problem.posing import Problem, pose, read_target_map
from msms_jax.problem.starter import Starter
from msms_jax.problem.starts import first_states
from msms_jax.problem.target import Strict, Target, Whole, validated
from msms_jax.traced import flow
from msms_jax.traced.flow import Int, Scalar, Stack, Var, each, program, when
from msms_jax.traced.random import Random
from msms_jax.trees.region_tree import RegionTree
from msms_jax.trees.topology import NONE

__all__ = [
    "Forest",
    "Info",
    "Model",
    "Outcome",
    "Parameters",
    "State",
    "build_model",
    "draw_forest",
    "flip",
    "init",
    "log_link_count",
    "log_tree_count",
    "merge_split",
    "redraw_links",
    "wilson_tree",
]

Execution = Literal["auto", "lockstep", "sequential"]
Words = UInt32[Array, "4"]  # of a random state
Assignment = Int32[Array, " node"]


class Info(eqx.Module):
    outcome: Int32[Array, ""]  # an Outcome, which says why the chain stayed
    accepted: Bool[Array, ""]
    changed: Bool[Array, ""]  # an accepted proposal can give back the same plan


class Forest(eqx.Module):
    """Edges are pairs of nodes. A pair of districts without a link has (-1, -1)."""

    edges: Int32[Array, "node-district 2"]
    links: Int32[Array, "district district 2"]


def build_model(graph: Any, **settings: Any) -> Model:
    """Takes the settings that describe the map, the constraints, the links and the score."""
    target = validated(Target, {"graph": graph, **settings})
    if target.hierarchy == "dynamic":
        raise InputError('A dynamic hierarchy is sampled by msms_jax.sample only. Use hierarchy="built" here.')
    if target.keep_together or target.freeze:
        raise InputError(
            "--keep-together and --freeze are sampled by msms_jax.sample only. Merge or remove those nodes in the "
            "graph that you pass here."
        )
    problem = pose(target, read_target_map(target))
    _check_gpu(problem)
    return dataclasses.replace(problem.model, source=_Source(problem))


class _Source:
    """The host's view of a model. All compare equal, so that it never causes a compilation."""

    def __init__(self, problem: Any) -> None:
        self.problem = problem

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Source)

    def __hash__(self) -> int:
        return 0


class _Starts(Strict):
    chains: Whole = pydantic.Field(ge=1, le=2**24)
    seed: Whole = pydantic.Field(ge=0, lt=2**64)


def init(model: Model, plan: Any = None, *, chains: int | None = None, seed: int = 0) -> State:
    """The state of a plan (a column, a file or an array), or of a random one. `chains` adds a leading axis."""
    problem = model.source.problem
    asked = validated(_Starts, {"chains": 1 if chains is None else chains, "seed": seed})
    starts = [None] * asked.chains if plan is None else [read_plan(problem.map, plan, problem.target.encoding)]
    for start in filter(None, starts):
        problem.require_legal(start)
    states = first_states(problem, Starter(problem.model, asked.seed), starts)
    return jax.tree.map(jnp.asarray, taken(states, 0 if chains is None else np.arange(asked.chains) % len(starts)))


def _words(key: PRNGKeyArray) -> Words:
    return jax.random.bits(key, (4,), jnp.uint32)


def _step(
    move: Callable[[Chain], Move],
    execution: flow.Execution,
    model: Model,
    words: Words,
    state: State,
    parameters: Parameters,
) -> tuple[State, Info]:
    with program(execution):
        chain = Chain(model, Working.of(model, state))
        proposer = move(chain)
        count_trees = (parameters.gamma != 0) | (not proposer.draws_trees)
        when(count_trees)(chain.count_stale_districts)
        outcome = metropolis(chain, Trial(chain), [(True, proposer)], Random(words), parameters, count_trees)
        info = Info(outcome, outcome <= Outcome.SAME_PLAN.value, outcome == Outcome.CHANGED.value)
        return chain.working().state(model), info


_merge_split, _flip = functools.partial(_step, MergeSplit), functools.partial(_step, Flip)


def _kernel(step: Callable[..., Any], model: Model, execution: Execution) -> Callable[..., tuple[State, Info]]:
    if execution not in ("auto", "lockstep", "sequential"):
        raise InputError(f'execution is "auto", "lockstep" or "sequential", not {execution!r}.')

    def kernel(key: PRNGKeyArray, state: State, parameters: Parameters) -> tuple[State, Info]:
        if execution == "lockstep":
            return step(flow.Execution.LOCKSTEP, model, _words(key), state, parameters)
        return call.run(step, model, _words(key), state, parameters)

    return kernel


def merge_split(model: Model, *, execution: Execution = "auto") -> Callable[..., tuple[State, Info]]:
    """The kernel `(key, state, parameters) -> (state, info)` of one merge-split proposal."""
    return _kernel(_merge_split, model, execution)


def flip(model: Model, *, execution: Execution = "auto") -> Callable[..., tuple[State, Info]]:
    """The kernel of one boundary flip, of a node or of a whole unit."""
    return _kernel(_flip, model, execution)


def _check_gpu(problem: Problem) -> None:
    """Try a GPU's native path on a few short chains. A map with no start is tried on its random trees alone."""

    def trial(model: Model, states: State | None) -> Any:
        def chain(key: PRNGKeyArray, state: State | None) -> Any:
            def advance(state: State, key: PRNGKeyArray) -> tuple[State, Info]:
                return merge_split(model)(key, state, Parameters(0.5))

            return wilson_tree(model, key) if state is None else jax.lax.scan(advance, state, jax.random.split(key, 20))

        return jax.vmap(chain, (0, None))(jax.random.split(jax.random.key(0), 3), states)

    def check() -> None:
        try:
            state = taken(first_states(problem, Starter(problem.model), [None]), 0)
        except InputError:
            state = None
        gpu_check.check(jax.jit(trial), (problem.model, state), device)

    if gpu_check.needs_check(device := jax.local_devices()[0]):
        with ThreadPoolExecutor(1) as outside_any_trace:
            outside_any_trace.submit(check).result()


def _redraw_links(execution: flow.Execution, model: Model, words: Words, state: State) -> State:
    with program(execution):
        chain = Chain(model, Working.of(model, state))
        schedule.redraw_links(chain, Random(words))
        return State(state.assignment, chain.summary.value, None)


@jax.jit
def redraw_links(model: Model, key: PRNGKeyArray, state: State) -> State:
    """With a fixed number of links, draw them afresh. Only this move changes which districts they connect."""
    if not model.keeps_links:
        raise InputError("Only a model with a number of links stores them. The other schemes need no redraw.")
    return call.run(_redraw_links, model, _words(key), state)


def _checked(model: Model, assignment: Any) -> Assignment:
    if np.shape(assignment) != (len(model.edges.first) - 1,):
        raise InputError(
            f"A plan has one district for each of {len(model.edges.first) - 1} nodes, not {np.shape(assignment)}."
        )
    return jnp.clip(jnp.asarray(assignment, jnp.int32), 0, model.districts - 1)


def _log_tree_count(execution: flow.Execution, model: Model, assignment: Assignment) -> Float32[Array, " district"]:
    return surveyed(execution, model, assignment, None, count_trees=True)[0].summary.log_trees.sum(axis=1)


@jax.jit
def log_tree_count(model: Model, assignment: Assignment) -> Float32[Array, " district"]:
    """The log of each district's number of hierarchical trees: minus infinity if it has none."""
    return call.run(_log_tree_count, model, _checked(model, assignment))


def _log_link_count(execution: flow.Execution, model: Model, assignment: Assignment) -> Float32[Array, ""]:
    state = surveyed(execution, model, assignment, None, count_trees=False)[0]
    with program(execution):
        return Chain(model, Working.of(model, state)).links.log_count(state.summary)


@jax.jit
def log_link_count(model: Model, assignment: Assignment) -> Float32[Array, ""]:
    """The log of the number of allowed sets of links."""
    return call.run(_log_link_count, model, _checked(model, assignment))


def _resolved_trees(
    chain: Chain, random: Random, first: Int | int, stop: Int | int, size: int
) -> Int32[Array, " edge"]:
    tree, edges = RegionTree(chain.labels), Stack(size)

    @each(first, stop)
    def draw_district(district: Int) -> None:
        tree.draw(random, (district, district), None)

        @each(0, tree.wilson.members.size.value)
        def list_edge(place: Int) -> None:
            edge = tree.wilson.edge[tree.wilson.members.items[place]]
            when(edge != NONE)(lambda: edges.push(edge))

    return jnp.where(jnp.arange(size, dtype=jnp.int32) < edges.size.value, edges.items.array[:size], NONE)


def _as_pairs(model: Model, edges: Int32[Array, "*shape"]) -> Int32[Array, "*shape 2"]:
    return jnp.where(
        edges[..., None] == NONE, NONE, jnp.stack([model.edges.tail[edges], model.edges.head[edges]], axis=-1)
    )


def _wilson_tree(execution: flow.Execution, model: Model, words: Words) -> Int32[Array, "node-1 2"]:
    nodes = len(model.edges.first) - 1
    with program(execution):
        chain = Chain(model, Working.of(model, blank_state(model, jnp.zeros(nodes, jnp.int32), None)))
        return _as_pairs(model, _resolved_trees(chain, Random(words), 0, 1, nodes - 1))


@jax.jit
def wilson_tree(model: Model, key: PRNGKeyArray) -> Int32[Array, "node-1 2"]:
    """A uniform hierarchical spanning tree of the whole map."""
    return call.run(_wilson_tree, model, _words(key))


def _draw_forest(execution: flow.Execution, model: Model, words: Words, assignment: Assignment) -> Forest:
    state = surveyed(execution, model, assignment, None, count_trees=True)[0]
    with program(execution):
        chain, random = Chain(model, Working.of(model, state)), Random(words)
        size = len(state.assignment) - model.districts
        edges: Scalar = Var(jnp.full(size, NONE, jnp.int32))
        links: Scalar = Var(jnp.full((model.districts,) * 2, NONE, jnp.int32))
        # A walk on a disconnected piece would never end.
        log_weight = state.summary.log_trees.sum() + chain.links.log_count(state.summary)

        @when(jnp.isfinite(log_weight) & jnp.all(state.summary.boundary_edges > 0))
        def draw_trees_and_links() -> None:
            edges.value = _resolved_trees(chain, random, 0, model.districts, size)
            links.value = chain.links.draw_all(random, state.summary)

        return Forest(_as_pairs(model, edges.value), _as_pairs(model, links.value))


@jax.jit
def draw_forest(model: Model, key: PRNGKeyArray, assignment: Assignment) -> Forest:
    """A uniform hierarchical forest of a plan, with uniform links. If the plan has none, all entries are -1."""
    return call.run(_draw_forest, model, _words(key), _checked(model, assignment))
