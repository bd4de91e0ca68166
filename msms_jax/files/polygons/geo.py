"""Files of polygons as GeoDataFrames, and dBASE tables. Needs the `geo` extra."""

import contextlib
import functools
import io
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msms_jax.errors import InputError, counted, some
from msms_jax.files.kinds import polygon_layers
from msms_jax.files.packing import is_parquet, reading
from msms_jax.files.sheets import parquet_summary
from msms_jax.files.sizes import check_size
from msms_jax.files.values import name_of

# What Windows-1252 has in the places that Latin-1 leaves to control codes, such as the curly apostrophe.
_WINDOWS_MARKS = {code: bytes([code]).decode("cp1252", "replace") for code in range(0x80, 0xA0)}


def require_geopandas() -> Any:
    try:
        import geopandas
    except ImportError:
        raise InputError("Polygons and dBASE tables need the geo extra: pip install 'msms-jax[geo]'.") from None
    return geopandas


def _gdal_path(path: Path, member: str | None) -> str:
    """pyogrio cuts a plain path at '!', but passes on the names of GDAL's virtual files as they are."""
    if member:
        return f"/vsizip/{path.resolve()}/{member}"
    return "/vsisubfile/0," * ("!" in str(path.resolve())) + str(path.resolve())


def read_dbase(path: Path, member: str | None, encoding: str | None, with_shapes: bool = False) -> Any:
    """Valid UTF-8 is taken as that, since programs write it without saying so, or under another code page's mark."""
    read = functools.partial(
        require_geopandas().read_file, _gdal_path(path, member), ignore_geometry=not with_shapes, on_invalid="ignore"
    )
    with reading(path, "a shapefile" if with_shapes else "a dBASE table", "Copy it again, or give its --encoding."):
        with contextlib.suppress(UnicodeDecodeError):
            return read(encoding=encoding or "utf-8")
        frame = read(encoding=encoding)
    # GDAL takes a table that is marked ANSI, or not at all, for Latin-1.
    texts = [title for title, cells in frame.items() if pd.api.types.infer_dtype(cells) == "string"]
    frame[texts] = frame[texts].apply(lambda cells: cells.str.translate(_WINDOWS_MARKS))
    return frame


def read_layer(path: Path, encoding: str | None) -> Any:
    geopandas, layers = require_geopandas(), polygon_layers(path)
    import pyogrio

    if is_parquet(path):
        check_size(parquet_summary(path)[0], 0, path)
        with reading(path, "GeoParquet"):
            return geopandas.read_parquet(path)
    member = layers[0] if layers else None
    source = _gdal_path(path, member)
    with reading(path, "polygons", "A shapefile needs its .shx and .dbf beside it."):
        if len(layers) <= 1:
            layers = list(geopandas.list_layers(source).dropna()["name"])
        if len(layers) != 1:
            raise InputError(
                f"{path} has {len(layers)} layers of shapes ({some(layers)}). Save the one to use on its own."
            )
        check_size(pyogrio.read_info(source, layer=layers[0])["features"], 0, path)
        if source.lower().endswith(".shp"):
            return read_dbase(path, member, encoding, with_shapes=True)
        return geopandas.read_file(source, layer=layers[0], on_invalid="ignore")  # the others are always UTF-8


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
    with reading(where, dialect, "Export it again, or as GeoJSON."):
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
        if dialect == "Esri JSON":  # GDAL bends attributes to the list of fields, which need not agree with them
            rows = pd.DataFrame([each.get("attributes") or {} for each in document["features"]], dtype=object)
            frame = geopandas.GeoDataFrame(
                rows.drop(columns="geometry", errors="ignore"), geometry=frame.geometry.array
            )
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
    with reading(where, "GeoJSON", "Export it again."):
        shapes = np.array([_shape(feature) for feature in features], object)
        ids = [name_of(feature.get("id")) for feature in features]
        columns = pd.DataFrame(
            [feature.get("properties") or {} for feature in features],
            index=ids if all(ids) else range(len(ids)),
            dtype=object,
        ).drop(columns="geometry", errors="ignore")
        return geopandas.GeoDataFrame(columns, geometry=shapes, crs=_crs(document, shapes))
