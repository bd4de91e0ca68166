"""Nested values as columns with dotted names, such as `datasets.E_20_PRES.Dem`."""

import contextlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from msms_jax import limits
from msms_jax.files.values import name_of

_LONGEST_LIST = 32


def _parts(cell: Any) -> Mapping[Any, Any] | None:
    if isinstance(cell, str) and cell.startswith("{"):  # how a GeoPackage or a table keeps an object
        with contextlib.suppress(ValueError, RecursionError):
            cell = json.loads(cell)
    if isinstance(cell, list | tuple) or (isinstance(cell, np.ndarray) and cell.ndim):
        return dict(enumerate(cell)) if len(cell) <= _LONGEST_LIST else None
    return cell if isinstance(cell, dict) else None


def _add(columns: dict[str, pd.Series], name: str, cells: pd.Series, depth: int) -> None:
    may_nest = depth < limits.MAX_JSON_NESTING and pd.api.types.is_string_dtype(cells.dtype)
    if not may_nest or pd.api.types.infer_dtype(cells) in ("integer", "floating", "mixed-integer-float"):
        columns.setdefault(name, cells)
        return
    values = cells.tolist()
    parts = [_parts(cell) or {} for cell in values]
    keys = list(dict.fromkeys(key for part in parts for key in part))
    # Keys that differ from node to node would make a column for each node.
    if len(keys) * len(parts) > 10**6 + 100 * sum(map(len, parts)):
        keys = []
    if not keys or not all(isinstance(cell, dict) or not name_of(cell) for cell in values[:100] if cell is not None):
        has_objects = any(isinstance(cell, dict | list | np.ndarray) for cell in values)
        columns.setdefault(name, cells.map(name_of).astype(object) if has_objects else cells)
    for key in keys:
        _add(columns, f"{name}.{name_of(key)}", pd.Series([part.get(key) for part in parts], dtype=object), depth + 1)


def flattened(frame: pd.DataFrame) -> pd.DataFrame:
    """A list stays as text, and its items are numbered from 0."""
    columns: dict[str, pd.Series] = {}
    for name, cells in frame.reset_index(drop=True).items():
        _add(columns, str(name), cells, 0)
    return pd.DataFrame(columns, index=range(len(frame)))
