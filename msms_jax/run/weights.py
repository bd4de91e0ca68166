"""Tuning the weights of `--crossing`, so that the ensemble's mean pieces match those of a given plan."""

import sys
from typing import Any

import numpy as np

from msms_jax.engine.engine import Engine
from msms_jax.engine.starts import first_ladders, initial_plans
from msms_jax.errors import note
from msms_jax.maps.plans import Plan, read_plan
from msms_jax.problem.crossing import FIRST_WEIGHT, LEAST_EASE
from msms_jax.problem.posing import Problem, pose
from msms_jax.settings.sampling import Settings
from msms_jax.statistics.tallies import Splits

_CHAINS, _ROUNDS, _DRAWS = 2, 24, 40  # draws a round
_STEPS_A_DISTRICT, _FEWEST_STEPS = 50, 4000  # of a round
_WEIGHTS = 1e-3, 4.0
_LONGEST_STRIDE = 0.7  # in the log of a weight
_DIGITS = 3


def with_weights(settings: Settings, problem: Problem, like: Plan) -> Settings:
    """Stochastic approximation at the lowest gamma, before the run's own warm-up. It depends on the seed alone.

    The pieces rise with the log of their weight at a rate near their variance, which sets the size of each stride.
    """
    columns, districts = [column for column, weight in settings.crossing.items() if weight is None], settings.districts
    counters, rung = [Splits.of_column(problem.map, column) for column in columns], int(np.argmin(settings.gamma))
    wanted = np.array([counter.counts(like.districts, districts)[1] for counter in counters])
    gamma, beta = settings.gamma[rung], settings.beta[rung % len(settings.beta)]
    lone: dict[str, Any] = {"count": _CHAINS, "gamma": np.array([gamma]), "beta": np.array([beta])}
    thin, plans = (
        max(_STEPS_A_DISTRICT * districts, _FEWEST_STEPS) // _DRAWS,
        initial_plans(settings, problem.map, _CHAINS),
    )
    room = LEAST_EASE * np.prod([max(weight, 1 / weight) for weight in settings.crossing.values() if weight])
    least, most = np.log([max(_WEIGHTS[0], _WEIGHTS[1] * room ** (1 / len(columns))), _WEIGHTS[1]])
    logs, history = np.full(len(columns), np.log(FIRST_WEIGHT)), []
    for number in range(_ROUNDS):
        posed = pose(_with(settings, columns, np.exp(logs)), problem.map, units=problem.units)
        engine, start = Engine.of(posed.model, settings, **lone), number * _DRAWS * thin
        stops = range(start + thin, start + _DRAWS * thin + 1, thin)
        _, draws = engine.advance(first_ladders(posed, engine, plans), engine.chains.first_rungs, start, stops)
        drawn = posed.merging.on_map(np.asarray(draws.plan[:, :, 0]))
        plans = [read_plan(problem.map, plan) for plan in drawn[:, -1]]
        pieces = np.array([counter.counts(drawn[:, _DRAWS // 4 :], districts)[1].ravel() for counter in counters])
        history.append((logs, pieces.mean(axis=1), pieces.var(axis=1)))
        rate = (1 - gamma) * np.maximum(np.mean([variance for *_, variance in history[-4:]], axis=0), 0.05)
        gain = 1 / max(1, (number - _ROUNDS // 3) / 2)
        stride = np.clip((wanted - pieces.mean(axis=1)) / rate, -_LONGEST_STRIDE, _LONGEST_STRIDE)
        logs = np.clip(logs + gain * stride, least, most)
    logs, means, variances = np.mean(history[_ROUNDS // 2 :], axis=0)
    tuned = _with(settings, columns, np.exp(logs))
    for column, goal, mean, variance in zip(columns, wanted, means, variances, strict=True):
        found = f"--crossing {column}={tuned.crossing[column]:g} gave {mean:,.1f} pieces in warm-up"
        found += f", and {like.name!r} has {goal:,}."
        if abs(mean - goal) > max(np.sqrt(variance), 0.25):
            note(f"{found} No weight from {np.exp(least):.2g} to {np.exp(most):g} came closer.")
        elif settings.progress:
            print(f"Tuned: {found}", file=sys.stderr)
    return tuned.model_copy(update={"splits_like": []})


def _with(settings: Settings, columns: list[str], weights: np.ndarray) -> Settings:
    """Rounded, so that stating the printed weights gives the same target."""
    rounded = {column: float(f"{weight:.{_DIGITS}g}") for column, weight in zip(columns, weights, strict=True)}
    return settings.model_copy(update={"crossing": settings.crossing | rounded})
