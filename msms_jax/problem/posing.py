"""From settings to a checked problem: the map, its rules, its hierarchy and the traced model."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from msms_jax import limits
from msms_jax.errors import InputError
from msms_jax.files.values import loosely
from msms_jax.maps import built, columns
from msms_jax.maps.caps import Caps
from msms_jax.maps.checked import Map
from msms_jax.maps.hierarchy import Edges, Hierarchy, build_hierarchy, directed_edges, narrowed
from msms_jax.maps.merging import Merging, merging_of
from msms_jax.maps.plans import Plan
from msms_jax.maps.rules import Rules
from msms_jax.maps.units import Groups, components, group_of_parts, numbered, refined
from msms_jax.measure.model import Grouping, Model
from msms_jax.problem.crossing import FIRST_WEIGHT
from msms_jax.problem.functions import Frozen
from msms_jax.problem.reading import read_rules
from msms_jax.problem.target import Target
from msms_jax.problem.terms import Terms

Units = Int[np.ndarray, "level node"]

SHARING_PAIR_WEIGHT = 4


@dataclasses.dataclass(frozen=True)
class Problem:
    target: Target
    rules: Rules
    merging: Merging  # between the map's nodes and the model's
    units: Units  # of the map's nodes, and connected: the user's levels, then the built ones
    terms: Terms
    model: Model

    @property
    def map(self) -> Map:
        return self.rules.map

    def faults(self, plan: Plan) -> list[str]:
        """Every rule of the user's that a plan breaks, but for a number of links and functions of their own."""
        faults = self.rules.faults(plan, self.units[: len(self.target.levels)])
        if len(plan.labels) != self.rules.districts or not self.rules.keeps_merged_nodes(plan):
            return faults
        return faults + self.terms.faults(self.rules.seated(plan))

    def require_legal(self, plan: Plan) -> None:
        _require_none(self.rules.faults(plan, self.units) or self.faults(plan), plan)

    def own_hierarchy(self, index: int, plan: Plan | None) -> Hierarchy:
        """A first hierarchy for one dynamic chain. All have the same number of units, and so one target."""
        target, like = self.target, self.merging.merged(self.units)
        fixed = like[: len(target.levels)]
        for attempt in range(20):
            seed = [self.target.seed, 1 + index, attempt]
            units = _with_built_levels(target, self.merging, fixed, [plan] if plan else [], seed, like)
            if _unit_counts(units, fixed, self.merging) == _unit_counts(like, fixed, self.merging):
                return _hierarchy(
                    target, self.merging.summed(self.rules.population), self.model.edges, units, self.terms
                )
        raise InputError(
            f"{self.map.name} does not group reliably into units of at most {self.target.unit_size}. Raise --unit-size."
        )


def _enclosures(fixed: Units, merging: Merging) -> Groups:
    """What no moving unit can leave: the finest of the user's units, or else a region."""
    return fixed[-1] if len(fixed) else components(merging.edges, np.zeros(merging.nodes, int))


def _unit_counts(units: Units, fixed: Units, merging: Merging) -> list[list[int]]:
    within = _enclosures(fixed, merging)
    return [np.bincount(group_of_parts(level, within)).tolist() for level in units[len(fixed) :]]


def _require_none(faults: list[str], plan: Plan) -> None:
    if faults:
        raise InputError(
            f"The starting plan {plan.name!r} is not legal: {'; '.join(faults)}. "
            "Mend it, relax the rule, or leave out --initial and pass it to --compare."
        )


def _with_built_levels(
    target: Target, merging: Merging, fixed: Units, plans: Sequence[Plan], seed: list[int], like: Units | None = None
) -> Units:
    edges = merging.edges
    within = apart = fixed[-1] if len(fixed) else np.zeros(merging.nodes, int)
    depth = target.built_levels or built.default_depth(within, target.districts, target.unit_size, bool(len(fixed)))
    depth = min(depth, limits.MAX_LEVELS - len(fixed)) or 1
    # Built units stay inside the districts of the starting plans, which then have hierarchical forests.
    for plan in plans:
        apart = refined(apart, merging.merged(plan.districts))
    counts = None
    if like is not None:
        within, counts = _enclosures(fixed, merging), _unit_counts(like, fixed, merging)
    rng = np.random.default_rng(seed)
    return np.vstack([fixed, built.build_levels(edges, within, apart, depth, target.unit_size, rng, counts)])


def _hierarchy(target: Target, people: Int[np.ndarray, " node"], edges: Edges, units: Units, terms: Terms) -> Hierarchy:
    moving = len(units) - len(target.levels) if target.hierarchy == "dynamic" else 0
    return build_hierarchy(edges, units, people, terms.tallies, moving, target.unit_size)


def edge_weights(target: Target, map_: Map, merging: Merging) -> Float[np.ndarray, " edge"] | None:
    """Nodes with a blank count as one unit here, so only the edges into a named unit cross."""
    if not target.crossing:
        return None
    weights = np.ones(len(map_.edges))
    for column, weight in target.crossing.items():
        unit = numbered([loosely(name) for name in columns.texts(map_, column)])
        if not unit.any():
            raise InputError(f"--crossing {column} has nothing to cross: all of {map_.name} is one unit. Remove it.")
        weights[unit[map_.edges[:, 0]] != unit[map_.edges[:, 1]]] *= weight or FIRST_WEIGHT
    kept = weights[merging.is_kept]
    if not 1e-30 < kept.min(initial=1) <= kept.max(initial=1) < 1e30:
        raise InputError("The weights of --crossing multiply to more than 1e30 or less than 1e-30. Move them nearer 1.")
    return np.append(kept, np.ones(len(merging.edges) - len(kept)))


def _edges_a_cut_edge(nodes: int, districts: int) -> int:
    """Roughly, so that a step holds one proposal. Of a few districts' borders, much is the map's own."""
    return max(1, round(0.9 * (nodes / districts) ** 0.5 / (1 - districts**-0.5)))


def _with_frozen_functions(target: Target, nodes: int) -> Target:
    scores = [
        score
        if score.function is None
        else score.model_copy(update={"function": Frozen(score.function, "score", nodes)})
        for score in target.scores
    ]
    constraints = [Frozen(function, "constraint", nodes) for function in target.constraints]
    return target.model_copy(update={"scores": scores, "constraints": constraints})


def _grouping(rules: Rules, merging: Merging) -> Grouping | None:
    regions, map_nodes = rules.regions, len(merging.node)
    if merging.nodes == map_nodes and len(regions.districts) == 1:
        return None
    district_region = np.zeros(rules.districts, int)
    for region, districts in enumerate(regions.districts):
        district_region[districts] = region
    return narrowed(
        Grouping,
        node=merging.node,
        first_member=merging.merged(np.arange(map_nodes)),
        region=merging.merged(regions.region),
        district_region=district_region,
        has_regions=len(regions.districts) > 1,
    )


def pose(target: Target, map_: Map, plans: Sequence[Plan] = (), units: Units | None = None) -> Problem:
    """Check everything that can be checked without compiling. `units` are those of a stored run."""
    rules = read_rules(target, map_)
    merging = merging_of(map_, rules.levels.units, rules.together, rules.regions.frozen, rules.regions.region)
    if units is None:
        units = merging.connected_units(rules.levels.units, rules.regions.frozen)
        for plan in plans:
            _require_none(rules.faults(plan, merging.on_map(units)), plan)
        if target.hierarchy != "columns":
            units = _with_built_levels(target, merging, units, plans, [target.seed, 0])
    else:
        units = merging.merged(units)
    terms = Terms(_with_frozen_functions(target, len(map_.ids)), rules, merging, units)
    for plan in plans:
        _require_none(terms.faults(rules.seated(plan)), plan)
    lengths, weights = merging.lengths if terms.needs_lengths else None, edge_weights(target, map_, merging)
    edges = directed_edges(merging.edges, merging.nodes, lengths, weights)
    hierarchy = _hierarchy(target, merging.summed(rules.population), edges, units, terms)
    user_unit = np.zeros(hierarchy.first_node, np.int32)
    if target.levels:
        user_unit[1 + units[0]] = merging.merged(rules.levels.units[0])

    def number(value: Any) -> Any:
        return np.asarray(value, np.int32)

    def flag(value: bool) -> Any:
        return np.asarray(value)

    model = Model(
        edges=edges,
        hierarchy=hierarchy,
        low=number(rules.low),
        high=number(rules.high),
        caps=Caps(*map(number, rules.caps)),
        share_several_units=flag(target.share_several_units),
        user_unit=number(user_unit),
        # Sharing a built unit says nothing about how easily a pair moves.
        sharing_pair_weight=number(SHARING_PAIR_WEIGHT if target.pair_choice == "weighted" and target.levels else 1),
        prune_cuts=flag(target.cut_choice == "feasible"),
        terms=(*terms.scores, *(limit.term for limit in terms.limits)),
        districts=target.districts,
        user_units=int(user_unit.max()) + 1 if target.levels else 0,
        links=target.links,
        constraints=terms.constraints,
        edge_picks=_edges_a_cut_edge(merging.nodes, target.districts) if target.picks_edges else 0,
        grouping=_grouping(rules, merging),
        seats=number(rules.seats) if rules.seats.max() > 1 else None,
        leeway=None if rules.leeway is None else (number(rules.leeway[0]), number(rules.leeway[1])),
    )
    # Unlike jnp.asarray, this compiles nothing.
    return Problem(target, rules, merging, merging.on_map(units), terms, jax.device_put(model))
