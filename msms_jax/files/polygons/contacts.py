"""Which polygons meet, and along how much border. Needs the `geo` extra."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import shapely
from jaxtyping import Float, Int

from msms_jax.files.polygons.shapes import Shapes

Projection = Callable[[Shapes], Shapes]

# An overlap this small beside the smaller of its two polygons, in area or in width, is an error of drawing.
SLIVER_SHARE = 0.01
# Such an overlap is at a corner, not along a border, if its length is at most this many widths.
_CORNER_ASPECT = 6


@dataclasses.dataclass(frozen=True)
class Contacts:
    pairs: Int[np.ndarray, "pair 2"]  # the lower node first
    lengths: Float[np.ndarray, " pair"]  # 0 at a corner
    overlap: Float[np.ndarray, " pair"]  # as a share of the smaller polygon
    depth: Float[np.ndarray, " pair"]  # the width of the widest overlap

    def of(self, pairs: Int[np.ndarray, "chosen 2"]) -> "Contacts":
        """Just these pairs, sorted and each once. Those that do not meet get zeros."""
        own, nodes = self.pairs, 1 + max(self.pairs.max(initial=0), pairs.max(initial=0))
        keys = np.unique(np.sort(pairs, axis=1) @ (nodes, 1))
        _, wanted, found = np.intersect1d(keys, own @ (nodes, 1), assume_unique=True, return_indices=True)
        values = np.zeros((3, len(keys)))
        values[:, wanted] = self.lengths[found], self.overlap[found], self.depth[found]
        return Contacts(np.stack(np.divmod(keys, nodes), axis=1), *values)

    def by_node(self, values: Float[np.ndarray, " pair"], nodes: int) -> Float[np.ndarray, " node"]:
        return np.bincount(self.pairs.ravel(), values.repeat(2), nodes)


def _length_beside(shape: Any, other: Any, distance: float) -> float:
    """The length of the sides of `shape` that stay within a distance of `other`."""
    points, ring = shapely.get_coordinates(shapely.get_rings(shapely.get_parts(shape)), return_index=True)
    shapely.prepare(other)
    is_near = shapely.dwithin(other, shapely.points(points), distance)
    sides = np.flatnonzero(is_near[:-1] & is_near[1:] & (ring[:-1] == ring[1:]))
    sides = sides[shapely.dwithin(other, shapely.points((points[sides] + points[sides + 1]) / 2), distance)]
    return float(np.linalg.norm(points[sides + 1] - points[sides], axis=1).sum())


def find_contacts(shapes: Shapes, flat: Shapes, project: Projection) -> Contacts:
    """Neighbours are found before projecting, which could pull shared borders apart."""
    pairs = shapely.STRtree(shapes).query(shapes, predicate="intersects").T
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    common = shapely.intersection(*shapes[pairs.T])
    # Only overlaps are taken apart, since a border has a part for each of its sides.
    has_area = shapely.get_dimensions(common) == 2
    parts, pair = shapely.get_parts(common[has_area], return_index=True)
    parts = np.concatenate([common[~has_area], parts])
    pair = np.concatenate([np.flatnonzero(~has_area), np.flatnonzero(has_area)[pair]])
    is_overlap = shapely.get_dimensions(parts) == 2
    parts = project(parts)
    outline, area = shapely.length(parts), shapely.area(parts)
    # An overlap is measured as the rectangle with its outline and area.
    length = np.where(is_overlap, outline / 4 + np.sqrt(np.maximum(outline**2 / 16 - area, 0)), outline)
    width = np.divide(area, length, out=np.zeros_like(area), where=length > 0)
    smaller = shapely.area(flat)[pairs].min(axis=1)
    is_corner = is_overlap & (length <= _CORNER_ASPECT * width) & (area < SLIVER_SHARE * smaller[pair])

    def by_pair(values: Float[np.ndarray, " part"]) -> Float[np.ndarray, " pair"]:
        return np.bincount(pair, values, len(pairs)).astype(float)

    lengths = np.where(by_pair(length * ~is_corner) > 0, by_pair(length), 0)
    # Two tracings of one border cross back and forth, and the gaps between their overlaps are border too.
    widest = np.zeros(len(pairs))
    np.maximum.at(widest, pair, width)
    for index in np.flatnonzero((lengths > 0) & (widest > 0) & (widest < SLIVER_SHARE * np.sqrt(smaller))):
        first, second = flat[pairs[index]]
        beside = (_length_beside(a, b, 4 * widest[index]) for a, b in ((first, second), (second, first)))
        lengths[index] = max(lengths[index], min(beside))
    return Contacts(pairs, lengths, by_pair(area) / smaller, widest)
