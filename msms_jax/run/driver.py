"""The outer loop: chunks of steps, ladder tuning and commits."""

import dataclasses
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from msms_jax.engine.engine import DRAW_BUFFER_BYTES, Engine
from msms_jax.engine.placement import UNUSABLE_KERNEL, Placement, placed
from msms_jax.engine.stepping import Stepper
from msms_jax.exponents import link_gamma_for
from msms_jax.measure.model import Parameters
from msms_jax.moves.schedule import learning_end
from msms_jax.problem.batches import joined, taken
from msms_jax.problem.posing import Problem
from msms_jax.run.background import Background
from msms_jax.settings.sampling import Settings, groups_of
from msms_jax.statistics.recorder import Recorder
from msms_jax.store import arrays
from msms_jax.store import folder as store
from msms_jax.store.checkpoint import Checkpoint, Lengths
from msms_jax.store.durable import Arrays
from msms_jax.store.history import FEWEST_CHAINS, add_to_history, watched_steps
from msms_jax.store.recovery import cut_draws
from msms_jax.tempering.ladder import Draw, Ladder
from msms_jax.tempering.matching import holding, with_draws
from msms_jax.tempering.tuning import equalised, tuning_steps

COMMIT_SECONDS = 4.0
_QUICK_COMMIT_SECONDS = 0.5  # slower ones are as much rarer


class Driver:
    def __init__(
        self, settings: Settings, problem: Problem, engine: Engine, recorder: Recorder, checkpoint: Checkpoint
    ) -> None:
        """`engine` is the CPU's. The run takes another if it is better placed on a GPU."""
        self.settings, self.problem, self.recorder, self.checkpoint = settings, problem, recorder, checkpoint
        # A run of a set length has had no earlier look, so one pass is enough if it is resumed until it has mixed.
        lengths = checkpoint.lengths or Lengths(settings.warmup, settings.steps, settings.thin, has_passed=True)
        self.lengths = lengths._replace(steps=max(lengths.steps, settings.steps))
        self._tunings = tuning_steps(settings.warmup, settings.swap_every) if settings.rungs or settings.hold else []
        self._groups = groups_of(settings.start_count, settings.chains)
        self._uncommitted: list[Draw] = []
        self._watched: dict[int, Draw] = {}  # by step, and not yet in the history
        self._written_rungs = b""
        self._written_devices = ""
        self._background = Background()
        self._commit_seconds = 0.0  # that the last one kept the sampler waiting
        steps = np.inf if settings.until_mixed else self.lengths.end - checkpoint.step
        placement = placed(engine, checkpoint.ladders, self.rungs, steps)
        plans = problem.merging.on_map(np.asarray(checkpoint.ladders.states.assignment[:2, 0]))
        if placement.engine.runs_on_cuda and not recorder.counter.passes_trial(plans):
            placement = Placement(engine, UNUSABLE_KERNEL)
        self._stepper = Stepper(placement, self._count_beside)

    def _count_beside(self, engine: Engine) -> None:
        self.recorder.counter.move_to(engine.workers.devices[0] if engine.is_native else None)

    @property
    def engine(self) -> Engine:
        return self._stepper.engine

    @property
    def rungs(self) -> Parameters:
        now = self.checkpoint
        return Parameters(now.gamma, self.settings.link_gamma, now.beta, now.weights)

    def _advance(self, stops: list[int]) -> Draw:
        now = self.checkpoint
        learning = now.step < learning_end(self.lengths.warmup)
        now.ladders, draws = self._stepper.advance(now.ladders, self.rungs, now.step, stops, learning)
        now.step = stops[-1]
        return draws

    def current_draw(self) -> Arrays:
        """The stored arrays for the present state. The first call compiles the sampler."""
        return self._arrays(self._advance([self.checkpoint.step]))

    def _arrays(self, draws: Draw) -> Arrays:
        return self.recorder.arrays(draws, self.engine.schedule.counts_trees)

    def run(self, folder: Path, advanced: Callable[[int], None], deadline: float) -> bool:
        """Go on to the end of the present lengths. False if `time.monotonic` reached the deadline first."""
        try:
            return self._run(folder, advanced, deadline)
        finally:
            self._background.wait()

    def _run(self, folder: Path, advanced: Callable[[int], None], deadline: float) -> bool:
        now, (warmup, _, thin, _), end = self.checkpoint, self.lengths, self.lengths.end
        watched = list(watched_steps(warmup / 4, end)) if self.settings.chains >= FEWEST_CHAINS else []
        most_draws = max(1, DRAW_BUFFER_BYTES // (self.settings.chains * self.engine.draw_bytes))
        committed_at, committed_step = time.monotonic(), now.step
        for farthest in self._stepper.stops(lambda: now.step, end, deadline):
            before, started = now.step, np.array([time.monotonic(), time.process_time()])
            stop = min([farthest, *(s for s in watched if s > now.step)])
            if now.step < warmup:
                draws = self._warm_up(min(stop, *(s for s in self._round_ends() if s > now.step)), most_draws)
            else:
                draws = self._sample(min(stop, now.step + most_draws * thin))
            if now.step in watched:
                self._watched[now.step] = taken(draws, np.s_[:, -1:])
            spent = np.array([time.monotonic(), time.process_time()]) - started
            now.seconds = now.seconds + spent * (before >= warmup)
            waiting = sum(draws.plan.shape[1] for draws in self._uncommitted) + len(self._watched)
            is_due = time.monotonic() - committed_at > COMMIT_SECONDS * max(
                1, self._commit_seconds / _QUICK_COMMIT_SECONDS
            )
            if now.step == end or waiting >= most_draws or is_due:
                committed_at, committed_step = time.monotonic(), now.step
                # A CPU's cores are all busy, so there nothing would be gained by going on meanwhile.
                self.commit(folder) if self.engine.workers.on_cpu else self._background.start(self._next_commit(folder))
                self._commit_seconds = time.monotonic() - committed_at
            advanced(now.step)
        if now.step > committed_step:
            self.commit(folder)
        return now.step >= end

    def lengthen(self, folder: Path, lengths: Lengths) -> None:
        """Commit new lengths. If the warm-up has grown, the draws so far were part of it, and are dropped."""
        now, restarts = self.checkpoint, lengths.warmup > self.lengths.warmup
        if restarts:
            now.restarts = np.vstack([now.restarts, [now.step, self.lengths.warmup, self.lengths.thin]])
            self._retune()
            self._end_round()
            now.draws, now.seconds = 0, np.zeros(2)
        self.lengths = now.lengths = lengths
        if jax.process_index() > 0:
            return
        if restarts:
            store.forget_checkpoints(folder)
        now.save(folder)
        store.write_record(folder, lengths.recorded_in(store.read_record(folder)))
        if restarts:
            cut_draws(folder, store.read_record(folder), 0)
            self._write_rungs(folder, now)
            arrays.publish(folder)

    def _retune(self) -> None:
        now, swaps = self.checkpoint, self.checkpoint.ladders.swaps
        if now.weights is not None and now.moments is not None:
            now.weights = holding(now.weights, now.beta, self.settings.hold, now.moments)
        if self.settings.rungs:
            rejection = 1 - np.asarray(swaps.accepted.sum(axis=0) / np.maximum(swaps.offered.sum(axis=0), 1))[:-1]
            now.gamma, now.beta, now.weights = jax.tree.map(
                lambda own: equalised(own, rejection), (now.gamma, now.beta, now.weights)
            )

    def _note_terms(self, draws: Draw) -> None:
        if self.settings.hold:
            self.checkpoint.moments = with_draws(self.checkpoint.moments, np.asarray(draws.energies.terms))

    def _round_ends(self) -> list[int]:
        return [*self._tunings, learning_end(self.lengths.warmup), self.lengths.warmup]

    def _end_round(self) -> None:
        """Count afresh, and share what the ladders have learned."""
        ladders = self.checkpoint.ladders
        counts = {name: 0 * getattr(ladders.swaps, name) for name in ("offered", "accepted", "round_trips")}
        swaps = dataclasses.replace(ladders.swaps, **counts)
        outcomes, work = jax.tree.map(np.zeros_like, (ladders.outcomes, ladders.work))
        tuning = self.engine.schedule.pooled(ladders.tuning)
        self.checkpoint.ladders, self.checkpoint.retired = Ladder(ladders.states, swaps, outcomes, tuning, work), {}
        if (moments := self.checkpoint.moments) is not None:  # The first rung's target stays, so its draws still count.
            self.checkpoint.moments = np.concatenate([moments[:1] / 2, np.zeros_like(moments[1:])])

    def _warm_up(self, stop: int, most_draws: int) -> Draw:
        """Held terms are read at each swap."""
        step, gap = self.checkpoint.step, self.settings.swap_every
        read = range(step + gap - step % gap, stop + 1, gap)[: most_draws * bool(self.settings.hold)]
        stop = read[-1] if len(read) == most_draws else stop
        draws = self._advance(sorted({*read, stop}))
        if read:
            self._note_terms(taken(draws, np.s_[:, : len(read)]))
        if stop in self._tunings:
            self._retune()
        if stop in self._round_ends():
            self._end_round()
        return draws

    def _sample(self, stop: int) -> Draw:
        warmup, thin, step = self.lengths.warmup, self.lengths.thin, self.checkpoint.step
        draw_steps = list(range(step + thin - (step - warmup) % thin, stop + 1, thin))
        draws = self._advance(draw_steps or [stop])
        if draw_steps:
            self._uncommitted.append(draws)
            self._note_terms(draws)
        return draws

    def _write_rungs(self, folder: Path, now: Checkpoint) -> None:
        rungs = {
            "gamma": now.gamma,
            "link_gamma": link_gamma_for(now.gamma, self.settings.link_gamma),
            "beta": now.beta,
        }
        rungs |= {} if now.weights is None else {"score_weights": now.weights}
        if (content := np.column_stack([*rungs.values()]).tobytes()) != self._written_rungs:
            along = {name: (("rung", "score_term")[: own.ndim], own) for name, own in rungs.items()}
            arrays.write_coordinates(folder, {**along, "kept_rung": (("kept_rung",), self.recorder.kept_rungs)})
            self._written_rungs = content

    def _write_devices(self, folder: Path, devices: str) -> None:
        if devices != self._written_devices:
            record = store.read_record(folder)
            (record["resumed"] or [record])[-1]["device"] = self._written_devices = devices
            store.write_record(folder, record)

    def _next_commit(self, folder: Path) -> Callable[[], None]:
        """Takes the present state. The run replaces its arrays and never changes them, so none is copied."""
        waiting, self._uncommitted, first = self._uncommitted, [], self.checkpoint.draws
        watched, self._watched = self._watched, {}
        self.checkpoint.draws += sum(draws.plan.shape[1] for draws in waiting)
        now, devices = dataclasses.replace(self.checkpoint), ", then ".join(self._stepper.devices)

        def write() -> None:
            if jax.process_index() > 0:
                return
            self._write_rungs(folder, now)
            self._write_devices(folder, devices)
            for step, draw in watched.items():
                add_to_history(folder, step, self._arrays(draw), self._groups)
            if waiting:
                arrays.append_draws(folder, first, self._arrays(joined(waiting, axis=1)))
            now.save(folder)
            arrays.publish(folder)

        return write

    def commit(self, folder: Path) -> None:
        self._background.wait()
        self._next_commit(folder)()
