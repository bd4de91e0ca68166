"""A map's columns as checked arrays."""

import numpy as np
from jaxtyping import Float, Int

from msms_jax import limits
from msms_jax.errors import InputError, some
from msms_jax.files.values import find_column, first_column, is_missing, name_of, parse_numbers
from msms_jax.maps.map import Map

_COORDINATES = (("centroid_x", "centroid_y"), ("lon", "lat"), ("x", "y"), ("C_X", "C_Y"), ("INTPTLON20", "INTPTLAT20"))


def named(map_: Map, rows: np.ndarray) -> str:
    return some(map_.ids[row] for row in np.flatnonzero(rows))


def numbers(map_: Map, column: str, counts: bool = False) -> Float[np.ndarray, " node"]:
    column = find_column(column, map_.columns, map_.name)
    return parse_numbers(map_.columns[column], map_.ids, f"Column {column!r} of {map_.name}", counts)


def amounts(map_: Map, column: str, counts: bool = True) -> Float[np.ndarray, " node"]:
    """A column of people, votes or area, which has no gaps and nothing negative."""
    values = numbers(map_, column, counts)
    for bad, fault in ((~np.isfinite(values), "missing"), (values < 0, "negative")):
        if bad.any():
            raise InputError(
                f"Column {column!r} of {map_.name} is {fault} at {named(map_, bad)}. Give it a value, or 0."
            )
    return values


def names(map_: Map, column: str) -> list[str]:
    column = find_column(column, map_.columns, map_.name)
    cells = [name_of(cell) for cell in map_.columns[column]]
    missing = np.array([is_missing(cell) for cell in cells])
    if missing.any():
        raise InputError(f"Column {column!r} of {map_.name} is missing at {named(map_, missing)}. Fill it in.")
    return cells


def coordinates(map_: Map) -> Float[np.ndarray, "node 2"] | None:
    for pair in _COORDINATES:
        if all(first_column([name], map_.columns) for name in pair):
            try:
                points = np.stack([numbers(map_, name) for name in pair], axis=1)
            except InputError:
                continue
            if np.isfinite(points).all():
                return points
    return None


def shapes(map_: Map) -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, " node"]]:
    """Each node's area and its length of the map's outer boundary."""
    outer = first_column(("boundary_perim", "border_length"), map_.columns)
    if map_.lengths is None or outer is None or not np.isfinite(map_.lengths).all():
        raise InputError(
            f"Compactness needs 'area' and 'boundary_perim' on the nodes of {map_.name}, and 'shared_perim' "
            "on all its edges (or 'border_length' and 'length'). Add them, or start from polygons."
        )
    return amounts(map_, "area", counts=False), np.maximum(np.nan_to_num(numbers(map_, outer)), 0)


def population(map_: Map, column: str) -> Int[np.ndarray, " node"]:
    values = amounts(map_, column)
    fractional = values != values.round()
    if fractional.any():
        raise InputError(
            f"Column {column!r} of {map_.name} is fractional at {named(map_, fractional)}. "
            "Bounds are compared in whole people, so round the column."
        )
    if not 0 < values.sum() <= limits.MAX_POPULATION:
        raise InputError(
            f"Column {column!r} of {map_.name} sums to {values.sum():,.0f}, but the total must be from 1 to "
            f"{limits.MAX_POPULATION:,}. Choose another column, or rescale it."
        )
    return values.astype(int)
