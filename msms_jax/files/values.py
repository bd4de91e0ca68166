"""Cells as people type them, turned into numbers and names."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from msms_jax.errors import InputError, counted, note, some, suggestion

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "<null>", "#div/0!", "#ref!", "#value!", "#name?"}
# Places, as no program writes a blank in these ways.
_NAMES = {"Na", "Nan", "NAN", "Null"}
_PADDING = " \t\r\n\0\u200b"
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_COMMA_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?")
_DECIMAL_COMMA = re.compile(r"[+-]?(\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d+)?([eE][+-]?\d+)?")
_TYPOGRAPHY = str.maketrans("‘’“”–—", "''\"\"--")
# The Census Bureau's summary level, as in 1400000US44001030100, or the apostrophe that keeps a cell as text.
_ID_PREFIX = re.compile(r"^(\d{3}[\da-z]{4}us|')")
# A census table's mark for nil, and a spreadsheet's for 0 in its accounting format.
DASHES = {"-", "--", "–", "—"}
_JOIN = "--join adds the columns of a table."
_EXPONENT = re.compile(r"([1-9])(?:\.(\d+))?[eE]\+(\d\d)")
_GROUPED_ID = re.compile(r"[1-9]\d{0,2}([,. ])\d{3}(\1\d{3})+")
_DOT_GROUP = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")


def name_of(value: Any) -> str:
    """An id or a label as text. 3, 3.0 and ' 3 ' are the same name, and a missing value is ''."""
    if isinstance(value, str):
        text = (value if value.isascii() else unicodedata.normalize("NFKC", value)).strip(_PADDING)
        if text.startswith('="') and text.endswith('"'):  # how spreadsheets protect leading zeros
            text = text[2:-1]
        # Scientific notation still names a whole number if it has kept every digit.
        if "+" in text and (parts := _EXPONENT.fullmatch(text)) and len(parts[2] or "") == int(parts[3]):
            return parts[1] + (parts[2] or "")
        return text[:-2] if text.endswith(".0") and text[:-2].isdigit() else text
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else str(int(value)) if float(value).is_integer() else str(value)
    return str(list(value) if isinstance(value, tuple) else value)


def is_missing(name: str) -> bool:
    return name.lower() in _MISSING


def is_blank(name: str) -> bool:
    """Among names, where `is_missing` is for numbers."""
    return is_missing(name) and name not in _NAMES


def may_be_a_name(blank: str, names: Iterable[str]) -> bool:
    """NA is also the code of Naples, but not among numbers. Python's nan is no name among capitalised ones."""
    words = [name for name in names if not is_blank(name) and any(map(str.isalpha, name))]
    if blank in ("nan", "null"):
        return any(map(str.islower, words))
    return bool(words) and blank.isalpha() and blank != "NaN"


def loosely(name: str) -> str:
    """A name without its case, spacing, style of quotes, last full stop, leading zeros and thousands marks."""
    if not name.isdigit():
        name = " ".join(name.casefold().translate(_TYPOGRAPHY).split())
        name = _ID_PREFIX.sub("", name).rstrip(". ") or name
        name = re.sub(r"\D", "", name) if _GROUPED_ID.fullmatch(name) else name
    return name.lstrip("0") or "0" if name.isdigit() else name


def wording(title: str) -> str:
    """`shared_perim`, `Shared Perim` and `SharedPerim` are one title, but `P1_1` and `P11` are two."""
    parts = re.split(r"(?<=\d)[\s_.-]+(?=\d)", name_of(title).casefold())
    return "_".join(re.sub(r"[\s_.-]+", "", part) for part in parts)


def match_column(wanted: str, columns: Iterable[str]) -> str | None:
    """The column of that name, or the only one that differs from it in case alone, or else in wording."""
    names = list(columns)
    if wanted in names:
        return wanted
    for plain in (str.casefold, wording):
        sought = plain(wanted.strip())
        if similar := [name for name in names if plain(name) == sought]:
            return similar[0] if len(similar) == 1 else None
    return None


def first_column(candidates: Iterable[str], columns: Iterable[str]) -> str | None:
    names = list(columns)
    return next((found for wanted in candidates if (found := match_column(wanted, names))), None)


def find_column(wanted: str, columns: Iterable[str], where: object, remedy: str = _JOIN) -> str:
    names = list(columns)
    found = match_column(wanted, names)
    if found is None:
        raise InputError(f"{where} has no column {wanted!r}. {suggestion(wanted, names, 5)} {remedy}".strip())
    return found


def is_number(text: str) -> bool:
    return any(form.fullmatch(text) for form in (_PLAIN, _COMMA_GROUPS, _DECIMAL_COMMA))


def _digits(cells: Iterable[Any]) -> list[str]:
    texts = (re.sub(r"[\s'’]", "", name_of(cell)).replace("\u2212", "-") for cell in cells)
    return [{"true": "1", "false": "0"}.get(text.lower(), text) for text in texts]


def _decimal_marks(texts: list[str]) -> set[str]:
    """The decimal marks with which every cell is a number."""
    filled = [text for text in texts if not is_missing(text) and text not in DASHES]
    with_point = all(_PLAIN.fullmatch(text) or _COMMA_GROUPS.fullmatch(text) for text in filled)
    with_comma = all(_DECIMAL_COMMA.fullmatch(text) for text in filled)
    return {mark for mark, fits in ((".", with_point), (",", with_comma)) if fits}


def with_plain_marks(table: pd.DataFrame, where: object) -> pd.DataFrame:
    """If some columns of a table plainly have decimal commas, and none has points, its 1.200 is 1200."""
    sample = {title: _digits(cells.iloc[:200]) for title, cells in table.items()}
    marks = {title: _decimal_marks(texts) for title, texts in sample.items()}
    if {"."} in marks.values() or {","} not in marks.values():
        return table
    plain = {}
    for title in table:
        texts = _digits(table[title]) if len(marks[title]) == 2 else []
        if len(_decimal_marks(texts)) == 2 and re.search("[.,]", "".join(texts)):
            # A fourth decimal shows that the point groups no thousands.
            plain[title] = [text.replace(".", "").replace(",", ".") + "0" * ("," in text) for text in texts]
    if plain:
        note(f"{where} has decimal commas, so a point in {some(plain)} is taken to group thousands.")
    return table.assign(**plain)


def _doubtful(texts: list[str], counts: bool) -> list[str]:
    """In a column of `counts`, 1,469 can only be a whole number."""
    if not counts:
        return [text for text in texts if "," in text]
    is_padded = all(text.endswith(".000") or is_missing(text) for text in texts)
    return [] if is_padded else [text for text in texts if _DOT_GROUP.fullmatch(text)]


def parse_numbers(cells: pd.Series, ids: Sequence[str], where: str, counts: bool) -> Float[np.ndarray, " row"]:
    """NaN marks a missing cell. The whole column decides whether a comma is a decimal mark."""
    if pd.api.types.is_numeric_dtype(cells):
        return cells.to_numpy(float, na_value=np.nan)
    texts = _digits(cells)
    marks = _decimal_marks(texts)
    dashes = [row for row, text in enumerate(texts) if text in DASHES]
    texts = ["" if text in DASHES else text for text in texts]
    if not marks:
        bad = [row for row, text in enumerate(texts) if "." not in _decimal_marks([text])]
        raise InputError(
            f"{where} should hold numbers, but has {some(cells.iloc[bad])} at {some(ids[row] for row in bad)}. "
            "Write plain numbers, such as 1234.5."
        )
    if len(marks) == 2 and (doubtful := _doubtful(texts, counts)):
        raise InputError(
            f"{where} is ambiguous: the mark in {some(doubtful, 2)} could group thousands or start "
            "decimals. Save the column without thousands separators, with a point for decimals."
        )
    plain = (text.replace(",", "") if "." in marks else text.replace(".", "").replace(",", ".") for text in texts)
    values = np.array([np.nan if is_missing(text) else float(text) for text in plain])
    if counts and dashes:
        values[dashes] = 0
        note(
            f"{where} has {some(dict.fromkeys(cells.iloc[dashes]))}, a mark for nil that is read as 0, in "
            f"{counted(len(dashes), 'row')}: {some(ids[row] for row in dashes)}."
        )
    return values
