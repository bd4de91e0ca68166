"""The settings that say what is recorded and compared. None of them changes the draws."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from msms_jax.problem.target import Function, Strict, listed


def _plans(value: Any) -> Any:
    """One plan or several. A flat sequence of numbers is one plan."""
    if isinstance(value, str):
        return [value] if os.path.isfile(value) else listed(value)
    if isinstance(value, Path | Mapping) or not hasattr(value, "__len__"):
        return [value]
    is_one_plan = len(value) and not isinstance(next(iter(value)), Path) and not hasattr(next(iter(value)), "__len__")
    return [value] if is_one_plan else list(value)


def _elections(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: listed(columns) for name, columns in value.items()}
    texts = [value] if isinstance(value, str) else value
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) and "=" in text for text in texts):
        raise ValueError("write each election as NAME=COLUMN_A,COLUMN_B")
    elections = {text.partition("=")[0].strip(): listed(text.partition("=")[2]) for text in texts}
    if len(elections) < len(texts):
        raise ValueError("two elections have one name")
    return elections


Elections = Annotated[dict[str, tuple[str, str]], BeforeValidator(_elections)]
Plans = Annotated[list[Any], BeforeValidator(_plans)]


class Recorded(Strict):
    elections: Elections = Field({}, description="NAME=COLUMN_A,COLUMN_B. Seats are A's. May be repeated.")
    compare: Plans = Field([], description="Plans to place in the ensemble: columns or files.")
    statistics: dict[str, Function] = Field({}, description="Python only: functions of a plan to record.")
