"""Rounds of annealing, on the engine that samples.

A round starts from the best plan so far, and cools in stages. After each stage the worst chains take the states of the
best. Rounds grow longer, so the search can stop at any time, and the clock decides nothing but when.

Where nodes are large, legal plans lie far apart. So chains may miss the bounds, at a cost that rises as they cool.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32

from msms_jax.engine.engine import Engine
from msms_jax.engine.placement import Placement
from msms_jax.engine.stepping import Stepper
from msms_jax.measure.chain import State
from msms_jax.measure.model import Model, Parameters
from msms_jax.measure.scores import Imbalance, Objective, by_first_appearance
from msms_jax.measure.target import Energies
from msms_jax.problem.batches import taken
from msms_jax.problem.posing import Problem
from msms_jax.searching.elite import Elite
from msms_jax.settings.sampling import Settings
from msms_jax.tempering.ladder import Ladder

STAGES = 40
# Beta, times the usual change of the objective in one move. Every other round starts warm instead of hot.
_HOT, _WARM, _COLD = 0.3, 3, 150
_FIRST_STEPS_A_DISTRICT = 10  # of a stage
_GROWTH = (1.5, 1.15)  # from round to round, with one objective and with two
_LONGEST_STAGE = 2**20
# The weight of the second objective against the first, round by round.
_MIXES = (1, 1e-3, 1e3, 1 / 3, 3, 1 / 10, 10)
_PROBES = 80
_MOST_SLACK = 8  # widths of the bounds
# Of missing the bounds by all the slack, in the log of a plan's weight. Rounds differ, since on some maps chains must
# stray far to find other plans, and on others they then do not come back.
_FIRST_COST, _LAST_COST, _STRICTNESS = 6, 600, (1, 16, 0.25)


class Stage(NamedTuple):
    round: int
    number: int
    end: int  # the step
    beta: float


def stage_at(step: int, districts: int, objectives: int) -> Stage:
    """The one that makes this step."""
    first, round_, length = 0, 0, float(_FIRST_STEPS_A_DISTRICT * districts)
    while step >= first + STAGES * int(length):
        first, round_ = first + STAGES * int(length), round_ + 1
        length = min(length * _GROWTH[objectives - 1], _LONGEST_STAGE)
    number = (step - first) // int(length)
    beta = np.geomspace(_WARM if round_ % 2 else _HOT, _COLD, STAGES)[number]
    return Stage(round_, number, first + (number + 1) * int(length), float(beta))


class Progress(eqx.Module):
    """All that changes as a search goes on."""

    ladders: Ladder
    elite: Elite
    scales: Float[np.ndarray, " objective"]  # the usual change in one move
    step: np.ndarray


def with_objectives(problem: Problem) -> Problem:
    """The problem's scores have the weights 1 and -1, which say which way is better."""
    count, terms = len(problem.terms.scores), problem.model.terms
    objectives = (Objective(jnp.float32(1), term, int(term.weight)) for term in terms[:count])
    return dataclasses.replace(problem, model=dataclasses.replace(problem.model, terms=(*objectives, *terms[count:])))


@eqx.filter_jit
def _costs_and_guides(objectives: list[Objective], districts: int, states: State) -> Float32[Array, "2 plan objective"]:
    def of_one(state: State) -> Array:
        plan = by_first_appearance(state.assignment, districts)
        rows = [
            (each.sign * each.term.value(state.summary, plan), each.value(state.summary, plan)) for each in objectives
        ]
        return jnp.array(rows, jnp.float32).T

    return jax.vmap(of_one, out_axes=1)(states)


def _softened(problem: Problem) -> tuple[Model, int]:
    """With wider bounds if the usual node could not cross those that are given, and by how many people."""
    model, people = problem.model, problem.merging.summed(problem.rules.population)
    low, high, usual = problem.rules.low, problem.rules.high, np.median(people[people > 0])
    if usual <= high - low or not (slack := int(min(_MOST_SLACK * (high - low + 1), usual, low // 4))):
        return model, 0
    terms = (*model.scores, Imbalance(jnp.float32(0), *model.bounds()), *model.terms[len(model.scores) :])
    return dataclasses.replace(model, low=model.low - slack, high=model.high + slack, terms=terms), slack


class Annealer:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._model, self._slack = _softened(problem)
        self._objectives = [term for term in self._model.terms if isinstance(term, Objective)]
        self.engine = Engine.of(self._model, settings)
        self.stepper = Stepper(Placement(self.engine))

    def _advanced(
        self, ladders: Ladder, beta: float, weights: np.ndarray, cost: float, start: int, stop: int
    ) -> tuple[Ladder, Energies]:
        weights = np.append(weights, [cost / (beta * self._slack)] if self._slack else [])
        ladders, draws = self.stepper.advance(ladders, Parameters(np.zeros(1), None, beta, weights), start, [stop])
        return ladders, taken(draws.energies, np.s_[:, 0, 0])

    def _seen(self, ladders: Ladder, round_: int) -> Elite:
        states = taken(ladders.states, np.s_[:, 0])
        with jax.enable_x64(False):
            costs, guides = np.asarray(_costs_and_guides(self._objectives, self._model.districts, states), float)
        return Elite(states, costs, guides, np.full(len(ladders), round_))

    def _weights(self, scales: np.ndarray, round_: int) -> tuple[np.ndarray, float]:
        """The objectives' weights, and the usual change of their sum."""
        if len(scales) == 1:
            return np.ones(1), float(scales[0])
        mix = _MIXES[round_ % len(_MIXES)]
        return np.array([1, mix]) / (max(1, mix) * scales), 1.0

    def stage(self, progress: Progress) -> Stage:
        return stage_at(int(progress.step), self._model.districts, len(self._objectives))

    def first_progress(self, ladders: Ladder) -> Progress:
        """Measure the objectives' scales on a short walk that ignores them, and then set that aside."""
        walked, seen, step = ladders, self._seen(ladders, -1), 0
        guides = [seen.guides]
        for probe in range(_PROBES):
            walked = self._advanced(walked, 1, np.zeros(len(self._objectives)), 0, step, step := step + 2 + probe // 8)[
                0
            ]
            guides.append(self._seen(walked, -1).guides)
        changes, rounding = np.abs(np.diff(guides, axis=0)), 1e-5 * np.abs(seen.guides).max(axis=0)
        columns = zip(changes.reshape(-1, len(rounding)).T, rounding, strict=True)
        scales = np.array(
            [own[own > least].mean() if (own > least).any() else max(1e3 * least, 1) for own, least in columns]
        )
        return Progress(ladders, taken(seen, seen.kept()), scales, np.array(0))

    def advance(self, progress: Progress, most_steps: int) -> Progress:
        """At most to the end of the present stage."""
        stage, start = self.stage(progress), int(progress.step)
        stop, (weights, scale) = min(start + most_steps, stage.end), self._weights(progress.scales, stage.round)
        cost = np.geomspace(_FIRST_COST, _LAST_COST, STAGES)[stage.number] * _STRICTNESS[stage.round % len(_STRICTNESS)]
        ladders, last = self._advanced(progress.ladders, stage.beta / scale, weights, cost, start, stop)
        elite = progress.elite
        if stop == stage.end:
            is_legal = ~np.asarray(last.terms)[:, len(weights) :].any(axis=1)
            elite = elite.with_others(taken(self._seen(ladders, stage.round), is_legal))
            if stage.number == STAGES - 1:
                states = elite.restarts(self._weights(progress.scales, stage.round + 1)[0], len(ladders))
            else:
                order = np.asarray(last.score).argsort(kind="stable")
                source, replaced = np.arange(len(order)), (len(order) + 2) // 4
                source[order[::-1][:replaced]] = order[:replaced]
                states = taken(ladders.states, source)
            ladders = dataclasses.replace(ladders, states=states)
        return Progress(ladders, elite, progress.scales, np.array(stop))
