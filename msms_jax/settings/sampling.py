"""The settings of `sample`: the four groups that other commands share, with its ladder, starts and lengths."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pydantic
from jaxtyping import Float
from pydantic import BeforeValidator, Field

from msms_jax import limits
from msms_jax.errors import InputError
from msms_jax.problem.crossing import as_crossing
from msms_jax.problem.scoring import Quantity, Score, as_score, from_text
from msms_jax.problem.strict import Share, Whole, listed
from msms_jax.problem.target import Target, one_or_many
from msms_jax.settings.machine import Machine
from msms_jax.settings.moves import Moves
from msms_jax.settings.recorded import Plans, Recorded

FEWEST_GROUPS, SMALLEST_GROUP = 4, 16


def groups_of(starts: int, chains: int) -> int:
    """How many groups of chains share a start, if they suit nested R-hat, and otherwise 0."""
    return starts if starts >= FEWEST_GROUPS and chains >= starts * SMALLEST_GROUP else 0


def _by_term(value: Any) -> Any:
    """A flat list of numbers is one term's."""
    values = one_or_many(value.tolist() if hasattr(value, "tolist") else value)
    return [values] if values and all(isinstance(each, int | float) for each in values) else values


def _as_held(value: Any) -> Quantity | int:
    """A stored run names a held term by its place in the score."""
    if isinstance(value, str) and from_text(value)[1]:
        raise InputError(f"--hold {value} takes no weight. Give the first rung's in --scores.")
    if isinstance(options := as_score(value), Mapping):
        return Quantity(**{key: own for key, own in options.items() if key != "weight"})
    return pydantic.TypeAdapter(Whole).validate_python(value)


class Settings(Machine, Moves, Recorded, Target):
    """A target, and how to sample it."""

    gamma: Annotated[list[Share], BeforeValidator(listed)] = Field(
        [0.0],
        min_length=1,
        description="How little compactness counts. At 0 plans are weighted by their spanning trees, and at 1 "
        "equally. Several values, as in 0,0.5,1, make a ladder of chains that swap plans.",
    )
    link_gamma: Share | None = Field(
        None,
        description="Like gamma, for the number of ways to link neighbouring districts. Use 1 to match reversible "
        "ReCom or redist. Default: equal to gamma.",
    )
    beta: Annotated[list[float], BeforeValidator(listed)] = Field(
        [1.0], min_length=1, description="The score is multiplied by this. Give one value, or one for each gamma."
    )
    weights: Annotated[
        list[Annotated[list[float], BeforeValidator(listed), Field(min_length=1)]], BeforeValidator(_by_term)
    ] = Field(
        [],
        description="A term's weight on each rung, as in 0,1,2.5, in place of that in --scores. The first is for the "
        "first term, and so on. May be repeated.",
    )
    hold: Annotated[list[Annotated[Any, BeforeValidator(_as_held)]], BeforeValidator(one_or_many)] = Field(
        [],
        description="TERM[,KEY=VALUE]. On a ladder, tune this term's weight at each rung, so that its mean stays "
        "that of the first. May be repeated.",
    )
    rungs: Whole | None = Field(
        None,
        ge=3,
        le=limits.MAX_RUNGS,
        description="How many gammas (rungs) a ladder has between the two of --gamma. They are spaced during "
        "warm-up. With --until-mixed the default is to choose their number too.",
    )
    swap_every: Whole = Field(
        25,
        ge=1,
        le=limits.MAX_STEPS,
        description="On a ladder, the number of steps between two offers to swap plans. "
        "A run until mixed makes it 1 if its steps are long.",
    )
    keep_plans: Annotated[list[Share], BeforeValidator(listed)] | None = Field(
        None,
        min_length=1,
        description="On a ladder, the gammas whose plans are stored. Statistics are stored for all. Default: all.",
    )
    splits_like: Plans = Field(
        [],
        max_length=1,
        description="A plan. Each --crossing column that has no weight gets the weight at which sampled plans have "
        "as many pieces as this one.",
    )
    like: Plans = Field(
        [],
        max_length=1,
        description="A plan. Choose the districts, tolerance, weight of counties and gamma that are not given, so "
        "that the target holds this plan and resembles it.",
    )
    initial: Plans = Field([], description="Starting plans, dealt to the chains in turn: columns, files or 'random'.")
    starts: Whole | None = Field(
        None,
        ge=1,
        description="How many random starting plans the chains share. Default: one for each chain, or 16 above 256 "
        "chains.",
    )
    chains: Whole = Field(
        4, ge=1, le=2**24, description="The number of independent chains, or of ladders if there are several gammas."
    )
    warmup: Whole = Field(1000, ge=0, description="The steps that each chain makes before any plan is kept.")
    steps: Whole = Field(
        10_000,
        ge=1,
        description="The steps that each chain makes after warm-up. A step is one proposal, accepted or not. "
        "Without it, sample goes on until it has mixed.",
    )
    thin: Whole = Field(
        1,
        ge=1,
        description="Keep one draw in this many proposals. Above 256 chains, counting each rung, the default is a "
        "quarter of their number, but leaves 64 draws a chain, or 4 if chains share starts in groups.",
    )
    until_mixed: bool = Field(
        False,
        description="Choose the warm-up and thinning, and lengthen the run until the verdict passes. This is what "
        "sample does unless --steps is given.",
    )
    out: Path | None = Field(None, description="The run's folder, new or empty. Sampling needs it.")

    @property
    def rung_count(self) -> int:
        return self.rungs or max(map(len, (self.gamma, self.beta, *self.weights)))

    def first_rungs(
        self, count: int | None = None
    ) -> tuple[Float[np.ndarray, " rung"], Float[np.ndarray, " rung"], Float[np.ndarray, "rung term"] | None]:
        """Gamma, beta and any weights on each rung: as given, or evenly spaced between the end points."""
        count, stated = count or self.rung_count, [[score.weight] for score in self.scores[len(self.weights) :]]
        gamma, beta, *weights = (
            np.array(own, float) if len(own) == count else np.linspace(own[0], own[-1], count)
            for own in (self.gamma, self.beta, *self.weights, *stated)
        )
        return gamma, beta, np.stack(weights, axis=1) if self.weights or self.hold else None

    @property
    def start_count(self) -> int:
        return len(self.initial) or self.starts or self.chains

    @property
    def tunes_weights(self) -> bool:
        return bool(self.splits_like or self.like)

    @property
    def unit_columns(self) -> list[str]:
        return list(dict.fromkeys([*super().unit_columns, *self.splits]))

    @pydantic.model_validator(mode="before")
    @classmethod
    def _crossed_columns_are_recorded(cls, values: dict[str, Any]) -> dict[str, Any]:
        if not values.get("crossing"):
            return values
        return values | {
            "splits": list(dict.fromkeys([*listed(values.get("splits", [])), *as_crossing(values["crossing"])]))
        }

    @property
    def chooses_rungs(self) -> bool:
        return self.until_mixed and self.rungs is None and self.rung_count == 2

    @pydantic.model_validator(mode="after")
    def _run_is_consistent(self) -> Self:
        self.hold[:] = dict.fromkeys(map(self._place_in_score, self.hold))
        if self.until_mixed and self.chains == 1:
            raise InputError("One chain can never pass as mixed. Use --chains 4 or more, or give --steps alone.")
        if self.thin > self.steps and not self.until_mixed:
            raise InputError(f"--steps {self.steps} with --thin {self.thin} keeps no draw. Lower --thin.")
        if self.warmup + self.steps > limits.MAX_STEPS:
            raise InputError(f"The limit is {limits.MAX_STEPS:,} steps a chain, with warm-up. Use more chains.")
        if not self.scores:
            self.refuse("beta weights", "multiplies the score. Add a term with --scores")
        if self.like:
            self.refuse("splits_like", "is part of what --like does. Remove it")
        if self.splits_like and None not in self.crossing.values():
            raise InputError("--splits-like tunes a column that has no weight. Name one, as in --crossing county.")
        if None in self.crossing.values() and min(self.gamma) == 1:
            flag = "--like" if self.like else "--splits-like"
            raise InputError(f"{flag} has nothing to tune at gamma 1, where trees do not count. Lower --gamma.")
        if not isinstance(self.links, int):
            self.refuse("redraw_links", "applies to a fixed number of links. Give one with --links")
        if any(self.gamma):
            self.refuse("redraw_links", "can be turned off only at gamma 0, for the paper's own chain")
        if self.initial:
            self.refuse("starts", "counts random starts. With --initial, list 'random' once for each")
        if max(self.starts or 0, len(self.initial)) > self.chains:
            raise InputError(f"There are more starts than the {self.chains} chains. Raise --chains.")
        self._check_ladder()
        return self

    def _place_in_score(self, held: Quantity | int) -> int:
        """A term that the score lacks joins it, with no weight on the first rung."""
        if isinstance(held, int):
            if not 0 <= held < len(self.scores):
                raise InputError(f"--hold {held} is no term of the score. Name one, as in --hold polsby_popper.")
            return held
        options = dict(held.with_elections(self.elections))
        for place, score in enumerate(self.scores):
            if all(np.array_equal(getattr(score, key), value) for key, value in options.items()):
                return place
        self.scores.append(Score(**options, weight=0))
        return len(self.scores) - 1

    def _check_ladder(self) -> None:
        if len(self.weights) > len(self.scores):
            raise InputError(f"--weights is given for {len(self.weights)} terms, and --scores has fewer. Remove one.")
        # Between two end points, weights may be given for each of the rungs.
        along = [self.gamma, self.beta, *(own if len(own) != self.rungs else [own[0], own[-1]] for own in self.weights)]
        given = max(map(len, along))
        if not set(map(len, along)) <= {1, given}:
            raise InputError("--beta and each --weights need one value, or one for each --gamma.")
        if len(set(zip(*(own * given for own in along), strict=False))) < given:
            raise InputError("Two rungs have the same gamma, beta and weights. List each once.")
        if self.rungs is not None and given != 2:
            raise InputError("--rungs tunes a ladder between two end points. Give them as in --gamma 0,0.3.")
        if given == 1:
            self.refuse("swap_every hold", "needs a ladder. Give several values of --gamma")
        if self.hold and min(self.beta) <= 0 <= max(self.beta):
            raise InputError("--hold works through the score, which counts for nothing at beta 0. Raise --beta.")
        for gamma in self.keep_plans or []:
            if gamma not in self.gamma:
                raise InputError(f"--keep-plans {gamma:g} is not among --gamma {self.gamma}. Choose from those.")
