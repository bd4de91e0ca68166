"""The chains of the test: from the plan to a hub, and from the hub along many spokes.

The step is reversible. So if the plan is a draw of the target, so is the hub, and given the hub the plan is
distributed as the end of a spoke is. Its rank among their ends is then uniform, however few the steps.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from msms_jax.engine.engine import Engine
from msms_jax.engine.placement import Placement, placed
from msms_jax.engine.starts import first_ladders
from msms_jax.engine.stepping import Stepper
from msms_jax.maps.plans import Plan
from msms_jax.problem.batches import joined, taken
from msms_jax.problem.posing import Problem
from msms_jax.run.pacing import progress_bar
from msms_jax.settings.sampling import Settings
from msms_jax.tempering.ladder import Draw, Ladder

_NUMBERING_STREAM = 3


def _renumbered(plan: Plan, seed: int) -> Plan:
    """The target favours no numbering, and a move may go by the districts' numbers."""
    numbers = np.random.default_rng([seed, _NUMBERING_STREAM]).permutation(len(plan.labels))
    return Plan(plan.name, numbers[plan.districts], [plan.labels[old] for old in numbers.argsort()])


class Wheel:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem, self._steps = problem, settings.steps
        self.engine = Engine.of(problem.model, settings, is_reversible=True)

    def _walk(
        self, stepper: Stepper, ladders: Ladder, step: int, advanced: Callable[[int], object]
    ) -> tuple[Ladder, Draw]:
        def present_step() -> int:
            return step

        for stop in stepper.stops(present_step, step + self._steps):
            ladders, draws = stepper.advance(ladders, self.engine.chains.first_rungs, step, [stop])
            advanced(len(ladders) * (stop - step))
            step = stop
        return ladders, draws

    def spun(self, plan: Plan) -> Draw:
        """The plan and then each spoke's end, as one draw a chain."""
        lone, steps, chains = self.engine, self._steps, self.engine.chains
        start = taken(first_ladders(self._problem, lone, [_renumbered(plan, chains.seed)]), slice(1))
        spokes = Stepper(placed(lone, start, chains.first_rungs, steps))
        if spokes.engine is not lone:  # The hub's chain would be padded to a share of all the spokes.
            lone = Engine(lone.model, lone.schedule, dataclasses.replace(chains, count=1), lone.machine)
        with progress_bar(lone.machine.progress) as bar:
            advanced = functools.partial(bar.advance, bar.add_task("Spokes", total=(1 + chains.count) * steps))
            given = lone.advance(start, chains.first_rungs, 0, [0])[1]
            hub = self._walk(Stepper(Placement(lone)), start, 0, advanced)[0]
            # Random numbers go by a chain's number and the step, so no spoke repeats those of the way to the hub.
            ends = self._walk(spokes, taken(hub, np.zeros(chains.count, int)), steps, advanced)[1]
        return joined([given, ends])
