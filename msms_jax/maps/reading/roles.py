"""Telling a map which columns hold its people and its units, and making the units' columns fit for that."""

import dataclasses
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from msms_jax.errors import InputError, counted, note, some, suggestion
from msms_jax.files.values import find_column, loosely, match_column, wording
from msms_jax.maps import columns
from msms_jax.maps.checked import Map
from msms_jax.maps.reading.blocks import weighed_by
from msms_jax.maps.reading.matching import census_key
from msms_jax.maps.units import Groups, numbered, refined

# How many characters of a Census id name each unit. An id of 11 may be a precinct's, which lies in no tract.
_CENSUS_DIGITS = {"county": 5, "tract": 11, "block_group": 12}
# What is left of the states 06, 08 and 09 once a spreadsheet has taken their zero.
_NO_STATES = ("60", "80", "90")
# What pasting leaves around a name: terminal colours, HTML tags and Markdown's stars.
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?\w+ ?/?>|&nbsp;|\*\*")


def _census_prefixes(map_: Map, digits: int) -> list[str] | None:
    ids = census_key(map_).ids
    longest, states = max(map(len, ids)), {name[:2] for name in ids}
    form = r"\d{5}.+" if digits == 5 else r"\d{12}|\d{15}"
    is_census = longest >= 11 and longest != 14 and len(states) == 1 and states.isdisjoint(_NO_STATES)
    return [name[:digits] for name in ids] if is_census and all(re.fullmatch(form, name) for name in ids) else None


def with_column(map_: Map, column: str, cells: list[str]) -> Map:
    table = {**dict(map_.columns.items()), column: pd.Series(cells, dtype=object)}
    return dataclasses.replace(map_, columns=pd.DataFrame(table))


def is_census_unit(source: object) -> bool:
    return isinstance(source, str) and match_column(source, _CENSUS_DIGITS) is not None


def with_census_unit(map_: Map, column: str) -> Map:
    if match_column(column, map_.columns):
        return map_
    unit = match_column(column, _CENSUS_DIGITS)
    names = _census_prefixes(map_, _CENSUS_DIGITS[unit]) if unit else None
    if unit and names:
        note(f"{column!r} is the first {_CENSUS_DIGITS[unit]} digits of each Census id, such as {names[0]!r}.")
        return with_column(map_, column, names)
    offered = [unit for unit, digits in _CENSUS_DIGITS.items() if _census_prefixes(map_, digits)]
    find_column(column, [*map_.columns, *offered], map_.name)
    return map_


def bare(name: str) -> str:
    name = loosely(_MARKUP.sub("", name) or name)
    return wording(name) if sum(map(str.isalpha, name)) >= 3 else name


def _spelt_one_way(map_: Map, column: str, within: Groups) -> Map:
    """Words that differ in case, spacing, full stops or markup name one unit. Codes that do so might name two."""
    column = find_column(column, map_.columns, map_.name)
    columns.require_plain_blanks(map_, column)
    names = columns.texts(map_, column)
    spelt = list(zip(within.tolist(), names, strict=True))
    usual: dict[tuple[int, str], str] = {}
    mended = {}
    for (parent, name), _ in Counter(spelt).most_common():
        other = usual.setdefault((parent, bare(name)), name)
        if other != name:
            if sum(map(str.isalpha, name)) < 3 and name.rstrip(".") != other.rstrip("."):
                raise InputError(
                    f"Column {column!r} of {map_.name} spells one unit two ways: {other!r}, and {name!r} at node "
                    f"{map_.ids[spelt.index((parent, name))]!r}. Use one spelling, or a column of codes."
                )
            mended[parent, name] = other
    if broken := [name for name in usual.values() if "\n" in name or "\t" in name]:
        note(f"Column {column!r} of {map_.name} has a tab or line break in {some(broken)}. Each is a unit of its own.")
    if not mended:
        return map_
    note(
        f"Column {column!r} of {map_.name} spells {counted(len(mended), 'unit')} in two ways: "
        f"{some(name for _, name in mended)} is read as {some(mended.values())}."
    )
    return with_column(map_, column, [mended.get(entry, entry[1]) for entry in spelt])


def _require_population(map_: Map, column: str) -> None:
    """Among hundreds of columns, those that seem to count people are of more use than the first few."""
    if match_column(column, map_.columns) is None:
        likely = [name for name in map_.columns if re.search(r"(?i)pop|cens.*total", name)]
        is_near = suggestion(column, map_.columns, 5).startswith("Did you mean")
        find_column(column, likely if likely and not is_near else map_.columns, map_.name)


def with_roles(map_: Map, population: str, levels: Sequence[str], other_units: Sequence[str] = ()) -> Map:
    _require_population(map_, population)
    within = everywhere = np.zeros(len(map_.ids), int)
    for column in levels:
        map_ = _spelt_one_way(with_census_unit(map_, column), column, within)
        within = refined(within, numbered(columns.texts(map_, column)))
    for column in other_units:
        map_ = _spelt_one_way(with_census_unit(map_, column), column, everywhere)
    return dataclasses.replace(
        weighed_by(map_, population),
        population_column=population,
        level_columns=tuple(levels),
        unit_columns=tuple(other_units),
    )


def subdivided(map_: Map, column: str, population: Int[np.ndarray, " node"], most: int) -> Map:
    """A new top level. In a unit of more than `most` people, each value of the column is a unit, and so is the rest."""
    top, *finer = map_.level_columns
    names, inner = columns.names(map_, top), columns.texts(map_, column)
    unit = numbered(names)
    is_large = (np.bincount(unit, population) > most)[unit]
    parts = [
        f"{name}: {own}" if large and own else name for name, own, large in zip(names, inner, is_large, strict=True)
    ]
    if not is_large.any():
        note(f"--subdivide changes nothing, since no unit of {top!r} is too large for one district.")
    else:
        large = list(dict.fromkeys(np.array(names)[is_large]))
        made = len(set(np.array(parts)[is_large]))
        note(f"--subdivide makes {counted(made, 'unit')} of those too large for one district: {some(large)}.")
    title = f"{top} or {column}"
    return dataclasses.replace(with_column(map_, title, parts), level_columns=(title, *finer))
