"""Plans that are given as polygons. Needs the `geo` extra."""

from typing import Any

import numpy as np
import pyproj
import shapely
from jaxtyping import Float, Int

from msms_jax.errors import InputError, counted, note, some
from msms_jax.files.polygons.shapes import Shapes, guessed_crs, in_plane, reprojected, unwrapped, valid_polygons
from msms_jax.maps import columns
from msms_jax.maps.checked import Map
from msms_jax.maps.reading.majority import by_majority

# A smaller share of a node comes from two drawings of one border.
_SLIVER = 0.005


def _overlaps(nodes: Shapes, districts: Shapes) -> tuple[Int[np.ndarray, "2 piece"], Float[np.ndarray, " piece"]]:
    """The districts and nodes that meet, and what share of the node they have in common."""
    shapely.prepare(districts)
    district, node = pairs = shapely.STRtree(nodes).query(districts, predicate="intersects")
    share, crossed = np.ones(len(node)), ~shapely.contains(districts[district], nodes[node])
    common = shapely.intersection(districts[district[crossed]], nodes[node[crossed]])
    share[crossed] = shapely.area(common) / shapely.area(nodes[node[crossed]])
    return pairs[:, share > 0], share[share > 0]


def _by_points(map_: Map, districts: Shapes, crs: Any, labels: list[str], where: object) -> list[str]:
    points = columns.degrees(map_)
    if points is None:
        raise InputError(
            f"{where} is a plan of polygons, and {map_.name} has no polygons, or longitudes and latitudes, to lay "
            "it over. Give the plan as a table of ids and districts."
        )
    note(f"{map_.name} has no polygons, so each node goes to the district of {where} that holds its coordinates.")
    # Longitudes may run from -180 or from 0.
    tree = shapely.STRtree(shapely.points(np.concatenate([points + np.array([turn, 0]) for turn in (0, -360, 360)])))
    district, node = tree.query(reprojected(districts, crs, 4326), predicate="intersects")
    node %= len(points)
    return by_majority(map_, node, [labels[row] for row in district], {"area": np.ones(len(node))}, where)


def from_polygons(map_: Map, frame: Any, labels: list[str], where: object) -> list[str]:
    """Each node's label."""
    districts = valid_polygons(np.array(frame.geometry.to_numpy(), object))
    if map_.polygons is None:
        return _by_points(map_, districts, frame.crs, labels, where)
    nodes, project = in_plane(map_.polygons, map_.name)
    crs = frame.crs
    if (
        crs is None
        and map_.polygons.crs
        and not pyproj.CRS(map_.polygons.crs).is_geographic
        and (crs := guessed_crs(districts))
    ):
        note(f"{where} names no coordinate system, so its coordinates are taken for longitudes and latitudes.")
    districts = unwrapped(reprojected(districts, crs, map_.polygons.crs), map_.polygons.crs)
    (district, node), share = _overlaps(nodes, valid_polygons(project(districts)))
    covered = np.bincount(node, share, len(nodes))
    if not (covered >= _SLIVER).any():
        raise InputError(f"The polygons of {where} do not overlap {map_.name}. Check both coordinate systems.")
    if (doubled := covered > 1.5).any():
        raise InputError(
            f"Several polygons of {where} cover {columns.named(map_, doubled)}. Keep those of one plan alone."
        )
    if (partly := (covered >= _SLIVER) & (covered < 0.5)).any():
        note(f"{where} covers less than half of {counted(partly.sum(), 'node')}: {columns.named(map_, partly)}.")
    kept = covered[node] >= _SLIVER
    result = by_majority(
        map_, node[kept], [labels[row] for row in district[kept]], {"area": share[kept]}, where, _SLIVER
    )
    if unused := sorted(set(labels) - set(result)):
        note(f"These polygons of {where} hold most of no node: {some(unused)}.")
    return result
