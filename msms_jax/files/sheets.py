"""The cells of workbooks and Parquet files, as text."""

import re
from pathlib import Path

import pandas as pd

from msms_jax.errors import InputError
from msms_jax.files.nested import flattened
from msms_jax.files.packing import read_blocks, reading, zip_members
from msms_jax.files.values import name_of

Rows = list[list[str]]

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^<>]*?\br="([A-Z]{1,3})(\d{1,7})"[^<>]*+(?<!/)>(?!</)')
_MOST_SPARSE_CELLS, _CELLS_FOR_EACH_FILLED = 10**6, 100


def _require_no_far_cell(path: Path, sheet: str) -> None:
    """Reading a sheet takes memory for every cell up to the farthest, filled or not."""
    filled, lowest, rightmost = 0, (b"A", b"1"), (b"A", b"1")
    for block in read_blocks(path, sheet):
        cells = _FILLED_CELL.findall(block)
        filled += len(cells)
        lowest = max([lowest, *cells], key=lambda cell: int(cell[1]))
        rightmost = max([rightmost, *cells], key=lambda cell: (len(cell[0]), cell[0]))
    width = sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(rightmost[0][::-1]))
    if width * int(lowest[1]) > max(_MOST_SPARSE_CELLS, _CELLS_FOR_EACH_FILLED * filled):
        farthest = " and ".join(dict.fromkeys(b"".join(cell).decode() for cell in (lowest, rightmost)))
        raise InputError(
            f"{path} has a stray cell far outside its table: the sheet reaches {farthest}, with only {filled:,} cells "
            "filled. Delete what is outside the table."
        )


def read_sheets(path: Path) -> dict[str, Rows]:
    """The rows of each visible sheet, without the empty ones."""
    import python_calamine as calamine

    for member in zip_members(path):
        if re.fullmatch(r"xl/worksheets/[^/]+\.xml", member):
            _require_no_far_cell(path, member)
    with reading(path, "a workbook", "Save the sheet as CSV."), path.open("rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
        names = [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.visible == calamine.SheetVisibleEnum.Visible and sheet.typ == calamine.SheetTypeEnum.WorkSheet
        ]
        sheets = {name: book.get_sheet_by_name(name).to_python() for name in names}
    return {name: [cells for row in rows if any(cells := [*map(name_of, row)])] for name, rows in sheets.items()}


def parquet_summary(path: Path) -> tuple[int, bool]:
    """The number of rows, and whether they have shapes."""
    import pyarrow.parquet

    with reading(path, "Parquet"):
        metadata = pyarrow.parquet.read_metadata(path)
    return metadata.num_rows, b"geo" in (metadata.metadata or {})


def frame_rows(frame: pd.DataFrame) -> Rows:
    frame = flattened(frame if frame.index.names == [None] else frame.reset_index(allow_duplicates=True))
    return [[*map(name_of, row)] for row in (frame.columns, *frame.itertuples(index=False))]


def read_parquet_rows(path: Path) -> Rows:
    with reading(path, "Parquet"):
        frame = pd.read_parquet(path)
    return frame_rows(frame.drop(columns="geometry", errors="ignore"))
