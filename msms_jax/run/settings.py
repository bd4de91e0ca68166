"""The settings that say how a target is sampled."""

from pathlib import Path
from typing import Annotated, Literal, Self

import pydantic
from pydantic import BeforeValidator, Field

from msms_jax import limits
from msms_jax.errors import InputError
from msms_jax.problem.target import Share, Target, Whole, listed
from msms_jax.run.recorded import Plans, Recorded

# Settings of the machine and of one command, which a resumed run may change.
MACHINE_KEYS = ("cores", "coordinator", "processes", "process_id", "max_minutes", "progress")
_DETOURS = 0.02
_RECUTS = 0.95  # of the steps that would else be merge-splits
_LOW_GAMMA = 0.2  # up to which merge-split moves freely


class Settings(Recorded, Target):
    """A target, and how to sample it."""

    gamma: Annotated[list[Share], BeforeValidator(listed)] = Field(
        [0.0], min_length=1, description="From 0 (by trees) to 1 (uniform). Several make a ladder: 0,0.5,1."
    )
    link_gamma: Share | None = Field(
        None, description="The same for links. Held fixed if given. Default: equal to gamma."
    )
    beta: Annotated[list[float], BeforeValidator(listed)] = Field(
        [1.0], min_length=1, description="Multiplies the score. One value, or one for each gamma."
    )
    rungs: Whole | None = Field(
        None,
        ge=3,
        le=limits.MAX_RUNGS,
        description="Tune this many rungs between two end points. --until-mixed can choose.",
    )
    swap_every: Whole = Field(25, ge=1, le=limits.MAX_STEPS, description="Steps between swaps.")
    keep_plans: Annotated[list[Share], BeforeValidator(listed)] | None = Field(
        None, min_length=1, description="The gammas whose plans are stored. Default: all."
    )
    detours: Share | None = Field(
        None,
        description="The share of steps that walk through illegal plans and back. 0 turns them off. "
        "Default: 0.02 above gamma 0.2, unless --flips or --bursts is given.",
    )
    recuts: Share | None = Field(
        None,
        description="The share of steps that try several cuts of a pair. Default: nearly all, up to gamma 0.2 on a "
        "large map with one level, unless another move's share is given.",
    )
    flips: Share | None = Field(
        None, description="The share of boundary flips. Default: 0, except with --bursts on a ladder."
    )
    bursts: Share | None = Field(None, description="The share of bursts. Default: 0.")
    regroups: float = Field(0.5, gt=0, le=1, description="With a dynamic hierarchy, the share that move units.")
    redraw_links: bool = Field(True, description="With a number of links, draw them afresh. The paper does not.")
    initial: Plans = Field([], description="Starting plans, dealt to the chains in turn: columns, files or 'random'.")
    starts: Whole | None = Field(
        None, ge=1, description="Deal only this many random starts. Default: one a chain, or 16 above 256 chains."
    )
    chains: Whole = Field(4, ge=1, le=2**24, description="Independent chains, or ladders.")
    warmup: Whole = Field(1000, ge=0, description="Proposals a chain before any is kept.")
    steps: Whole = Field(10_000, ge=1, description="Proposals a chain after warm-up.")
    thin: Whole = Field(1, ge=1, description="Keep one draw in this many proposals.")
    until_mixed: bool = Field(
        False, description="Choose the warm-up and thinning, and lengthen the run until the verdict passes."
    )
    execution: Literal["auto", "lockstep", "sequential"] = Field(
        "auto", description="sequential (native code), lockstep (XLA), or auto: native on a CPU or an NVIDIA GPU."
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
    def regroup_share(self) -> float:
        return self.regroups if self.hierarchy == "dynamic" else 0.0

    @property
    def flip_share(self) -> float:
        if self.flips is not None:
            return self.flips
        # Programs that ask for bursts on a ladder have always had flips with them.
        if self.rung_count > 1 and self.bursts is not None and self.detours is None:
            return max(1 - self.regroup_share - self.bursts - (self.recuts or 0), 0) / 2
        return 0.0

    @property
    def burst_share(self) -> float:
        return self.bursts or 0.0

    @property
    def detour_share(self) -> float:
        if self.detours is not None:
            return self.detours
        if self.flips is not None or self.bursts is not None or self.hierarchy == "dynamic":
            return 0.0
        return min(_DETOURS, 1 - (self.recuts or 0)) if max(self.gamma) > _LOW_GAMMA else 0.0

    def recut_share(self, pay_on_the_map: bool) -> float:
        if self.recuts is not None:
            return self.recuts
        is_chosen = (self.detours, self.flips, self.bursts) != (None, None, None)
        is_chosen |= self._changes_merge_split or self.hierarchy != "columns"
        if is_chosen or not pay_on_the_map or min(self.gamma) > _LOW_GAMMA:
            return 0.0
        return _RECUTS * (1 - self.detour_share)

    @property
    def _changes_merge_split(self) -> bool:
        return self.cut_choice == "uniform" or self.pair_choice == "weighted"

    @property
    def chooses_rungs(self) -> bool:
        return self.until_mixed and self.rungs is None and self.rung_count == 2

    @pydantic.model_validator(mode="after")
    def _run_is_consistent(self) -> Self:
        if self.until_mixed and self.chains == 1:
            raise InputError("--until-mixed compares chains, so one can never pass. Use --chains 4 or more.")
        if self.thin > self.steps and not self.until_mixed:
            raise InputError(f"--steps {self.steps} with --thin {self.thin} keeps no draw. Lower --thin.")
        if self.warmup + self.steps > limits.MAX_STEPS:
            raise InputError(f"The limit is {limits.MAX_STEPS:,} steps a chain, with warm-up. Use more chains.")
        if not self.scores:
            self.refuse("beta", "multiplies the score. Add a term with --scores")
        if self.hierarchy != "dynamic":
            self.refuse("regroups", "needs --hierarchy dynamic")
        if self.flip_share + self.burst_share + self.regroup_share + self.detour_share + (self.recuts or 0) > 1 + 1e-9:
            raise InputError(
                "--detours, --recuts, --flips, --bursts and --regroups are shares of the steps. Lower their sum to 1."
            )
        if self.recuts and self._changes_merge_split:
            raise InputError("--recuts choose their own pairs and cuts. Remove it, or --pair-choice and --cut-choice.")
        if self.detours and self.hierarchy == "dynamic":
            raise InputError("--detours needs units that stay put. Remove it, or use --hierarchy built.")
        if self.detours and not self.redraw_links:
            raise InputError("--no-redraw-links is for the paper's chain, which has no --detours. Remove one.")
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
