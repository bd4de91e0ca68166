"""The settings of `sample`: the four groups that other commands share, with its ladder, starts and lengths."""

from pathlib import Path
from typing import Annotated, Any, Self

import pydantic
from pydantic import BeforeValidator, Field

from msms_jax import limits
from msms_jax.errors import InputError
from msms_jax.problem.crossing import as_crossing
from msms_jax.problem.strict import Share, Whole, listed
from msms_jax.problem.target import Target
from msms_jax.settings.machine import Machine
from msms_jax.settings.moves import Moves
from msms_jax.settings.recorded import Plans, Recorded

FEWEST_GROUPS, SMALLEST_GROUP = 4, 16


def groups_of(starts: int, chains: int) -> int:
    """How many groups of chains share a start, if they suit nested R-hat, and otherwise 0."""
    return starts if starts >= FEWEST_GROUPS and chains >= starts * SMALLEST_GROUP else 0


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
    rungs: Whole | None = Field(
        None,
        ge=3,
        le=limits.MAX_RUNGS,
        description="How many gammas (rungs) a ladder has between the two of --gamma. They are spaced during "
        "warm-up. With --until-mixed the default is to choose their number too.",
    )
    swap_every: Whole = Field(
        25, ge=1, le=limits.MAX_STEPS, description="On a ladder, the number of steps between two offers to swap plans."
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
        return self.rungs or max(len(self.gamma), len(self.beta))

    @property
    def start_count(self) -> int:
        return len(self.initial) or self.starts or self.chains

    @property
    def tunes_weights(self) -> bool:
        return bool(self.splits_like)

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
        if self.until_mixed and self.chains == 1:
            raise InputError("One chain can never pass as mixed. Use --chains 4 or more, or give --steps alone.")
        if self.thin > self.steps and not self.until_mixed:
            raise InputError(f"--steps {self.steps} with --thin {self.thin} keeps no draw. Lower --thin.")
        if self.warmup + self.steps > limits.MAX_STEPS:
            raise InputError(f"The limit is {limits.MAX_STEPS:,} steps a chain, with warm-up. Use more chains.")
        if not self.scores:
            self.refuse("beta", "multiplies the score. Add a term with --scores")
        if self.splits_like and None not in self.crossing.values():
            raise InputError("--splits-like tunes a column that has no weight. Name one, as in --crossing county.")
        if self.splits_like and min(self.gamma) == 1:
            raise InputError("--splits-like has nothing to tune at gamma 1, where trees do not count. Lower --gamma.")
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

    def _check_ladder(self) -> None:
        given = max(len(self.gamma), len(self.beta))
        if not {len(self.gamma), len(self.beta)} <= {1, given}:
            raise InputError("--beta needs one value, or one for each --gamma.")
        if len(set(zip(self.gamma * given, self.beta * given, strict=False))) < given:
            raise InputError("Two rungs have the same gamma and beta. List each once.")
        if self.rungs is not None and given != 2:
            raise InputError("--rungs tunes a ladder between two end points. Give them as in --gamma 0,0.3.")
        if given == 1:
            self.refuse("swap_every", "needs a ladder. Give several values of --gamma")
        for gamma in self.keep_plans or []:
            if gamma not in self.gamma:
                raise InputError(f"--keep-plans {gamma:g} is not among --gamma {self.gamma}. Choose from those.")
