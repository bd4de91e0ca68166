"""Taking a run to its end: a set number of steps, a verdict that passes, or the time allowed."""

import datetime
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from rich import progress as bars
from rich.console import Console

from msms_jax.engine.workers import agreed
from msms_jax.results.run import load
from msms_jax.run import budget
from msms_jax.run.driver import Driver
from msms_jax.run.lengths import Finding, Look, expected_end, is_in_vain, next_lengths, patience
from msms_jax.run.looking import look_at
from msms_jax.settings.sampling import groups_of
from msms_jax.store.checkpoint import Lengths
from msms_jax.store.folder import read_record
from msms_jax.store.scouted import read_scouted

STALL_SECONDS = 60  # Before this, the time left always grows, as the first looks cannot see far.
_STALL_LOOKS = 3
PACE_SECONDS = 5  # after which a run says how long it will take, if that is long
LONG_SECONDS = 180


def progress_bar(shown: bool) -> bars.Progress:
    columns = (bars.TextColumn("{task.description}", markup=False), bars.BarColumn(), bars.TaskProgressColumn())
    console = Console(stderr=True)
    return bars.Progress(
        *columns,
        bars.TextColumn("ETA"),
        bars.TimeRemainingColumn(),
        console=console,
        disable=not shown or jax.process_index() > 0,
        speed_estimate_period=120,
    )


def _agreed_look(folder: Path, driver: Driver | None) -> Look:
    look = look_at(load(folder), driver) if jax.process_index() == 0 else Look(Finding.SHORT, 0)
    # Rounded as it would be between processes, so that their number changes no choice.
    numbers = (look.finding, float(np.float32(look.shortfall)), look.by_groups, look.trapped, look.settled)
    finding, shortfall, by_groups, trapped, settled = map(agreed, numbers)
    return Look(
        Finding(int(finding)), shortfall, look.slowest, bool(by_groups), bool(trapped), look.advice, bool(settled)
    )


def _clock(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(seconds)))


class Pacer:
    def __init__(self, driver: Driver, folder: Path, began: float) -> None:
        """`began` is when the command did, by `time.monotonic`."""
        self._driver, self._folder = driver, folder
        self._deadline = began + 60 * (driver.settings.max_minutes or np.inf)
        self._first_step, self._first_time = driver.checkpoint.step, time.monotonic()
        self._bar = progress_bar(driver.settings.progress)
        self._task = self._bar.add_task("Sampling", total=driver.lengths.end, completed=self._first_step)
        self._owes_pace = not self._bar.disable
        self._times_left: list[float] = []  # at the looks since the estimate last fell

    def run(self) -> None:
        driver = self._driver
        with self._bar:
            while driver.run(self._folder, self._show_step, self._deadline):
                if not (driver.settings.until_mixed and self._lengthened()):
                    self._bar.update(self._task, total=driver.checkpoint.step)
                    break
        if not driver.settings.until_mixed and jax.process_index() == 0:
            look_at(load(self._folder), driver)
        agreed(0)  # no process reads the run before it is written

    def _show_step(self, step: int) -> None:
        self._bar.update(self._task, completed=step)
        if self._owes_pace and step > self._first_step and time.monotonic() - self._first_time >= PACE_SECONDS:
            self._owes_pace = False
            if (seconds := self._seconds_left(step, self._driver.lengths.end)) > LONG_SECONDS:
                self._print(self._pace(step, seconds))

    def _pace(self, step: int, seconds: float) -> str:
        if not self._driver.settings.until_mixed:
            return f"At this pace the run takes about {_clock(seconds)}."
        settings, lengths = self._driver.settings, self._driver.lengths
        passed = Look(Finding.PASSED, 1, by_groups=bool(groups_of(settings.start_count, settings.chains)))
        end = (self._next_lengths(passed) or lengths).end
        return (
            f"At this pace the next look comes in about {_clock(seconds)}. If that passes, the run ends in about "
            f"{_clock(self._seconds_left(step, end))}."
        )

    def _next_lengths(self, look: Look) -> Lengths | None:
        driver, keeps_thin = self._driver, {"until_mixed", "thin"} <= read_record(self._folder)["asked"].keys()
        moves_learn = bool(jax.tree.leaves(driver.checkpoint.ladders.tuning))
        return next_lengths(driver.lengths, look, driver.settings, keeps_thin, moves_learn)

    def _seconds_left(self, step: int, end: int) -> float:
        return (end - step) * (time.monotonic() - self._first_time) / (step - self._first_step)

    def _print(self, line: str) -> None:
        """A whole line, since a log shows no bar."""
        self._bar.console.print(line, markup=False, highlight=False, soft_wrap=True)

    def _lengthened(self) -> bool:
        driver, settings, now = self._driver, self._driver.settings, self._driver.lengths
        record = read_record(self._folder)
        # Scouts have the last word on a pass, and may take back what they said of a trap.
        is_due = now.has_passed or read_scouted(self._folder)
        look = _agreed_look(self._folder, driver if is_due else None)
        if (later := self._next_lengths(look)) is None:
            return False
        end = expected_end(now, later, look)
        restarts, has_advanced = later.warmup > now.warmup, now.end > self._first_step
        if has_advanced and is_in_vain(now, end, look, patience(settings, record["nodes"])):
            warnings.warn(
                f"Gave up after {now.end:,} steps a chain, with no end in sight: {look.slowest}. The chains may be "
                f"unable to reach each other's plans. {look.advice or 'Resume to go on.'}",
                stacklevel=1,
            )
            return False
        # Draws are not given up for warm-up when there is no time left to replace them.
        least_time = driver.checkpoint.seconds[0] / 8 * (restarts and has_advanced)
        if agreed(time.monotonic() + least_time > self._deadline):
            return False
        draws = later.steps // later.thin - (0 if restarts else driver.checkpoint.draws)
        budget.require_disk(driver.engine.model, settings, len(record["kept_rungs"]), self._folder, draws)
        driver.lengthen(self._folder, later)
        self._show_look(look, now.end, end)
        return True

    def _show_look(self, look: Look, step: int, end: int) -> None:
        self._bar.update(self._task, total=end)
        if self._bar.disable:
            return
        state = "Passed once. Slowest" if look.finding == Finding.PASSED else "Slowest"
        line = f"Step {step:,}. {state}: {look.slowest}."
        if step > self._first_step:
            seconds = self._seconds_left(step, end)
            hedge = "At least" if look.finding == Finding.COLD else "About"
            line += f" {hedge} {_clock(seconds)} left.{self._stall(seconds, look)}"
        self._print(line)

    def _stall(self, seconds_left: float, look: Look) -> str:
        """Words for a run whose time left has grown from look to look."""
        times = self._times_left
        times[:] = [*times, seconds_left] if times and seconds_left > times[-1] else [seconds_left]
        if len(times) < _STALL_LOOKS or not look.advice or time.monotonic() - self._first_time < STALL_SECONDS:
            return ""
        grown, times[:] = ", ".join(map(_clock, times[-_STALL_LOOKS:])), [seconds_left]
        return f"\nProgress has stalled: the time left went {grown}. {look.advice}"
