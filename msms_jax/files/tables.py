"""Delimited text as spreadsheets save it: any separator, titles, empty rows and stray spaces."""

import csv
import io
from collections import Counter
from pathlib import Path

import pandas as pd

from msms_jax.errors import InputError, some
from msms_jax.files.text import read_text
from msms_jax.files.values import name_of

_SEPARATORS = ",;\t|"


def _split(text: str, separator: str) -> list[list[str]]:
    rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    return [cells for row in rows if any(cells := [name_of(cell) for cell in row])]


def _filled_width(row: list[str]) -> int:
    return max(place for place, cell in enumerate(row) if cell) + 1


def _separator(text: str) -> str:
    """The separator that gives the most rows of one width, and then the widest."""

    def regularity(separator: str) -> tuple[int, int]:
        widths = Counter(len(row) for row in _split(text[:100_000], separator) if len(row) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    best = max(_SEPARATORS, key=regularity)
    return best if regularity(best)[0] else " "


def read_rows(path: Path, encoding: str | None = None) -> list[list[str]]:
    """The table's rows, the header included, without titles, empty rows and empty columns."""
    text = read_text(path, encoding)
    try:
        if text.lower().startswith("sep=") and text[5:6] == "\n":
            rows = _split(text[6:], text[4])
        else:
            rows = _split(text, _separator(text))
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}). Check for a quote that is never closed.") from None
    rows = [row for row in rows if not row[0].startswith("# ")]
    filled = [sum(map(bool, row)) for row in rows]
    typical = Counter(filled).most_common(1)[0][0] if rows else 0
    if typical < 2:
        raise InputError(f"{path} is not a table of two or more columns. Separate them by commas, semicolons or tabs.")
    rows = rows[next(place for place, count in enumerate(filled) if count >= typical) :]
    width = _filled_width(rows[0])
    for row in rows:
        if _filled_width(row) > width:
            raise InputError(
                f"{path}: the row that starts {row[0]!r} has {_filled_width(row)} cells, but the first row has "
                f"{width}. Put quotes around cells that contain the separator."
            )
    rows = [row[:width] + [""] * (width - len(row)) for row in rows]
    used = [place for place in range(width) if any(row[place] for row in rows)]
    return rows if len(used) == width else [[row[place] for place in used] for row in rows]


def read_table(path: Path, encoding: str | None = None) -> pd.DataFrame:
    """Every cell stays text, so that ids keep their leading zeros."""
    header, *rows = read_rows(path, encoding)
    repeated = [name for name, count in Counter(header).items() if count > 1]
    if repeated:
        raise InputError(f"{path} has more than one column named {some(repeated)}. Rename or remove one.")
    table = pd.DataFrame([row for row in rows if row != header], columns=header, dtype=object)
    return table.drop(columns="", errors="ignore")
