"""How well polygons tile their map, and notes of the overlaps and gaps that they leave. Needs the `geo` extra."""

import contextlib
import dataclasses
from typing import Any

import numpy as np
import shapely
from jaxtyping import Bool, Float, Int

from msms_jax.errors import caution, counted, note, some
from msms_jax.files.polygons.contacts import SLIVER_SHARE, Contacts
from msms_jax.files.polygons.shapes import Shapes

ROUNDING = 1e-9


@dataclasses.dataclass(frozen=True)
class Coverage:
    shapes: Shapes  # in the file's coordinates
    flat: Shapes  # as they are measured
    contacts: Contacts
    is_cut: Bool[np.ndarray, " node"]  # another polygon was cut out of it
    slack: Float[np.ndarray, " node"]  # how much of a perimeter snapping may leave unmatched

    def outer(self, contacts: Contacts) -> Float[np.ndarray, " node"]:
        """The length of each node's outline that these contacts leave."""
        inner = contacts.by_node(contacts.lengths, len(self.flat))
        outer = shapely.length(self.flat) - inner
        return np.where(outer > ROUNDING * inner + self.slack, outer, 0)

    def unmatched(self) -> Int[np.ndarray, " chosen"]:
        """The nodes that could lie beside a gap. On a sound map they are those of its outer boundary."""
        is_overlapped = self.contacts.by_node(self.contacts.depth, len(self.flat)) > 0
        return np.flatnonzero((self.outer(self.contacts) > 0) | is_overlapped)

    def width(self) -> float:
        areas = shapely.area(self.flat)
        return float(np.sqrt(np.median(areas[areas > 0])))

    def file_units(self) -> float:
        """How many of the file's units make one of those that are measured."""
        return float(np.sqrt(shapely.area(self.shapes).sum() / shapely.area(self.flat).sum()))


def named_pairs(pairs: Int[np.ndarray, "pair 2"], ids: list[str]) -> str:
    return some(f"{ids[a]}:{ids[b]}" for a, b in pairs)


def percent(share: float) -> str:
    return f"{100 * share:.0f}%" if share >= 0.1 else f"{100 * share:.2g}%"


def _note_overlaps(contacts: Contacts, ids: list[str], where: object) -> None:
    overlaps = contacts.overlap > 1e-12  # less is rounding
    if overlaps.any():
        worst, corners = contacts.overlap.argmax(), np.count_nonzero(overlaps & (contacts.lengths == 0))
        is_large = contacts.overlap[worst] > SLIVER_SHARE
        (caution if is_large else note)(
            f"Polygons of {where} overlap in {counted(overlaps.sum(), 'pair')}, at most by "
            f"{percent(contacts.overlap[worst])} of the smaller ({some(ids[n] for n in contacts.pairs[worst])})."
            + (f" Those that overlap only at a corner ({corners:,}) share no border." if corners else "")
            + (" Compactness counts that area twice." if is_large else "")
        )


def _is_bare(points: Shapes, shapes: Shapes) -> Bool[np.ndarray, " point"]:
    return ~np.isin(np.arange(len(points)), shapely.STRtree(points).query(shapes, predicate="intersects")[1])


def _union(shapes: Shapes) -> Any:
    """The quick way needs borders that match point for point, and shows by its result if they do not."""
    with contextlib.suppress(shapely.errors.GEOSException):
        if (union := shapely.coverage_union_all(shapes)).is_valid:
            return union
    return shapely.union_all(shapes)


def _note_holes(
    coverage: Coverage, nodes: Int[np.ndarray, " chosen"], snap: float, ids: list[str], where: object
) -> None:
    shapes, units = coverage.shapes[nodes], coverage.file_units()
    union = _union(shapes)
    holes = shapely.get_parts(shapely.difference(shapely.envelope(union).buffer(union.length, 1), union))
    holes = np.delete(holes, shapely.area(shapely.envelope(holes)).argmax())  # the outside
    holes = holes[2 * shapely.area(holes) > max(snap, ROUNDING * coverage.width()) * units * shapely.length(holes)]
    holes = holes[_is_bare(shapely.point_on_surface(holes), coverage.shapes)]
    if len(holes):
        areas = shapely.area(holes)
        beside = nodes[shapely.dwithin(holes[areas.argmax()], shapes, snap * units)]
        note(
            f"The polygons of {where} leave {counted(len(holes), 'hole')}, with "
            f"{percent(areas.sum() / shapely.area(coverage.shapes).sum())} as much area as they cover. The largest is "
            f"beside {some(ids[node] for node in beside)}. A hole's shore counts as outer boundary."
        )


def _note_near_misses(
    coverage: Coverage, nodes: Int[np.ndarray, " chosen"], unit: str, ids: list[str], where: object
) -> None:
    shapes, units = coverage.shapes, coverage.file_units()
    reach = SLIVER_SHARE * coverage.width() * units
    pairs = nodes[shapely.STRtree(shapes[nodes]).query(shapes[nodes], "dwithin", reach).T]
    keys, met = pairs @ (len(ids), 1), coverage.contacts.pairs @ (len(ids), 1)
    pairs = pairs[(pairs[:, 0] < pairs[:, 1]) & ~np.isin(keys, met)]
    lines = shapely.shortest_line(*shapes[pairs.T])
    # Two nodes that a short border of a third keeps apart have no gap between them.
    around = shapely.buffer(shapely.centroid(lines), shapely.length(lines) / 4, quad_segs=1)
    is_gap = _is_bare(around, shapes) & ~shapely.is_empty(around)
    if is_gap.any():
        widths = shapely.length(lines[is_gap]) / units
        note(
            f"Gaps of about {widths.min():.2g} to {widths.max():.2g}{unit} keep {counted(is_gap.sum(), 'pair')} of "
            f"polygons of {where} apart: {named_pairs(pairs[is_gap][widths.argsort()], ids)}. If they should touch, "
            "raise --snap above that."
        )


def note_faults(coverage: Coverage, snap: float, unit: str, ids: list[str], where: object) -> None:
    _note_overlaps(coverage.contacts, ids, where)
    if len(nodes := coverage.unmatched()):
        _note_holes(coverage, nodes, snap, ids, where)
        _note_near_misses(coverage, nodes, unit, ids, where)
