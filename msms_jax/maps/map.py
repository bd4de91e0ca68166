"""Reading a map, with the user's changes to its columns and edges."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from msms_jax.errors import InputError, some
from msms_jax.files.ids import repeats
from msms_jax.files.packing import fitting_in_memory
from msms_jax.files.raw import PolygonOptions, RawMap
from msms_jax.files.sources import read_source
from msms_jax.files.typed import Selection, conditions
from msms_jax.files.values import find_column, name_of
from msms_jax.maps.checked import Map, uniform
from msms_jax.maps.columns import METRES, SQUARE_METRES
from msms_jax.maps.reading import rewiring, selecting
from msms_jax.maps.reading.blocks import read_crosswalk
from msms_jax.maps.reading.joining import joined

_INHERITED = ("crosswalk", "is_part", "has_chosen_ids", "length_unit", "area_unit", "unmatched")


def read_map(
    graph: Any,
    *,
    edges: str | Path | None = None,
    id_column: str | None = None,
    adjacency: Literal["rook", "queen"] | None = None,
    add_edges: rewiring.Edges = (),
    encoding: str | None = None,
    remove_edges: rewiring.Edges = (),
    join_islands: bool = False,
    join: str | Path | Sequence[str | Path] = (),
    crosswalk: str | Path | None = None,
    only: Selection = (),
    crs: str | None = None,
    snap: float | None = None,
    drop_unmatched: bool = False,
    length_unit: str | None = None,
    area_unit: str | None = None,
) -> Map:
    """Read a file, a networkx or GerryChain graph, or a GeoDataFrame. See docs/reference/files.md."""
    earlier = graph if isinstance(graph, Map) else None
    name = earlier.name if earlier else str(graph) if isinstance(graph, str | Path) else "the graph"
    if earlier:
        graph = RawMap(
            graph.ids, graph.columns, graph.edges, graph.lengths, graph.outlines, graph.polygons, graph.edge_source
        )
    if snap is not None and not 0 <= snap < np.inf:
        raise InputError(f"--snap is a width, so it cannot be {snap}. Give 0 to close no gaps.")
    only = conditions(only)
    wanted = functools.partial(selecting.worth_measuring, name, only, bool(join)) if only else None
    options = PolygonOptions(adjacency, None if crs is None else str(crs), snap, wanted)
    with fitting_in_memory(name if edges is None else f"{name} with {edges}"):
        raw = read_source(graph, name, None if edges is None else Path(edges), id_column, options, encoding)
        map_ = _checked(raw, name, id_column)
    if earlier:
        renamed = dict(zip(earlier.ids, map_.ids, strict=True))
        bridges = tuple((renamed[island], renamed[shore]) for island, shore in earlier.bridges)
        map_ = dataclasses.replace(map_, bridges=bridges, **{key: getattr(earlier, key) for key in _INHERITED})
    if length_unit or area_unit:
        map_ = _with_units(map_, length_unit, area_unit)
    map_ = dataclasses.replace(map_, has_chosen_ids=map_.has_chosen_ids or bool(id_column))
    for table in [join] if isinstance(join, str | Path) else join:
        with fitting_in_memory(table):
            map_ = joined(map_, Path(table), encoding, raw.unwanted)
    map_ = dataclasses.replace(
        map_, is_part=map_.is_part or bool(only), unmatched={} if drop_unmatched else map_.unmatched
    )
    map_ = selecting.selected(map_, only, bool(raw.unwanted)) if only else map_
    if crosswalk is not None:
        with fitting_in_memory(crosswalk):
            map_ = dataclasses.replace(map_, crosswalk=read_crosswalk(map_, Path(crosswalk), encoding))
    return rewiring.rewired(map_, add_edges, remove_edges, join_islands, encoding)


def _with_units(map_: Map, length_unit: str | None, area_unit: str | None) -> Map:
    if length_unit not in (*METRES, "degree") or (area_unit and length_unit not in METRES):
        raise InputError(f"--length-unit must be one of {some(METRES)}, or without --area-unit also 'degree'.")
    if area_unit and area_unit not in SQUARE_METRES:
        raise InputError(f"--area-unit must be one of {some(SQUARE_METRES, 10)}.")
    if area_unit and map_.polygons is not None:
        raise InputError(f"The areas of {map_.name} are measured on its polygons. Remove --area-unit.")
    return dataclasses.replace(map_, length_unit=length_unit, area_unit=area_unit)


def _checked(raw: RawMap, name: str, id_column: str | None) -> Map:
    columns = pd.DataFrame(
        {str(column): uniform(cells) for column, cells in raw.columns.items()}, index=range(len(raw.ids))
    )
    ids = [name_of(cell) for cell in columns[find_column(id_column, columns, name)]] if id_column else raw.ids
    if len(ids) < 2:
        raise InputError(f"{name} has {len(ids)} nodes. A map needs at least two.")
    if "" in ids:
        raise InputError(f"Node number {ids.index('') + 1} of {name} has no id. Give it one, or remove it.")
    if repeated := repeats(ids):
        raise InputError(
            f"{name} repeats the ids {some(repeated)}. Make them unique, or choose others with --id-column."
        )
    lengths = None if raw.lengths is None else np.zeros(0)
    bare = Map(
        name, ids, columns, np.zeros((0, 2), int), lengths, raw.outlines, raw.polygons, edge_source=raw.edge_source
    )
    return rewiring.with_edges(bare, raw.pairs, raw.lengths)
