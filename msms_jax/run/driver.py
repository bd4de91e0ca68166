"""The outer loop: chunks of steps, ladder tuning, commits and the progress bar."""

import dataclasses
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from rich import progress as bars
from rich.console import Console

from msms_jax.run.engine import DRAW_BUFFER_BYTES, Engine, rung_parameters
from msms_jax.run.statistics import Recorder
from msms_jax.run.workers import agreed, joined
from msms_jax.store import folder as store
from msms_jax.store.checkpoint import Checkpoint
from msms_jax.tempering.ladder import Draw
from msms_jax.tempering.tuning import equalised, tuning_steps

# Chunks are sized by the clock. That changes no result, as random numbers depend on the step alone.
CHUNK_SECONDS = 2.5
COMMIT_SECONDS = 4.0


def progress_bar(shown: bool) -> bars.Progress:
    columns = (bars.TextColumn("{task.description}"), bars.BarColumn(), bars.TaskProgressColumn())
    console = Console(stderr=True)
    return bars.Progress(
        *columns,
        bars.TextColumn("ETA"),
        bars.TimeRemainingColumn(),
        console=console,
        disable=not shown or jax.process_index() > 0,
        speed_estimate_period=120,
    )


class Driver:
    def __init__(self, engine: Engine, recorder: Recorder, checkpoint: Checkpoint) -> None:
        self.engine, self.recorder, self.checkpoint = engine, recorder, checkpoint
        self.settings = settings = engine.settings
        self._tunings = tuning_steps(settings.warmup) if settings.rungs else []
        self._uncommitted: list[Draw] = []

    def _advance(self, stops: list[int]) -> Draw:
        now = self.checkpoint
        rungs = rung_parameters(now.gamma, now.beta, self.settings.link_gamma)
        now.ladders, draws = self.engine.advance(now.ladders, rungs, now.step, stops)
        now.step = stops[-1]
        return draws

    def current_draw(self) -> store.Arrays:
        """The stored arrays for the present state. The first call compiles the sampler."""
        return self.recorder.arrays(self._advance([self.checkpoint.step]), self.engine.schedule.counts_trees)

    def run(self, folder: Path, advanced: Callable[[int], None]) -> None:
        settings, now = self.settings, self.checkpoint
        end, chunk = settings.warmup + settings.steps, 4
        most_draws = max(1, DRAW_BUFFER_BYTES // (settings.chains * self.engine.draw_bytes))
        committed_at = time.monotonic()
        while now.step < end:
            before, started = now.step, np.array([time.monotonic(), time.process_time()])
            if now.step < settings.warmup:
                self._warm_up(min(now.step + chunk, *(s for s in (*self._tunings, settings.warmup) if s > now.step)))
            else:
                self._sample(min(now.step + min(chunk, most_draws * settings.thin), end))
            spent = np.array([time.monotonic(), time.process_time()]) - started
            now.seconds = now.seconds + spent * (before >= settings.warmup)
            chunk = int(np.clip(agreed((now.step - before) * CHUNK_SECONDS / spent[0]), 1, 8 * chunk))
            waiting = sum(draws.plan.shape[1] for draws in self._uncommitted)
            if now.step == end or waiting >= most_draws or time.monotonic() - committed_at > COMMIT_SECONDS:
                committed_at = time.monotonic()
                self.commit(folder)
            advanced(now.step)

    def _warm_up(self, stop: int) -> None:
        now = self.checkpoint
        self._advance([stop])
        swaps = now.ladders.swaps
        if stop in self._tunings:
            rejection = 1 - np.asarray(swaps.accepted.sum(axis=0) / np.maximum(swaps.offered.sum(axis=0), 1))[:-1]
            now.gamma, now.beta = equalised(now.gamma, rejection), equalised(now.beta, rejection)
        if stop in (*self._tunings, self.settings.warmup):
            counts = {name: 0 * getattr(swaps, name) for name in ("offered", "accepted", "round_trips")}
            swaps = dataclasses.replace(swaps, **counts)
            now.ladders = dataclasses.replace(now.ladders, swaps=swaps, outcomes=0 * now.ladders.outcomes)

    def _sample(self, stop: int) -> None:
        warmup, thin, step = self.settings.warmup, self.settings.thin, self.checkpoint.step
        draw_steps = list(range(step + thin - (step - warmup) % thin, stop + 1, thin))
        draws = self._advance(draw_steps or [stop])
        if draw_steps:
            self._uncommitted.append(draws)

    def commit(self, folder: Path) -> None:
        now, waiting, self._uncommitted = self.checkpoint, self._uncommitted, []
        if jax.process_index() > 0:
            return
        if not now.draws:  # the rungs may still have moved
            link_gamma = (
                now.gamma if self.settings.link_gamma is None else np.full_like(now.gamma, self.settings.link_gamma)
            )
            along_rungs = {"gamma": now.gamma, "link_gamma": link_gamma, "beta": now.beta}
            coordinates = {name: ("rung", values) for name, values in along_rungs.items()}
            store.write_coordinates(folder, {**coordinates, "kept_rung": ("kept_rung", self.recorder.kept_rungs)})
        if waiting:
            arrays = self.recorder.arrays(joined(waiting, axis=1), self.engine.schedule.counts_trees)
            store.append_draws(folder, now.draws, arrays)
            now.draws += arrays["plans"].shape[1]
        now.save(folder)
        store.publish(folder)
