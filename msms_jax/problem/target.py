"""The settings that say what is sampled. Flags, TOML keys and Python arguments are all made from these fields."""

import os
import unicodedata
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, get_args, get_origin

import pydantic
from pydantic import BeforeValidator, Field

from msms_jax import limits
from msms_jax.errors import InputError, suggestion


def listed(value: Any) -> Any:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    value = value.tolist() if hasattr(value, "tolist") else value
    return value if isinstance(value, list | tuple | range) else [value]


def _edges(value: Any) -> Any:
    if isinstance(value, str) and ":" in value and not os.path.exists(value):
        return [pair.split(":") for pair in listed(value)]
    return value


def _paths(value: Any) -> Any:
    return [value] if isinstance(value, Path) or (isinstance(value, str) and os.path.exists(value)) else listed(value)


def _score(value: Any) -> Any:
    if isinstance(value, str):
        (term, _, weight), *options = (part.partition("=") for part in listed(value) or [""])
        return {"term": term, "weight": weight or 1, **{key: text for key, _, text in options}}
    return {"term": "custom", "function": value} if callable(value) else value


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    return value


def _keywords(kind: Any) -> list[str]:
    """The words among which a setting chooses."""
    if get_origin(kind) is Literal:
        return list(get_args(kind))
    return [word for part in get_args(kind) if get_origin(part) is Literal for word in get_args(part)]


Whole = Annotated[int, BeforeValidator(_not_a_flag)]
Share = Annotated[float, Field(ge=0, le=1)]
Function = Callable[[Any], Any]
EdgeNames = Annotated[list[tuple[Any, Any]] | Path, BeforeValidator(_edges)]


class Strict(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True, str_strip_whitespace=True)

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _keyword_as_typed(cls, value: Any, info: pydantic.ValidationInfo) -> Any:
        keywords = _keywords(cls.model_fields[info.field_name or ""].annotation)
        typed = unicodedata.normalize("NFKC", value).strip(" .").lower() if isinstance(value, str) else None
        return typed if typed in keywords else value

    def refuse(self, keys: str, reason: str) -> None:
        """Stop if any of the keys was given although it would have no effect."""
        for key in keys.split():
            if key in self.model_fields_set and getattr(self, key) != type(self).model_fields[key].default:
                raise InputError(f"--{key.replace('_', '-')} {reason}.")


_SCORE_OPTIONS = {
    "split_units": ((), ("column",)),
    "group_share": (("group", "target"), ("total", "rank")),
    "incumbent_pairs": (("column",), ()),
    "custom": (("function",), ()),
}


class Score(Strict):
    """One term of the score J. See docs/scores.md."""

    term: Literal[
        "cut_edges", "polsby_popper", "population_deviation", "split_units", "group_share", "incumbent_pairs", "custom"
    ] = "custom"
    weight: float = 1.0
    column: str | None = None
    group: str | None = None
    total: str | None = None
    target: Share | None = None
    rank: Annotated[Whole, Field(ge=1)] | None = None
    function: Function | None = None

    @pydantic.model_validator(mode="after")
    def _has_its_options(self) -> Self:
        required, optional = _SCORE_OPTIONS.get(self.term, ((), ()))
        given = {key for key, value in self if value is not None} - {"term", "weight"}
        for fault, keys in (("needs", set(required) - given), ("does not take", given - {*required, *optional})):
            if keys:
                raise InputError(
                    f"The score term {self.term!r} {fault} {' and '.join(sorted(keys))}. See docs/scores.md."
                )
        return self


class Target(Strict):
    """The map and the constraints: all that `build_model` needs."""

    graph: Any = Field(description="The map: graph JSON, a node table, or polygons.")
    edges: Path | None = Field(None, description="The edge table that goes with a node table.")
    id_column: str | None = Field(None, description="The column that names the nodes.")
    adjacency: Literal["rook", "queen"] | None = Field(None, description="For polygons: rook or queen. Default: rook.")
    add_edges: EdgeNames = Field([], description="Edges for islands: ID:ID,ID:ID, or an edge table.")
    remove_edges: EdgeNames = Field([], description="Edges to take away: ID:ID,ID:ID, or an edge table.")
    join_islands: bool = Field(False, description="Join islands at their closest nodes.")
    join: Annotated[list[Path], BeforeValidator(_paths)] = Field(
        [], description="A table whose columns are added to the map, by id. May be repeated."
    )
    crosswalk: Path | None = Field(None, description="A table of the node that each block lies in, for block plans.")
    encoding: str | None = Field(None, description="For text files that are not UTF-8 or Windows-1252.")
    population: str = Field(description="The population column.")
    levels: Annotated[list[str], BeforeValidator(listed)] = Field(
        [], max_length=limits.MAX_LEVELS, description="Columns of nested units: COARSE,FINE."
    )
    districts: Whole = Field(ge=2, le=limits.MAX_DISTRICTS, description="The number of districts.")
    tolerance: float | None = Field(None, ge=0, lt=1, description="Largest deviation from the ideal: 0.02 is 2%.")
    bounds: Annotated[tuple[Whole, Whole], BeforeValidator(listed)] | None = Field(
        None, description="Inclusive population bounds, LOW HIGH, in place of a tolerance."
    )
    max_split_units: Whole | None = Field(None, ge=0, description="Most top-level units that may be split.")
    max_districts_per_unit: Whole | None = Field(None, ge=1, description="Most districts in a top-level unit.")
    share_several_units: bool = Field(False, description="Let two districts share more than one unit a level.")
    links: Literal["adjacent", "split"] | Annotated[Whole, Field(ge=1)] = Field(
        "adjacent", description="Which pairs are linked: adjacent, split, or a number."
    )
    hierarchy: Literal["columns", "built", "dynamic"] = Field(
        "columns", description="columns, or add levels below --levels: built (fixed) or dynamic."
    )
    built_levels: Whole | None = Field(None, ge=1, description="How many levels to add. Default: by the map's size.")
    unit_size: Whole = Field(16, ge=2, le=256, description="Most children of a built unit.")
    scores: Annotated[
        list[Annotated[Score, BeforeValidator(_score)]],
        BeforeValidator(lambda v: v if isinstance(v, list | tuple) else [v]),
    ] = Field([], description="A term of the score: TERM=WEIGHT[,KEY=VALUE]. May be repeated.")
    constraints: list[Function] = Field([], description="Python only: functions of a plan that must be true.")
    pair_choice: Literal["weighted", "uniform"] = Field(
        "uniform", description="How a pair to merge is chosen: uniform as in the paper, or weighted."
    )
    cut_choice: Literal["feasible", "uniform"] = Field(
        "feasible", description="Which balanced cuts count: feasible, or uniform as in the paper."
    )
    seed: Whole = Field(0, ge=0, lt=2**64, description="The same seed gives the same run.")

    @pydantic.model_validator(mode="after")
    def _target_is_consistent(self) -> Self:
        if (self.tolerance is None) == (self.bounds is None):
            raise InputError("Give exactly one of --tolerance (such as 0.02) and --bounds LOW HIGH.")
        if self.bounds is not None and not 1 <= self.bounds[0] <= self.bounds[1]:
            raise InputError(f"--bounds {self.bounds[0]} {self.bounds[1]} must satisfy 1 <= LOW <= HIGH.")
        if len({level.casefold() for level in self.levels}) < len(self.levels):
            raise InputError("--levels names a column twice. List each level once, from coarse to fine.")
        if len(self.levels) + (self.built_levels or 0) > limits.MAX_LEVELS:
            raise InputError(f"The limit is {limits.MAX_LEVELS} levels in all. Lower --built-levels.")
        if not self.levels:
            self.refuse("max_split_units max_districts_per_unit", "counts top-level units. Name them with --levels")
        if self.hierarchy == "columns":
            self.refuse("built_levels unit_size", "needs --hierarchy built or dynamic")
            if not self.levels:
                self.refuse("share_several_units", "needs units. Name them with --levels")
                if self.links == "split":
                    raise InputError("--links split links districts that share a unit. Name the units with --levels.")
        pairs = self.districts * (self.districts - 1) // 2
        if isinstance(self.links, int) and self.links > pairs:
            raise InputError(f"{self.districts} districts make only {pairs} pairs. Lower --links.")
        return self


S = TypeVar("S", bound=Strict)


def validated(kind: type[S], values: Mapping[str, Any], source: str = "") -> S:
    try:
        return kind(**values)
    except pydantic.ValidationError as failure:
        errors = sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    error = errors[0]
    if isinstance(cause := error.get("ctx", {}).get("error"), InputError):
        raise cause from None
    key = str(error["loc"][0])
    flag = "--" + key.replace("_", "-")
    if error["type"] == "extra_forbidden":
        known = kind.model_fields if len(error["loc"]) == 1 else Score.model_fields
        raise InputError(f"Unknown key {error['loc'][-1]!r}{source}. {suggestion(str(error['loc'][-1]), known)}")
    help_text = kind.model_fields[key].description or ""
    if error["type"] == "missing" and len(error["loc"]) == 1:
        raise InputError(f"{flag} is required. {help_text}")
    reason = error["msg"].removeprefix("Value error, ")
    raise InputError(f"{flag}{source} cannot be {error['input']!r:.80}: {reason[0].lower()}{reason[1:]}. {help_text}")
