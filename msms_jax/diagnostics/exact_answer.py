"""The check of a run against every legal plan, on a map small enough to list them."""

import dataclasses
import functools
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from msms_jax.diagnostics.estimators import MAX_DRIFT
from msms_jax.diagnostics.evidence import Row, layout_of, least_ess
from msms_jax.diagnostics.obstacles import Obstacle, obstacles
from msms_jax.diagnostics.reading import evenly, read_spaced
from msms_jax.errors import InputError, collecting_notes
from msms_jax.exact.enumeration import MAX_NODES, Enumeration, enumerated
from msms_jax.problem.posing import Problem, pose
from msms_jax.problem.target import Target, validated
from msms_jax.results.run import Run
from msms_jax.settings.sampling import Settings
from msms_jax.statistics.recorder import Recorder
from msms_jax.statistics.tallies import Splits
from msms_jax.store.durable import Arrays

_MOST_SEARCH = 200_000  # about a third of a second
_MOST_PLANS_READ = 2**16
_KEPT_TARGETS = 8
_WEIGHTY = 0.005  # the least share of the target worth naming
_KEYS = (*Target.model_fields, "elections", "groups", "splits")

Listed = tuple[Enumeration, Arrays]  # with each plan's statistics


@dataclasses.dataclass(frozen=True)
class _Stored:
    """A run's target. Runs with one target are equal, so that many looks, and then the summary, enumerate once."""

    run: Run = dataclasses.field(compare=False)
    settings: str
    digest: str
    units: bytes | None

    @staticmethod
    def of(run: Run, relaxed: dict[str, Any]) -> "_Stored":
        settings = {key: run.config[key] for key in _KEYS if key in run.config and key != "seed"} | relaxed
        return _Stored(run, json.dumps(settings), run.map.digest, None if "levels" in relaxed else run.units.tobytes())

    def enumerated(self) -> tuple[Settings, Problem, Enumeration] | None:
        with collecting_notes():  # which the run gave when it began
            try:
                settings = validated(Settings, json.loads(self.settings))
                problem = pose(settings, self.run.map, units=None if self.units is None else self.run.units)
                return settings, problem, enumerated(problem, _MOST_SEARCH)
            except InputError:
                return None


@functools.lru_cache(_KEPT_TARGETS)
def _closed_classes(target: _Stored) -> list[set[bytes]]:
    """With plans by their fingerprints. There are none if they cannot be listed."""
    if (found := target.enumerated()) is None or isinstance(found[0].links, int):
        return []
    prints = _fingerprints(target.run, found[2].plans)
    return [{prints[plan] for plan in members} for members in found[2].closed_classes()]


@functools.lru_cache(_KEPT_TARGETS)
def _listed(target: _Stored) -> Listed | None:
    if (found := target.enumerated()) is None:
        return None
    (settings, problem, exact), run = found, target.run
    layout, plans = layout_of(run), exact.plans
    with collecting_notes():
        values = {name: own[:, 0, 0] for name, own in Recorder(settings, problem).tallied(plans[:, None, None]).items()}
    codes, everything = values.pop("_layout"), slice(None)
    values["cut_edges"] = _are_cut(run, plans).sum(axis=1)
    values["boundaries"] = values.pop("_boundaries")
    values["layout_splits"] = layout.are_split(codes, everything)
    values["layout_pairs"] = layout.are_together(codes, everything)
    if settings.levels:
        values["split_units"] = Splits(problem.rules.levels.units[0]).counts(plans, run.districts)[0]
    return exact, {name: np.nan_to_num(own.reshape(len(plans), -1)) for name, own in values.items()}


def _are_cut(run: Run, plans: Int[np.ndarray, "plan node"]) -> Bool[np.ndarray, "plan edge"]:
    tail, head = run.map.edges.T
    return plans[:, tail] != plans[:, head]


def _fingerprints(run: Run, plans: Int[np.ndarray, "plan node"]) -> list[bytes]:
    return list(map(bytes, np.packbits(_are_cut(run, plans), axis=1)))


class ExactAnswer:
    def __init__(self, run: Run, listed: Listed) -> None:
        self._run, (self._exact, self._values) = run, listed

    @staticmethod
    def of(run: Run) -> "ExactAnswer | None":
        """None if the map is too large, or the target has a function of the user's, which is not stored."""
        config = run.config
        has_functions = config["constraints"] or any("function" in score for score in config["scores"])
        if run.record["nodes"] > MAX_NODES or has_functions or config["hierarchy"] == "dynamic":
            return None
        return ExactAnswer(run, listed) if (listed := _listed(_Stored.of(run, {}))) else None

    def _probabilities(self, rung: int) -> np.ndarray:
        run = self._run
        weights = run.weights[rung] if run.config["scores"] else None
        return self._exact.probabilities(run.gammas[rung], run.link_gammas[rung], run.betas[rung], weights)

    def misses(self, rung: int, rows: Sequence[Row]) -> dict[str, str]:
        """The statistics whose means are too many errors from the truth, each with its worst figures."""
        weights, fewest, misses = self._probabilities(rung), least_ess(rows), {}
        for evidence, row in (each for each in rows if each[0].name in self._values):
            found, values = evidence.found, self._values[evidence.name]
            truth = weights @ values
            # A chain that seldom sees an event understates its error, so the true variance gives a least error.
            ess = fewest if evidence.places else np.nan_to_num(found.ess[row], nan=fewest)
            error = np.fmax(found.error[row], np.sqrt(weights @ (values - truth) ** 2 / ess))
            errors = np.nan_to_num(np.abs(found.mean[row] - truth) / np.fmax(error, 1e-6 * (1 + np.abs(truth))))
            if errors[part := int(errors.argmax())] >= MAX_DRIFT:
                misses[evidence.name] = evidence.named(
                    part, f"{found.mean[row, part]:.4g} in place of {truth[part]:.4g}"
                )
        return misses

    def traps(self, rung: int) -> list[str]:
        """If merge-split has several closed classes and no chain moved between them, what they hold and their cause."""
        run, exact = self._run, self._exact
        if isinstance(run.config["links"], int) or len(classes := exact.closed_classes()) == 1:
            return []
        prints = _fingerprints(run, exact.plans)
        class_of = {prints[plan]: number for number, members in enumerate(classes) for plan in members}
        nearest = min(run.kept_rungs, key=lambda kept: abs(kept - rung))
        chains = min(run.chains, _MOST_PLANS_READ // 16)
        drawn = read_spaced(run, "plans", evenly(run.draws, _MOST_PLANS_READ // chains), nearest, chains)
        visits = [{class_of.get(each, -1) for each in _fingerprints(run, plans)} for plans in drawn]
        visited = set().union(*visits)
        masses = np.array([self._probabilities(rung)[members].sum() for members in classes])
        missed = sum(mass for number, mass in enumerate(masses) if number not in visited)
        if missed >= _WEIGHTY:
            where = f"No chain visited those that hold {missed:.1%} of the target"
        elif not set.intersection(*visits):
            where = "The chains stay in different ones"
        else:
            return []
        weighty = [
            prints[classes[number][0]] for number in np.flatnonzero(masses >= min(_WEIGHTY, np.sort(masses)[-2]))
        ]
        causes = [each.rule for each in obstacles(run, rung) if self._joins(each, weighty)]
        cause = f" They would be joined by loosening {', or '.join(causes)}." if causes else ""
        opening = f"The chains are trapped. The legal plans form {len(classes)} classes that merge-split cannot leave."
        return [f"{opening} {where}.{cause}"]

    def _joins(self, obstacle: Obstacle, plans: list[bytes]) -> bool:
        """Whether the plans lie in one class once the rule is looser."""
        return any(members.issuperset(plans) for members in _closed_classes(_Stored.of(self._run, obstacle.relaxed)))
