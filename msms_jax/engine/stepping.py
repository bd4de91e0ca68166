"""Making steps a chunk at a time, on whichever device still works.

Chunks are sized by the clock, so that Ctrl-C, a deadline and the progress bar are heeded. That changes no result, as
random numbers depend on the step alone.
"""

import dataclasses
import sys
import time
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from msms_jax.engine.engine import Engine
from msms_jax.engine.placement import Placement, after_fault
from msms_jax.engine.workers import agreed
from msms_jax.measure.model import Parameters
from msms_jax.native.devices import GPU_FAULTS
from msms_jax.tempering.ladder import Draw, Ladder

CHUNK_SECONDS = 2.5
_LONGEST_CHUNK_SECONDS = 300.0


@dataclasses.dataclass
class Chunks:
    """How many steps to ask for at a time. Nothing is assumed of a step's cost, or of a call's fixed cost."""

    steps: int = 1
    quickest: float = np.inf  # seconds, which the fixed cost cannot exceed
    # A GPU idles at a chunk's end while its slowest replica finishes, so there chunks grow with the run.
    grows: bool = False
    spent: float = 0.0

    def learn(self, steps: int, seconds: float, seconds_left: float) -> None:
        self.quickest, self.spent = min(self.quickest, seconds), self.spent + seconds
        usual = max(CHUNK_SECONDS, min(self.spent / 4, _LONGEST_CHUNK_SECONDS) * self.grows)
        wanted = max(min(max(usual, 8 * self.quickest), seconds_left), 2 * self.quickest)
        self.steps = int(np.clip(steps * wanted / max(seconds, 1e-9), 1, 8 * self.steps))


class Stepper:
    """A placement with a reason is announced, and `moved` hears of each engine that it takes."""

    def __init__(self, placement: Placement, moved: Callable[[Engine], object] = lambda engine: None) -> None:
        self._moved = moved
        self.devices: dict[str, None] = {}  # that have made steps, in order
        self._move_to(placement)

    def _move_to(self, placement: Placement) -> None:
        self.engine, self._chunks = placement.engine, Chunks(grows=not placement.engine.workers.on_cpu)
        self._moved(self.engine)
        if placement.reason and self.engine.machine.progress and jax.process_index() == 0:
            print(placement, file=sys.stderr, flush=True)

    def stops(self, present_step: Callable[[], int], end: int, deadline: float = np.inf) -> Iterator[int]:
        """The step to go to in each chunk, until the end or the `time.monotonic` deadline. A chunk may stop short."""
        while (step := present_step()) < end and not agreed((began := time.monotonic()) >= deadline):
            yield min(step + self._chunks.steps, end)
            now = time.monotonic()
            self._chunks.learn(present_step() - step, agreed(now - began), agreed(min(deadline - now, 1e9)))

    def advance(
        self, ladders: Ladder, rungs: Parameters, start: int, stops: Sequence[int], learning: bool = False
    ) -> tuple[Ladder, Draw]:
        try:
            result = self.engine.advance(ladders, rungs, start, stops, learning)
        except GPU_FAULTS as error:
            self._move_to(after_fault(self.engine, error))
            result = self.engine.advance(ladders, rungs, start, stops, learning)
        if stops[-1] > start:
            self.devices[self.engine.workers.kind] = None
        return result
