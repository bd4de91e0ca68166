"""Which column of a table names a map's nodes, and by which of the map's own columns."""

import dataclasses
import functools
from collections.abc import Iterator

import pandas as pd

from msms_jax.errors import InputError, note, some
from msms_jax.files.choices import Choices, narrowed
from msms_jax.files.ids import ID_COLUMNS, counts_rows, is_counter, is_saved_index, titles_row_numbers
from msms_jax.files.sheets import Rows
from msms_jax.files.values import first_column, loosely, match_column
from msms_jax.maps import columns
from msms_jax.maps.checked import Map


@dataclasses.dataclass(frozen=True)
class Key:
    """One way to name the nodes: by their ids, or by a column without repeats."""

    column: str | None
    ids: list[str]

    @functools.cached_property
    def spellings(self) -> set[str]:
        return set(map(loosely, self.ids))

    @functools.cached_property
    def is_counter(self) -> bool:
        return is_counter(self.ids)


@dataclasses.dataclass(frozen=True)
class Match:
    place: int
    key: Key
    is_titled: bool  # the table's header names the key
    nodes: int  # how many are found

    @property
    def strength(self) -> tuple[bool, bool, bool, int, bool]:
        """Row numbers match by accident, so they lose to real ids, and to a column that the header names."""
        is_named = self.is_titled or self.key.column is None
        return not self.key.is_counter, self.is_titled and self.key.is_counter, is_named, self.nodes, self.is_titled


def _key(map_: Map, column: str | None) -> Key | None:
    if column is None or pd.api.types.is_float_dtype(map_.columns[column]) or not map_.columns[column].is_unique:
        return None
    return Key(column, columns.as_written(map_, column))


def column_keys(map_: Map) -> Iterator[Key]:
    return filter(None, (_key(map_, column) for column in map_.columns))


def census_key(map_: Map) -> Key:
    """The ids, unless they only count the nodes and a column holds the Census Bureau's."""
    own = Key(None, map_.ids)
    named = (key for key in column_keys(map_) if "geoid" in str(key.column).lower())
    return next(named, own) if own.is_counter else own


def _require_one_key(map_: Map, match: Match, rows: Rows, where: object) -> None:
    """The table's ids may also be those of another column of the map, where they name other nodes."""
    title, key = rows[0][match.place], match.key
    names_nodes = map_.has_chosen_ids or (map_.polygons is None and title.lower() in ("id", "node"))
    if match.is_titled or (key.column is None and names_nodes):
        return
    cells = {loosely(row[match.place]) for row in rows}

    def reading(key: Key) -> list[str]:
        return [name if name in cells else "" for name in map(loosely, key.ids)]

    for rival in column_keys(map_):
        if len(cells & rival.spellings) >= match.nodes and reading(rival) != reading(key):
            own = key.column or next((each.column for each in column_keys(map_) if each.ids == key.ids), None)
            first = f"the column {own!r}" if own else "the numbers of the nodes"
            raise InputError(
                f"The ids in {where} fit both {first} and the column {rival.column!r} of {map_.name}, which name "
                f"different nodes. Title them {rival.column!r}"
                + (f" or {own or 'node'!r}" if own or map_.polygons is None else "")
                + f" in place of {title!r}, or give --id-column."
            )


def _among_rivals(best: Match, rows: Rows, choices: Choices) -> Match:
    """Another column may hold the same ids in another order, and so give each node another row."""
    header, spellings = rows[0], best.key.spellings

    def cells(place: int) -> list[str]:
        return [loosely(row[place]) for row in rows[1:]]

    likely = [place for place in range(len(header)) if all(loosely(row[place]) in spellings for row in rows[1:20])]
    if likely in ([], [best.place]) or len(header) == 2 or loosely(header[best.place]) in spellings:
        return best
    own = cells(best.place)
    rivals = [
        place for place in likely if (theirs := cells(place)) != own and len(set(theirs) & spellings) >= best.nodes
    ]
    if not rivals:
        return best
    usual = first_column(ID_COLUMNS, header)
    tests = (
        lambda place: place == best.place and best.is_titled,
        lambda place: not (titles_row_numbers(header[place]) and counts_rows(cells(place))),
        lambda place: header[place] == usual,
    )
    place, *others = narrowed([best.place, *rivals], tests)
    if others:
        raise choices.doubt("the ids", (header[place] for place in (place, *others)), id=header[place])
    passed = [header[other] for other in (best.place, *rivals) if other != place]
    note(
        f"The ids of {choices.where} are read from its column {header[place]!r}, not {some(passed)}. "
        f"{choices.how_to_name(id=passed[0])}."
    )
    return dataclasses.replace(best, place=place)


def find_ids(map_: Map, rows: Rows, choices: Choices, repeats: bool = False) -> Match | None:
    """None if no column names half of the nodes that it could. With `repeats`, a node may have many rows."""
    header, own = rows[0], Key(None, map_.ids)
    usual, named = first_column(ID_COLUMNS, header), choices.place("id", header)
    needed = (len(map_.ids) if repeats else min(len(map_.ids), len(rows) - 1)) / 2
    cells_at: dict[int, set[str]] = {}

    def matches(place: int, keys: list[Key], is_titled: bool) -> Iterator[Match]:
        is_index = named is None and len(header) > 2 and is_saved_index(header[place])
        for key in keys:
            nodes = len(cells_at[place] & key.spellings)
            if nodes >= max(needed, 1) and not (is_index and key.is_counter):
                yield Match(place, key, is_titled, nodes)

    found: list[Match] = []
    for place in sorted(range(len(header)), key=lambda place: header[place] != usual) if named is None else [named]:
        cells = {row[place] for row in rows}
        if repeats or 3 * len(cells) > 2 * len(rows):
            cells_at[place] = set(map(loosely, cells))
            titled = _key(map_, match_column(header[place], map_.columns))
            found += [*matches(place, [titled] if titled else [], True), *matches(place, [own], False)]
        if any(not match.key.is_counter for match in found):
            break
    else:
        others = [key for key in column_keys(map_) if not key.is_counter]
        found += [match for place in cells_at for match in matches(place, others, False)]
    best = max(found, key=lambda match: match.strength, default=None)
    if best:
        best = _among_rivals(best, rows, choices) if named is None and not repeats else best
        _require_one_key(map_, best, rows, choices.where)
        if best.key.column and not best.is_titled:
            note(f"The ids in {choices.where} are matched to the column {best.key.column!r} of {map_.name}.")
    return best


def likely_ids(rows: Rows, choices: Choices) -> int:
    """The column that should name the nodes of a table in which none does."""
    if (named := choices.place("id", rows[0])) is not None:
        return named
    usual = first_column(ID_COLUMNS, rows[0])
    return rows[0].index(usual) if usual else int(len(rows[0]) > 2 and is_saved_index(rows[0][0]))
