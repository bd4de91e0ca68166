"""The shapes of districts. docs/reference/measures.md defines the measures."""

import contextlib
import importlib.util

import numpy as np
from jaxtyping import Float

from msms_jax.errors import InputError
from msms_jax.maps.cautions import sound_shapes
from msms_jax.maps.checked import Map
from msms_jax.statistics.tallies import ByDistrict, Plans, district_totals

_ROUNDING = 1e-6


class Compactness:
    """Cut edges, and whichever of the geometric measures the map allows."""

    def __init__(self, map_: Map, districts: int) -> None:
        self._map, self._districts = map_, districts
        self._shapes, self.reock = None, None
        self._highest: dict[str, float] = {}  # of each score, in any district so far
        with contextlib.suppress(InputError):
            self._shapes = sound_shapes(map_)
        if map_.polygons is not None and all(map(importlib.util.find_spec, ("shapely", "pyproj"))):
            from msms_jax.statistics.reock import Reock

            self.reock = Reock(map_.polygons, map_.name, districts)

    @property
    def gaps(self) -> list[str]:
        lacks = {
            "Polsby-Popper needs sound areas and lengths of borders, which this map lacks.": self._shapes is None,
            "Reock needs a map made of polygons, and the geo extra.": self.reock is None,
        }
        return [sentence for sentence, applies in lacks.items() if applies]

    @property
    def cautions(self) -> list[str]:
        """Why the scores that were worked out so far should not be relied on."""
        return [
            f"A district has a {name} score of {highest:.3f}, but no shape can score above 1. Some borders are "
            "missing from the map's edges, or its areas and lengths are in different units. Do not rely on this score."
            for name, highest in self._highest.items()
            if highest > 1 + _ROUNDING
        ]

    def by_district(self, plans: Plans) -> dict[str, ByDistrict]:
        """The edges that leave each district, and its scores."""
        flat, edges, lengths = plans.reshape(-1, plans.shape[-1]), self._map.edges, self._map.lengths
        tail, head = edges.T.copy()
        cuts = [np.flatnonzero(plan[tail] != plan[head]) for plan in flat]
        sides = [plan[edges[cut].ravel()] for plan, cut in zip(flat, cuts, strict=True)]
        scores = {}
        if self._shapes is not None and lengths is not None:
            area, outer = (district_totals(flat, values, self._districts) for values in self._shapes)
            inner = [
                np.bincount(own, lengths[cut].repeat(2), self._districts) for own, cut in zip(sides, cuts, strict=True)
            ]
            scores["Polsby-Popper"] = 4 * np.pi * area / (outer + inner) ** 2
        if self.reock is not None:
            scores["Reock"] = self.reock.scores(flat)
        for name, values in scores.items():
            self._highest[name] = np.fmax.reduce(values, axis=None, initial=self._highest.get(name, 0))
        found = {"Boundary edges": np.array([np.bincount(own, minlength=self._districts) for own in sides]), **scores}
        return {name: values.reshape(*plans.shape[:-1], -1) for name, values in found.items()}

    def measures(self, plans: Plans) -> dict[str, Float[np.ndarray, "*plan"]]:
        scores = self.by_district(plans)
        found = {"Cut edges": scores.pop("Boundary edges").sum(axis=-1) // 2}
        for name, values in scores.items():
            found |= {f"Mean {name}": values.mean(axis=-1), f"Lowest {name}": values.min(axis=-1)}
        return found
