"""A map's columns as checked arrays."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from msms_jax import limits
from msms_jax.errors import InputError, counted, note, some
from msms_jax.files.ids import is_water
from msms_jax.files.polygons.degrees import are_degrees, fit_degrees
from msms_jax.files.raw import MEASURED
from msms_jax.files.values import find_column, first_column, is_blank, may_be_a_name, name_of, parse_numbers
from msms_jax.maps.checked import Map

OUTER_COLUMNS = ("boundary_perim", "border_length")
METRES = {"m": 1, "km": 1000, "ft": 0.3048, "mi": 1609.344}
SQUARE_METRES = {f"{unit}2": size**2 for unit, size in METRES.items()} | {"ha": 10_000, "acre": 4046.8564224}
_COORDINATES = (
    *(("centroid_x", "centroid_y"), ("lon", "lat"), ("x", "y"), ("C_X", "C_Y"), ("longitude", "latitude")),
    *((east, "lat") for east in ("lng", "long")),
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
    if (bad := ~np.isfinite(values)).any():
        raise InputError(f"Column {column!r} of {map_.name} is missing at {named(map_, bad)}. Give it a value, or 0.")
    if (bad := values < 0).any():
        remedy = (
            f"If those are adjusted counts, keep the total of {values.sum():,.0f}: set each to 0, and take as many "
            "from a neighbour in the same unit and district. If they mark missing values, give the values."
        )
        raise InputError(
            f"Column {column!r} of {map_.name} is negative at {named(map_, bad)}. "
            + (remedy if counts else "Give it a value, or 0.")
        )
    if zero.any():
        inhabitants = people(map_)
        held = "" if inhabitants is None else f" with {counted(inhabitants[zero].sum(), 'person', 'people')}"
        note(
            f"Column {column!r} of {map_.name} is blank, and read as 0, at {counted(zero.sum(), 'node')}{held}: "
            f"{named(map_, zero)}."
        )
    return values


def as_written(map_: Map, column: str) -> list[str]:
    return list(map(name_of, map_.columns[find_column(column, map_.columns, map_.name)].tolist()))


def texts(map_: Map, column: str) -> list[str]:
    """A missing value is ''."""
    return ["" if is_blank(cell) else cell for cell in as_written(map_, column)]


def _blank_words(map_: Map, column: str) -> list[str]:
    return sorted(filter(is_blank, set(as_written(map_, column)) - {""}))


def require_plain_blanks(map_: Map, column: str) -> None:
    """In a column of units."""
    cells = as_written(map_, column)
    for word in [word for word in _blank_words(map_, column) if may_be_a_name(word, set(cells))]:
        raise InputError(
            f"Column {column!r} of {map_.name} has {word!r} at {named(map_, np.array(cells) == word)}, which could be "
            f"a unit's name or a blank. If it is a name, change it, as to '{word} unit'. If not, empty those cells."
        )


def _written(map_: Map, column: str) -> str:
    return f" (written {some(words)})" if (words := _blank_words(map_, column)) else ""


def note_blanks(map_: Map, column: str, meaning: str) -> None:
    if blank := texts(map_, column).count(""):
        note(
            f"Column {column!r} of {map_.name} is blank{_written(map_, column)} at {counted(blank, 'node')}. {meaning}"
        )


def names(map_: Map, column: str) -> list[str]:
    cells = texts(map_, column)
    if "" in cells:
        raise InputError(
            f"Column {column!r} of {map_.name} is missing{_written(map_, column)} at "
            f"{named(map_, np.array(cells) == '')}. Fill it in."
        )
    return cells


def measured(map_: Map, name: str) -> str | None:
    """The column of a quantity. What was measured on polygons comes before the user's column of that name."""
    return MEASURED + name if MEASURED + name in map_.columns else first_column([name], map_.columns)


def outer_column(map_: Map) -> str | None:
    return next(filter(None, (measured(map_, name) for name in OUTER_COLUMNS)), None)


def _axis(map_: Map, column: str, is_degrees: bool) -> Float[np.ndarray, " node"]:
    cells = map_.columns[column]
    if is_degrees and not pd.api.types.is_numeric_dtype(cells):  # 13,005 degrees has a decimal comma
        cells = cells.str.replace(",", ".")
    return parse_numbers(cells, map_.ids, f"Column {column!r} of {map_.name}", counts=False)


def _points(map_: Map) -> Iterator[tuple[str, Float[np.ndarray, "node 2"]]]:
    """Each full pair of coordinates, with the usual name of its second."""
    for pair in _COORDINATES:
        east, north = (measured(map_, name) for name in pair)
        if east and north:
            try:
                points = np.stack([_axis(map_, title, "lat" in pair[1].lower()) for title in (east, north)], axis=1)
            except InputError:
                continue
            if np.isfinite(points).all():
                yield pair[1], points


def coordinates(map_: Map) -> Float[np.ndarray, "node 2"] | None:
    return next((points for _, points in _points(map_)), None)


def degrees(map_: Map) -> Float[np.ndarray, "node 2"] | None:
    """Longitudes and latitudes, known by their titles or else by their values."""
    for north, points in _points(map_):
        if fit_degrees(points) if "lat" in north.lower() else are_degrees(points):
            return points
    return None


def shapes(map_: Map) -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, " node"]]:
    """Each node's area, in the square of the lengths' unit, and its length of the map's outer boundary."""
    area, outer = measured(map_, "area"), outer_column(map_)
    if map_.lengths is None or area is None or outer is None:
        raise InputError(
            f"Compactness needs 'area' and 'boundary_perim' on the nodes of {map_.name}, and 'shared_perim' "
            "on all its edges (or 'border_length' and 'length'). Add them, or start from polygons."
        )
    # Lengths that were found by subtraction may be below 0 by rounding.
    is_negative = map_.lengths < -1e-6 * np.abs(np.nan_to_num(map_.lengths)).max(initial=0)
    for bad, fault in ((~np.isfinite(map_.lengths), "no"), (is_negative, "a negative")):
        if bad.any():
            raise InputError(
                f"{map_.edge_source or map_.name} gives {fault} length for {counted(bad.sum(), 'edge')}: "
                f"{some(f'{map_.ids[a]}-{map_.ids[b]}' for a, b in map_.edges[bad])}. Compactness needs all. "
                "Give each its shared border, or 0."
            )
    scale = SQUARE_METRES[map_.area_unit] / METRES[map_.length_unit] ** 2 if map_.area_unit and map_.length_unit else 1
    return scale * amounts(map_, area, counts=False), np.maximum(np.nan_to_num(numbers(map_, outer)), 0)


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
