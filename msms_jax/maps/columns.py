"""A map's columns as checked arrays."""

import math

import numpy as np
from jaxtyping import Bool, Float, Int

from msms_jax import limits
from msms_jax.errors import InputError, counted, note, some
from msms_jax.files.ids import is_water
from msms_jax.files.values import find_column, first_column, is_missing, name_of, parse_numbers
from msms_jax.maps.checked import Map

OUTER_COLUMNS = ("boundary_perim", "border_length")
_COORDINATES = (
    *(("centroid_x", "centroid_y"), ("lon", "lat"), ("x", "y"), ("C_X", "C_Y"), ("longitude", "latitude")),
    *((f"INTPTLON{year}", f"INTPTLAT{year}") for year in ("20", "", "10")),
)
# Nested values may be left out where they are 0. Beyond this share of the people, it is a gap in the data.
_MOST_LEFT_OUT = 0.01


def named(map_: Map, rows: np.ndarray) -> str:
    return some(map_.ids[row] for row in np.flatnonzero(rows))


def numbers(map_: Map, column: str, counts: bool = False) -> Float[np.ndarray, " node"]:
    column = find_column(column, map_.columns, map_.name)
    return parse_numbers(map_.columns[column], map_.ids, f"Column {column!r} of {map_.name}", counts)


def people(map_: Map) -> Float[np.ndarray, " node"] | None:
    """The population before it is rounded, if the map has been told its column."""
    return None if map_.population_column is None else np.nan_to_num(numbers(map_, map_.population_column, counts=True))


def _blank_means_zero(map_: Map, column: str, blank: Bool[np.ndarray, " node"]) -> Bool[np.ndarray, " node"]:
    inhabitants = people(map_)
    if inhabitants is None or column == map_.population_column:
        return blank & [is_water(name) for name in map_.ids]
    is_left_out = "." in column and inhabitants[blank].sum() <= _MOST_LEFT_OUT * inhabitants.sum()
    return blank & ((inhabitants == 0) | is_left_out)


def amounts(map_: Map, column: str, counts: bool = True, sparse: bool = False) -> Float[np.ndarray, " node"]:
    """People, votes or area, never negative. A blank is 0 where no one lives, and anywhere if `sparse`."""
    values = numbers(map_, column, counts)
    blank = np.isnan(values)
    zero = blank if sparse or not blank.any() else _blank_means_zero(map_, column, blank)
    values = np.where(zero, 0, values)
    for bad, fault in ((~np.isfinite(values), "missing"), (values < 0, "negative")):
        if bad.any():
            raise InputError(
                f"Column {column!r} of {map_.name} is {fault} at {named(map_, bad)}. Give it a value, or 0."
            )
    if zero.any():
        inhabitants = people(map_)
        held = "" if inhabitants is None else f" with {counted(inhabitants[zero].sum(), 'person', 'people')}"
        note(
            f"Column {column!r} of {map_.name} is blank, and read as 0, at {counted(zero.sum(), 'node')}{held}: "
            f"{named(map_, zero)}."
        )
    return values


def texts(map_: Map, column: str) -> list[str]:
    """A missing value is ''."""
    cells = map(name_of, map_.columns[find_column(column, map_.columns, map_.name)].tolist())
    return ["" if is_missing(cell) else cell for cell in cells]


def names(map_: Map, column: str) -> list[str]:
    cells = texts(map_, column)
    if "" in cells:
        raise InputError(
            f"Column {column!r} of {map_.name} is missing at {named(map_, np.array(cells) == '')}. Fill it in."
        )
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


def are_degrees(points: Float[np.ndarray, "node 2"]) -> bool:
    return bool((np.abs(points).max(axis=0) <= (180, 90)).all() and points.min() < 0)


def shapes(map_: Map) -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, " node"]]:
    """Each node's area and its length of the map's outer boundary."""
    outer = first_column(OUTER_COLUMNS, map_.columns)
    if map_.lengths is None or outer is None or not np.isfinite(map_.lengths).all():
        raise InputError(
            f"Compactness needs 'area' and 'boundary_perim' on the nodes of {map_.name}, and 'shared_perim' "
            "on all its edges (or 'border_length' and 'length'). Add them, or start from polygons."
        )
    return amounts(map_, "area", counts=False), np.maximum(np.nan_to_num(numbers(map_, outer)), 0)


def rounded(values: Float[np.ndarray, " node"]) -> Int[np.ndarray, " node"]:
    """The largest fractions go up and the others down, so that the total is the rounded total."""
    whole = np.floor(values).astype(int)
    whole[np.argsort(whole - values, kind="stable")[: round(math.fsum(values)) - whole.sum()]] += 1
    return whole


def population(map_: Map, column: str) -> Int[np.ndarray, " node"]:
    values = amounts(map_, column)
    if not 0.5 < values.sum() <= limits.MAX_POPULATION:
        raise InputError(
            f"Column {column!r} of {map_.name} sums to {values.sum():,.0f}, but the total must be from 1 to "
            f"{limits.MAX_POPULATION:,}. Choose another column, or rescale it."
        )
    whole = rounded(values)
    if fractional := int((whole != values).sum()):
        note(
            f"Column {column!r} of {map_.name} is fractional at {counted(fractional, 'node')}. Each is rounded up or "
            f"down to whole people, keeping the total of {whole.sum():,}."
        )
    return whole
