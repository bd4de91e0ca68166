"""Polygons to a graph, with areas and the lengths of borders. Needs the `geo` extra."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import shapely
from jaxtyping import Bool, Float, Int

from msms_jax.errors import InputError, counted, note, some
from msms_jax.files.edges import EdgeList
from msms_jax.files.naming import polygon_ids, require_one_graph
from msms_jax.files.nested import flattened
from msms_jax.files.polygons.mending import mended
from msms_jax.files.polygons.shapes import Shapes, coordinate_system, outlines, unwrapped, valid_polygons
from msms_jax.files.raw import MEASURED, PolygonOptions, Polygons, RawMap
from msms_jax.files.sizes import check_size
from msms_jax.files.values import find_column, is_number, match_column, name_of


def _require_shapes(is_empty: Bool[np.ndarray, " node"], ids: list[str], has_edges: bool, where: object) -> None:
    if not ids:
        raise InputError(f"{where} has no polygons. Export it again.")
    if is_empty.any():
        fault = f"{where}: these rows have no polygon, or one that has collapsed: {some(np.array(ids)[is_empty])}."
        if not has_edges or is_empty.all():
            raise InputError(f"{fault} Remove or mend them.")
        note(f"{fault} They keep their neighbours, and have no area.")


def _centres(flat: Shapes, pairs: Int[np.ndarray, "pair 2"]) -> Float[np.ndarray, "node 2"]:
    centres, has_shape = np.full((len(flat), 2), np.nan), ~shapely.is_empty(flat)
    centres[has_shape] = shapely.get_coordinates(shapely.centroid(flat[has_shape]))
    for ends in (pairs, pairs[:, ::-1]):  # a node without a shape is put at a neighbour
        bare, neighbour = ends[~has_shape[ends[:, 0]] & has_shape[ends[:, 1]]].T
        centres[bare] = centres[neighbour]
    return centres


def _with_measures(
    columns: pd.DataFrame, measures: dict[str, Float[np.ndarray, " node"]], where: object
) -> pd.DataFrame:
    """The user's columns keep their names, and so does a column of words whose title differs only in case."""
    added, kept = {}, []
    for name, values in measures.items():
        own = match_column(name, columns)
        if own and own != name and all(map(is_number, filter(None, map(name_of, columns[own].iloc[:100])))):
            own = None
        kept += [own] if own else []
        added[MEASURED + name if own or MEASURED + name in columns else name] = values
    if kept:
        note(f"{where} keeps its own {some(kept)}, but compactness and maps use what is measured on its polygons.")
    return pd.concat([columns.drop(columns=list(added), errors="ignore"), pd.DataFrame(added)], axis=1)


def _listed_pairs(
    listed: EdgeList, ids: list[str], unnamed: Callable[[], list[str]], wanted: Bool[np.ndarray, " node"]
) -> Int[np.ndarray, "pair 2"]:
    """The user's own edges among the wanted nodes. They may use the ids that the nodes have without --id-column."""
    pairs = listed.pairs(unnamed() if set(ids).isdisjoint(listed.ends) else ids)
    return (wanted.cumsum() - 1)[pairs[(pairs[:, 0] != pairs[:, 1]) & wanted[pairs].all(axis=1)]]


def from_frame(
    frame: Any,
    where: object,
    id_column: str | None,
    options: PolygonOptions,
    edges: Callable[[list[str]], EdgeList] | None,
) -> RawMap:
    """`edges`, if given, reads the neighbours that go with the polygons' ids."""
    check_size(len(frame), 0, where)
    table = flattened(pd.DataFrame(frame.drop(columns=frame.geometry.name)))
    if isinstance(frame.index.name, str) and frame.index.name not in table:
        table[frame.index.name] = frame.index.to_numpy()
    if id_column:
        all_ids = [name_of(value) for value in table[find_column(id_column, table, where)]]
    else:
        all_ids = polygon_ids(table, frame.index, where)
    wanted = options.wanted(all_ids, table) if options.wanted and all_ids else np.ones(len(all_ids), bool)
    ids = [all_ids[row] for row in np.flatnonzero(wanted)]
    drawn = np.array(frame.geometry.to_numpy(), object)[wanted]
    crs = coordinate_system(drawn, frame.crs, options.crs, where)
    shapes = valid_polygons(unwrapped(drawn, crs))
    _require_shapes(shapely.is_empty(shapes), ids, edges is not None, where)

    coverage = mended(shapes, crs, options.snap, ids, where)
    contacts, flat = coverage.contacts, coverage.flat
    if edges is not None:
        listed = edges(all_ids)
        if not id_column:
            require_one_graph(table, all_ids, listed.ends, where)
        pairs = _listed_pairs(listed, all_ids, lambda: polygon_ids(table, frame.index, where), wanted)
        contacts = contacts.of(pairs)
    if scattered := [ids[node] for node in np.flatnonzero(shapely.get_num_geometries(coverage.shapes) > 1)]:
        note(
            f"{where} has {counted(len(scattered), 'node')} in separate pieces: {some(scattered)}. A district that "
            "holds one may be connected in the graph but not on the ground."
        )

    kept = (contacts.lengths > 0) | (options.adjacency == "queen") | (edges is not None)
    centres = _centres(flat, contacts.pairs)
    measures = {
        "area": shapely.area(flat),
        "boundary_perim": coverage.outer(contacts),
        "centroid_x": centres[:, 0],
        "centroid_y": centres[:, 1],
    }
    columns = _with_measures(table[wanted].reset_index(drop=True), measures, where)
    polygons = Polygons(shapely.to_wkb(np.where(coverage.is_cut, coverage.shapes, drawn)), crs)
    return RawMap(
        ids,
        columns,
        contacts.pairs[kept],
        contacts.lengths[kept],
        outlines(flat),
        polygons,
        unwanted=[all_ids[row] for row in np.flatnonzero(~wanted)],
    )
