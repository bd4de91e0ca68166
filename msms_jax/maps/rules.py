"""The hard constraints on the host: whether any plan can meet them, and why a given plan does not."""

import dataclasses
import math
from fractions import Fraction

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Int

from msms_jax.errors import InputError, counted, some
from msms_jax.maps import columns
from msms_jax.maps.caps import Caps
from msms_jax.maps.checked import Map
from msms_jax.maps.merging import FREE
from msms_jax.maps.plans import Plan
from msms_jax.maps.seating import Regions, Seats, seated
from msms_jax.maps.units import Groups, Levels, components, group_of_parts, refined

_MOST_NAMED = 3  # of the faults of one kind
_TOLERANCE_STEPS = 10**4


def bounds_for(total: int, districts: int, tolerance: float) -> tuple[int, int]:
    """In exact fractions, so that a population exactly on a bound is inside it."""
    ideal, share = Fraction(total, districts), Fraction(str(tolerance))
    return max(1, math.ceil(ideal * (1 - share))), math.floor(ideal * (1 + share))


def tolerance_for(ideal: Fraction, low: Fraction | int, high: Fraction | int) -> float:
    """The narrowest that allows these populations, rounded up to a hundredth of a percent."""
    return math.ceil(max(1 - low / ideal, high / ideal - 1) * _TOLERANCE_STEPS) / _TOLERANCE_STEPS


def _incidence(groups: Groups, districts: Groups) -> scipy.sparse.csr_array:
    """One where a group has a node in a district."""
    return (scipy.sparse.csr_array((np.ones(len(groups)), (groups, districts))) > 0).astype(int)


def pairs_sharing_several(groups: Groups, districts: Groups) -> Int[np.ndarray, "pair 2"]:
    present = _incidence(groups, districts)
    return np.argwhere(np.triu((present.T @ present).toarray(), 1) > 1)


def _is_split(groups: Groups, districts: Groups) -> Bool[np.ndarray, " node"]:
    return (_incidence(groups, districts).sum(axis=1) > 1)[groups]


def _first_few(faults: list[str], thing: str, does: str) -> list[str]:
    """The rest are counted, if there are two or more."""
    rest = len(faults) - _MOST_NAMED
    return [*faults[:_MOST_NAMED], f"{rest:,} more {thing} {does}"] if rest > 1 else faults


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
    seats: Seats  # `low` and `high` apply to each
    district_bounds: Int[np.ndarray, "2 district"]
    regions: Regions
    together: Groups | None  # a free node is a group of its own
    together_column: str | None

    @property
    def leeway(self) -> Int[np.ndarray, "2 district"] | None:
        """How far below and above its seats times the bounds a district may be, as a tolerance is rounded only once."""
        leeway = np.abs(self.district_bounds - np.outer([self.low, self.high], self.seats))
        return leeway if leeway.any() else None

    @property
    def is_frozen(self) -> Bool[np.ndarray, " node"]:
        return self.regions.frozen != FREE

    @property
    def caps(self) -> Caps:
        return Caps.of(self.max_split_units, self.max_districts_per_unit)

    def seated(self, plan: Plan) -> Plan:
        """Renumbered so that district i has `seats[i]`."""
        return seated(plan, self.population, self.seats, *self.district_bounds)

    def people_outside(self, plan: Groups) -> Int[np.ndarray, " district"]:
        """How far each district of a seated plan is from its bounds. A frozen one has none."""
        people = np.bincount(plan, self.population).astype(int)
        is_free = np.bincount(plan, ~self.is_frozen) > 0
        return is_free * np.abs(people - np.clip(people, *self.district_bounds))

    def sizes(self) -> str:
        """The bounds in words."""
        by_seats = sorted(set(zip(self.seats.tolist(), *self.district_bounds.tolist(), strict=True)))
        each = (
            f"{low:,} to {high:,}" + f" for {counted(n, 'seat')}" * bool(self.seats.max() > 1)
            for n, low, high in by_seats
        )
        return ", ".join(each)

    def _groups(self, nodes: Bool[np.ndarray, " node"]) -> str:
        names = np.array(columns.texts(self.map, self.together_column or ""))
        return f"{self.together_column} {some(dict.fromkeys(names[nodes]))}"

    def _top_units(self, units: np.ndarray) -> str:
        first_node = np.unique(self.levels.units[0], return_index=True)[1]
        return f"{self.levels.columns[0]} {some(self.levels.names[0][first_node[unit]] for unit in units)}"

    def require_feasible(self) -> None:
        largest = int(np.delete(self.district_bounds[1], list(self.regions.labels)).max())
        for region, districts in enumerate(self.regions.districts):
            if districts[0] not in self.regions.labels:
                self._require_room(region, districts)
        heavy = (self.population > largest) & ~self.is_frozen
        if heavy.any():
            raise InputError(
                f"Node {columns.named(self.map, heavy)} has more people ({self.population[heavy].max():,}) "
                f"than a district may ({largest:,}). Use finer nodes, fewer districts or wider bounds."
            )
        if self.together is not None:
            self._require_groups_fit(self.together, largest)
        if self.levels.columns:
            self._require_caps_fit(largest)

    def _require_room(self, region: int, districts: Int[np.ndarray, " own"]) -> None:
        inside = self.regions.region == region
        total, seats = int(self.population[inside].sum()), int(self.seats[districts].sum())
        name = (
            self.map.name if inside.all() else f"The part that --freeze leaves around {self.map.ids[inside.argmax()]!r}"
        )
        name = f"With --within, {self.regions.names[region]}" if self.regions.names else name
        if len(districts) > (people := np.count_nonzero(self.population[inside])):
            raise InputError(f"{name} has {people} inhabited nodes, too few for {len(districts)} districts.")
        low, high = self.district_bounds[:, districts]
        if (low > high).any() or not low.sum() <= total <= high.sum():
            what = counted(seats, "district" if seats == len(districts) else "seat")
            fault = (
                "no whole number of people is within the tolerance of a district's ideal"
                if (low > high).any()
                else f"{what} of {self.low:,} to {self.high:,} cannot hold {total:,} people"
            )
            raise InputError(
                f"No plan can meet the bounds: {fault}. "
                + ("" if inside.all() else f"{name} has {total:,} people. ")
                + f"Widen --tolerance or --bounds around {total / seats:,.1f}. The narrowest that can hold them are "
                f"--bounds {total // seats} {-(-total // seats)}."
            )

    def _require_groups_fit(self, together: Groups, largest: int) -> None:
        people = np.bincount(together, self.population * ~self.is_frozen)
        if people.max() > largest:
            raise InputError(
                f"--keep-together cannot hold {self._groups((people > largest)[together])}: {people.max():,.0f} people "
                f"are more than a district may have ({largest:,}). Leave it blank, or divide it."
            )
        if (count := len(np.unique(together[self.population > 0]))) < self.districts:
            raise InputError(
                f"--keep-together leaves {count} inhabited groups and free nodes, too few for {self.districts} "
                "districts. Leave some groups blank."
            )
        if (torn := _is_split(together, self.regions.frozen - FREE)).any():
            raise InputError(
                f"A frozen district splits {self._groups(torn)}, which --keep-together keeps whole. Leave it blank, "
                "or freeze other districts."
            )
        if (torn := _is_split(together, self.regions.region)).any():
            flag = "--within" if self.regions.names else "--freeze"
            raise InputError(
                f"--keep-together cannot hold {self._groups(torn)}, which {flag} puts in several regions. Leave it "
                "blank, or divide it."
            )

    def _require_caps_fit(self, largest: int) -> None:
        piece = refined(top := self.levels.units[0], self.regions.region)
        by_piece = np.ceil(np.bincount(piece, self.population * ~self.is_frozen) / largest).clip(1)
        needed = np.bincount(group_of_parts(piece, top), by_piece).astype(int)
        if self.max_districts_per_unit is not None and needed.max() > self.max_districts_per_unit:
            raise InputError(
                f"No plan can meet --max-districts-per-unit {self.max_districts_per_unit}: the population of "
                f"{self._top_units(np.flatnonzero(needed > self.max_districts_per_unit))} needs more"
                f"{' in the regions of --within' * bool(self.regions.names)}. "
                f"Raise it to at least {needed.max()}."
            )
        if self.max_split_units is not None and (needed > 1).sum() > self.max_split_units:
            raise InputError(
                f"No plan can meet --max-split-units {self.max_split_units}: "
                f"{self._top_units(np.flatnonzero(needed > 1))} must be split, being larger than a district"
                f"{' or partly frozen' * bool(self.regions.labels)}"
                f"{' or in several regions of --within' * bool(self.regions.names)}. "
                f"Raise it to at least {(needed > 1).sum()}."
            )

    def faults(self, plan: Plan, units: Int[np.ndarray, "level node"]) -> list[str]:
        """Every rule that a plan breaks, given the hierarchy's connected units. Of many districts, the worst few."""
        if len(plan.labels) != self.districts:
            return [f"it has {len(plan.labels)} districts, not {self.districts}"]
        plan = self.seated(plan)
        people, strays = np.bincount(plan.districts, self.population), self._region_faults(plan)
        excess = self.people_outside(plan.districts) / self.seats
        faults = [
            f"district {plan.labels[district]!r} has {people[district]:,.0f} people, outside "
            f"{self.district_bounds[0, district]:,} to {self.district_bounds[1, district]:,}"
            for district in np.argsort(-excess, kind="stable")[: np.count_nonzero(excess)]
        ]
        faults = _first_few(faults, "districts", "are out of bounds")
        # The units are those that the regions leave, so they say nothing of a plan that ignores those.
        units = units[:0] if strays else units
        faults += strays + self._disconnections(plan, units)
        if self.together is not None and (torn := _is_split(self.together, plan.districts)).any():
            faults.append(f"it splits {self._groups(torn)}, against --keep-together")
        if self.levels.columns:
            per_unit = _incidence(self.levels.units[0], plan.districts).sum(axis=1)
            too_many_splits, crowding = self.caps.excess_of(per_unit)
            if too_many_splits:
                faults.append(f"it splits {(per_unit > 1).sum()} units, above --max-split-units {self.max_split_units}")
            if crowding:
                crowded = self._top_units(np.flatnonzero(self.caps.load(per_unit)[1]))
                faults.append(
                    f"{crowded} has more districts than --max-districts-per-unit {self.max_districts_per_unit}"
                )
        return faults if self.share_several_units else faults + self._double_shares(plan, units)

    def keeps_merged_nodes(self, plan: Plan) -> bool:
        return not self._region_faults(plan) and (
            self.together is None or not _is_split(self.together, plan.districts).any()
        )

    def _region_faults(self, plan: Plan) -> list[str]:
        regions = self.regions
        if len(regions.districts) == 1:
            return []
        is_torn = _is_split(plan.districts, regions.frozen - FREE) | _is_split(regions.frozen - FREE, plan.districts)
        if changed := [regions.labels[district] for district in np.unique(regions.frozen[is_torn & self.is_frozen])]:
            return [f"it changes the frozen district {some(changed)}"]
        if regions.names and (crossing := np.unique(plan.districts[_is_split(plan.districts, regions.region)])).size:
            reached = (np.unique(regions.region[plan.districts == district]) for district in crossing)
            faults = [
                f"district {plan.labels[district]!r} crosses from {regions.names[first]} to {regions.names[second]}, "
                "against --within"
                for district, (first, second, *_) in zip(crossing, reached, strict=True)
            ]
            return _first_few(faults, "districts", "cross between regions")
        for region, districts in enumerate(regions.districts):
            inside = regions.region == region
            if sorted(own := self.seats[np.unique(plan.districts[inside])]) != sorted(self.seats[districts]):
                if regions.names:
                    has = counted(len(own), "district")
                    return [f"it has {has} in {regions.names[region]}, to which --within gives {len(districts)}"]
                return [f"its districts around {self.map.ids[inside.argmax()]!r} are not as many as in --freeze"]
        return []

    def _disconnections(self, plan: Plan, units: Int[np.ndarray, "level node"]) -> list[str]:
        faults: list[str] = []
        for level, groups in enumerate([np.zeros_like(plan.districts), *units], start=-1):
            pieces = refined(groups, plan.districts)
            parts = components(self.map.edges, pieces)
            piece_of, size = group_of_parts(parts, pieces), np.bincount(parts)
            found = []
            for piece in np.flatnonzero((np.bincount(piece_of) > 1) & (np.bincount(pieces, ~self.is_frozen) > 0)):
                own = np.flatnonzero(piece_of == piece)
                node = int(np.argmax(parts == own[size[own].argmin()]))
                inside = (
                    ""
                    if level < 0
                    else f" inside {self.levels.describe(level, node)}, so it has no hierarchical forest"
                )
                fault = (
                    f"district {plan.labels[plan.districts[node]]!r} is not connected{inside} "
                    f"(node {self.map.ids[node]!r} is cut off)"
                )
                found.append((size[own].sum() - size[own].max(), fault))
            worst_first = [fault for _, fault in sorted(found, key=lambda each: -each[0])]  # by the nodes cut off
            faults += _first_few(worst_first, "districts" if level < 0 else "pieces of units", "are not connected")
        return faults

    def _double_shares(self, plan: Plan, units: Int[np.ndarray, "level node"]) -> list[str]:
        faults = []
        for level, groups in enumerate(units):
            for first, second in pairs_sharing_several(groups, plan.districts):
                shared = np.intersect1d(groups[plan.districts == first], groups[plan.districts == second])[:2]
                names = " and ".join(self.levels.describe(level, int(np.argmax(groups == unit))) for unit in shared)
                faults.append(
                    f"districts {plan.labels[first]!r} and {plan.labels[second]!r} share both {names} "
                    "(--share-several-units allows that)"
                )
        return _first_few(faults, "pairs of districts", "share several units")
