"""Polygons to a graph. Needs the `geo` extra."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msms_jax.errors import InputError, some
from msms_jax.files.raw import ID_COLUMNS, Outlines, RawMap, check_size
from msms_jax.files.text import starts_with, zip_members
from msms_jax.files.values import first_column, name_of


def _geopandas() -> Any:
    try:
        import geopandas
    except ImportError:
        raise InputError("Reading polygons needs the geo extra: pip install 'msms-jax[geo]'.") from None
    return geopandas


def polygon_layers(path: Path) -> list[str]:
    """The shapefiles and GeoPackages in a zip file."""
    members = zip_members(path) if starts_with(path, b"PK\x03\x04") else []
    return [member for member in members if member.lower().endswith((".shp", ".gpkg"))]


def read_polygons(path: Path, encoding: str | None) -> Any:
    geopandas, layers = _geopandas(), polygon_layers(path)
    source = f"/vsizip/{path.resolve()}/{layers[0]}" if layers else str(path.resolve())
    try:
        if len(layers) <= 1:
            layers = list(geopandas.list_layers(source).dropna()["name"])
        if len(layers) == 1:
            return geopandas.read_file(source, layer=layers[0], encoding=encoding)
    except (RuntimeError, ValueError, OSError) as error:
        raise InputError(
            f"{path} cannot be read as polygons ({error}). A shapefile needs its .shx and .dbf beside it."
        ) from None
    raise InputError(f"{path} has {len(layers)} layers of shapes ({some(layers)}). Save the one to use on its own.")


def from_geojson(document: dict[str, Any], where: object) -> Any:
    try:
        crs = document.get("crs", {}).get("properties", {}).get("name", "EPSG:4326")
        return _geopandas().GeoDataFrame.from_features(document["features"], crs=crs)
    except InputError:
        raise
    except Exception as error:  # shapely and pyproj each have exceptions of their own
        raise InputError(f"{where} is not valid GeoJSON ({error}). Export it again.") from None


def from_frame(frame: Any, queen: bool, where: object) -> RawMap:
    import shapely

    check_size(len(frame), 0, where)
    columns = pd.DataFrame(frame.drop(columns=frame.geometry.name)).reset_index(drop=True)
    unique = [name for name in columns if isinstance(name, str) and columns[name].is_unique]
    id_column = first_column(ID_COLUMNS, unique)
    ids = [name_of(value) for value in (columns[id_column] if id_column else frame.index)]
    is_polygon = (frame.geom_type.isin(["Polygon", "MultiPolygon"]) & ~frame.is_empty).to_numpy()
    if not is_polygon.all() or not len(frame):
        raise InputError(
            f"{where}: these rows have no polygon: {some(np.array(ids)[~is_polygon])}. Remove or mend them."
        )

    # Neighbours are found before projecting, which could pull shared borders apart.
    shapes = shapely.make_valid(frame.geometry.to_numpy(), method="structure", keep_collapsed=False)
    first, second = shapely.STRtree(shapes).query(shapes, predicate="intersects")
    first, second = first[first < second], second[first < second]
    common = shapely.intersection(shapes[first], shapes[second])
    projected = _projection(frame, where)
    flat, common = projected(shapes), projected(common)
    # Where two polygons overlap in a sliver, their border is about half its outline.
    lengths = shapely.length(common) / np.where(shapely.area(common) > 0, 2, 1)
    kept = (lengths > 0) | queen
    inner = np.bincount(np.concatenate([first, second]), np.tile(lengths, 2), len(flat))
    centres = shapely.get_coordinates(shapely.centroid(flat))
    measured = {
        "area": shapely.area(flat),
        "boundary_perim": np.maximum(shapely.length(flat) - inner, 0),
        "centroid_x": centres[:, 0],
        "centroid_y": centres[:, 1],
    }
    columns = columns.drop(columns=list(measured), errors="ignore").assign(**measured)
    return RawMap(ids, columns, np.stack([first, second], axis=1)[kept], lengths[kept], _outlines(flat))


def _projection(frame: Any, where: object) -> Any:
    if frame.crs is None:
        west, south, east, north = frame.total_bounds
        if max(abs(west), abs(east)) <= 180 and max(abs(south), abs(north)) <= 90:
            warnings.warn(f"{where} names no coordinate system, so lengths are in its own units.", stacklevel=2)
        return lambda shapes: shapes
    if not frame.crs.is_geographic:
        return lambda shapes: shapes
    west, south, east, north = frame.total_bounds
    if max(abs(south), abs(north)) > 90:
        raise InputError(f"{where} claims degrees, but its coordinates are not. Set its coordinate system.")
    target = frame.estimate_utm_crs()
    return lambda shapes: _geopandas().GeoSeries(shapes, crs=frame.crs).to_crs(target).to_numpy()


def _outlines(shapes: np.ndarray) -> Outlines:
    import shapely

    west, south, east, north = shapely.total_bounds(shapes)
    parts, owners = shapely.get_parts(
        shapely.simplify(shapes, max(east - west, north - south) / 1500), return_index=True
    )
    largest_first = np.argsort(
        -shapely.area(shapely.polygons(shapely.get_exterior_ring(parts)))
    )  # so that enclaves show
    rings = shapely.get_exterior_ring(parts[largest_first])
    points = shapely.get_coordinates(rings).astype(np.float32)
    return Outlines(points, shapely.get_num_coordinates(rings), owners[largest_first])
