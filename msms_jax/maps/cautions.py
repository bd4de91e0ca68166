"""What is doubtful about a map that can nevertheless be sampled."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.sparse.csgraph import dijkstra

from msms_jax.errors import InputError, collecting_notes, counted
from msms_jax.files.polygons.degrees import are_degrees
from msms_jax.maps import columns
from msms_jax.maps.checked import Map
from msms_jax.maps.units import Levels, components, group_of_parts

PerNode = Float[np.ndarray, " node"]

# Alaska covers about 280 square degrees, and no state but it has under 10,000 people in one.
_MOST_SQUARE_DEGREES, _FEWEST_IN_A_SQUARE_DEGREE = 300, 10_000
# A polygon with many sides scores just under 1, and rounding its lengths may lift that a little.
_ROUNDEST = 1.02
_ROUNDEST_MAP = 1.5  # a made-up map's outer boundary is often rough
# Impossible nodes cannot matter while they are under this share, and lack under this share of all the borders.
_FEW_NODES, _LITTLE_BORDER = 0.01, 0.005
_HANDFUL = 9
# The least mix-up, square metres beside feet, divides scores by 10.76. A real map's median node has about 0.45.
_LEAST_MEDIAN_SCORE, _LEAST_MAP_SCORE = 0.08, 1 / 10.76
_UNLESS_STATED = (
    "To use Polsby-Popper all the same, state the lengths' unit with --length-unit, and the areas' with "
    "--area-unit if that is not its square."
)
# On the ground, the nodes at one distance from a node form a ring, of a few times the square root of their number.
_WIDEST_RING, _FEWEST_TANGLED, _MOST_NEIGHBOURS = 15, 1500, 50


def _are_square_degrees(map_: Map, area: PerNode) -> bool:
    if map_.polygons is not None:
        return map_.polygons.crs is None and (centres := columns.coordinates(map_)) is not None and are_degrees(centres)
    if area.sum() > _MOST_SQUARE_DEGREES or not (area % 1).any():
        return False
    if (points := columns.degrees(map_)) is not None:
        spacing = np.median(np.linalg.norm(np.subtract(*points[map_.edges.T]), axis=1))
        return bool(np.sqrt(np.median(area)) < 8 * spacing)  # in miles it would be 69 times the spacing
    people = columns.people(map_)
    return people is not None and bool(people.sum() > _FEWEST_IN_A_SQUARE_DEGREE * area.sum())


def _score(area: PerNode, perimeter: PerNode) -> PerNode:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(area > 0, 4 * np.pi * area / perimeter**2, np.nan)


def _doubts(map_: Map, area: PerNode, outer: PerNode) -> Iterator[tuple[str, bool]]:
    """Each with whether it shows that districts' scores are wrong."""
    assert map_.lengths is not None
    if map_.length_unit == "degree" or (map_.length_unit is None and _are_square_degrees(map_, area)):
        yield (
            f"The areas and lengths of {map_.name} seem to be in degrees. Those stretch shapes from east to west, "
            "and so distort Polsby-Popper. Measure them on a projection, or start from polygons with their "
            "coordinate system.",
            True,
        )
    perimeter = outer + np.bincount(map_.edges.ravel(), map_.lengths.repeat(2), len(area))
    if not area.any():
        yield f"Every area of {map_.name} is 0.", True
        return
    score, whole = _score(area, perimeter), _score(area.sum(), outer.sum())
    median, impossible = np.nanmedian(score), score > _ROUNDEST
    lacking = (np.sqrt(4 * np.pi * area) - perimeter)[impossible].sum()  # of border, even were those nodes circles
    is_common = impossible.mean() >= _FEW_NODES
    if is_common or lacking > _LITTLE_BORDER * perimeter.sum():
        yield (
            f"Polsby-Popper cannot exceed 1, but it does at {counted(impossible.sum(), 'node')} of {map_.name}: "
            f"{columns.named(map_, impossible)}. Borders are missing from the edges or the outer boundary, or areas "
            "and lengths are in different units, so their districts may seem too compact.",
            bool(median > _ROUNDEST or whole > _ROUNDEST_MAP or (is_common and impossible.sum() > _HANDFUL)),
        )
    elif whole > _ROUNDEST_MAP:
        yield (
            f"The outer boundary of {map_.name} is too short to go round its area. Some of it is missing, or areas "
            "and lengths are in different units.",
            True,
        )
    elif map_.polygons is None and median < _LEAST_MEDIAN_SCORE and whole < _LEAST_MAP_SCORE:
        yield (
            f"The median node of {map_.name} has a Polsby-Popper of {median:.1g}, so its areas and lengths seem to be "
            "in different units.",
            True,
        )


def sound_shapes(map_: Map) -> tuple[PerNode, PerNode]:
    """As `columns.shapes`, but refused where they are known to be wrong and the user has not stated their units."""
    area, outer = columns.shapes(map_)
    for text, is_wrong in _doubts(map_, area, outer):
        if is_wrong and map_.length_unit is None:
            raise InputError(f"{text} {_UNLESS_STATED}")
    return area, outer


def about_shapes(map_: Map) -> list[str]:
    """Why Polsby-Popper may be wrong on this map, or missing although the map has lengths."""
    if (
        map_.lengths is None
        or not len(map_.edges)
        or not (columns.outer_column(map_) and columns.measured(map_, "area"))
    ):
        return []
    with collecting_notes(quietly=True):
        try:
            return [text for text, _ in _doubts(map_, *sound_shapes(map_))]
        except InputError as error:
            return [f"Polsby-Popper is left out. {error}"]


def about_planarity(map_: Map, levels: Levels) -> list[str]:
    """Counting a unit's spanning trees is quick only if a few nodes can cut it in two, as on any real map."""
    nodes = len(map_.ids)
    unit = levels.units[-1] if levels.columns else np.zeros(nodes, int)
    if np.bincount(unit).max() < _FEWEST_TANGLED:
        return []
    is_hub = np.bincount(map_.edges.ravel(), minlength=nodes) > _MOST_NEIGHBOURS  # such as a lake
    edges = map_.edges[(unit[map_.edges[:, 0]] == unit[map_.edges[:, 1]]) & ~is_hub[map_.edges].any(axis=1)]
    part = components(edges, unit)
    graph = scipy.sparse.csr_array((np.ones(len(edges)), edges.T.astype(np.int32)), shape=(nodes, nodes))
    origins = group_of_parts(part, np.arange(nodes))
    distance = dijkstra(graph, directed=False, indices=origins, unweighted=True, min_only=True).astype(int)
    widest = scipy.sparse.csr_array((np.ones(nodes), (part, distance))).max(axis=1).toarray().ravel()
    sizes = np.bincount(part)
    worst = (widest / np.sqrt(sizes) * (widest >= _FEWEST_TANGLED)).argmax()
    if widest[worst] < max(_FEWEST_TANGLED, _WIDEST_RING * np.sqrt(sizes[worst])):
        return []
    inside = f" in {levels.describe(len(levels.columns) - 1, origins[worst])}" if levels.columns else ""
    return [
        f"The edges of {map_.name}{inside} are far from planar: {widest[worst]:,.0f} of {sizes[worst]:,} nodes lie "
        f"equally many edges from {map_.ids[origins[worst]]!r}. Counting its spanning trees may take many minutes. "
        "See that the edges use the right ids, or add a finer level."
    ]
