"""The settings that say what is recorded and compared. None of them changes the draws."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import pydantic
from pydantic import BeforeValidator, Field

from msms_jax.errors import InputError, counted
from msms_jax.problem.target import Function, Strict, listed


def _plans(value: Any) -> Any:
    """One plan or several. A flat sequence of numbers is one plan."""
    if isinstance(value, str):
        return [value] if os.path.isfile(value) else listed(value)
    if isinstance(value, Path | Mapping) or not hasattr(value, "__len__"):
        return [value]
    is_one_plan = len(value) and not isinstance(next(iter(value)), Path) and not hasattr(next(iter(value)), "__len__")
    return [value] if is_one_plan else list(value)


def _named_columns(value: Any, what: str, form: str) -> dict[str, Any]:
    if isinstance(value, Mapping):
        return {name: listed(columns) for name, columns in value.items()}
    texts = [value] if isinstance(value, str) else value
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) and "=" in text for text in texts):
        raise ValueError(f"write each {what} as {form}")
    named = {text.partition("=")[0].strip(): listed(text.partition("=")[2]) for text in texts}
    if len(named) < len(texts):
        raise ValueError(f"two {what}s have one name")
    return named


def _elections(value: Any) -> Any:
    elections = _named_columns(value, "election", "NAME=COLUMN_A,COLUMN_B")
    for name, columns in elections.items():
        if len(columns) != 2:
            raise InputError(
                f"The election {name!r} has {counted(len(columns), 'column')}, and shares and seats are two-party. "
                f"Give the two leading parties, as in --elections {name}={'{},{}'.format(*columns, 'A')}, "
                "and another --elections for each other pair that you want."
            )
    return elections


def _groups(value: Any) -> Any:
    groups = _named_columns(value, "group", "NAME=PART,TOTAL")
    for name, columns in groups.items():
        if len(columns) != 2:
            raise InputError(
                f"The group {name!r} has {counted(len(columns), 'column')}. Give its own and the total's, as in "
                "--groups Black=BVAP,VAP."
            )
    return groups


Groups = Annotated[dict[str, tuple[str, str]], BeforeValidator(_groups)]
Elections = Annotated[dict[str, tuple[str, str]], BeforeValidator(_elections)]
Plans = Annotated[list[Any], BeforeValidator(_plans)]


class Recorded(Strict):
    elections: Elections = Field({}, description="NAME=COLUMN_A,COLUMN_B. Seats are A's. May be repeated.")
    groups: Groups = Field({}, description="NAME=PART,TOTAL. Record a group's ranked shares. May be repeated.")
    splits: Annotated[list[str], BeforeValidator(listed)] = Field(
        [], description="Columns whose split units and pieces are counted, such as towns."
    )
    compare: Plans = Field([], description="Plans to place in the ensemble: columns or files.")
    statistics: dict[str, Function] = Field({}, description="Python only: functions of a plan to record.")

    @pydantic.model_validator(mode="after")
    def _names_differ(self) -> Self:
        for name in self.elections.keys() & self.groups.keys():
            raise InputError(f"{name!r} names both an election and a group. Rename one.")
        return self
