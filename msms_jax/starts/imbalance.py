"""What to do when no start meets the bounds: the nodes to divide, and the narrowest bounds that do give starts."""

import math
import time
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from jaxtyping import Int

from msms_jax.errors import InputError, collecting_notes, some
from msms_jax.maps.rules import tolerance_for
from msms_jax.problem.posing import Problem, pose

SECONDS = 20
_SECONDS_A_TRIAL = 4  # far less than a search has, so that what works here works for the user too
_PRECISION = Fraction(1, 100)


class Unbalanced(InputError):
    """A search that the bounds blocked. In its most even plan, every seat is within `reach` of their centre."""

    def __init__(self, message: str, reach: Fraction) -> None:
        super().__init__(message)
        self.reach = reach


class Imbalance:
    """What the plans of one repair show, while they are out of bounds."""

    def __init__(self, problem: Problem) -> None:
        self._rules, self._centre, self._reaches = problem.rules, _centre(problem), list[Fraction]()
        self._times_outside = np.zeros(len(problem.map.ids), int)

    def add(self, plan: Int[np.ndarray, " node"]) -> None:
        rules = self._rules
        is_outside = rules.people_outside(plan) > 0
        people = np.bincount(plan, rules.population).astype(int)
        by_seat = map(Fraction, people[is_outside].tolist(), rules.seats[is_outside].tolist())
        self._reaches += [max(abs(own - self._centre) for own in by_seat)] if is_outside.any() else []
        self._times_outside += is_outside[plan]

    def explaining(self, failure: InputError) -> Unbalanced:
        """With the nodes to divide: large ones, whose districts were out of bounds time and again."""
        rules = self._rules
        blame = self._times_outside * rules.population * (rules.population > rules.high - rules.low)
        worst = np.argsort(-blame, kind="stable")[: np.count_nonzero(2 * blame > blame.max())]
        nodes = some(rules.map.ids[node] for node in worst)
        divide = f" The first nodes to divide are those whose districts were most often out of bounds: {nodes}."
        return Unbalanced(f"{failure}{divide * bool(nodes)}", min(self._reaches))


def _centre(problem: Problem) -> Fraction:
    """The people of one seat that the bounds lie around."""
    rules = problem.rules
    if problem.target.tolerance is None:
        return Fraction(rules.low + rules.high, 2)
    return Fraction(int(rules.population.sum()), int(rules.seats.sum()))


def _bounds_reaching(problem: Problem, reach: Fraction) -> tuple[str, dict[str, Any]] | None:
    """As a flag and as a setting, in the form that the user chose. None if no tolerance is so wide."""
    centre = _centre(problem)
    if problem.target.tolerance is None:
        low, high = max(math.ceil(centre - reach), 1), math.floor(centre + reach)
        return f"--bounds {low} {high}", {"bounds": (low, high)}
    tolerance = tolerance_for(centre, centre - reach, centre + reach)
    return (f"--tolerance {tolerance:g}", {"tolerance": tolerance}) if tolerance < 1 else None


def with_wider_bounds(
    failure: Unbalanced, problem: Problem, search: Callable[[Problem, float], object], deadline: float
) -> InputError:
    """The failure, with those bounds if there are any. `search` takes a deadline, and raises if it finds nothing."""
    deadline = min(deadline, time.monotonic() + SECONDS)
    too_narrow, reach = Fraction(problem.rules.high - problem.rules.low, 2), failure.reach
    enough: Fraction | None = None
    advice = ""
    while time.monotonic() < deadline and (wider := _bounds_reaching(problem, reach)):
        try:
            with collecting_notes(quietly=True):
                posed = pose(problem.target.model_copy(update=wider[1]), problem.map, units=problem.units)
            search(posed, min(deadline, time.monotonic() + _SECONDS_A_TRIAL))
            enough, advice = reach, f" Starts were found with {wider[0]}, and with nothing narrower that was tried."
        except InputError:
            too_narrow = reach
        if enough is None:
            if reach > problem.rules.population.sum():
                break
            reach += max(reach - failure.reach, reach / 10)
        elif too_narrow >= enough * (1 - _PRECISION):
            break
        else:
            # The closest plan is often the best that there is, and one trial just inside it shows that.
            reach = enough * (1 - _PRECISION) if enough == failure.reach else (too_narrow + enough) / 2
    return InputError(f"{failure}{advice}")
