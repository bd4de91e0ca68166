"""The hard constraints on the host: whether any plan can meet them, and why a given plan does not."""

import dataclasses
import math
from fractions import Fraction

import numpy as np
import scipy.sparse
from jaxtyping import Int

from msms_jax.errors import InputError, some
from msms_jax.maps import columns
from msms_jax.maps.map import Map
from msms_jax.maps.plans import Plan
from msms_jax.maps.units import Groups, Levels, components, group_of_parts, refined


def bounds_for(total: int, districts: int, tolerance: float) -> tuple[int, int]:
    """In exact fractions, so that a population exactly on a bound is inside it."""
    ideal, share = Fraction(total, districts), Fraction(str(tolerance))
    return max(1, math.ceil(ideal * (1 - share))), math.floor(ideal * (1 + share))


def _incidence(groups: Groups, districts: Groups) -> scipy.sparse.csr_array:
    """One where a group has a node in a district."""
    return (scipy.sparse.csr_array((np.ones(len(groups)), (groups, districts))) > 0).astype(int)


@dataclasses.dataclass(frozen=True)
class Rules:
    map: Map
    levels: Levels
    population: Int[np.ndarray, " node"]
    districts: int
    low: int
    high: int
    max_split_units: int | None
    max_districts_per_unit: int | None
    share_several_units: bool

    def _top_units(self, units: np.ndarray) -> str:
        first_node = np.unique(self.levels.units[0], return_index=True)[1]
        return f"{self.levels.columns[0]} {some(self.levels.names[0][first_node[unit]] for unit in units)}"

    def require_feasible(self) -> None:
        total, people = int(self.population.sum()), np.count_nonzero(self.population)
        if self.districts > people:
            raise InputError(f"{self.map.name} has {people} inhabited nodes, too few for {self.districts} districts.")
        if not self.districts * self.low <= total <= self.districts * self.high:
            raise InputError(
                f"No plan can meet the bounds: {self.districts} districts of {self.low:,} to {self.high:,} cannot "
                f"hold {total:,} people. Widen --tolerance or --bounds around {total / self.districts:,.1f}."
            )
        heavy = self.population > self.high
        if heavy.any():
            raise InputError(
                f"Node {columns.named(self.map, heavy)} has more people ({self.population.max():,}) "
                f"than a district may ({self.high:,}). Use finer nodes, fewer districts or wider bounds."
            )
        if not self.levels.columns:
            return
        needed = np.ceil(np.bincount(self.levels.units[0], self.population) / self.high).astype(int)
        if self.max_districts_per_unit is not None and needed.max() > self.max_districts_per_unit:
            raise InputError(
                f"No plan can meet --max-districts-per-unit {self.max_districts_per_unit}: the population of "
                f"{self._top_units(np.flatnonzero(needed > self.max_districts_per_unit))} needs more. "
                f"Raise it to at least {needed.max()}."
            )
        if self.max_split_units is not None and (needed > 1).sum() > self.max_split_units:
            raise InputError(
                f"No plan can meet --max-split-units {self.max_split_units}: "
                f"{self._top_units(np.flatnonzero(needed > 1))} must be split, being larger than a district. "
                f"Raise it to at least {(needed > 1).sum()}."
            )

    def faults(self, plan: Plan, units: Int[np.ndarray, "level node"]) -> list[str]:
        """Every rule that a plan breaks, given the hierarchy's connected units."""
        if len(plan.labels) != self.districts:
            return [f"it has {len(plan.labels)} districts, not {self.districts}"]
        faults = [
            f"district {plan.labels[district]!r} has {people:,.0f} people, outside {self.low:,} to {self.high:,}"
            for district, people in enumerate(np.bincount(plan.districts, self.population))
            if not self.low <= people <= self.high
        ]
        faults += self._disconnections(plan, units)
        if self.levels.columns:
            per_unit = _incidence(self.levels.units[0], plan.districts).sum(axis=1)
            if self.max_split_units is not None and (per_unit > 1).sum() > self.max_split_units:
                faults.append(f"it splits {(per_unit > 1).sum()} units, above --max-split-units {self.max_split_units}")
            if self.max_districts_per_unit is not None and per_unit.max() > self.max_districts_per_unit:
                crowded = self._top_units(np.flatnonzero(per_unit > self.max_districts_per_unit))
                faults.append(
                    f"{crowded} has more districts than --max-districts-per-unit {self.max_districts_per_unit}"
                )
        return faults if self.share_several_units else faults + self._double_shares(plan, units)

    def _disconnections(self, plan: Plan, units: Int[np.ndarray, "level node"]) -> list[str]:
        faults = []
        for level, groups in enumerate([np.zeros_like(plan.districts), *units], start=-1):
            pieces = refined(groups, plan.districts)
            parts = components(self.map.edges, pieces)
            piece_of, size = group_of_parts(parts, pieces), np.bincount(parts)
            for piece in np.flatnonzero(np.bincount(piece_of) > 1):
                own = np.flatnonzero(piece_of == piece)
                node = int(np.argmax(parts == own[size[own].argmin()]))
                inside = (
                    ""
                    if level < 0
                    else f" inside {self.levels.describe(level, node)}, so it has no hierarchical forest"
                )
                faults.append(
                    f"district {plan.labels[plan.districts[node]]!r} is not connected{inside} "
                    f"(node {self.map.ids[node]!r} is cut off)"
                )
        return faults

    def _double_shares(self, plan: Plan, units: Int[np.ndarray, "level node"]) -> list[str]:
        faults = []
        for level, groups in enumerate(units):
            present = _incidence(groups, plan.districts)
            for first, second in np.argwhere(np.triu((present.T @ present).toarray(), 1) > 1):
                shared = np.flatnonzero(present[:, [first, second]].sum(axis=1) == 2)[:2]
                names = " and ".join(self.levels.describe(level, int(np.argmax(groups == unit))) for unit in shared)
                faults.append(
                    f"districts {plan.labels[first]!r} and {plan.labels[second]!r} share both {names} "
                    "(--share-several-units allows that)"
                )
        return faults
