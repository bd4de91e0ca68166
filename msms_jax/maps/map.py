"""A map: the user's nodes with their columns, and the edges between them."""

import dataclasses
import functools
import hashlib
import numbers
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from msms_jax.errors import InputError, some
from msms_jax.files import geo, graphs
from msms_jax.files.raw import Outlines, RawMap, check_size, positions
from msms_jax.files.text import existing, parse_json, read_text
from msms_jax.files.values import find_column, name_of


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Map:
    """Made by `read_map`. Nodes are in the source's order."""

    name: str
    ids: list[str]
    columns: pd.DataFrame
    edges: Int[np.ndarray, "edge 2"]
    lengths: Float[np.ndarray, " edge"] | None
    outlines: Outlines | None

    def __repr__(self) -> str:
        return f"Map({self.name!r}, {len(self.ids):,} nodes, {len(self.edges):,} edges)"

    @functools.cached_property
    def digest(self) -> str:
        """A hash of the ids, columns and edges."""
        sha = hashlib.sha256("\0".join(self.ids).encode())
        for name, cells in self.columns.items():
            is_numeric = pd.api.types.is_numeric_dtype(cells)
            sha.update(
                str(name).encode() + (cells.to_numpy("<f8").tobytes() if is_numeric else "\0".join(cells).encode())
            )
        sha.update(self.edges.astype("<i8").tobytes())
        sha.update(b"" if self.lengths is None else self.lengths.astype("<f8").tobytes())
        return sha.hexdigest()


def read_map(
    graph: Any,
    *,
    edges: str | Path | None = None,
    id_column: str | None = None,
    adjacency: Literal["rook", "queen"] | None = None,
    add_edges: str | Path | Sequence[Sequence[Any]] = (),
    encoding: str | None = None,
) -> Map:
    """Read a file, a networkx or GerryChain graph, or a GeoDataFrame. See docs/input.md."""
    is_file = isinstance(graph, str | Path)
    name = str(graph) if is_file else graph.name if isinstance(graph, Map) else "the graph"
    if edges is not None:
        if not is_file:
            raise InputError(
                "An edge table goes with a node table's file. Remove `edges`, or pass that file as `graph`."
            )
        graph = graphs.from_tables(Path(graph), Path(edges), id_column, encoding)
    elif is_file:
        graph = _read_file(existing(Path(graph)), encoding)
    if hasattr(graph, "geom_type"):
        graph = geo.from_frame(graph, adjacency == "queen", name)
    elif adjacency is not None:
        raise InputError(f"--adjacency applies to polygons, and {name} already has its edges. Remove the option.")
    if isinstance(graph, Map):
        graph = RawMap(graph.ids, graph.columns, graph.edges, graph.lengths, graph.outlines)
    elif hasattr(graph, "nodes") and hasattr(graph, "edges"):
        graph = graphs.from_networkx(graph)
    if not isinstance(graph, RawMap):
        raise InputError(f"A {type(graph).__name__} is not a map. Pass a path, a networkx graph or a GeoDataFrame.")
    return _checked(graph, name, id_column, add_edges, encoding)


def _read_file(path: Path, encoding: str | None) -> Any:
    if path.suffix.lower() in (".shp", ".gpkg") or geo.polygon_layers(path):
        return geo.read_polygons(path, encoding)
    text = read_text(path, encoding)
    if not text.lstrip().startswith(("{", "[")) and "json" not in path.name.lower():
        raise InputError(
            f"{path} is not graph JSON or polygons. If it is a node table, name its edge table with --edges."
        )
    document = parse_json(text, path)
    if isinstance(document, dict) and "features" in document:
        return geo.from_geojson(document, path)
    return graphs.from_json(document, path)


def _uniform(cells: pd.Series) -> pd.Series:
    """Numbers if all cells are, and otherwise text. Long ids stay text, as floats would round them."""
    values = cells.dropna().tolist()
    if values and all(isinstance(value, numbers.Real) and abs(value) < 2**53 for value in values):  # type: ignore[operator]
        floats = pd.Series(cells.to_numpy(float, na_value=np.nan))
        return floats.astype(np.int64) if (floats % 1 == 0).all() else floats
    return pd.Series([name_of(cell) for cell in cells], dtype=object)


def _checked(raw: RawMap, name: str, id_column: str | None, add_edges: Any, encoding: str | None) -> Map:
    columns = pd.DataFrame(
        {str(column): _uniform(cells) for column, cells in raw.columns.items()}, index=range(len(raw.ids))
    )
    ids = [name_of(cell) for cell in columns[find_column(id_column, columns, name)]] if id_column else raw.ids
    if len(ids) < 2:
        raise InputError(f"{name} has {len(ids)} nodes. A map needs at least two.")
    if "" in ids:
        raise InputError(f"Node number {ids.index('') + 1} of {name} has no id. Give it one, or remove it.")
    repeated = [node for node, count in Counter(ids).items() if count > 1]
    if repeated:
        raise InputError(
            f"{name} repeats the ids {some(repeated)}. Make them unique, or choose others with --id-column."
        )
    if isinstance(add_edges, str | Path):
        ends = graphs.read_edge_table(Path(add_edges), ids, encoding)[0]
    else:
        ends = [name_of(end) for pair in add_edges for end in pair]
    added = positions(ends, ids, "--add-edges").reshape(-1, 2)
    pairs = np.sort(np.concatenate([raw.pairs, added]), axis=1)
    _, first = np.unique(pairs[:, 0] * len(ids) + pairs[:, 1], return_index=True)
    first = first[pairs[first, 0] != pairs[first, 1]]
    check_size(len(ids), len(first), name)
    lengths = None if raw.lengths is None else np.concatenate([raw.lengths, np.zeros(len(added))])[first]
    return Map(name, ids, columns, pairs[first], lengths, raw.outlines)
