"""Tables as spreadsheets save them: any separator, titles, totals, empty rows and stray spaces."""

import csv
import io
import itertools
import re
from collections import Counter
from pathlib import Path

import pandas as pd

from msms_jax import limits
from msms_jax.errors import InputError, note, some
from msms_jax.files import sheets, sizes
from msms_jax.files.ids import ID_COLUMNS, repeats
from msms_jax.files.packing import is_parquet, is_workbook, note_member, read_blocks, read_head, table_member
from msms_jax.files.polygons.geo import read_dbase
from msms_jax.files.sheets import Rows
from msms_jax.files.text import read_text, skimmed
from msms_jax.files.values import DASHES, is_number, name_of, with_plain_marks, wording

END_COLUMNS = (("source", "target"), ("from", "to"), ("u", "v"))
_SEPARATORS = ",;\t|"
_MOST_TITLE_ROWS = 20
_TOTAL = re.compile(r"(?i)((grand|state|statewide) )?(totals?|sum):?|statewide")


def _split(text: str, separator: str) -> Rows:
    usual_limit = csv.field_size_limit(2**31 - 1)  # a polygon written as text is longer
    try:
        rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        return [cells for row in rows if any(cells := [name_of(cell) for cell in row])]
    finally:
        csv.field_size_limit(usual_limit)


def _filled_width(row: list[str]) -> int:
    return max(place for place, cell in enumerate(row) if cell) + 1


def _separator(text: str) -> str:
    """The separator that gives the most rows of one width, and then the widest."""

    def regularity(separator: str) -> tuple[int, int]:
        widths = Counter(len(row) for row in _split(text[:100_000], separator) if len(row) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    best = max(_SEPARATORS, key=regularity)
    return best if regularity(best)[0] else " "


def _delimited(text: str) -> Rows:
    if text.lower().startswith("sep=") and text[5:6] == "\n":
        return _split(text[6:], text[4])
    return _split(text, _separator(text))


def _names_ids(row: list[str]) -> bool:
    titles = set(map(wording, row))
    return any(titles >= set(pair) for pair in END_COLUMNS) or any(wording(name) in titles for name in ID_COLUMNS)


def _is_rule(row: list[str]) -> bool:
    """A row of dashes under the header."""
    return row[0][:1] in DASHES and not "".join(row).strip("-–— ")


def _from_header(rows: Rows) -> Rows:
    """Without comments, the titles above the header, and a row of units below it. Empty if there is no table."""
    rows = [row for row in rows if not row[0].startswith("# ") and not _is_rule(row)]
    if len(rows) > 2 and all(
        row[0] == str(n) and len(row) == len(rows[0]) + 1 > 2 for n, row in enumerate(rows[1:], 1)
    ):
        rows[0] = ["", *rows[0]]  # R's write.table leaves out the title of its row numbers
    filled = [sum(map(bool, row)) for row in rows]
    typical = Counter(filled).most_common(1)[0][0] if rows else 0
    if typical < 2:
        typical = max(filled[:1], default=0) if rows and _names_ids(rows[0]) else 0
        if typical < 2:
            return []
    # pandas and R's write.csv give their row names an empty title.
    margin = min(next(place for place, cell in enumerate(row) if cell) for row in rows[-2:])
    full = [n for n, row in enumerate(rows[:1000]) if filled[n] + (not any(row[: margin + 1])) >= typical] or [0]
    named = (place for place in full[:_MOST_TITLE_ROWS] if _names_ids(rows[place]))
    header, *body = rows[next(named, full[0]) :]
    if len(body) > 1 and body[0][margin] in ("", *DASHES) and not any(map(is_number, body[0])) and body[1][margin]:
        has_units = all(
            cell in ("", *DASHES) or is_number(below) for cell, below in zip(body[0], body[1], strict=False)
        )
        body = body[has_units:]
    return [header, *body]


def _is_total(row: list[str]) -> bool:
    words = [cell for cell in row if cell and not is_number(cell)]
    return len(words) == 1 and _TOTAL.fullmatch(words[0]) is not None and words[0] == next(filter(None, row))


def _tidied(rows: Rows, path: Path) -> Rows:
    rows = _from_header(rows)
    if not rows:
        raise InputError(f"{path} is not a table of two or more columns. Separate them by commas, semicolons or tabs.")
    if len(rows) > 2 and _is_total(rows[-1]):
        note(f"The last row of {path}, {next(filter(None, rows.pop()))!r}, is taken for a total and left out.")
    width = _filled_width(rows[0])
    for row in rows:
        if len(row) > width and _filled_width(row) > width:
            if is_workbook(path):
                raise InputError(
                    f"{path} has {some(filter(None, row[width:]))} to the right of its last titled column. Delete "
                    "that, or give its column a title."
                )
            raise InputError(
                f"{path}: the row that starts {row[0]!r} has {_filled_width(row)} cells, but the first row has "
                f"{width}. Put quotes around cells that contain the separator."
            )
    rows = [row if len(row) == width else row[:width] + [""] * (width - len(row)) for row in rows]
    used = [place for place in range(width) if any(row[place] for row in rows)]
    return rows if len(used) == width else [[row[place] for place in used] for row in rows]


def _only_table(path: Path) -> Rows:
    """The sheet of a workbook that holds its table. Others may hold notes or a summary."""
    tables = {name: rows for name, cells in sheets.read_sheets(path).items() if (rows := _from_header(cells))}
    longest = max(map(len, tables.values()), default=0)
    likely = [name for name, rows in tables.items() if 2 * len(rows) > longest]
    likely = [name for name in likely if _names_ids(tables[name][0])] or likely
    if len(likely) > 1:
        raise InputError(f"{path} has a table on each of the sheets {some(likely)}. Save the one to use on its own.")
    if len(tables) > 1:
        note(f"Of the sheets of {path}, {likely[0]!r} is read.")
    return tables[likely[0]] if likely else []


def read_rows(path: Path, encoding: str | None = None, member: str | None = None) -> Rows:
    """The table's rows, the header included, without titles, totals, empty rows and empty columns."""
    if is_workbook(path):
        return _tidied(_only_table(path), path)
    if is_parquet(path):
        return sheets.read_parquet_rows(path)
    member = member or table_member(path)
    note_member(path, member)
    if (member or path.name).lower().endswith(".dbf"):
        return sheets.frame_rows(read_dbase(path, member, encoding))
    text = read_text(path, encoding, member)
    try:
        rows = _delimited(text)
        if rows and "\n" in rows[-1][-1] and text.count('"') % 2:
            raise csv.Error(f"the row that starts {rows[-1][0][:60]!r} never ends")
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}). Check for a quote that is never closed.") from None
    return _tidied(rows, path)


def as_table(rows: Rows, where: object) -> pd.DataFrame:
    """Every cell stays text, so that ids keep their leading zeros. A first column without a title is named ''."""
    header = rows[0]
    if len(rows) < 2:
        raise InputError(f"{where} has a header but no rows. Save it again.")
    if repeated := repeats(header):
        raise InputError(f"{where} has more than one column named {some(repeated)}. Rename or remove one.")
    table = pd.DataFrame([row for row in rows if row != header], columns=header, dtype=object)
    return with_plain_marks(table.iloc[:, [place for place, name in enumerate(header) if name or not place]], where)


def _first_rows(path: Path) -> tuple[Rows, int]:
    """The start of the table, and how many rows above its data are not data."""
    head = read_head(path).replace(b"\r", b"\n").rpartition(b"\n")[0]
    rows = _from_header(_delimited(skimmed(head)))
    return rows, sizes.count_rows([head]) - len(rows) + 1


def _is_text(path: Path) -> bool:
    return not is_workbook(path) and not (table_member(path) or path.name).lower().endswith(".dbf")


def check_node_rows(path: Path) -> None:
    if is_parquet(path):
        sizes.check_size(sheets.parquet_summary(path)[0], 0, path)
    elif _is_text(path) and sizes.has_more_lines(path, limits.MAX_NODES):
        sizes.check_size(sizes.count_rows(read_blocks(path)) - _first_rows(path)[1], 0, path)


def check_edge_rows(path: Path) -> None:
    if is_parquet(path):
        sizes.check_size(0, sheets.parquet_summary(path)[0] // 2, path)
    elif _is_text(path) and sizes.has_more_lines(path, limits.MAX_EDGES):
        rows, above = _first_rows(path)
        # A table may list each edge from both ends. The first edge tells.
        cells = [re.escape(cell.encode()) for cell in rows[1]] if len(rows) > 1 else []
        reverse = re.compile(b"|".join(rb"%b[^\w\r\n]{1,4}%b\b" % (b, a) for a, b in itertools.pairwise(cells)))
        listings = 1 + any(reverse.search(block.replace(b"\0", b"")) for block in read_blocks(path))
        sizes.check_size(0, (sizes.count_rows(read_blocks(path)) - above) // listings, path)
