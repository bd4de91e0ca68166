"""From the settings of scores, limits and constraints to their traced forms, on the sampler's nodes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from msms_jax.errors import InputError, counted, note
from msms_jax.maps import columns
from msms_jax.maps.merging import Merging
from msms_jax.maps.plans import Plan
from msms_jax.maps.rules import Rules
from msms_jax.maps.units import Groups, group_of_parts, units_or_singletons
from msms_jax.measure import overlay, scores
from msms_jax.measure.summary import Summary
from msms_jax.problem.reading import copied_plan
from msms_jax.problem.scoring import Limit, Quantity
from msms_jax.problem.strict import Function
from msms_jax.problem.target import Target


def check_function(function: Function, nodes: int, role: str, may_be_vector: bool = False) -> tuple[int, ...]:
    """The shape of what it returns."""
    name = getattr(function, "__name__", repr(function))
    try:
        # JAX keeps a function's trace, which is stale once a global has changed. A new wrapper has none.
        result = jax.eval_shape(lambda plan: function(plan), jax.ShapeDtypeStruct((nodes,), jnp.int32))
    except Exception as error:  # whatever the user's code raises
        raise InputError(f"The {role} {name} cannot be traced by JAX on a plan of {nodes:,} nodes: {error}") from error
    shape = getattr(result, "shape", None)
    if shape is None or len(shape) > may_be_vector or 0 in shape:
        raise InputError(f"The {role} {name} must return one number{' or one vector' * may_be_vector}, not {result}.")
    return shape


@dataclasses.dataclass(frozen=True)
class HardLimit:
    term: scores.Limit
    flag: str  # as the user would type it
    quantity: str

    def describe(self, value: float) -> str:
        return f"has {self.quantity} = {value:.6g}"


class Terms:
    """Also collects the columns that the terms add up by district, which are the summary's tallies."""

    def __init__(self, target: Target, rules: Rules, merging: Merging, units: Int[np.ndarray, "level node"]) -> None:
        self._target, self._rules, self._merging, self._units = target, rules, merging, units
        self._tallies: list[Float[np.ndarray, " node"]] = []
        self._overlaid: dict[int, Groups] = {}  # by their first tally
        self.needs_lengths = False
        self.seats: Float[np.ndarray, " district"] = rules.seats.astype(np.float32)
        self.unequal_seats: Float[np.ndarray, " district"] | None = self.seats if self.seats.max() > 1 else None
        self.frozen_cut_edges: np.int32 | None = np.int32(merging.fixed_cut_edges) if merging.fixed_cut_edges else None
        self.scores = [self._term(score, score.weight) for score in target.scores]
        self.limits = self._scattered_groups()
        self.limits += map(self._limit, target.limits)
        self.constraints = tuple(self.on_map(constraint, "constraint") for constraint in target.constraints)
        self.tallies = np.stack(self._tallies, axis=1) if self._tallies else None

    def _tally(self, values: Float[np.ndarray, " map_node"]) -> int:
        self._tallies.append(self._merging.summed(values))
        return len(self._tallies) - 1

    def on_map(self, function: Function | None, role: str) -> Function:
        assert function is not None
        node = self._merging.node.astype(np.int32)
        check_function(function, len(node), role)
        return function if self._merging.nodes == len(node) else lambda plan: function(plan[node])

    def _overlay(self, unit: Groups) -> overlay.Overlay:
        # As a hierarchy numbers its vertices: the root, the units from coarse to fine, and the nodes.
        numbers = np.vstack([self._units, np.arange(self._merging.nodes)])
        sizes = numbers.max(axis=1) + 1
        vertices = self._merging.on_map(numbers + (1 + sizes.cumsum() - sizes)[:, None])
        if self._target.hierarchy == "dynamic":
            vertices = vertices[[*range(len(self._target.levels)), -1]]
        first, *_ = (self._tally(np.zeros(len(unit))) for _ in overlay.COUNTS)
        self._overlaid[first] = unit
        return overlay.overlay_of(vertices, unit, first)

    def amounts(self, column: str | None, sparse: bool = False) -> int:
        """The tally of a column, which is by default the population's."""
        return self._tally(columns.amounts(self._rules.map, column or self._target.population, sparse=sparse))

    def shapes(self) -> tuple[int, int]:
        """The tallies of the area and of the outer perimeter."""
        area, outer = columns.shapes(self._rules.map)
        self.needs_lengths = True
        return self._tally(area), self._tally(outer + self._merging.fixed_perimeter)

    def share(self, asked: Quantity) -> tuple[np.float32, int, int]:
        """Its target, and the tallies of the group and of the total."""
        if (asked.rank or 1) > self._target.districts:
            raise InputError(f"The {asked.term} rank {asked.rank} is above the number of districts. Lower it.")
        target = np.float32(0.5 if asked.target is None else asked.target)
        return target, self.amounts(asked.group), self.amounts(asked.total)

    def votes(self, asked: Quantity) -> scores.Votes:
        contests = asked.contests({}).values()
        first, *_ = (self.amounts(pair[side]) for side in (0, 1) for pair in contests)
        return scores.Votes(first, len(contests))

    def units(self, column: str) -> tuple[overlay.Overlay, np.float32]:
        """With their number."""
        counter = self._overlay(units_or_singletons(self._rules.map, column))
        return counter, np.float32(len({*columns.texts(self._rules.map, column)} - {""}))

    def people_by_district(self, asked: Quantity) -> tuple[int, int]:
        """The range of the tallies for the districts of a term's plan."""
        place = [each is asked for each in (*self._target.scores, *self._target.limits)].index(True)
        plan, people = copied_plan(self._rules.map, place), self._rules.population
        tallies = [self._tally(people * (plan.districts == own)) for own in range(len(plan.labels))]
        return tallies[0], tallies[-1] + 1

    def _term(self, asked: Quantity, weight: float) -> scores.Term:
        if asked.kind.has_units and not (asked.column or self._target.levels):
            raise InputError(
                f"The score term {asked.term!r} needs units. Give --levels, or add column=NAME to the term."
            )
        name, *fields = asked.kind.build(self, asked)
        fields = [jnp.asarray(field) if isinstance(field, np.generic | np.ndarray) else field for field in fields]
        return getattr(scores, name)(jnp.float32(weight), *fields)

    def _limit(self, asked: Limit) -> HardLimit:
        least, most = -np.inf if asked.min is None else asked.min, np.inf if asked.max is None else asked.max
        there_are = {"seats": self._rules.seats.sum(), "districts": self._target.districts}
        if (counts := asked.kind.counts) and least > there_are[counts]:
            raise InputError(f"--limits {asked} asks for more than the {there_are[counts]} {counts}. Lower it.")
        term = scores.Limit(jnp.float32(1), self._term(asked, 1), jnp.float32(least), jnp.float32(most))
        return HardLimit(term, f"--limits {asked}", asked.term)

    def _scattered_groups(self) -> list[HardLimit]:
        """A limit that keeps together the groups that could not each become one node."""
        rules = self._rules
        if rules.together is None:
            return []
        free = ~self._merging.merged(rules.is_frozen)
        parts = np.bincount(group_of_parts(self._merging.node, rules.together)[free])
        if parts.max() < 2:
            return []
        note(
            f"--keep-together has {counted((parts > 1).sum(), 'group')} that are in separate pieces or cross the units "
            "of --levels. A proposal that would split one is refused, which slows mixing if they are large."
        )
        splits = scores.SplitColumn(jnp.float32(1), self._overlay(rules.together))
        term = scores.Limit(jnp.float32(1), splits, jnp.float32(0), jnp.float32(0))
        return [HardLimit(term, f"--keep-together {rules.together_column}", "split groups")]

    def _summary(self, plan: Groups) -> Summary:
        """All that the terms read, worked out on the host. The plan must be whole on each of the sampler's nodes."""
        rules, merging, districts = self._rules, self._merging, self._rules.districts
        district = merging.merged(plan)
        ends = district[merging.edges]
        is_cut = ends[:, 0] != ends[:, 1]
        lengths = merging.lengths[is_cut] if merging.lengths is not None else np.zeros(is_cut.sum())
        tallies = np.zeros((districts, len(self._tallies)))
        for column, values in enumerate(self._tallies):
            tallies[:, column] = np.bincount(district, values)
        for first, unit in self._overlaid.items():
            tallies[:, first : first + 2] = overlay.counts_of(plan, unit)
        top = rules.levels.units[0] if rules.levels.columns else np.zeros_like(plan)
        reaches = np.zeros((districts, top.max() + 1), np.int32)
        reaches[plan, top] = 1
        known: dict[str, Any] = {
            "population": np.bincount(plan, rules.population).astype(np.int32),
            "boundary_edges": np.bincount(ends[is_cut].ravel(), minlength=districts).astype(np.int32),
            "inner_perimeter": np.bincount(ends[is_cut].ravel(), lengths.repeat(2), districts).astype(np.float32),
            "tallies": tallies.astype(np.float32),
            "reaches": reaches,
            "districts_per_unit": reaches.sum(axis=0, dtype=np.int32),
        }
        return dataclasses.replace(
            Summary.blank(districts, 0, 0, keeps_links=False), **jax.tree.map(jnp.asarray, known)
        )

    def value(self, limit: HardLimit, plan: Groups) -> float:
        return self.value_of(limit.term.term, plan)

    def value_of(self, term: scores.Term, plan: Groups) -> float:
        own = jnp.asarray(self._merging.merged(plan), jnp.int32)
        assignment = scores.by_first_appearance(own, self._rules.districts) if term.reads_assignment else None
        return float(term.value(self._summary(plan), assignment))

    def faults(self, plan: Plan) -> list[str]:
        """The limits that a seated plan breaks."""
        return [
            f"it {limit.describe(value)}, against {limit.flag}"
            for limit in self.limits
            if not limit.term.least <= (value := self.value(limit, plan.districts)) <= limit.term.most
        ]
