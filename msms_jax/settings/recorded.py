"""The settings that say what is recorded and compared. None of them changes the draws."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import pydantic
from pydantic import BeforeValidator, Field

from msms_jax.errors import InputError, counted, suggestion
from msms_jax.problem.kinds import needed_wins
from msms_jax.problem.scoring import election_names, from_text
from msms_jax.problem.strict import Function, Share, Strict, Whole, listed
from msms_jax.problem.target import one_or_many, validated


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


def _names(value: Any) -> Any:
    texts = [value] if isinstance(value, str) else value
    if not isinstance(texts, list | tuple):
        return value
    if not all(isinstance(text, str) and "=" in text for text in texts):
        raise ValueError("write each name as KEY=NAME")
    names = {text.partition("=")[0].strip(): text.partition("=")[2] for text in texts}
    if len(names) < len(texts):
        raise ValueError("one key is given two names")
    return names


def last_part(column: str) -> str:
    """Of a path into nested values, such as datasets.E_20_PRES.Dem."""
    return column.rpartition(".")[2] if re.search(r"\.[^\W\d]\w*$", column) else column


class Effective(Strict):
    """Districts in which a group's share is above `target`, and its party wins `wins` of the `elections` or more."""

    group: str
    target: Share = 0.5
    elections: Annotated[list[str], BeforeValidator(election_names)] = []
    wins: Annotated[Whole, Field(ge=1)] | None = None
    name: str = ""

    def completed(self, groups: Mapping[str, Any], elections: Mapping[str, Any]) -> "Effective":
        """With its defaults written out, so that an election which is added later does not change it."""
        named = self.elections or list(elections)
        if not groups or not elections:
            raise InputError("--effective needs a group and an election. Give both --groups and --elections.")
        for flag, names, known in (("--groups", [self.group], groups), ("--elections", named, elections)):
            for name in [name for name in names if name not in known]:
                raise InputError(f"--effective names no {flag} {name!r}. {suggestion(name, known)}")
        if len(set(named)) < len(named):
            raise InputError(f"--effective {self.group} names an election twice. List each once.")
        defaults = {"elections": named, "wins": needed_wins(self.wins, len(named)), "name": self.name or self.group}
        return self.model_copy(update=defaults)


def _as_effective(value: Any) -> Any:
    if isinstance(value, str):
        group, named, options = from_text(value)
        if named and group != "group":
            raise InputError(f"--effective {value} must start with a group's name, as in --effective Black,target=0.4.")
        value = {"group": named or group, **options}
    for key in value.keys() - Effective.model_fields.keys() if isinstance(value, Mapping) else ():
        raise InputError(f"Unknown key {key!r} in --effective. {suggestion(key, Effective.model_fields)}")
    return value


Groups = Annotated[dict[str, tuple[str, str]], BeforeValidator(_groups)]
Elections = Annotated[dict[str, tuple[str, str]], BeforeValidator(_elections)]
Plans = Annotated[list[Any], BeforeValidator(_plans)]


class Recorded(Strict):
    elections: Elections = Field({}, description="NAME=COLUMN_A,COLUMN_B. Seats are A's. May be repeated.")
    groups: Groups = Field({}, description="NAME=PART,TOTAL. Record a group's ranked shares. May be repeated.")
    effective: Annotated[list[Annotated[Effective, BeforeValidator(_as_effective)]], BeforeValidator(one_or_many)] = (
        Field(
            [],
            description="GROUP[,target=0.5][,elections=A+B][,wins=N][,name=NAME]. Count the districts where the "
            "group's share is over the target and the first party wins. May be repeated.",
        )
    )
    splits: Annotated[list[str], BeforeValidator(listed)] = Field(
        [], description="Columns whose split units and pieces are counted, such as towns."
    )
    compare: Plans = Field([], description="Plans to place in the ensemble: columns or files.")
    primary: str | None = Field(
        None,
        description="A measure, chosen beforehand, on which the answer rests in place of the index of ranked shares, "
        "such as seats_NAME.",
    )
    statistics: dict[str, Function] = Field({}, description="Python only: functions of a plan to record.")
    title: str | None = Field(None, min_length=1, description="The title of the report.")
    names: Annotated[dict[str, Annotated[str, Field(min_length=1)]], BeforeValidator(_names)] = Field(
        {},
        description="KEY=NAME. What the report calls a column, election, group or plan. May be repeated.",
    )

    @pydantic.model_validator(mode="after")
    def _names_differ(self) -> Self:
        for name in self.elections.keys() & self.groups.keys():
            raise InputError(f"{name!r} names both an election and a group. Rename one.")
        return self

    @pydantic.model_validator(mode="after")
    def _with_named_elections(self) -> Self:
        self.effective[:] = [each.completed(self.groups, self.elections) for each in self.effective]
        if len({each.name for each in self.effective}) < len(self.effective):
            raise InputError("Two of --effective have one name. Add name=NAME to one.")
        # A run's settings are also a target, whose terms may name these elections.
        for terms in (getattr(self, "scores", []), getattr(self, "limits", [])):
            terms[:] = [term.with_elections(self.elections) for term in terms]
        return self

    def require_known_names(self, given: Any, columns: Iterable[str], plans: Iterable[str]) -> None:
        """`given` is a value of `names`, whose keys must each stand for something."""
        known = [*self.elections, *self.groups, *columns, *map(last_part, columns), *plans]
        known += [column for pair in (*self.elections.values(), *self.groups.values()) for column in pair]
        known += [plan.partition(".")[0] for plan in plans]
        for key in [key for key in _names(given or {}) if key not in known]:
            raise InputError(
                f"--names has the key {key!r}, which is no column, election, group or compared plan. "
                f"{suggestion(key, known)}"
            )

    @staticmethod
    def of_run(config: Mapping[str, Any], added: Mapping[str, Any]) -> "Recorded":
        """What a stored run recorded, with what a report or a table adds. `compare` has only the added plans."""
        added = {key: value for key, value in added.items() if value is not None}
        effective = [_as_effective(each) for each in one_or_many(added.pop("effective", []))]
        own = validated(Recorded, added)
        merged = {key: config[key] | getattr(own, key) for key in ("elections", "groups", "names")}
        merged |= {"splits": [*config["splits"], *own.splits], "title": own.title or config["title"]}
        merged["primary"] = config["primary"] if own.primary is None else own.primary
        own = validated(Recorded, {**merged, "compare": own.compare, "effective": effective})
        names = [each.name for each in own.effective]
        kept = [Effective(**each) for each in config["effective"] if each["name"] not in names]
        return own.model_copy(update={"effective": [*kept, *own.effective]})
