"""Files of polygons as GeoDataFrames. Needs the `geo` extra."""

import contextlib
import io
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msms_jax.errors import InputError, counted, some
from msms_jax.files.kinds import polygon_layers
from msms_jax.files.packing import gdal_path, is_parquet
from msms_jax.files.sheets import parquet_summary
from msms_jax.files.sizes import check_size
from msms_jax.files.values import name_of


def require_geopandas() -> Any:
    try:
        import geopandas
    except ImportError:
        raise InputError("Reading polygons needs the geo extra: pip install 'msms-jax[geo]'.") from None
    return geopandas


def _read_geoparquet(path: Path) -> Any:
    check_size(parquet_summary(path)[0], 0, path)
    geopandas = require_geopandas()
    try:
        return geopandas.read_parquet(path)
    except Exception as error:  # pyarrow, shapely and pyproj each have exceptions of their own
        raise InputError(f"{path} cannot be read as GeoParquet ({error}). Save it again.") from None


def read_layer(path: Path, encoding: str | None) -> Any:
    if is_parquet(path):
        return _read_geoparquet(path)
    geopandas, layers = require_geopandas(), polygon_layers(path)
    import pyogrio

    source = gdal_path(path, layers[0] if layers else None)
    try:
        if len(layers) <= 1:
            layers = list(geopandas.list_layers(source).dropna()["name"])
        if len(layers) == 1:
            check_size(pyogrio.read_info(source, layer=layers[0])["features"], 0, path)
            return geopandas.read_file(source, layer=layers[0], encoding=encoding, on_invalid="ignore")
    except InputError:
        raise
    except (RuntimeError, ValueError, OSError) as error:
        raise InputError(
            f"{path} cannot be read as polygons ({error}). A shapefile needs its .shx and .dbf beside it."
        ) from None
    raise InputError(f"{path} has {len(layers)} layers of shapes ({some(layers)}). Save the one to use on its own.")


def require_whole_download(document: Any, where: object) -> None:
    """ArcGIS and WFS servers send only so many features at a time, and say when there are more."""
    if not is_geojson(document):
        return
    sent, properties = len(document["features"]), document.get("properties")
    flags = document | (properties if isinstance(properties, dict) else {})
    marks = ["exceededTransferLimit"] * (flags.get("exceededTransferLimit") is True)
    marks += [
        key
        for key in ("numberMatched", "totalFeatures")
        if isinstance(total := flags.get(key), int) and total > sent and total != flags.get("numberReturned")
    ]
    if marks:
        raise InputError(
            f"{where} is a partial download: it has {counted(sent, 'feature')}, and its {marks[0]!r} says that the "
            "server has more. Download the whole layer. If you have put all its pages together, delete that key."
        )


def json_dialect(document: Any) -> str | None:
    """The name of a format of polygons in JSON, other than GeoJSON."""
    if not isinstance(document, dict):
        return None
    if document.get("type") == "Topology":
        return "TopoJSON"
    return "Esri JSON" if document.get("geometryType") == "esriGeometryPolygon" else None


def from_dialect(document: dict[str, Any], dialect: str, where: object) -> Any:
    geopandas = require_geopandas()
    try:
        if dialect == "TopoJSON":
            arcs = [np.array(arc, float) for arc in document["arcs"]]  # GDAL would read a broken number as 0
            if not all(np.isfinite(arc).all() for arc in arcs):
                raise ValueError("a coordinate is missing")
            document = {
                "type": "Topology",
                **document,
                "arcs": [arc.tolist() for arc in arcs],
                "objects": _only_polygons(document["objects"], where),
            }
        with warnings.catch_warnings(action="ignore"):
            frame = geopandas.read_file(io.BytesIO(json.dumps(document).encode()), on_invalid="ignore")
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{where} is not valid {dialect} ({error}). Export it again, or as GeoJSON.") from None
    return frame.drop(columns="id") if "id" in frame and not any(map(name_of, frame["id"])) else frame


def _only_polygons(layers: dict[str, Any], where: object) -> dict[str, Any]:
    found = {
        name: layer
        for name, layer in layers.items()
        if any("Polygon" in str(shape.get("type")) for shape in layer.get("geometries", ()))
    }
    if len(found) != 1:
        raise InputError(
            f"{where} is TopoJSON with {len(found)} collections of polygons among {some(layers)}. "
            "Save the one to use on its own."
        )
    return found


def is_geojson(document: Any) -> bool:
    return isinstance(document, dict) and isinstance(document.get("features"), list)


def _shape(feature: dict[str, Any]) -> Any:
    """None for a shape that cannot be built, which is reported later by its node's id."""
    import shapely.geometry

    with contextlib.suppress(Exception):
        shape = feature["geometry"]
        if shape["type"] == "Polygon" and shape["coordinates"]:  # shapely takes arrays much faster than lists
            shell, *holes = (np.array(ring, float) for ring in shape["coordinates"])
            return shapely.Polygon(shell, holes)
        return shapely.geometry.shape(shape)


def _crs(document: dict[str, Any], shapes: np.ndarray) -> Any:
    import shapely

    if "crs" in document:
        crs = document["crs"]
        return crs.get("properties", {}).get("name", "EPSG:4326") if isinstance(crs, dict) else crs
    return None if (np.abs(shapely.bounds(shapes)) > (360, 90, 360, 90)).any() else "EPSG:4326"


def from_geojson(document: dict[str, Any], where: object) -> Any:
    """The features' own ids, if all have one, are the index."""
    geopandas, features = require_geopandas(), document["features"]
    try:
        shapes = np.array([_shape(feature) for feature in features], object)
        ids = [name_of(feature.get("id")) for feature in features]
        columns = pd.DataFrame(
            [feature.get("properties") or {} for feature in features],
            index=ids if all(ids) else range(len(ids)),
            dtype=object,
        ).drop(columns="geometry", errors="ignore")
        return geopandas.GeoDataFrame(columns, geometry=shapes, crs=_crs(document, shapes))
    except (AttributeError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{where} is not valid GeoJSON ({error}). Export it again.") from None
