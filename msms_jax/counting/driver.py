"""`count`: splitting gives the total at gamma 0 with no score, and a ladder carries it to the target."""

import dataclasses
import decimal
import math
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from msms_jax.counting.particles import Logged, Swarms
from msms_jax.counting.settings import count_settings
from msms_jax.diagnostics.convergence import diagnose, estimate
from msms_jax.diagnostics.reading import evenly, group_count, read_spaced
from msms_jax.diagnostics.sweep import Sweep
from msms_jax.errors import InputError, collecting_notes, note
from msms_jax.native.devices import on_the_host
from msms_jax.problem.posing import Problem
from msms_jax.results.run import Run
from msms_jax.run.checking import checked_run
from msms_jax.run.resuming import continue_run
from msms_jax.run.starting import start_run
from msms_jax.settings.sampling import Settings
from msms_jax.words.advice import remarks

_MOST_WALKS, _FEWEST_THROUGH = 2**15, 30
_MOST_ERROR = 0.25  # beyond which an error in the log is no longer nearly normal


@dataclasses.dataclass(frozen=True)
class Count:
    """Made by `count`. `log_z` is the natural log of the total weight of the legal plans, whose districts have no
    names, and `error` is its standard error. If `is_number`, each plan weighs 1.
    """

    log_z: float
    error: float
    is_number: bool

    def __str__(self) -> str:
        total, low, high = (f"{decimal.Decimal(self.log_z + 2 * side * self.error).exp():.3g}" for side in (0, -1, 1))
        said = f"There are about {total} legal plans" if self.is_number else f"The total weight is about {total}"
        hint = "" if self.is_number else "\nFor the number of plans, give --gamma 1 and no score."
        return f"log Z = {self.log_z:.4f} ± {self.error:.4f}\n{said} (95% interval {low} to {high}).{hint}"


class _Ladder:
    """The run that carries the total to the target, and that finds how much of it splitting can reach."""

    def __init__(self, settings: Settings, problem: Problem, swarms: Swarms, folder: Path) -> None:
        self._settings, self._problem, self._swarms, self._folder = settings, problem, swarms, folder
        self._gamma, self._beta = settings.gamma[0], settings.beta[0] * bool(settings.scores)
        self._run: Run | None = None
        self.factor = Logged()
        self.doubt = "the ladder has not begun" * bool(self._gamma or self._beta or len(problem.units))

    def more_steps(self, deadline: float) -> int:
        """As many again, or those that can be made and judged in time. None are worth it if they are few."""
        assert self._run
        share = min(0.8 * (deadline - time.monotonic()) / max(self._run.seconds, 1), 1)
        return int(share * self._run.steps) * (share > 0.1)

    def add(self, deadline: float) -> None:
        """Start it, or lengthen it. If that does not end in a pass, the last estimate stands."""
        settings = self._settings
        given = {key: getattr(settings, key) for key in settings.model_fields_set}
        given["max_minutes"] = max(deadline - time.monotonic(), 1e-3) / 60
        with collecting_notes(), warnings.catch_warnings(action="ignore"):  # the count has said them, or says why
            if self._run:
                kept = ("scores", "constraints", "moves", "cores", "device", "progress", "max_minutes", "until_mixed")
                run = continue_run(
                    self._folder, self.more_steps(deadline) or None, {key: given[key] for key in kept if key in given}
                )
            else:
                ends = {"gamma": [0, self._gamma] if self._gamma else 0, "keep_plans": [0], "out": self._folder}
                ends |= {"beta": [0, self._beta] if self._beta else 0} if settings.scores else {}
                run = start_run(None, given | ends)
        if not (diagnosis := diagnose(run)).mixed:
            self.doubt = self.doubt and f"the ladder to the target has not mixed. {remarks(diagnosis)[0].rstrip('.')}"
            return
        self._run, carried = run, self._carried(run)
        if reached := self._reached(run):
            self.factor, self.doubt = (
                Logged(carried.value - reached.value, math.hypot(carried.error, reached.error)),
                "",
            )
        else:
            self.doubt = "under these levels, few plans can be made by cutting off one district at a time"

    def _carried(self, run: Run) -> Logged:
        if len(run.gammas) == 1:
            return Logged()
        ends = Sweep(run, include_unmixed=True).log_z(run.gammas[[0, -1]], beta=run.betas[[0, -1]])
        return Logged(float(np.diff(ends.value)[0]), float(np.max(ends.error)))

    def _reached(self, run: Run) -> Logged | None:
        if not len(self._problem.units):
            return Logged()
        plans = self._problem.merging.merged(read_spaced(run, "plans", evenly(run.draws, _MOST_WALKS // run.chains), 0))
        through = self._swarms.reach(plans.reshape(-1, plans.shape[-1])).reshape(plans.shape[:2])
        found = estimate(through.astype(float), group_count(run))
        # If every walk gets through, a few more might not have.
        error = 1 / through.size if found.constant else found.error / found.mean
        return Logged(math.log(found.mean), error) if through.sum() >= _FEWEST_THROUGH else None


def count(config: str | Path | None = None, **settings: Any) -> Count:
    """The total weight of a target's legal plans. At `gamma=1` with no score, that is their number.

    It takes the settings of one target, and works for `max_minutes` or until its error is within `precision`. It raises
    `InputError` if it then has no number that can be trusted. See docs/guides/counting.md.
    """
    began, (asked, effort) = time.monotonic(), count_settings(config, settings)
    deadline = began + 60 * effort.max_minutes
    with on_the_host(), tempfile.TemporaryDirectory() as folder:
        checked = checked_run(asked)
        for text in checked.notes:
            note(text)
        swarms = Swarms(checked.problem, asked.link_gamma or 0, asked.cores)
        ladder, error = _Ladder(asked, checked.problem, swarms, Path(folder, "ladder")), np.inf
        while error > effort.precision and time.monotonic() < deadline:
            is_splitting_worse = swarms.doubt or (not ladder.doubt and swarms.total.error >= ladder.factor.error)
            if not (is_splitting_worse or ladder.doubt or ladder.more_steps(deadline)):
                break
            (swarms if is_splitting_worse else ladder).add(deadline)
            if swarms.doubt or ladder.doubt:
                line = f"No number yet: {swarms.doubt or ladder.doubt}."
            else:
                log_z, error = (
                    swarms.total.value + ladder.factor.value,
                    math.hypot(swarms.total.error, ladder.factor.error),
                )
                line = f"So far, log Z = {log_z:.4f} ± {error:.4f}."
            if asked.progress:
                print(f"After {time.monotonic() - began:.0f} s. {line}", file=sys.stderr, flush=True)
    if doubt := swarms.doubt or ladder.doubt or f"the error is still {error:.2f} in the log" * (error > _MOST_ERROR):
        raise InputError(f"No number can be trusted: {doubt}. Raise --max-minutes, or loosen the rules.")
    is_number = asked.gamma == [1] and asked.link_gamma in (None, 1) and not (asked.scores and asked.beta[0])
    return Count(float(log_z), float(error), is_number)
