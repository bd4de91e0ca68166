"""The sampler's parts as pure JAX functions of one chain, for your own `jit`, `vmap` and `scan`.

`build_model` and `init` run on the host and check their input. See docs/kernels.md.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float32, Int32, PRNGKeyArray

from msms_jax.errors import InputError
from msms_jax.maps.plans import read_plan
from msms_jax.measure.chain import Chain, State, Working, blank_state, surveyed
from msms_jax.measure.model import Model, Outcome, Parameters
from msms_jax.moves import schedule
from msms_jax.moves.flip import Flip
from msms_jax.moves.merge_split import MergeSplit
from msms_jax.moves.metropolis import Move, metropolis
from msms_jax.problem.posing import pose, read_target_map
from msms_jax.problem.target import Target, validated
from msms_jax.run.engine import Engine
from msms_jax.run.settings import Settings
from msms_jax.run.starts import first_ladders
from msms_jax.run.workers import taken
from msms_jax.traced import lanes
from msms_jax.traced.flow import Int, Scalar, Stack, Var, each, fused, program, when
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

Execution = Literal["lockstep", "sequential"]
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
    problem = pose(target, read_target_map(target))
    return dataclasses.replace(problem.model, source=_Source(problem))


class _Source:
    """The host's view of a model. All compare equal, so that it never causes a compilation."""

    def __init__(self, problem: Any) -> None:
        self.problem = problem

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Source)

    def __hash__(self) -> int:
        return 0


def init(model: Model, plan: Any = None, *, chains: int | None = None, seed: int = 0) -> State:
    """The state of a plan (a column, a file or an array), or of a random one. `chains` adds a leading axis."""
    problem = model.source.problem
    given = {key: getattr(problem.target, key) for key in problem.target.model_fields_set}
    settings = validated(Settings, {**given, "chains": 1 if chains is None else chains, "seed": seed})
    starts = [None] * settings.chains if plan is None else [read_plan(problem.map, plan, settings.encoding)]
    for start in filter(None, starts):
        problem.require_legal(start)
    states = first_ladders(problem, Engine(problem.model, settings), starts).states
    return jax.tree.map(jnp.asarray, taken(states, (0 if chains is None else slice(None), 0)))


def _step(
    move: Callable[[Chain], Move], model: Model, key: PRNGKeyArray, state: State, parameters: Parameters, execution: str
) -> tuple[State, Info]:
    if execution not in ("lockstep", "sequential"):
        raise InputError(f'execution is "lockstep" or "sequential", not {execution!r}.')
    sequential = execution == "sequential"
    if sequential:
        key, state, parameters = jax.tree.map(lanes.refuse_lanes, (key, state, parameters))
    with program(lockstep=not sequential, fuse=sequential):
        chain = Chain(model, Working.of(model, state))
        proposer = move(chain)
        count_trees = (parameters.gamma != 0) | (not proposer.draws_trees)
        fused(lambda: when(count_trees)(chain.count_stale_districts))
        outcome = metropolis(chain, [(True, proposer)], Random(key), parameters, count_trees)
        info = Info(outcome, outcome <= Outcome.SAME_PLAN.value, outcome == Outcome.CHANGED.value)
        return chain.working().state(model), info


def merge_split(model: Model, *, execution: Execution = "lockstep") -> Callable[..., tuple[State, Info]]:
    """The kernel `(key, state, parameters) -> (state, info)` of one merge-split proposal."""
    return functools.partial(_step, MergeSplit, model, execution=execution)


def flip(model: Model, *, execution: Execution = "lockstep") -> Callable[..., tuple[State, Info]]:
    """The kernel of one boundary flip, of a node or of a whole unit."""
    return functools.partial(_step, Flip, model, execution=execution)


@jax.jit
def redraw_links(model: Model, key: PRNGKeyArray, state: State) -> State:
    """With a fixed number of links, draw them afresh. Only this move changes which districts they connect."""
    if not model.keeps_links:
        raise InputError("Only a model with a number of links stores them. The other schemes need no redraw.")
    with program(lockstep=True, fuse=False):
        chain = Chain(model, Working.of(model, state))
        schedule.redraw_links(chain, Random(key))
        return State(state.assignment, chain.summary.value, None)


def _checked(model: Model, assignment: Any) -> Assignment:
    if np.shape(assignment) != (len(model.edges.first) - 1,):
        raise InputError(
            f"A plan has one district for each of {len(model.edges.first) - 1} nodes, not {np.shape(assignment)}."
        )
    return jnp.clip(jnp.asarray(assignment, jnp.int32), 0, model.districts - 1)


def _counted(model: Model, assignment: Any) -> State:
    return surveyed(model, _checked(model, assignment), count_trees=True, lockstep=True, fuse=False)[0]


@jax.jit
def log_tree_count(model: Model, assignment: Assignment) -> Float32[Array, " district"]:
    """The log of each district's number of hierarchical trees: minus infinity if it has none."""
    return _counted(model, assignment).summary.log_trees.sum(axis=1)


@jax.jit
def log_link_count(model: Model, assignment: Assignment) -> Float32[Array, ""]:
    """The log of the number of allowed sets of links."""
    state = surveyed(model, _checked(model, assignment), count_trees=False, lockstep=True, fuse=False)[0]
    with program(lockstep=True, fuse=False):
        return Chain(model, Working.of(model, state)).links.log_count(state.summary)


def _resolved_trees(
    chain: Chain, random: Random, first: Int | int, stop: Int | int, size: int
) -> Int32[Array, " edge"]:
    tree, edges = RegionTree(chain.labels), Stack(size)

    @each(first, stop)
    def _(district: Int) -> None:
        tree.draw(random, (district, district), None)

        @each(0, tree.wilson.members.size.value)
        def _(place: Int) -> None:
            edge = tree.wilson.edge[tree.wilson.members.items[place]]
            when(edge != NONE)(lambda: edges.push(edge))

    return jnp.where(jnp.arange(size, dtype=jnp.int32) < edges.size.value, edges.items.array[:size], NONE)


def _as_pairs(model: Model, edges: Int32[Array, "*shape"]) -> Int32[Array, "*shape 2"]:
    return jnp.where(
        edges[..., None] == NONE, NONE, jnp.stack([model.edges.tail[edges], model.edges.head[edges]], axis=-1)
    )


@jax.jit
def wilson_tree(model: Model, key: PRNGKeyArray) -> Int32[Array, "node-1 2"]:
    """A uniform hierarchical spanning tree of the whole map."""
    nodes = len(model.edges.first) - 1
    with program(lockstep=True, fuse=False):
        chain = Chain(model, Working.of(model, blank_state(model, jnp.zeros(nodes, jnp.int32), None)))
        return _as_pairs(model, _resolved_trees(chain, Random(key), 0, 1, nodes - 1))


@jax.jit
def draw_forest(model: Model, key: PRNGKeyArray, assignment: Assignment) -> Forest:
    """A uniform hierarchical forest of a plan, with uniform links. If the plan has none, all entries are -1."""
    state = _counted(model, assignment)
    with program(lockstep=True, fuse=False):
        chain, random = Chain(model, Working.of(model, state)), Random(key)
        size = len(state.assignment) - model.districts
        edges: Scalar = Var(jnp.full(size, NONE, jnp.int32))
        links: Scalar = Var(jnp.full((model.districts,) * 2, NONE, jnp.int32))
        # A walk on a disconnected piece would never end.
        log_weight = state.summary.log_trees.sum() + chain.links.log_count(state.summary)

        @when(jnp.isfinite(log_weight) & jnp.all(state.summary.boundary_edges > 0))
        def _() -> None:
            edges.value = _resolved_trees(chain, random, 0, model.districts, size)
            links.value = chain.links.draw_all(random, state.summary)

        return Forest(_as_pairs(model, edges.value), _as_pairs(model, links.value))
