"""Valid polygons, and the plane in which they are measured. Needs the `geo` extra."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pyproj
import shapely
from jaxtyping import Shaped

from msms_jax.errors import InputError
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
        if max(abs(west), abs(east)) <= 180 and max(abs(south), abs(north)) <= 90:
            warnings.warn(f"{where} names no coordinate system, so lengths are in its own units.", stacklevel=2)
        return lambda shapes: shapes
    crs = pyproj.CRS(crs)
    if not crs.is_geographic:
        if "Pseudo Mercator" not in getattr(crs.coordinate_operation, "method_name", ""):
            return lambda shapes: shapes
        degrees = unwrapped(reprojected(shapely.centroid(shapes), crs, 4326), 4326)
        west, south, east, north = shapely.total_bounds(degrees)
    elif max(abs(south), abs(north)) > 90:
        raise InputError(f"{where} claims degrees, but its coordinates are not. Set its coordinate system.")
    centred = pyproj.crs.coordinate_operation.LambertAzimuthalEqualAreaConversion(
        (south + north) / 2, ((west + east) / 2 + 180) % 360 - 180
    )
    plane = pyproj.crs.ProjectedCRS(centred, geodetic_crs=crs.geodetic_crs)
    return lambda shapes: reprojected(shapes, crs, plane)


def in_plane(polygons: Polygons, where: object) -> tuple[Shapes, Callable[[Shapes], Shapes]]:
    """A map's shapes as they are measured, and the function that takes others there from the map's coordinates."""
    shapes = valid_polygons(unwrapped(shapely.from_wkb(polygons.wkb()), polygons.crs))
    project = projection(shapes, polygons.crs, where) if polygons.crs else lambda shapes: shapes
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
