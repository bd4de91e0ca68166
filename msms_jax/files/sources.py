"""Choosing the reader for a map."""

import functools
from pathlib import Path
from typing import Any

from msms_jax.errors import InputError
from msms_jax.files import graphs
from msms_jax.files.edges import read_edges
from msms_jax.files.kinds import Kind, kind_of, shapes_and_neighbours
from msms_jax.files.packing import note_member, table_member
from msms_jax.files.polygons import geo
from msms_jax.files.raw import PolygonOptions, RawMap
from msms_jax.files.sheets import Rows, frame_rows
from msms_jax.files.sizes import check_json_size
from msms_jax.files.tables import read_rows
from msms_jax.files.text import parse_json, read_text


def read_document(path: Path, encoding: str | None) -> Any:
    """Any file but a table. Polygons become a GeoDataFrame, and other JSON stays as it is."""
    if kind_of(path) is Kind.LAYER:
        return geo.read_layer(path, encoding)
    member = (shapes_and_neighbours(path) or [None])[0]
    check_json_size(path, member)
    document = parse_json(read_text(path, encoding, member), path)
    geo.require_whole_download(document, path)
    if not member:
        note_member(path, None)
    if dialect := geo.json_dialect(document):
        return geo.from_dialect(document, dialect, path)
    return geo.from_geojson(document, path) if geo.is_geojson(document) else document


def has_shapes(source: Any) -> bool:
    return hasattr(source, "geom_type") and hasattr(source, "columns")


def read_table(path: Path, encoding: str | None) -> Rows:
    """A table, or the columns of a file of polygons."""
    if table_member(path) or kind_of(path) is Kind.TABLE:
        return read_rows(path, encoding)
    frame = read_document(path, encoding)
    if not has_shapes(frame):
        raise InputError(f"{path} is JSON, but not of polygons. Save its columns as a table, such as CSV.")
    return frame_rows(frame.drop(columns=frame.geometry.name))


def read_source(
    source: Any, name: str, edges: Path | None, id_column: str | None, options: PolygonOptions, encoding: str | None
) -> RawMap:
    path = Path(source) if isinstance(source, str | Path) else None
    kind = kind_of(path) if path else None
    if path and kind is not Kind.TABLE:
        source = read_document(path, encoding)
    for flag, value in (("--crs", options.crs), ("--snap", options.snap)):
        if value is not None and not has_shapes(source):
            raise InputError(f"{flag} applies to polygons, and {name} has none. Remove the option.")
    if options.adjacency and (edges or not has_shapes(source)):
        raise InputError(f"--adjacency applies to polygons, and {name} already has its edges. Remove the option.")
    if has_shapes(source):
        geo.require_geopandas()
        from msms_jax.files.polygons.borders import from_frame

        listed = functools.partial(read_edges, edges, encoding=encoding) if edges else None
        if path and not edges and not options.adjacency and (members := shapes_and_neighbours(path)):
            listed = functools.partial(read_edges, path, encoding=encoding, member=members[1])
        return from_frame(source, name, id_column, options, listed)
    if path and kind is Kind.TABLE:
        if edges is None:
            raise InputError(
                f"{path} is not graph JSON or polygons. If it is a node table, name its edge table with --edges."
            )
        return graphs.from_tables(path, edges, id_column, encoding)
    if edges:
        raise InputError(
            f"--edges goes with a node table's file or with polygons, and {name} is neither. Remove it, or use "
            "--add-edges."
        )
    if path:
        return graphs.from_json(source, path)
    if isinstance(source, RawMap):
        return source
    if hasattr(source, "nodes") and hasattr(source, "edges"):
        return graphs.from_networkx(source)
    raise InputError(f"A {type(source).__name__} is not a map. Pass a path, a networkx graph or a GeoDataFrame.")
