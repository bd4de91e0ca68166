"""Adding a table's columns to a map, by id."""

import contextlib
import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from msms_jax.errors import InputError, collecting_notes, counted, note, some
from msms_jax.files.choices import Choices, with_choices
from msms_jax.files.ids import ABSENT, located, require_once, unknown_ids
from msms_jax.files.nested import flattened
from msms_jax.files.sources import read_table
from msms_jax.files.tables import as_table
from msms_jax.files.values import is_number, loosely, match_column, name_of, parse_numbers
from msms_jax.maps import columns
from msms_jax.maps.checked import Map
from msms_jax.maps.reading.matching import find_ids, likely_ids


def _by_node(
    map_: Map, path: Path, choices: Choices, encoding: str | None, unwanted: Sequence[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each node, with blanks for one that the table lacks. And by id, the rows that seem to be lost."""
    rows = read_table(path, encoding)
    table, match = as_table(rows, path), find_ids(map_, rows, choices)
    if match is None:
        place = likely_ids(rows, choices)
        names = [row[place] for row in rows[1:]]
        if set(names).isdisjoint(map_.ids) or len(set(names)) == len(names):
            raise unknown_ids([name for name in names[:1000] if name not in map_.ids[:1000]], map_.ids, path)
    place, ids = (match.place, match.key.ids) if match else (place, map_.ids)
    if rows[0][place] in ids:
        raise InputError(f"{path} has no header. Give its columns their names in a first row.")
    names = [row[place] for row in rows if row != rows[0]]
    # Where the rest of the map is not at hand, its rows cannot be told from those that are no node's.
    sees_whole = not map_.is_part and (not unwanted or ids == map_.ids)
    node = located(names, [*ids, *unwanted] if sees_whole else ids, path)
    known, is_stranger = (node != ABSENT) & (node < len(ids)), (node == ABSENT) & sees_whole
    require_once((ids[own] for own in node[known]), path)
    if strangers := [names[row] for row in np.flatnonzero(is_stranger)]:
        note(f"{path} has {counted(len(strangers), 'row')} for ids that are not in the map: {some(strangers)}.")
    unlisted = ~np.isin(np.arange(len(ids)), node)
    if unlisted.any():
        note(f"{path} has no row for {counted(unlisted.sum(), 'node')}: {columns.named(map_, unlisted)}.")
    table = table.drop(columns="", errors="ignore")
    is_about_other_places = 2 * len(strangers) > len(names)
    lost = pd.DataFrame() if is_about_other_places else flattened(table[is_stranger]).set_axis(strangers)
    return flattened(table[known].set_axis(node[known]).reindex(range(len(ids)), fill_value="")), lost


def _held(cells: pd.Series, path: Path) -> tuple[float, str] | None:
    """What some rows add up to, and those that hold any of it."""
    cells = cells[[is_number(name_of(cell).replace(" ", "")) for cell in cells]]
    for counts in (True, False):  # the second takes 1.234 as it stands
        with collecting_notes(quietly=True), contextlib.suppress(InputError):
            values = parse_numbers(cells, cells.index, "", counts)
            rows = f"{counted((values != 0).sum(), 'row')} of {path.name} ({some(cells.index[values != 0])})"
            return (float(values.sum()), rows) if values.any() else None
    return None


def joined(map_: Map, source: Path, encoding: str | None, unwanted: Sequence[str]) -> Map:
    """Where both have a column, the table fills its blanks. If they disagree, the table's gets the file's name."""
    path, choices = with_choices(source, "id")
    added, clashes = {}, []
    (table, lost), unmatched = _by_node(map_, path, choices, encoding, unwanted), dict(map_.unmatched)
    for title, cells in table.items():
        theirs, held = cells.tolist(), _held(lost[title], path) if len(lost) and title in lost else None
        shared = match_column(title, map_.columns)
        if shared is not None:
            ours = columns.texts(map_, shared)
            pairs = list(zip(ours, theirs, strict=True))
            if any(a != b and a and b and loosely(a) != loosely(b) for a, b in pairs):
                title = f"{path.name.split('.')[0]}.{title}"
                clashes.append(title)
            elif "" in ours:
                title, theirs = shared, [a or b for a, b in pairs]
            else:
                continue
        added[title] = pd.Series(theirs, dtype=object)
        unmatched |= {title: held} if held else {}
    if clashes:
        note(f"{map_.name} keeps its own values where {path} has a column of the same name. Use {some(clashes)}.")
    return dataclasses.replace(map_, columns=pd.DataFrame({**dict(map_.columns.items()), **added}), unmatched=unmatched)
