"""Finding the ids that one file names among those of a map."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Int

from msms_jax.errors import InputError, counted, note, some
from msms_jax.files.values import loosely

ID_COLUMNS = ("id", "GEOID20", "GEOID", "GEOID10", "BLOCKID", "node")
ABSENT = -1


def is_water(name: str) -> bool:
    """The Census Bureau writes ZZ for the district, and ZZZZZZ for the precinct, of water that lies in none."""
    return re.fullmatch(r"\d*(ZZ+|zz+)", name) is not None


def is_counter(ids: Sequence[str]) -> bool:
    """Whether ids could be row numbers, which any table has by accident."""
    most = len(ids)
    return all(
        name.isdecimal() and (name[0] != "0" or name == "0") and len(name) < 9 and int(name) <= most for name in ids
    )


def counts_rows(cells: Sequence[str]) -> bool:
    """Whether a column is 0, 1, 2 or 1, 2, 3, and so on to its end."""
    first = int(bool(cells) and cells[0] == "1")
    return all(cell == str(row) for row, cell in enumerate(cells, first))


def is_saved_index(title: str) -> bool:
    """Whether pandas or R would give this title to the row numbers that they add."""
    return re.fullmatch(r"(?i)|unnamed: ?0|index|x|\.\.\.1", title) is not None


def titles_row_numbers(title: str) -> bool:
    return is_saved_index(title) or bool(
        re.fullmatch(r"(?i)(ogc_|object|[fo])?_?f?id_?|row.?(id|num\w*)?|no\.?|#", title)
    )


def repeats(names: Iterable[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1 and name]


def require_once(names: Iterable[str], where: object) -> None:
    if repeated := repeats(names):
        raise InputError(f"{where} lists {some(repeated)} more than once. Keep one row for each id.")


def _is_distinctive(key: str) -> bool:
    """'1' may be a row number, not '01', and 'b' may be another code than 'B'."""
    return len(key) >= 4 if key.isdigit() else len(key) >= 2


def located(names: Sequence[str], ids: Sequence[str], where: object) -> Int[np.ndarray, " name"]:
    """Where each name stands among the ids, or ABSENT. Lost zeros and the like are mended if that is safe."""
    place = {name: index for index, name in enumerate(ids)}
    if unknown := {name: loosely(name) for name in names if name not in place}:
        keys = list(map(loosely, ids))
        uses = Counter(keys)
        only = {key: index for index, key in enumerate(keys) if uses[key] == 1}
        mended = {name: only[key] for name, key in unknown.items() if key in only}
        if mended and all(_is_distinctive(unknown[name]) for name in mended):
            name, index = next(iter(mended.items()))
            note(f"{where} spells {counted(len(mended), 'id')} in another way: {name!r} is read as {ids[index]!r}.")
            place |= mended
    return np.array([place.get(name, ABSENT) for name in names], int)


def positions(names: Sequence[str], ids: Sequence[str], where: object) -> Int[np.ndarray, " name"]:
    found = located(names, ids, where)
    if (found == ABSENT).any():
        raise unknown_ids([names[row] for row in np.flatnonzero(found == ABSENT).tolist()], ids, where)
    return found


def unknown_ids(names: Sequence[str], ids: Sequence[str], where: object) -> InputError:
    unknown = list(dict.fromkeys(names))
    return InputError(f"{where} names ids that are not in the map: {some(unknown)}. {_why_unknown(unknown, ids)}")


def _why_unknown(unknown: list[str], ids: Sequence[str]) -> str:
    loose = {loosely(name): name for name in ids}
    for name in unknown[:100]:
        if loosely(name) in loose:
            cause = "Leading zeros differ" if name.isdigit() else "Letter case or spacing differs"
            return f"{cause}: the map has {loose[loosely(name)]!r}. Save the ids as text, exactly as in the map."
        if "e+" in name.lower():
            return "A spreadsheet has turned long ids into scientific notation. Save the ids as text."
    return f"The map's ids look like {some(ids[:2])}. Remove those entries, or choose other ids with --id-column."
