"""A district's area over that of the smallest circle around it. Needs the `geo` extra.

The circles of many districts grow together, by the method of Elzinga and Hearn: while some point lies outside, take the
farthest, and circle it with the two or three that fix the present circle. Shapely, one district at a time, is twenty
times slower. Points are complex numbers.
"""

import numpy as np
import shapely
from jaxtyping import Complex, Float, Int

from msms_jax.files.polygons.shapes import in_plane
from msms_jax.files.raw import Polygons
from msms_jax.statistics.tallies import district_totals

_BLOCK_CELLS = 2**16  # few enough for the processor's cache
_SLACK = 1 + 1e-9
_MOST_ROUNDS = 200  # about six are needed, unless rounding makes a circle waver
_DIRECTIONS = 32
_PAIRS = np.array([(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)])

Points = Complex[np.ndarray, "..."]
Sizes = Int[np.ndarray, " run"]


def _square(points: Points) -> Float[np.ndarray, "..."]:
    return points.real**2 + points.imag**2


def _circled(fixing: Complex[np.ndarray, "3 circle"], new: Points) -> tuple[Points, np.ndarray, Points]:
    """The smallest circle around four points, through the new one: its centre, radius and fixing points."""
    others = fixing - new
    a, b = others[_PAIRS[3:, 0]], others[_PAIRS[3:, 1]]
    with np.errstate(divide="ignore", invalid="ignore"):
        through_two = (_square(a) * b - _square(b) * a) * (-0.5j / (a.real * b.imag - a.imag * b.real))
        centres = np.concatenate([others / 2, through_two])
        squares = np.maximum(_square(centres), _square(centres[:, None] - others[None]).max(axis=1))
    best, each = np.where(np.isnan(squares), np.inf, squares).argmin(axis=0), np.arange(len(new))
    return centres[best, each] + new, np.sqrt(squares[best, each]), np.vstack([fixing[_PAIRS[best].T, each[None]], new])


def _largest(values: np.ndarray, sizes: Sizes) -> Int[np.ndarray, " run"]:
    """Where the largest of each run of values lies."""
    starts = sizes.cumsum() - sizes
    places = np.flatnonzero(values == np.maximum.reduceat(values, starts).repeat(sizes))
    return places[np.searchsorted(places, starts)]


class Reock:
    def __init__(self, polygons: Polygons, name: str, districts: int) -> None:
        shapes, self._districts = in_plane(polygons, name)[0], districts
        self._nodes = np.flatnonzero(~shapely.is_empty(shapes))
        hulls, self._areas = shapely.convex_hull(shapes[self._nodes]), shapely.area(shapes[self._nodes])
        self._points, self._sizes = shapely.get_coordinates(hulls) @ [1, 1j], shapely.get_num_coordinates(hulls)
        self._firsts = self._sizes.cumsum() - self._sizes
        self._centres = shapely.get_coordinates(shapely.centroid(shapely.minimum_bounding_circle(hulls))) @ [1, 1j]
        distances = np.abs(self._points - self._centres.repeat(self._sizes))
        self._radii = np.maximum.reduceat(distances, self._firsts)
        turns = np.exp(-2j * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS)
        self._extremes = self._points[[_largest((self._points * turn).real, self._sizes) for turn in turns]]

    def scores(self, plans: Int[np.ndarray, "plan node"]) -> Float[np.ndarray, "plan district"]:
        size = max(1, _BLOCK_CELLS // len(self._nodes))
        return np.concatenate([self._scores(plans[n : n + size, self._nodes]) for n in range(0, len(plans), size)])

    def _farthest(self, nodes: np.ndarray, sizes: Sizes, centres: Points, radii: np.ndarray, exactly: bool) -> Points:
        """For each run of nodes, the farthest point from its centre, or a rough one. One inside the circle may do."""
        away = self._centres[nodes] - centres.repeat(sizes)
        reach = np.sqrt(_square(away)) + self._radii[nodes]
        if not exactly:
            far = _largest(reach, sizes)
            return self._extremes[np.rint(np.angle(away[far]) * _DIRECTIONS / (2 * np.pi)).astype(int), nodes[far]]
        starts = sizes.cumsum() - sizes
        may_stick_out = reach > radii.repeat(sizes)
        may_stick_out[starts] |= ~np.logical_or.reduceat(may_stick_out, starts)  # so that no run is empty
        corners = self._sizes[nodes] * may_stick_out
        places = (self._firsts[nodes] - (corners.cumsum() - corners)).repeat(corners) + np.arange(corners.sum())
        points, counts = self._points[places], np.add.reduceat(corners, starts)
        return points[_largest(_square(points - centres.repeat(counts)), counts)]

    def _scores(self, plans: Int[np.ndarray, "plan node"]) -> Float[np.ndarray, "plan district"]:
        areas = district_totals(plans, self._areas, self._districts)
        members = plans.argsort(axis=1, kind="stable").ravel()
        counts = district_totals(plans, np.ones(plans.shape[1]), self._districts).astype(int).ravel()
        sizes = counts[counts > 0]
        centres, radii = self._points[self._firsts[members[sizes.cumsum() - sizes]]], np.zeros(len(sizes))
        fixing = np.stack([centres] * 3)
        # Rough points are cheap, and bring a circle so near that few nodes are left to look into.
        for exactly in (False, True):
            nodes, growing = members, np.arange(len(sizes))
            for _ in range(_MOST_ROUNDS):
                points = self._farthest(nodes, sizes[growing], centres[growing], radii[growing], exactly)
                is_out = np.abs(points - centres[growing]) > _SLACK * radii[growing]
                if not is_out.any():
                    break
                nodes, growing = nodes[is_out.repeat(sizes[growing])], growing[is_out]
                centres[growing], radii[growing], fixing[:, growing] = _circled(fixing[:, growing], points[is_out])
        scores = np.full(areas.size, np.nan)
        scores[counts > 0] = areas.ravel()[counts > 0] / (np.pi * radii**2)
        return scores.reshape(areas.shape)
