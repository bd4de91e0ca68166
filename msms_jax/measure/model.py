"""What is sampled: the map, the constraints, the link scheme, the score and the exponents."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float32, Int32, UInt32

from msms_jax.exponents import link_gamma_for
from msms_jax.maps.caps import Caps
from msms_jax.maps.hierarchy import Edges, Hierarchy
from msms_jax.measure.scores import Limit, Term
from msms_jax.traced.flow import Int, item
from msms_jax.traced.names import District, Pair


class Parameters(eqx.Module):
    """The target is exp(-beta J) tau^(1 - gamma) L^(1 - link_gamma). `link_gamma` defaults to `gamma`.

    `weights` has a number for each term of the score J, along its last axis, in place of the model's.
    """

    gamma: Float32[Array, "*rung"]
    link_gamma: Float32[Array, "*rung"]
    beta: Float32[Array, "*rung"]
    weights: Float32[Array, "*rung term"] | None

    def __init__(self, gamma: Any = 0.0, link_gamma: Any = None, beta: Any = 1.0, weights: Any = None) -> None:
        gamma = jnp.asarray(gamma, jnp.float32)
        values = [jnp.asarray(value, jnp.float32) for value in (gamma, link_gamma_for(gamma, link_gamma), beta)]
        weights = None if weights is None else jnp.atleast_1d(jnp.asarray(weights, jnp.float32))
        rungs = jnp.broadcast_shapes(*map(jnp.shape, values), () if weights is None else weights.shape[:-1])
        self.gamma, self.link_gamma, self.beta = (jnp.broadcast_to(value, rungs) for value in values)
        self.weights = None if weights is None else jnp.broadcast_to(weights, (*rungs, weights.shape[-1]))


class Outcome(enum.IntEnum):
    """How a proposal ended. The first two are acceptances; the rest say why the chain stayed."""

    CHANGED = 0
    SAME_PLAN = 1
    REJECTED = 2
    NO_PAIR = 3
    NO_CUT = 4
    NOT_MOVABLE = 5
    POPULATION = 6
    DISCONNECTED = 7
    MAX_SPLIT_UNITS = 8
    MAX_DISTRICTS_PER_UNIT = 9
    SHARED_UNITS = 10
    LINKS = 11
    CUSTOM_CONSTRAINT = 12


class Grouping(eqx.Module):
    """How the model's nodes stand for the map's, where some are kept together or frozen."""

    node: Int32[Array, " map_node"]
    first_member: Int32[Array, " node"]
    # The connected part that each node lies in. A frozen district is one.
    region: Int32[Array, " node"]
    district_region: Int32[Array, " district"]  # in a first plan
    has_regions: bool = eqx.field(static=True)


class Model(eqx.Module):
    """Make one with `build_model`. Only the static fields and the array shapes affect compilation."""

    edges: Edges
    hierarchy: Hierarchy
    # The bounds on the population of one seat.
    low: Int32[Array, ""]
    high: Int32[Array, ""]
    caps: Caps
    share_several_units: Bool[Array, ""]
    # The user's top-level unit to which each top-level vertex belongs. A disconnected one has several.
    user_unit: Int32[Array, " unit"]
    # How much likelier a pair is to be chosen if it shares a unit.
    sharing_pair_weight: Int32[Array, ""]
    # Whether to leave out cuts that are sure to break a cap.
    prune_cuts: Bool[Array, ""]
    terms: tuple[Term, ...]
    districts: int = eqx.field(static=True)
    user_units: int = eqx.field(static=True)
    links: Literal["adjacent", "split"] | int = eqx.field(static=True)
    constraints: tuple[Callable[[Array], Array], ...] = eqx.field(static=True)
    # How many edges a merge-split step picks, merging the pair of each that is a link. With 0 it picks one pair.
    edge_picks: int = eqx.field(static=True, default=0)
    grouping: Grouping | None = None
    # Set by `kernel.build_model`: a hash of all the rest, and what keeps the host's view of it in a pickle.
    fingerprint: UInt32[Array, "2"] | None = None
    source: Any = eqx.field(static=True, default=None, repr=False)
    # None if every district has one.
    seats: Int32[Array, " district"] | None = None
    # How far below and above its seats times the bounds a district may be. None for no farther.
    leeway: tuple[Int32[Array, " district"], Int32[Array, " district"]] | None = None

    def bounds(self, district: District | None = None) -> tuple[Int, Int]:
        """Of one district's population, or of each."""
        if self.seats is None:
            return self.low, self.high
        seats = self.seats if district is None else item(self.seats, district)
        if self.leeway is None:
            return seats * self.low, seats * jnp.minimum(self.high, (2**31 - 1) // seats)
        below, above = (own if district is None else item(own, district) for own in self.leeway)
        return seats * self.low - below, seats * jnp.minimum(self.high, (2**31 - 1 - above) // seats) + above

    def window(self, pair: Pair, total: Int) -> tuple[Int, Int]:
        """The least and the most people that the first of two districts may hold, for both to stay within bounds."""
        (low, high), (other_low, other_high) = map(self.bounds, pair)
        return jnp.maximum(low, total - other_high), jnp.minimum(high, total - other_low)

    def people_outside(self, people: Int32[Array, "*district"], district: District | None = None) -> Int32[Array, "*d"]:
        """How far a population is from its bounds."""
        low, high = self.bounds(district)
        return jnp.maximum(jnp.maximum(low - people, people - high), 0)

    @property
    def scores(self) -> tuple[Term, ...]:
        """The terms of J. The limits follow them."""
        return tuple(term for term in self.terms if not isinstance(term, Limit))

    def with_weights(self, weights: Float32[Array, " term"] | None) -> "Model":
        if weights is None:
            return self
        scores = [dataclasses.replace(term, weight=item(weights, place)) for place, term in enumerate(self.scores)]
        return dataclasses.replace(self, terms=(*scores, *self.terms[len(scores) :]))

    @property
    def nodes(self) -> int:
        return len(self.edges.first) - 1

    @property
    def map_nodes(self) -> int:
        return self.nodes if self.grouping is None else len(self.grouping.node)

    def on_map(self, assignment: Int32[Array, " node"]) -> Int32[Array, " map_node"]:
        return assignment if self.grouping is None else assignment[self.grouping.node]

    def from_map(self, assignment: Int32[Array, " map_node"]) -> tuple[Int32[Array, " node"], Bool[Array, ""]]:
        """The plan on the model's nodes, and whether it has only the model's districts and keeps each group whole."""
        own = assignment if self.grouping is None else assignment[self.grouping.first_member]
        own = jnp.clip(own, 0, self.districts - 1)
        return own, (self.on_map(own) == assignment).all()

    @property
    def has_regions(self) -> bool:
        return self.grouping is not None and self.grouping.has_regions

    @property
    def keeps_links(self) -> bool:
        return isinstance(self.links, int)

    @property
    def reads_assignment(self) -> bool:
        return bool(self.constraints) or any(term.reads_assignment for term in self.terms)
