"""Choosing a target whose plans resemble a given one, for `--like` and `--splits-like`. It reads no votes or groups."""

import math
import re
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from msms_jax.engine.engine import Engine
from msms_jax.engine.scheduling import has_mostly_long_steps
from msms_jax.engine.starts import first_ladders, initial_plans
from msms_jax.errors import InputError, collecting_notes, note
from msms_jax.maps import columns
from msms_jax.maps.checked import Map
from msms_jax.maps.plans import Plan, read_plan
from msms_jax.maps.reading.roles import with_census_unit
from msms_jax.measure.model import Parameters
from msms_jax.problem.batches import taken
from msms_jax.problem.crossing import FIRST_WEIGHT, LEAST_EASE
from msms_jax.problem.posing import Problem, pose
from msms_jax.problem.reading import read_target_map
from msms_jax.settings.config import resolve_run, stated
from msms_jax.settings.sampling import Settings
from msms_jax.statistics.tallies import Splits
from msms_jax.tempering.matching import covariances, means, stride, with_draws

_COUNTIES = re.compile(r"(?i)(county|cnty|cty|parish)[_ ]?(fp|fips|id|code|name?)?[_ ]?\d*")
_CHAINS, _ROUNDS, _DRAWS = 2, 18, 40  # draws a round
_STEPS_A_DISTRICT, _FEWEST_STEPS = 50, 4000  # of a round
_LONG_STEP = 6  # how many short steps one counts for
_WEIGHTS = 1e-3, 4.0
_MOST_GAMMA = 0.9  # beyond which weights hardly count
_TRIAL_GAMMA = 0.3  # whose default moves serve at any
_LONGEST_STRIDES = 0.1, 0.7  # in gamma, and in the log of a weight
# In standard deviations. Cut edges and pieces can rise so closely together that only extreme settings match both.
_NEAR = 0.5
_LEAST_VARIANCE = 0.05
_DIGITS = 3
_SECONDS_BETWEEN_LINES = 10


def _tolerance(plan: Plan, people: Float[np.ndarray, " node"], seats: list[int]) -> float:
    """The plan's own, rounded up. Chains can hardly move between bounds that are closer than a usual node's people."""
    sizes, own = np.sort(np.bincount(plan.districts, people)), np.sort(seats or [1] * len(plan.labels))
    ideal = people.sum() / own.sum()
    needed = np.abs(sizes / (own * ideal) - 1).max() if len(own) == len(sizes) else 0
    if needed > 0.9:
        raise InputError(f"A district of {plan.name!r} is {needed:.0%} from the ideal. Check --population and --seats.")
    least = max(needed, min(np.median(people[people > 0]) / (2 * ideal), 0.01))
    unit = 10.0 ** (math.floor(math.log10(least)) - 1)
    return float(f"{math.ceil(least / unit * (1 + 1e-9)) * unit:.2g}")


def _county_column(map_: Map) -> str | None:
    for name in [*filter(_COUNTIES.fullmatch, map(str, map_.columns)), "county"]:
        try:
            with collecting_notes():
                units = set(columns.texts(with_census_unit(map_, name), name))
        except InputError:
            continue
        if len(units) > 1:
            return name if len(units) < len(map_.ids) else None
    note(f"{map_.name} has no column of counties, so their splits are not matched. Name one with --crossing COLUMN.")
    return None


def asked_for(config: str | Path | None, overrides: Mapping[str, Any]) -> tuple[Settings, dict[str, Any]]:
    """The settings of `sample`, and those among them that `--like` read off its plan."""
    rough = resolve_run(config, overrides)
    if not rough.like:
        return rough, {}
    given = stated(config, overrides)
    chosen: dict[str, Any] = {}
    with collecting_notes():  # which the run's own reading repeats
        map_ = read_target_map(rough.model_copy(update={"subdivide": None}))
        plan = read_plan(map_, rough.like[0], rough.encoding)
    if not given.keys() & {"districts", "seats"}:
        chosen["districts"] = len(plan.labels)
    if not given.keys() & {"tolerance", "bounds"}:
        chosen["tolerance"] = _tolerance(plan, columns.population(map_, rough.population), rough.seats)
    if not (rough.levels or "crossing" in given or min(rough.gamma) == 1) and (column := _county_column(map_)):
        chosen["crossing"] = {column: None}
    is_compared = any(np.array_equal(own, rough.like[0]) for own in rough.compare)
    compared = {"compare": rough.compare if is_compared else [*rough.like, *rough.compare]}
    return resolve_run(config, {**overrides, **chosen, **compared}), chosen


def require_held(problem: Problem, like: Plan) -> None:
    if faults := problem.faults(like):
        raise InputError(
            f"No target with these rules holds {like.name!r}: {'; '.join(faults)}. Mend the plan or the map, or relax "
            "the rule. To place the plan all the same, give it to --compare and --splits-like in place of --like."
        )


class _Likeness:
    """Stochastic approximation at the lowest gamma, before the run's own warm-up. It depends on the seed alone.

    The exponents are 1 - gamma, which cut edges answer to, and minus the log of each weight, which its pieces do.
    """

    def __init__(self, settings: Settings, problem: Problem, like: Plan, tunes_gamma: bool) -> None:
        self._settings, self._problem, self._tunes_gamma = settings, problem, tunes_gamma
        self.columns = [column for column, weight in settings.crossing.items() if weight is None]
        self._counters = [Splits.of_column(problem.map, column) for column in self.columns]
        self._plans = initial_plans(settings, problem.map, _CHAINS)
        self.wanted = self._aim = self._measures(like.districts)
        if settings.like:
            # No weight makes the mean as low as the fewest pieces there can be, and the weights near that are slow.
            people = (np.bincount(each.units, problem.rules.population[each.nodes]) for each in self._counters)
            fewest = [np.ceil(own / problem.rules.district_bounds.max()).clip(1).sum() for own in people]
            self._aim = np.maximum(self.wanted, [0, *np.add(fewest, 1)])
        gamma, count = min(settings.gamma), len(self.columns)
        room = LEAST_EASE * np.prod([max(weight, 1 / weight) for weight in settings.crossing.values() if weight])
        lightest = max(_WEIGHTS[0], _WEIGHTS[1] * room ** (1 / max(count, 1)))
        self._least = np.array([1 - (_MOST_GAMMA if tunes_gamma else gamma), *[-np.log(_WEIGHTS[1])] * count])
        self._most = np.array([1 - gamma, *[-np.log(lightest)] * count])
        self._first = np.array([1 - gamma, *[-np.log(FIRST_WEIGHT)] * count])

    def _measures(self, plans: np.ndarray) -> Float[np.ndarray, "*plan measure"]:
        tail, head = self._problem.map.edges.T
        pieces = [counter.counts(plans, self._settings.districts)[1] for counter in self._counters]
        return np.stack([(plans[..., tail] != plans[..., head]).sum(axis=-1), *pieces], axis=-1)

    def settings_at(self, exponents: Float[np.ndarray, " measure"]) -> dict[str, Any]:
        """Rounded, so that stating the printed ones gives the same target."""
        gamma, *weights = (float(f"{x:.{_DIGITS}g}") for x in (round(1 - exponents[0], 3), *np.exp(-exponents[1:])))
        crossing = self._settings.crossing | dict(zip(self.columns, weights, strict=True))
        return {"crossing": crossing} | ({"gamma": [gamma], "keep_plans": None} if self._tunes_gamma else {})

    def _round(self, number: int, exponents: Float[np.ndarray, " measure"]) -> Float[np.ndarray, "chain draw value"]:
        """The measures, and then their energies."""
        settings, problem, gamma = self._settings, self._problem, 1 - exponents[0]
        posed = pose(settings.model_copy(update=self.settings_at(exponents)), problem.map, units=problem.units)
        _, beta, weights = taken(settings.first_rungs(), np.argmin(settings.gamma, keepdims=True))
        moves_for = [_TRIAL_GAMMA if self._tunes_gamma else gamma]
        engine = Engine.of(posed.model, settings, count=_CHAINS, gamma=np.array(moves_for), beta=beta, weights=weights)
        thin = max(_STEPS_A_DISTRICT * settings.districts, _FEWEST_STEPS) // _DRAWS
        thin //= _LONG_STEP if self._tunes_gamma and has_mostly_long_steps(posed.model, settings, moves_for) else 1
        start, rung = number * _DRAWS * thin, Parameters([gamma], settings.link_gamma, beta, weights)
        stops = range(start + thin, start + _DRAWS * thin + 1, thin)
        _, draws = engine.advance(first_ladders(posed, engine, self._plans), rung, start, stops, learning=True)
        plans = posed.merging.on_map(np.asarray(draws.plan[:, :, 0]))
        self._plans = [read_plan(problem.map, plan) for plan in plans[:, -1]]
        counts = draws.energies.log_trees.sum(axis=-1) + draws.energies.log_links * (settings.link_gamma is None)
        measures = self._measures(plans)
        # A forest crosses between units about once for each piece.
        return np.dstack([measures, -counts, exponents[0] * measures[..., 1:]])[:, _DRAWS // 4 :]

    def tuned(self) -> tuple[Float[np.ndarray, " measure"], ...]:
        """The exponents, and the measures' means and standard deviations near them."""
        exponents, count, history, spreads = self._first, len(self._first), [], []
        longest, said = np.repeat(_LONGEST_STRIDES, [1, count - 1]), time.monotonic()
        for number in range(_ROUNDS):
            if self._settings.progress and time.monotonic() - said > _SECONDS_BETWEEN_LINES:
                said = time.monotonic()
                print(f"Tuning the target, round {number + 1} of {_ROUNDS}.", file=sys.stderr)
            moments = with_draws(None, self._round(number, exponents))
            spreads.append(covariances(moments))
            history.append((exponents, means(moments)[:count], np.sqrt(spreads[-1].diagonal()[:count].clip(0))))
            excess, step = history[-1][1] - self._aim, np.zeros(count)
            near = _NEAR * history[-1][2] * bool(self._settings.like)
            excess -= np.clip(excess, -near, near)
            is_free = ((excess > 0) & (exponents < self._most)) | ((excess < 0) & (exponents > self._least))
            if len(free := np.flatnonzero(is_free)):
                step[free] = stride(np.mean(spreads[-4:], axis=0), free, count + free, excess[free], _LEAST_VARIANCE)
            gain = 1 / max(1, (number - _ROUNDS // 3) / 2)
            exponents = np.clip(exponents + gain * np.clip(step, -longest, longest), self._least, self._most)
        return tuple(np.mean(history[_ROUNDS // 2 :], axis=0))


def tuned_like(settings: Settings, problem: Problem, like: Plan) -> dict[str, Any]:
    """The settings at which sampled plans have as many cut edges and pieces as the plan."""
    tunes_gamma = bool(settings.like) and "gamma" not in settings.model_fields_set and settings.redraw_links
    if not (tunes_gamma or None in settings.crossing.values()):
        return {}
    likeness = _Likeness(settings, problem, like, tunes_gamma)
    exponents, found, spreads = likeness.tuned()
    chosen = likeness.settings_at(exponents)
    knobs = [(f"--gamma {round(1 - exponents[0], 3):g}", "cut edges")]
    knobs += [(f"--crossing {column}={chosen['crossing'][column]:g}", "pieces") for column in likeness.columns]
    results = list(zip(knobs, likeness.wanted, found, spreads, strict=True))
    for (knob, measure), goal, mean, spread in results if tunes_gamma else results[1:]:
        line = f"{knob} gave {mean:,.1f} {measure} in warm-up, and {like.name!r} has {goal:,}."
        if abs(mean - goal) > max(spread, 1.5 if settings.like else 0.25):
            note(f"{line} No other value came closer.")
        elif settings.progress:
            print(f"Tuned: {line}", file=sys.stderr)
    return chosen
