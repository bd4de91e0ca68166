"""Valid polygons, and the plane in which they are measured. Needs the `geo` extra."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyproj
import shapely
from jaxtyping import Shaped

from msms_jax.errors import InputError, caution, note
from msms_jax.files.polygons.degrees import are_degrees
from msms_jax.files.raw import Outlines, Polygons

Shapes = Shaped[np.ndarray, " shape"]


def valid_polygons(shapes: Shapes) -> Shapes:
    """A shape that is missing, is no polygon or has collapsed to a line comes back empty."""
    shapes = shapely.force_2d(shapes)
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    shapes[owners[~np.isfinite(points).all(axis=1)]] = None
    shapes[shapely.get_dimensions(shapes) != 2] = shapely.Polygon()
    for row in np.flatnonzero(shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION):
        parts = shapely.get_parts(shapely.get_parts(shapes[row]))
        shapes[row] = shapely.multipolygons(parts[shapely.get_type_id(parts) == shapely.GeometryType.POLYGON])
    invalid = ~shapely.is_valid(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    shapes[~(shapely.area(shapes) > 0)] = shapely.Polygon()
    return shapes


def guessed_crs(shapes: Shapes) -> str | None:
    points = shapely.get_coordinates(shapes)
    return "EPSG:4326" if are_degrees(points[np.isfinite(points).all(axis=1)]) else None


def coordinate_system(shapes: Shapes, own: Any, asked: str | None, where: object) -> str | None:
    """As WKT. None stands for a plane in which the coordinates are measured as they are."""
    if asked is None and own is None:
        own = guessed_crs(shapes)
        taken = "its coordinates are taken for longitudes and latitudes" if own else "lengths are in its own units"
        (caution if own else note)(f"{where} names no coordinate system, so {taken}. --crs names one, or 'plane'.")
    try:
        crs = own if asked is None else None if asked.lower() == "plane" else pyproj.CRS(asked)
    except pyproj.exceptions.CRSError:
        raise InputError(f"--crs {asked} is no coordinate system. Give a code such as EPSG:4269, or 'plane'.") from None
    if asked is not None and own is not None and crs != own:
        note(f"{where} claims the coordinate system {pyproj.CRS(own).name!r}. It is read as {asked}, as --crs asks.")
    return None if crs is None else pyproj.CRS(crs).to_wkt()


def reprojected(shapes: Shapes, source: Any, target: Any) -> Shapes:
    """A coordinate system that is not known is taken to be the other."""
    if source is None or target is None or pyproj.CRS(source) == pyproj.CRS(target):
        return shapes
    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    return shapely.transform(shapes, transformer.transform, interleaved=False)


def unwrapped(shapes: Shapes, crs: Any) -> Shapes:
    """A map that crosses 180 degrees gets longitudes from 0 to 360, so that its halves meet."""
    if crs is None or not pyproj.CRS(crs).is_geographic:
        return shapes
    longitudes = shapely.get_coordinates(shapes)[:, 0]
    longitudes = longitudes[np.isfinite(longitudes)]
    if not len(longitudes) or np.ptp(longitudes) <= 180 or np.ptp(longitudes % 360) >= np.ptp(longitudes):
        return shapes
    return shapely.transform(shapes, lambda points: points + (points[:, :1] < 0) * np.array([360, 0]))


def projection(shapes: Shapes, crs: Any, where: object) -> Callable[[Shapes], Shapes]:
    """Degrees and web Mercator go to an equal-area plane centred on the map. Other planes are the user's choice."""
    west, south, east, north = shapely.total_bounds(shapes)
    if crs is None:
        return lambda shapes: shapes
    crs = pyproj.CRS(crs)
    if not crs.is_geographic:
        if "Pseudo Mercator" not in getattr(crs.coordinate_operation, "method_name", ""):
            return lambda shapes: shapes
        degrees = unwrapped(reprojected(shapely.centroid(shapes), crs, 4326), 4326)
        west, south, east, north = shapely.total_bounds(degrees)
    elif max(abs(south), abs(north)) > 90:
        raise InputError(f"{where} claims degrees, but its coordinates are not. Name its coordinate system with --crs.")
    centred = pyproj.crs.coordinate_operation.LambertAzimuthalEqualAreaConversion(
        (south + north) / 2, ((west + east) / 2 + 180) % 360 - 180
    )
    plane = pyproj.crs.ProjectedCRS(centred, geodetic_crs=crs.geodetic_crs)
    return lambda shapes: reprojected(shapes, crs, plane)


def length_unit(crs: Any) -> str:
    """The unit in which a map is measured."""
    unit = "metre" if pyproj.CRS(crs).is_geographic else pyproj.CRS(crs).axis_info[0].unit_name
    return "m" if unit == "metre" else "ft" if "foot" in unit.lower() else unit


def in_plane(polygons: Polygons, where: object) -> tuple[Shapes, Callable[[Shapes], Shapes]]:
    """A map's shapes as they are measured, and the function that takes others there from the map's coordinates."""
    shapes = valid_polygons(unwrapped(shapely.from_wkb(polygons.wkb()), polygons.crs))
    project = projection(shapes, polygons.crs, where)
    return valid_polygons(project(shapes)), project


def outlines(shapes: Shapes) -> Outlines:
    west, south, east, north = shapely.total_bounds(shapes)
    simple = shapely.simplify(shapes, max(east - west, north - south) / 1500)
    parts, owners = shapely.get_parts(simple, return_index=True)
    rings = shapely.get_exterior_ring(parts)
    areas = shapely.area(shapely.polygons(rings))
    largest_first = np.argsort(-areas)[: np.count_nonzero(areas)]  # so that enclaves show
    rings = rings[largest_first]
    points = shapely.get_coordinates(rings).astype(np.float32)
    return Outlines(points, shapely.get_num_coordinates(rings), owners[largest_first])
