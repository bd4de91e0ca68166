"""The settings of a score's terms and of hard limits. See docs/reference/scores.md."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import pydantic
from pydantic import BeforeValidator, Field

from msms_jax.errors import InputError, suggestion
from msms_jax.problem.kinds import KINDS, Kind
from msms_jax.problem.strict import Function, Share, Strict, Whole, listed

Parties = tuple[str, str]
if TYPE_CHECKING:
    TermName = str
else:
    TermName = Literal[*KINDS]


def election_names(value: Any) -> Any:
    return [name.strip() for name in value.split("+")] if isinstance(value, str) else value


def _contests(value: Any) -> Any:
    """An election that is given by its name alone has no columns until `with_elections` finds them."""
    if not isinstance(names := election_names(value), list | tuple):
        return value
    if len(set(map(str, names))) < len(names):
        raise ValueError("an election is named twice")
    return {name: name.split(":") if ":" in str(name) else None for name in names}


class Quantity(Strict):
    """A number that describes a plan."""

    term: TermName = "custom"
    column: str | None = None
    group: str | None = None
    total: str | None = None
    target: Share | None = None
    rank: Annotated[Whole, Field(ge=1)] | None = None
    power: Annotated[float, Field(gt=0, le=8)] | None = None
    elections: Annotated[dict[str, Parties | None], BeforeValidator(_contests), Field(min_length=1)] | None = None
    wins: Annotated[Whole, Field(ge=1)] | None = None
    plan: Any = None
    function: Function | None = None

    @property
    def kind(self) -> Kind:
        return KINDS[self.term]

    def options(self) -> dict[str, Any]:
        return {
            key: value for key, value in self if value is not None and key in Quantity.model_fields.keys() - {"term"}
        }

    def contests(self, known: Mapping[str, Parties]) -> dict[str, Parties]:
        """The columns of the term's elections, which are by default all that are known."""
        named = self.elections or dict.fromkeys(known)
        if not named:
            raise InputError(
                f"The score term {self.term!r} needs an election. Give --elections NAME=COLUMN_A,COLUMN_B, or add "
                "elections=COLUMN_A:COLUMN_B to the term."
            )
        for name in [name for name, parties in named.items() if parties is None and name not in known]:
            raise InputError(f"The score term {self.term!r} names no --elections {name!r}. {suggestion(name, known)}")
        return {name: parties or known[name] for name, parties in named.items()}

    def with_elections(self, known: Mapping[str, Parties]) -> Self:
        """With their columns written out, so that the term stands on its own."""
        takes_elections = "elections" in self.kind.takes
        return self.model_copy(update={"elections": self.contests(known)}) if takes_elections else self

    def typed_options(self) -> dict[str, Any]:
        options = self.options() | ({"elections": "+".join(self.elections)} if self.elections else {})
        return {key: value for key, value in options.items() if isinstance(value, str | int | float)}

    @pydantic.model_validator(mode="before")
    @classmethod
    def _one_election(cls, values: Any) -> Any:
        if isinstance(values, dict) and "elections" not in values:
            return {"elections" if key == "election" else key: value for key, value in values.items()}
        return values

    @pydantic.model_validator(mode="after")
    def _has_its_options(self) -> Self:
        required, optional, given = self.kind.needs, self.kind.takes, set(self.options())
        for fault, keys in (("needs", set(required) - given), ("does not take", given - {*required, *optional})):
            if keys:
                raise InputError(
                    f"The score term {self.term!r} {fault} {' and '.join(sorted(keys))}. See docs/reference/scores.md."
                )
        return self


class Score(Quantity):
    """One term of the score J."""

    weight: float = 1.0


class Limit(Quantity):
    """Inclusive bounds on a term, which every plan must meet."""

    min: float | None = None
    max: float | None = None

    def __str__(self) -> str:
        """As it is typed."""
        bounds = {key: f"{value:g}" for key in ("min", "max") if (value := getattr(self, key)) is not None}
        return ",".join([self.term, *(f"{key}={value}" for key, value in (bounds | self.typed_options()).items())])

    @pydantic.model_validator(mode="after")
    def _has_bounds(self) -> Self:
        if self.function is not None:
            raise InputError("A limit cannot be a function. Pass that in `constraints`.")
        if self.min is None and self.max is None:
            raise _needs_bounds(self.term)
        if self.min is not None and self.max is not None and self.min > self.max:
            raise InputError(f"--limits {self} has its min above its max. Swap them.")
        if self.term == "polsby_popper" and max(self.min or 0, self.max or 0) <= 1:
            raise InputError(
                "'polsby_popper' sums one over each district's score, so it is above 1. To bound every district's "
                f"own score, write --limits lowest_polsby_popper,min={self.min or self.max or 0:g}."
            )
        return self


def _needs_bounds(term: str) -> InputError:
    return InputError(f"A limit needs min or max, as in --limits {term},min=N or --limits {term},max=N.")


def from_text(text: str) -> tuple[str, str, dict[str, str]]:
    (term, _, number), *options = (part.partition("=") for part in listed(text) or [""])
    return term, number, {key.strip(): value for key, _, value in options}


def as_score(value: Any) -> Any:
    if isinstance(value, str):
        term, weight, options = from_text(value)
        return {"term": term, "weight": weight or 1, **options}
    return {"term": "custom", "function": value} if callable(value) else value


def as_limit(value: Any) -> Any:
    if isinstance(value, str):
        term, number, options = from_text(value)
        if number:
            raise _needs_bounds(term.rstrip("<> "))
        return {"term": term, **options}
    return {"function": value} if callable(value) else value
