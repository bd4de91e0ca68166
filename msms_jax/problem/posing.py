"""From settings to a checked problem: the map, its rules, its hierarchy and the traced model."""

import dataclasses
import inspect
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from msms_jax import limits
from msms_jax.errors import InputError
from msms_jax.maps import built, columns
from msms_jax.maps.hierarchy import Edges, Hierarchy, build_hierarchy, directed_edges
from msms_jax.maps.islands import require_connected
from msms_jax.maps.map import Map, read_map
from msms_jax.maps.plans import Plan
from msms_jax.maps.roles import with_roles
from msms_jax.maps.rules import Rules, bounds_for
from msms_jax.maps.units import components, group_of_parts, read_levels, refined, units_or_singletons
from msms_jax.measure import scores
from msms_jax.measure.model import NO_CAP, Model
from msms_jax.problem.target import Function, Score, Target

Units = Int[np.ndarray, "level node"]

SHARING_PAIR_WEIGHT = 4
_READING_KEYS = inspect.getfullargspec(read_map).kwonlyargs


def read_target_map(target: Target) -> Map:
    options = {key: getattr(target, key) for key in _READING_KEYS}
    scored_units = [score.column for score in target.scores if score.term == "split_units" and score.column]
    return with_roles(read_map(target.graph, **options), target.population, target.levels, scored_units)


def check_function(function: Function, nodes: int, role: str) -> None:
    name = getattr(function, "__name__", repr(function))
    try:
        result = jax.eval_shape(function, jax.ShapeDtypeStruct((nodes,), jnp.int32))
    except Exception as error:  # whatever the user's code raises
        raise InputError(f"The {role} {name} cannot be traced by JAX on a plan of {nodes:,} nodes: {error}") from error
    if getattr(result, "shape", None) != ():
        raise InputError(f"The {role} {name} must return one number, not {result}.")


class _Terms:
    """Turns the user's score terms into traced ones, and collects the columns that they add up."""

    def __init__(self, target: Target, rules: Rules) -> None:
        self._target, self._rules = target, rules
        self.tallies: list[Float[np.ndarray, " node"]] = []
        self.terms = tuple(self._term(score) for score in target.scores)

    def _tally(self, values: Float[np.ndarray, " node"]) -> int:
        self.tallies.append(values)
        return len(self.tallies) - 1

    def _term(self, score: Score) -> scores.Term:
        map_, weight = self._rules.map, jnp.float32(score.weight)
        if score.function is not None:
            check_function(score.function, len(map_.ids), "score")
            return scores.Custom(weight, score.function)
        if score.term == "polsby_popper":
            area, outer = columns.shapes(map_)
            return scores.Isoperimetric(weight, self._tally(area), self._tally(outer))
        if score.group is not None:
            if (score.rank or 1) > self._target.districts:
                raise InputError(f"The group_share rank {score.rank} is above the number of districts. Lower it.")
            group, total = (
                columns.amounts(map_, name) for name in (score.group, score.total or self._target.population)
            )
            target, rank = jnp.float32(score.target), jnp.int32(score.rank or 1)
            return scores.GroupShare(weight, target, rank, self._tally(group), self._tally(total))
        if score.column is not None and score.term == "incumbent_pairs":
            return scores.IncumbentPairs(weight, self._tally(columns.amounts(map_, score.column, sparse=True)))
        if score.column is not None:
            unit = units_or_singletons(map_, score.column)
            return scores.SplitColumn(weight, jnp.asarray(unit, jnp.int32), int(unit.max()) + 1)
        if score.term == "split_units" and not self._target.levels:
            raise InputError("The score term 'split_units' needs units. Give --levels, or add column=NAME to the term.")
        plain: dict[str, type[scores.Term]] = {
            "cut_edges": scores.CutEdges,
            "population_deviation": scores.PopulationDeviation,
            "split_units": scores.SplitUnits,
        }
        return plain[score.term](weight)


@dataclasses.dataclass(frozen=True)
class Problem:
    target: Target
    rules: Rules
    units: Units  # connected: the user's levels, then the built ones
    tallies: Float[np.ndarray, "node column"] | None
    model: Model

    @property
    def map(self) -> Map:
        return self.rules.map

    def require_legal(self, plan: Plan) -> None:
        _require_legal(self.rules, plan, self.units)

    def own_hierarchy(self, index: int, plan: Plan | None) -> Hierarchy:
        """A first hierarchy for one dynamic chain. All have the same number of units, and so one target."""
        fixed = self.units[: len(self.target.levels)]
        for attempt in range(20):
            seed = [self.target.seed, 1 + index, attempt]
            units = _with_built_levels(self.target, self.rules, fixed, [plan] if plan else [], seed, like=self.units)
            if _unit_counts(units, fixed) == _unit_counts(self.units, fixed):
                return _hierarchy(self.target, self.rules, self.model.edges, units, self.tallies)
        raise InputError(
            f"{self.map.name} does not group reliably into units of at most {self.target.unit_size}. Raise --unit-size."
        )


def _unit_counts(units: Units, fixed: Units) -> list[list[int]]:
    within = fixed[-1] if len(fixed) else np.zeros(units.shape[1], int)
    return [np.bincount(group_of_parts(level, within)).tolist() for level in units[len(fixed) :]]


def _require_legal(rules: Rules, plan: Plan, units: Units) -> None:
    faults = rules.faults(plan, units)
    if faults:
        more = f"; and {len(faults) - 4} more" if len(faults) > 4 else ""
        raise InputError(
            f"The starting plan {plan.name!r} is not legal: {'; '.join(faults[:4])}{more}. "
            "Mend it, relax the rule, or leave out --initial and pass it to --compare."
        )


def _with_built_levels(
    target: Target, rules: Rules, fixed: Units, plans: Sequence[Plan], seed: list[int], like: Units | None = None
) -> Units:
    edges = rules.map.edges
    within = apart = fixed[-1] if len(fixed) else np.zeros(len(rules.population), int)
    depth = target.built_levels or built.default_depth(within, target.districts, target.unit_size, bool(len(fixed)))
    depth = min(depth, limits.MAX_LEVELS - len(fixed)) or 1
    # Built units stay inside the districts of the starting plans, which then have hierarchical forests.
    for plan in plans:
        apart = refined(apart, plan.districts)
    counts = None if like is None else _unit_counts(like, fixed)
    rng = np.random.default_rng(seed)
    return np.vstack([fixed, built.build_levels(edges, within, apart, depth, target.unit_size, rng, counts)])


def _hierarchy(target: Target, rules: Rules, edges: Edges, units: Units, tallies: np.ndarray | None) -> Hierarchy:
    moving = len(units) - len(target.levels) if target.hierarchy == "dynamic" else 0
    return build_hierarchy(edges, units, rules.population, tallies, moving, target.unit_size)


def read_rules(target: Target, map_: Map) -> Rules:
    population = columns.population(map_, target.population)
    levels = read_levels(map_, target.levels)
    require_connected(map_)
    total = int(population.sum())
    low, high = target.bounds or bounds_for(total, target.districts, target.tolerance or 0)
    caps = (target.max_split_units, target.max_districts_per_unit)
    rules = Rules(map_, levels, population, target.districts, low, min(high, total), *caps, target.share_several_units)
    rules.require_feasible()
    return rules


def pose(target: Target, map_: Map, plans: Sequence[Plan] = (), units: Units | None = None) -> Problem:
    """Check everything that can be checked without compiling. `units` are those of a stored run."""
    rules = read_rules(target, map_)
    if units is None:
        units = np.array([components(map_.edges, level) for level in rules.levels.units], int).reshape(
            -1, len(map_.ids)
        )
        for plan in plans:
            _require_legal(rules, plan, units)
        if target.hierarchy != "columns":
            units = _with_built_levels(target, rules, units, plans, [target.seed, 0])
    for constraint in target.constraints:
        check_function(constraint, len(map_.ids), "constraint")
    terms = _Terms(target, rules)
    tallies = np.stack(terms.tallies, axis=1) if terms.tallies else None
    needs_lengths = any(isinstance(term, scores.Isoperimetric) for term in terms.terms)
    edges = directed_edges(map_.edges, len(map_.ids), map_.lengths if needs_lengths else None)
    hierarchy = _hierarchy(target, rules, edges, units, tallies)
    user_unit = np.zeros(hierarchy.first_node, np.int32)
    if target.levels:
        user_unit[1 + units[0]] = rules.levels.units[0]

    def number(value: int | None) -> Any:
        return np.asarray(NO_CAP if value is None else min(value, NO_CAP), np.int32)

    model = Model(
        edges=edges,
        hierarchy=hierarchy,
        low=number(rules.low),
        high=number(rules.high),
        max_split_units=number(target.max_split_units),
        max_districts_per_unit=number(target.max_districts_per_unit),
        share_several_units=jnp.asarray(target.share_several_units),
        user_unit=jnp.asarray(user_unit),
        # Sharing a built unit says nothing about how easily a pair moves.
        sharing_pair_weight=number(SHARING_PAIR_WEIGHT if target.pair_choice == "weighted" and target.levels else 1),
        prune_cuts=jnp.asarray(target.cut_choice == "feasible"),
        terms=terms.terms,
        districts=target.districts,
        user_units=int(user_unit.max()) + 1 if target.levels else 0,
        links=target.links,
        constraints=tuple(target.constraints),
    )
    return Problem(target, rules, units, tallies, jax.tree.map(jnp.asarray, model))
