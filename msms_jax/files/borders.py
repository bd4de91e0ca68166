"""Polygons to a graph: which ones meet, and along how much border. Needs the `geo` extra."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import shapely
from jaxtyping import Bool, Float, Int

from msms_jax.errors import InputError, counted, note, some
from msms_jax.files.edges import EdgeList
from msms_jax.files.ids import ID_COLUMNS
from msms_jax.files.nested import flattened
from msms_jax.files.raw import Polygons, RawMap
from msms_jax.files.shapes import Shapes, outlines, projection, unwrapped, valid_polygons
from msms_jax.files.sizes import check_size
from msms_jax.files.values import find_column, first_column, name_of

# An overlap this small beside the smaller of its two polygons, in area or in width, is an error of drawing.
_SLIVER_SHARE = 0.01
# Such an overlap is at a corner, not along a border, if its length is at most this many widths.
_CORNER_ASPECT = 6


@dataclasses.dataclass(frozen=True)
class _Contacts:
    pairs: Int[np.ndarray, "pair 2"]
    lengths: Float[np.ndarray, " pair"]  # 0 at a corner
    overlap: Float[np.ndarray, " pair"]  # as a share of the smaller polygon


def _length_beside(shape: Any, other: Any, distance: float) -> float:
    """The length of the sides of `shape` that stay within a distance of `other`."""
    points, ring = shapely.get_coordinates(shapely.get_rings(shapely.get_parts(shape)), return_index=True)
    shapely.prepare(other)
    is_near = shapely.dwithin(other, shapely.points(points), distance)
    sides = np.flatnonzero(is_near[:-1] & is_near[1:] & (ring[:-1] == ring[1:]))
    sides = sides[shapely.dwithin(other, shapely.points((points[sides] + points[sides + 1]) / 2), distance)]
    return float(np.linalg.norm(points[sides + 1] - points[sides], axis=1).sum())


def _contacts(shapes: Shapes, flat: Shapes, project: Callable[[Shapes], Shapes]) -> _Contacts:
    # Neighbours are found before projecting, which could pull shared borders apart.
    pairs = shapely.STRtree(shapes).query(shapes, predicate="intersects").T
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    parts, pair = shapely.get_parts(shapely.intersection(*shapes[pairs.T]), return_index=True)
    is_overlap = shapely.get_dimensions(parts) == 2
    parts = project(parts)
    outline, area = shapely.length(parts), shapely.area(parts)
    # An overlap is measured as the rectangle with its outline and area.
    length = np.where(is_overlap, outline / 4 + np.sqrt(np.maximum(outline**2 / 16 - area, 0)), outline)
    width = np.divide(area, length, out=np.zeros_like(area), where=length > 0)
    smaller = shapely.area(flat)[pairs].min(axis=1)
    is_corner = is_overlap & (length <= _CORNER_ASPECT * width) & (area < _SLIVER_SHARE * smaller[pair])

    def by_pair(values: Float[np.ndarray, " part"]) -> Float[np.ndarray, " pair"]:
        return np.bincount(pair, values, len(pairs)).astype(float)

    lengths = np.where(by_pair(length * ~is_corner) > 0, by_pair(length), 0)
    # Two tracings of one border cross back and forth, and the gaps between their overlaps are border too.
    widest = np.zeros(len(pairs))
    np.maximum.at(widest, pair, width)
    for index in np.flatnonzero((lengths > 0) & (widest > 0) & (widest < _SLIVER_SHARE * np.sqrt(smaller))):
        first, second = flat[pairs[index]]
        beside = (_length_beside(a, b, 4 * widest[index]) for a, b in ((first, second), (second, first)))
        lengths[index] = max(lengths[index], min(beside))
    return _Contacts(pairs, lengths, by_pair(area) / smaller)


def _note_overlaps(contacts: _Contacts, ids: list[str], where: object) -> None:
    overlaps = contacts.overlap > 1e-12  # less is rounding
    if overlaps.any():
        worst, corners = contacts.overlap.argmax(), np.count_nonzero(overlaps & (contacts.lengths == 0))
        note(
            f"Polygons of {where} overlap in {counted(overlaps.sum(), 'pair')}, at most by "
            f"{100 * contacts.overlap[worst]:.2g}% of the smaller ({some(ids[n] for n in contacts.pairs[worst])})."
            + (f" Those that overlap only at a corner ({corners:,}) share no border." if corners else "")
        )


def _require_shapes(is_empty: Bool[np.ndarray, " node"], ids: list[str], has_edges: bool, where: object) -> None:
    if not ids:
        raise InputError(f"{where} has no polygons. Export it again.")
    if is_empty.any():
        fault = f"{where}: these rows have no polygon, or one that has collapsed: {some(np.array(ids)[is_empty])}."
        if not has_edges or is_empty.all():
            raise InputError(f"{fault} Remove or mend them.")
        note(f"{fault} They keep their neighbours, and have no area.")


def _listed(contacts: _Contacts, pairs: Int[np.ndarray, "pair 2"], nodes: int) -> _Contacts:
    """The user's own edges, with the border that their polygons share."""
    keys = np.unique(np.sort(pairs, axis=1) @ (nodes, 1))
    lengths = pd.Series(contacts.lengths, contacts.pairs @ (nodes, 1)).reindex(keys, fill_value=0.0).to_numpy()
    return _Contacts(np.stack(np.divmod(keys, nodes), axis=1), lengths, np.zeros(len(keys)))


def _centres(flat: Shapes, pairs: Int[np.ndarray, "pair 2"]) -> Float[np.ndarray, "node 2"]:
    centres, has_shape = np.full((len(flat), 2), np.nan), ~shapely.is_empty(flat)
    centres[has_shape] = shapely.get_coordinates(shapely.centroid(flat[has_shape]))
    for ends in (pairs, pairs[:, ::-1]):  # a node without a shape is put at a neighbour
        bare, neighbour = ends[~has_shape[ends[:, 0]] & has_shape[ends[:, 1]]].T
        centres[bare] = centres[neighbour]
    return centres


def from_frame(
    frame: Any, where: object, id_column: str | None, queen: bool, edges: Callable[[list[str]], EdgeList] | None
) -> RawMap:
    """`edges`, if given, reads the neighbours that go with the polygons' ids."""
    check_size(len(frame), 0, where)
    columns = flattened(pd.DataFrame(frame.drop(columns=frame.geometry.name)))
    if isinstance(frame.index.name, str) and frame.index.name not in columns:
        columns[frame.index.name] = frame.index.to_numpy()
    usual = first_column(ID_COLUMNS, [name for name in columns if columns[name].is_unique])
    own_ids = ids = [name_of(value) for value in (columns[usual] if usual else frame.index)]
    if id_column:
        ids = [name_of(value) for value in columns[find_column(id_column, columns, where)]]
    crs = None if frame.crs is None else frame.crs.to_wkt()
    drawn = np.array(frame.geometry.to_numpy(), object)
    shapes = valid_polygons(unwrapped(drawn, crs))
    _require_shapes(shapely.is_empty(shapes), ids, edges is not None, where)

    project = projection(shapes, crs, where)
    flat = project(shapes)
    contacts = _contacts(shapes, flat, project)
    _note_overlaps(contacts, ids, where)
    if edges is not None:
        listed = edges(ids)
        pairs = listed.pairs(own_ids if set(ids).isdisjoint(listed.ends) else ids)
        contacts = _listed(contacts, pairs[pairs[:, 0] != pairs[:, 1]], len(ids))
    if scattered := [ids[node] for node in np.flatnonzero(shapely.get_num_geometries(shapes) > 1)]:
        note(
            f"{where} has {counted(len(scattered), 'node')} in separate pieces: {some(scattered)}. A district that "
            "holds one may be connected in the graph but not on the ground."
        )

    kept = (contacts.lengths > 0) | queen | (edges is not None)
    inner = np.bincount(contacts.pairs.ravel(), contacts.lengths.repeat(2), len(flat))
    outer = shapely.length(flat) - inner
    centres = _centres(flat, contacts.pairs)
    measured = {
        "area": shapely.area(flat),
        "boundary_perim": np.where(outer > 1e-9 * inner, outer, 0),
        "centroid_x": centres[:, 0],
        "centroid_y": centres[:, 1],
    }
    columns = pd.concat([columns.drop(columns=list(measured), errors="ignore"), pd.DataFrame(measured)], axis=1)
    polygons = Polygons(shapely.to_wkb(drawn), crs)
    return RawMap(ids, columns, contacts.pairs[kept], contacts.lengths[kept], outlines(flat), polygons)
