"""Cells as people type them, turned into numbers and names."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from msms_jax.errors import InputError, some, suggestion

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "#div/0!", "#ref!", "#value!", "#name?"}
_PADDING = " \t\r\n\0\u200b"
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_COMMA_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?")
_DECIMAL_COMMA = re.compile(r"[+-]?(\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d+)?([eE][+-]?\d+)?")
_DOT_GROUP = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")


def name_of(value: Any) -> str:
    """An id or a label as text. 3, 3.0 and ' 3 ' are the same name, and a missing value is ''."""
    if isinstance(value, str):
        text = (value if value.isascii() else unicodedata.normalize("NFKC", value)).strip(_PADDING)
        if text.startswith('="') and text.endswith('"'):  # how spreadsheets protect leading zeros
            text = text[2:-1]
        return text[:-2] if text.endswith(".0") and text[:-2].isdigit() else text
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else str(int(value)) if float(value).is_integer() else str(value)
    return str(list(value) if isinstance(value, tuple) else value)


def is_missing(name: str) -> bool:
    return name.lower() in _MISSING


def loosely(name: str) -> str:
    """What is left of a name without its case, spacing and leading zeros."""
    squeezed = " ".join(name.casefold().split())
    return squeezed.lstrip("0") or "0" if squeezed.isdigit() else squeezed


def match_column(wanted: str, columns: Iterable[str]) -> str | None:
    """The column of that name, or the only one that differs from it in case alone."""
    names = list(columns)
    if wanted in names:
        return wanted
    similar = [name for name in names if name.casefold() == wanted.strip().casefold()]
    return similar[0] if len(similar) == 1 else None


def first_column(candidates: Iterable[str], columns: Iterable[str]) -> str | None:
    names = list(columns)
    return next((found for wanted in candidates if (found := match_column(wanted, names))), None)


def find_column(wanted: str, columns: Iterable[str], where: object) -> str:
    names = list(columns)
    found = match_column(wanted, names)
    if found is None:
        raise InputError(f"{where} has no column {wanted!r}. {suggestion(wanted, names)}")
    return found


def parse_numbers(cells: pd.Series, ids: Sequence[str], where: str, counts: bool) -> Float[np.ndarray, " row"]:
    """NaN marks a missing cell. The whole column decides whether a comma is a decimal mark.

    In a column of `counts`, 1,469 can only be a whole number.
    """
    if pd.api.types.is_numeric_dtype(cells):
        return cells.to_numpy(float, na_value=np.nan)
    texts = [re.sub(r"[\s'’]", "", name_of(cell)).replace("\u2212", "-") for cell in cells]
    texts = [{"true": "1", "false": "0"}.get(text.lower(), text) for text in texts]
    filled = [text for text in texts if not is_missing(text)]
    reads_with_point = all(_PLAIN.fullmatch(text) or _COMMA_GROUPS.fullmatch(text) for text in filled)
    reads_with_comma = all(_DECIMAL_COMMA.fullmatch(text) for text in filled)
    if not reads_with_point and not reads_with_comma:
        bad = [
            row
            for row, text in enumerate(texts)
            if not (is_missing(text) or _PLAIN.fullmatch(text) or _COMMA_GROUPS.fullmatch(text))
        ]
        raise InputError(
            f"{where} should hold numbers, but has {some(cells.iloc[bad])} at {some(ids[row] for row in bad)}. "
            "Write plain numbers, such as 1234.5."
        )
    if reads_with_point and reads_with_comma:
        commas = [text for text in filled if "," in text]
        dots = [text for text in filled if _DOT_GROUP.fullmatch(text) and not text.endswith(".000")]
        if (commas and not counts) or (dots and counts):
            raise InputError(
                f"{where} is ambiguous: the mark in {some(commas or dots, 2)} could group thousands or start "
                "decimals. Save the column without thousands separators, with a point for decimals."
            )
    plain = (text.replace(",", "") if reads_with_point else text.replace(".", "").replace(",", ".") for text in texts)
    return np.array([np.nan if is_missing(text) else float(text) for text in plain])
