"""The measures by which a report compares plans with the ensemble. docs/reports.md defines them."""

import contextlib
import importlib.util

import numpy as np
from jaxtyping import Float

from msms_jax.errors import InputError
from msms_jax.maps import columns
from msms_jax.maps.map import Map
from msms_jax.run.tallies import ByDistrict, Election, Plans, district_totals

PerPlan = Float[np.ndarray, "*plan"]
BySeat = Float[np.ndarray, "*plan seat"]
DECIMALS = 12  # beyond these, equal measures differ by the order of their sums


def efficiency_gap(first: ByDistrict, second: ByDistrict) -> PerPlan:
    """The second party's wasted votes less the first's, as a share of all."""
    total = first + second
    return (second - first + np.sign(first - second) * total / 2).sum(axis=-1) / total.sum(axis=-1)


def partisan_bias(shares: BySeat) -> PerPlan:
    """The share of seats beyond one half, once a uniform swing has made the mean vote share one half. A tie splits."""
    margins = (shares - shares.mean(axis=-1, keepdims=True)).round(DECIMALS)
    return np.sign(margins).mean(axis=-1) / 2


def declination(shares: BySeat) -> PerPlan:
    """Warrington's angle, with the opposite sign. It has no value if one party wins all, which counts as ±1."""
    is_won, seats = shares > 0.5, shares.shape[-1]

    def angle(side: np.ndarray) -> PerPlan:
        return np.arctan2(seats * (np.abs(2 * shares - 1) * side).sum(axis=-1), side.sum(axis=-1) ** 2)

    between = 2 / np.pi * (angle(~is_won) - angle(is_won))
    return np.select([is_won.all(axis=-1), ~is_won.any(axis=-1)], [1, -1], between)


def partisan_measures(election: Election, plans: Plans, districts: int) -> tuple[dict[str, PerPlan], ByDistrict]:
    """The measures, of which positive values favour the first party, and its shares."""
    first, second = election.totals(plans, districts)
    shares = election.shares(first, second)
    by_seat = election.by_seat(shares)
    measures = {
        "Seats": election.seats(first, second),
        "Efficiency gap": efficiency_gap(first, second),
        "Mean-median": np.median(by_seat, axis=-1) - by_seat.mean(axis=-1),
        "Partisan bias": partisan_bias(by_seat),
        "Declination": declination(by_seat),
    }
    return measures, shares


class Compactness:
    """Cut edges, and whichever of the geometric measures the map allows."""

    def __init__(self, map_: Map, districts: int) -> None:
        self._map, self._districts = map_, districts
        self._shapes, self.reock = None, None
        with contextlib.suppress(InputError):
            self._shapes = columns.shapes(map_)
        if map_.polygons is not None and all(map(importlib.util.find_spec, ("shapely", "pyproj"))):
            from msms_jax.reporting.reock import Reock

            self.reock = Reock(map_.polygons, map_.name, districts)

    @property
    def gaps(self) -> list[str]:
        lacks = {
            "Polsby-Popper needs areas and the lengths of borders, which this map lacks.": self._shapes is None,
            "Reock needs a map made of polygons, and the geo extra.": self.reock is None,
        }
        return [sentence for sentence, applies in lacks.items() if applies]

    def measures(self, plans: Plans) -> dict[str, PerPlan]:
        flat, edges, lengths = plans.reshape(-1, plans.shape[-1]), self._map.edges, self._map.lengths
        tail, head = edges.T.copy()
        cuts = [np.flatnonzero(plan[tail] != plan[head]) for plan in flat]
        scores = {}
        if self._shapes is not None and lengths is not None:
            area, outer = (district_totals(flat, values, self._districts) for values in self._shapes)
            inner = [
                np.bincount(plan[edges[cut].ravel()], lengths[cut].repeat(2), self._districts)
                for plan, cut in zip(flat, cuts, strict=True)
            ]
            scores["Polsby-Popper"] = 4 * np.pi * area / (outer + inner) ** 2
        if self.reock is not None:
            scores["Reock"] = self.reock.scores(flat)
        found = {"Cut edges": np.array([len(cut) for cut in cuts])}
        for name, values in scores.items():
            found |= {f"Mean {name}": values.mean(axis=-1), f"Lowest {name}": values.min(axis=-1)}
        return {name: values.reshape(plans.shape[:-1]) for name, values in found.items()}
