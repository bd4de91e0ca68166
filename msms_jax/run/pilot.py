"""A short trial ladder, which finds first weights for held terms, and how many rungs lie between two end points."""

import dataclasses

import numpy as np
from jaxtyping import Float

from msms_jax import limits
from msms_jax.engine.engine import Chains, Engine
from msms_jax.engine.scheduling import has_mostly_long_steps
from msms_jax.engine.starts import first_ladders, initial_plans
from msms_jax.errors import InputError
from msms_jax.problem.batches import joined, taken
from msms_jax.problem.posing import Problem
from msms_jax.settings.sampling import Settings
from msms_jax.tempering.matching import holding, with_draws
from msms_jax.tempering.tuning import rungs_for

_RUNGS, _STRETCHES, _DRAWS = 5, 20, 8  # draws a stretch
_THIN, _THIN_OF_LONG_STEPS = 25, 4
_HOLDING_ROUNDS = 8  # each of a quarter of the stretches


def _exponents(rungs: Chains) -> Float[np.ndarray, "rung energy"]:
    own = rungs.first_rungs
    scores = rungs.beta[:, None] * (1 if rungs.weights is None else rungs.weights)
    return np.column_stack([scores, own.gamma, own.link_gamma])


class _Pilot:
    def __init__(self, settings: Settings, problem: Problem) -> None:
        self._engine = Engine.of(problem.model, settings, count=1, rungs=_RUNGS if settings.chooses_rungs else None)
        self._ladders = first_ladders(problem, self._engine, initial_plans(settings, problem.map, 1))
        self._settings, self._step, self.rungs = settings, 0, self._engine.chains
        self._thin = _THIN_OF_LONG_STEPS if has_mostly_long_steps(problem.model, settings) else _THIN

    def energies(self, stretches: int, on: slice | list[int] = slice(None)) -> Float[np.ndarray, "draw rung energy"]:
        """In the order of `_exponents`, from the later stretches. `on` has the rung that each is made like."""
        parts, rungs = [], taken(self.rungs.first_rungs, np.arange(self.rungs.rungs)[on])
        for _ in range(stretches):
            stops = range(self._step + self._thin, self._step + self._thin * _DRAWS + 1, self._thin)
            self._ladders, draws = self._engine.advance(self._ladders, rungs, self._step, stops, learning=True)
            parts.append(taken(draws.energies, 0))
            self._step = stops[-1]
        found = joined(parts[len(parts) // 2 :])
        scores = found.score if rungs.weights is None else np.asarray(found.terms)
        return np.dstack([scores, found.log_trees.sum(axis=-1), found.log_links]).astype(float)

    def hold(self) -> None:
        """First guess each weight so that it cancels all that it can of the rung's change in the log density."""
        held, weights = self._settings.hold, np.array(self.rungs.weights)
        first = np.concatenate(self.energies(_STRETCHES, on=[0] * len(weights)))
        for place in held:
            if np.ptp(first[:, place]) <= 1e-5 * np.abs(first[:, place]).max():
                raise InputError(
                    f"--hold {self._settings.scores[place].term} cannot be held: it was {first[0, place]:g} in every "
                    "plan of a trial at the first rung, so no weight can be fitted to it. Remove it, or use --limits."
                )
        first -= first.mean(axis=0)
        changes = first @ (_exponents(self.rungs) - _exponents(self.rungs)[0]).T
        weights[:, held] -= np.linalg.lstsq(first[:, held], changes)[0].T / self.rungs.beta[:, None]
        for _ in range(_HOLDING_ROUNDS):
            self.rungs = dataclasses.replace(self.rungs, weights=weights)
            weights = holding(weights, self.rungs.beta, held, with_draws(None, self.energies(_STRETCHES // 4)[None]))
        self.rungs = dataclasses.replace(self.rungs, weights=weights)

    def rung_count(self) -> int:
        """The energies' means settle long before a ladder has mixed, and their differences give the distances."""
        rises = np.diff(_exponents(self.rungs), axis=0) * np.diff(self.energies(_STRETCHES).mean(axis=0), axis=0)
        return min(rungs_for(np.sqrt(np.abs(rises.sum(axis=1))).sum()), limits.MAX_RUNGS)


def piloted(settings: Settings, problem: Problem) -> dict[str, object]:
    """The settings that it chooses."""
    if not (settings.hold or settings.chooses_rungs):
        return {}
    pilot, chosen = _Pilot(settings, problem), dict[str, object]()
    if settings.hold:
        pilot.hold()
    if (count := pilot.rung_count() if settings.chooses_rungs else settings.rung_count) > settings.rung_count:
        chosen["rungs"] = count
    if settings.hold:
        places = np.linspace(0, pilot.rungs.rungs - 1, count)
        chosen["weights"] = [
            np.interp(places, range(len(own)), own).tolist() for own in np.array(pilot.rungs.weights).T
        ]
    return chosen
