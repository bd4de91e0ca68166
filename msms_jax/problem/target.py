"""The settings that say what is sampled. Flags, TOML keys and Python arguments are all made from these fields."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeVar, get_args

import pydantic
from pydantic import BeforeValidator, Field

from msms_jax import limits
from msms_jax.errors import InputError, suggestion
from msms_jax.problem.crossing import Crossing
from msms_jax.problem.inputs import Inputs
from msms_jax.problem.scoring import Limit, Score, as_limit, as_score
from msms_jax.problem.strict import Function, Strict, Whole, listed

MANY_DISTRICTS = 20


def one_or_many(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def plan_and_labels(value: Any) -> Any:
    if isinstance(value, str):
        plan, _, labels = value.rpartition(":")
        if not plan or not listed(labels):
            raise InputError(
                f"--freeze {value} needs a plan and some of its districts, as in --freeze enacted.csv:1,4."
            )
        value = plan.strip(), labels
    return {"plan": value[0], "labels": value[1]} if isinstance(value, list | tuple) and len(value) == 2 else value


class Freeze(Strict):
    plan: Any
    labels: Annotated[list[str], BeforeValidator(lambda value: list(map(str, listed(value))))] = Field(min_length=1)


class Target(Inputs):
    """The map and the constraints: all that `build_model` needs."""

    population: str = Field(description="The column that holds each node's population.")
    levels: Annotated[list[str], BeforeValidator(listed)] = Field(
        [],
        max_length=limits.MAX_LEVELS,
        description="Columns of nested units, such as county,tract, from coarse to fine. Each district is then "
        "connected inside each unit.",
    )
    crossing: Crossing = Field(
        {},
        description="COLUMN=WEIGHT. In spanning trees, an edge between two of the column's units weighs this much, "
        "so a weight under 1 keeps units together. May be repeated.",
    )
    districts: Whole = Field(ge=2, le=limits.MAX_DISTRICTS, description="The number of districts.")
    seats: Annotated[list[Annotated[Whole, Field(ge=1, le=limits.MAX_DISTRICTS)]], BeforeValidator(listed)] = Field(
        [], description="The seats of each district: 2,1,1. The bounds then apply to each seat."
    )
    tolerance: float | None = Field(
        None, ge=0, lt=1, description="How far a district's population may be from the ideal: 0.02 is 2%."
    )
    bounds: Annotated[tuple[Whole, Whole], BeforeValidator(listed)] | None = Field(
        None, description="Inclusive population bounds, LOW HIGH, in place of a tolerance."
    )
    max_split_units: Whole | None = Field(
        None, ge=0, description="The most units of the first level, such as counties, that may be split."
    )
    max_districts_per_unit: Whole | None = Field(
        None, ge=1, description="The most districts that may reach into one unit of the first level."
    )
    share_several_units: bool = Field(False, description="Let two districts share more than one unit of a level.")
    keep_together: str | None = Field(None, description="A column. Nodes with the same value stay in one district.")
    freeze: Annotated[Freeze, BeforeValidator(plan_and_labels)] | None = Field(
        None, description="PLAN:LABELS. Keep these districts of a plan, and redraw the rest."
    )
    within: Any = Field(
        None,
        description="A column or a plan, such as a senate's. No district crosses from one of its regions to another.",
    )
    subdivide: str | None = Field(
        None,
        description="A column, such as towns. Its units take the place of any unit of the first level that is too "
        "large for one district.",
    )
    links: Literal["adjacent", "split"] | Annotated[Whole, Field(ge=1)] = Field(
        "adjacent",
        description="Which pairs of districts count as linked: adjacent (all neighbours), split (those that share a "
        "unit), or a number of pairs.",
    )
    hierarchy: Literal["columns", "built", "dynamic"] = Field(
        "columns",
        description="columns uses only --levels. built adds fixed levels below them, and dynamic adds levels that "
        "keep changing. Both change the target.",
    )
    built_levels: Whole | None = Field(
        None, ge=1, description="How many levels --hierarchy adds. Default: by the map's size."
    )
    unit_size: Whole = Field(
        16, ge=2, le=256, description="The most nodes or smaller units in a unit that --hierarchy adds."
    )
    scores: Annotated[list[Annotated[Score, BeforeValidator(as_score)]], BeforeValidator(one_or_many)] = Field(
        [], description="A term of the score: TERM=WEIGHT[,KEY=VALUE]. May be repeated."
    )
    limits: Annotated[list[Annotated[Limit, BeforeValidator(as_limit)]], BeforeValidator(one_or_many)] = Field(
        [], description="A hard limit on a term: TERM,min=N or TERM,max=N[,KEY=VALUE]. May be repeated."
    )
    constraints: list[Function] = Field([], description="Python only: functions of a plan that must be true.")
    pair_choice: Literal["auto", "edge", "weighted", "uniform"] = Field(
        "auto",
        description="How a pair to merge is chosen: through an edge, uniform as in the paper, or weighted. "
        f"auto is edge from {MANY_DISTRICTS} districts on, and otherwise uniform.",
    )
    cut_choice: Literal["feasible", "uniform"] = Field(
        "feasible",
        description="Which balanced cuts of a tree may be proposed: feasible leaves out those that a cap forbids, "
        "and uniform takes all, as in the paper.",
    )
    seed: Whole = Field(0, ge=0, lt=2**64, description="The same seed gives the same run.")

    @property
    def picks_edges(self) -> bool:
        is_default = self.districts >= MANY_DISTRICTS and not isinstance(self.links, int)
        return self.pair_choice == "edge" or (self.pair_choice == "auto" and is_default)

    @property
    def unit_columns(self) -> list[str]:
        """Those whose units are kept whole or counted, besides the levels."""
        counted = [term.column for term in (*self.limits, *self.scores) if term.kind.has_units]
        return list(dict.fromkeys(filter(None, (self.keep_together, self.subdivide, *counted, *self.crossing))))

    @property
    def tunes_weights(self) -> bool:
        return False

    @pydantic.model_validator(mode="before")
    @classmethod
    def _districts_are_counted(cls, values: dict[str, Any]) -> dict[str, Any]:
        districts = values.get("districts")
        if isinstance(districts, str | list | tuple) and len(seats := listed(districts)) > 1:
            raise InputError(
                "--districts is the number of districts. For districts of several seats, write "
                f"--districts {len(seats)} --seats {','.join(map(str, seats))}."
            )
        if districts is None and (count := len(listed(values.get("seats", [])))):
            return {**values, "districts": count}
        return values

    @pydantic.model_validator(mode="after")
    def _target_is_consistent(self) -> Self:
        if self.seats and len(self.seats) != self.districts:
            raise InputError(
                f"--seats lists {len(self.seats)} districts, not {self.districts}. Give a number for each."
            )
        if self.within is not None and max(self.seats, default=1) > 1:
            raise InputError(
                "--within shares out districts of one seat, so it cannot take --seats. Sample each region on its own, "
                "with --only."
            )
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
            self.refuse("subdivide", "divides top-level units. Name them with --levels")
        if self.hierarchy == "columns":
            self.refuse("built_levels unit_size", "needs --hierarchy built or dynamic")
            if not self.levels:
                self.refuse("share_several_units", "needs units. Name them with --levels")
                if self.links == "split":
                    raise InputError("--links split links districts that share a unit. Name the units with --levels.")
        if self.pair_choice == "edge" and isinstance(self.links, int):
            raise InputError("--pair-choice edge needs --links adjacent or split, since it picks the link. Remove one.")
        for column in (column for column, weight in self.crossing.items() if weight is None and not self.tunes_weights):
            raise InputError(
                f"--crossing {column} needs a weight, as in --crossing {column}=0.15. A run can also tune it, with "
                "--splits-like PLAN."
            )
        pairs = self.districts * (self.districts - 1) // 2
        if isinstance(self.links, int) and self.links > pairs:
            raise InputError(f"{self.districts} districts make only {pairs} pairs. Lower --links.")
        return self


S = TypeVar("S", bound=Strict)


def _part_of(annotation: Any) -> Any:
    """The table of settings inside a setting's type."""
    if isinstance(annotation, type) and issubclass(annotation, Strict):
        return annotation
    return next(filter(None, map(_part_of, get_args(annotation))), None)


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
        known = (kind if len(error["loc"]) == 1 else _part_of(kind.model_fields[key].annotation)).model_fields
        raise InputError(f"Unknown key {error['loc'][-1]!r}{source}. {suggestion(str(error['loc'][-1]), known)}")
    help_text = kind.model_fields[key].description or ""
    if error["type"] == "missing" and len(error["loc"]) == 1:
        raise InputError(f"{flag} is required. {help_text}")
    reason = error["msg"].removeprefix("Value error, ")
    raise InputError(f"{flag}{source} cannot be {error['input']!r:.80}: {reason[0].lower()}{reason[1:]}. {help_text}")
