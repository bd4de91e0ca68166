"""Short chains from further random starts. They store no draws, and only look for plans that the run cannot reach."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Int

from msms_jax.engine.engine import Engine
from msms_jax.engine.starts import further_ladders
from msms_jax.engine.workers import Workers
from msms_jax.problem.batches import taken
from msms_jax.run.driver import Driver
from msms_jax.store.scouted import ENOUGH_STARTS

# Work is in nodes visited.
_FREE_WORK = 2**24  # a second or two
_SHARE_OF_RUN = 1 / 12
_WORK_A_STEP = 20  # a step's fixed cost
_COUNTING_FACTOR, _WALKING_FACTOR = 4, 16  # what counting trees adds to a step, and what long steps do
# For one start. Whoever gives every start may be unable to find a random one.
_MOST_SEARCH, _MOST_SEARCH_IF_ALL_GIVEN = 2**33, 2**28


def _for_few_chains(engine: Engine) -> Engine:
    """On this host's CPU. A GPU is slow for a few chains, and other hosts take no part in a verdict."""
    if engine.workers.on_cpu and jax.process_count() == 1 and (engine.block == 1 or not engine.is_native):
        return engine
    own = engine.on(Workers(engine.machine.cores, is_alone=True))
    own.block = own.workers.block_size(ENOUGH_STARTS, lockstep=not own.is_native)
    return own


class Scouts:
    """They leave in parties, each scout as one replica of a ladder like the run's.

    `allowance` and `spent` count work in steps of one replica, so that a seed fixes what they find.
    """

    def __init__(self, driver: Driver, passing: Sequence[int]) -> None:
        """Each rung that is not `passing` is replaced by the nearest that is, or its scouts would only seem trapped."""
        settings, engine = driver.settings, driver.engine
        if settings.even_work:  # whose walkers would hand one scout's plan to another
            engine = Engine.of(engine.model, settings.model_copy(update={"even_work": False}))
        self._driver, self._engine, self._sought, schedule = driver, _for_few_chains(engine), 0, engine.schedule
        like = [min(passing, key=lambda other: abs(other - rung)) for rung in range(settings.rung_count)]
        self._rungs = taken(jax.device_get(driver.rungs), like)
        has_long_steps = any(move.has_long_steps for _, move in schedule.moves)
        self._tries_a_step = _WALKING_FACTOR if has_long_steps else _COUNTING_FACTOR if schedule.counts_trees else 1
        work = self._tries_a_step * (driver.problem.merging.nodes / settings.districts + _WORK_A_STEP)
        steps_of_run = driver.checkpoint.step * settings.chains * settings.rung_count
        self.allowance, self.spent, self.step = max(_FREE_WORK / work, _SHARE_OF_RUN * steps_of_run), 0.0, 0

    def set_out(self, count: int) -> int:
        """Replace the party by one of at least `count`, or of as many as have starts. Returns how many ladders."""
        driver, settings = self._driver, self._driver.settings
        has_random_start = not settings.initial or any(isinstance(s, str) and s == "random" for s in settings.initial)
        most_work = _MOST_SEARCH if has_random_start else _MOST_SEARCH_IF_ALL_GIVEN
        numbers = range(self._sought, self._sought + count + -count % settings.rung_count)
        ladders, tries = further_ladders(driver.problem, self._engine, driver.checkpoint.ladders, numbers, most_work)
        self._sought, self.step, self.spent = numbers.stop, 0, self.spent + tries / self._tries_a_step
        if ladders is None:
            return 0
        self._ladders = ladders
        return len(ladders)

    def keep(self, chosen: Int[np.ndarray, " ladder"]) -> None:
        self._ladders = taken(self._ladders, chosen)

    def advance(self, stops: range) -> Int[np.ndarray, "ladder stop replica node"]:
        driver = self._driver
        self._ladders, draws = self._engine.advance(self._ladders, self._rungs, self.step, list(stops))
        self.spent += (stops[-1] - self.step) * len(self._ladders) * driver.settings.rung_count
        self.step = stops[-1]
        plans = np.take_along_axis(np.asarray(draws.plan), np.argsort(draws.replica)[..., None], axis=2)
        return driver.problem.merging.on_map(plans)

    def last_plans(self, ladders: int) -> Int[np.ndarray, "ladder replica node"]:
        """Of the run's own first ladders, on every rung."""
        states = self._driver.checkpoint.ladders.states
        return self._driver.problem.merging.on_map(np.asarray(states.assignment[:ladders]))
