"""The settings that say how a target is sampled."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import BeforeValidator, Field

from msms_jax import limits
from msms_jax.errors import InputError
from msms_jax.moves.registry import REGISTRY, SETTINGS, flag
from msms_jax.problem.crossing import as_crossing
from msms_jax.problem.target import Share, Strict, Target, Whole, listed, one_or_many
from msms_jax.run.recorded import Plans, Recorded

# Settings of the machine and of one command, which a resumed run may change.
MACHINE_KEYS = ("device", "cores", "coordinator", "processes", "process_id", "max_minutes", "progress")


class OwnProposal(Strict):
    propose: Callable[[Any, Any], Any]
    share: float = Field(gt=0, le=1)
    name: str | None = Field(None, pattern=r"^[A-Za-z_][A-Za-z0-9_]{0,63}$")


_share_fields: dict[str, Any] = {
    key: (
        Share | None,
        Field(None, description=f"The share of steps that {REGISTRY[name].does}. Default: by the target."),
    )
    for name, key in SETTINGS.items()
}
Shares: Any = pydantic.create_model("Shares", __base__=Strict, **_share_fields)


class Settings(Shares, Recorded, Target):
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
    moves: Annotated[list[OwnProposal], BeforeValidator(one_or_many)] = Field(
        [], description="Python only: proposals of your own, each a dict of propose, share and perhaps a name."
    )
    redraw_links: bool = Field(
        True, description="With a number of --links, draw them afresh now and then. The paper does not."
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
    execution: Literal["auto", "lockstep", "sequential"] = Field(
        "auto",
        description="How the sampler is compiled: sequential is native code, lockstep is XLA, and auto is native "
        "code on a CPU or an NVIDIA GPU.",
    )
    device: Literal["auto", "cpu", "gpu"] = Field(
        "auto", description="Where chains run. auto takes a GPU only if it is timed to be faster."
    )
    cores: Whole | None = Field(None, ge=1, le=4096, description="CPU cores to use. Default: all.")
    coordinator: str | None = Field(None, description="For several hosts: HOST:PORT of process 0.")
    processes: Whole | None = Field(None, ge=1, description="For several hosts: how many processes.")
    process_id: Whole | None = Field(None, ge=0, description="For several hosts: this one, from 0.")
    max_minutes: float | None = Field(None, gt=0, description="Stop cleanly after this many minutes by the clock.")
    progress: bool = Field(True, description="Show progress.")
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
    def own_moves(self) -> dict[str, OwnProposal]:
        """By the names under which their outcomes are stored."""
        return {move.name or f"own_{number}": move for number, move in enumerate(self.moves, 1)}

    @property
    def stated_shares(self) -> dict[str, float]:
        shares = {name: share for name, key in SETTINGS.items() if (share := getattr(self, key)) is not None}
        if self.hierarchy != "dynamic" and shares.get("regroup") == 0.5:  # the default, which may always be stated
            del shares["regroup"]
        return shares | {name: move.share for name, move in self.own_moves.items()}

    @property
    def chooses_rungs(self) -> bool:
        return self.until_mixed and self.rungs is None and self.rung_count == 2

    @pydantic.model_validator(mode="after")
    def _run_is_consistent(self) -> Self:
        if self.until_mixed and self.chains == 1:
            raise InputError("One chain can never pass as mixed. Use --chains 4 or more, or give --steps alone.")
        if self.device == "gpu" and self.cores is not None:
            raise InputError("--cores applies to a CPU. Remove it, or --device gpu.")
        if self.thin > self.steps and not self.until_mixed:
            raise InputError(f"--steps {self.steps} with --thin {self.thin} keeps no draw. Lower --thin.")
        if self.warmup + self.steps > limits.MAX_STEPS:
            raise InputError(f"The limit is {limits.MAX_STEPS:,} steps a chain, with warm-up. Use more chains.")
        if not self.scores:
            self.refuse("beta", "multiplies the score. Add a term with --scores")
        self._check_shares()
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
        if len({value is None for value in (self.coordinator, self.processes, self.process_id)}) > 1:
            raise InputError("--coordinator, --processes and --process-id go together. Give all three.")
        if (self.process_id or 0) >= (self.processes or 1):
            raise InputError("--process-id counts from 0, so it must be below --processes.")
        self._check_ladder()
        return self

    def _check_shares(self) -> None:
        if len(self.own_moves.keys() - REGISTRY.keys()) < len(self.moves):
            raise InputError(f"Each of `moves` needs a name of its own, other than {', '.join(REGISTRY)}.")
        if sum(self.stated_shares.values()) > 1 + 1e-9:
            given = (flag(name) if name in SETTINGS else name for name, share in self.stated_shares.items() if share)
            raise InputError(f"{', '.join(given)} are shares of the steps. Lower their sum to 1.")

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
