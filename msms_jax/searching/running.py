"""Starting a search, resuming one, and taking either to the end of its time."""

import contextlib
import dataclasses
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from msms_jax import limits
from msms_jax.engine.scheduling import with_shares
from msms_jax.engine.starts import blank_ladders, first_ladders
from msms_jax.errors import InputError, collecting_notes, note
from msms_jax.maps.plans import distinct_names
from msms_jax.problem.posing import Problem, pose
from msms_jax.problem.target import validated
from msms_jax.run.checking import Checked, checked_run
from msms_jax.run.record import of_problem
from msms_jax.searching import folder as store
from msms_jax.searching.annealing import Annealer, Progress, with_objectives
from msms_jax.searching.elite import Elite
from msms_jax.searching.page import objectives_in_words, write_results
from msms_jax.searching.result import Search, checked, shown, unmerged_terms, values_of
from msms_jax.searching.settings import Budget, Goals, search_settings
from msms_jax.settings.config import as_json, taken_from
from msms_jax.settings.machine import MACHINE_KEYS
from msms_jax.settings.sampling import Settings
from msms_jax.store.durable import make_folder
from msms_jax.store.maps import read_map
from msms_jax.store.migrations import filled_config, without_retired
from msms_jax.store.writer import locked, require_new, writing_to
from msms_jax.words.names import Names

_SECONDS_BETWEEN_SAVES, _SECONDS_BETWEEN_LINES = 10, 2


@dataclasses.dataclass
class _Searcher:
    settings: Settings
    problem: Problem
    record: dict[str, Any]
    annealer: Annealer
    progress: Progress
    folder: Path | None

    @property
    def _signs(self) -> list[float]:
        return [score.weight for score in self.settings.scores]

    def _standing(self) -> str:
        values = self.progress.elite.costs * np.array([self._signs])
        ends = (" with ".join(map(shown, own)) for own in values[[0, -1][: values.shape[1]]])
        return " to ".join(dict.fromkeys(ends))

    def _anneal(self, budget: Budget, began: float) -> None:
        end = min(int(self.progress.step) + (budget.steps or limits.MAX_STEPS), limits.MAX_STEPS)
        said, said_at, saved_at = "", -np.inf, time.monotonic()
        for stop in self.annealer.stepper.stops(lambda: int(self.progress.step), end, began + budget.seconds):
            now = time.monotonic()
            if self.settings.progress and now - said_at > _SECONDS_BETWEEN_LINES and said != self._standing():
                said, said_at = self._standing(), now
                print(f"Best so far, after {now - began:.0f} s: {said}", file=sys.stderr)
            if self.folder and now - saved_at > _SECONDS_BETWEEN_SAVES:
                store.save(self.folder, self.progress)
                saved_at = now
            self.progress = self.annealer.advance(self.progress, stop - int(self.progress.step))

    def _finish(self) -> Search:
        if self.folder:
            store.save(self.folder, self.progress)
        if (stage := self.annealer.stage(self.progress))[:2] == (0, 0):
            note(f"These are only starting plans, as a search's first stage takes {stage.end:,} steps. Run it longer.")
        names = Names(self.settings)
        found = Search(
            *checked(self.problem, self.progress.elite, self._signs),
            objectives_in_words(self.record["config"], names),
            self.settings.chains * int(self.progress.step),
            {names.plan(name): np.array(values, float) for name, values in self.record["compared"].items()},
            self.folder,
        )
        if self.folder:
            write_results(found, self.problem, self.settings, self.record, self.folder)
        return found

    def run(self, budget: Budget, began: float) -> Search:
        """Ctrl-C, too, writes the best plans so far."""
        with writing_to(self.folder, f"Mend that, then run `msms-jax resume {self.folder}`."):
            try:
                self._anneal(budget, began)
            except KeyboardInterrupt:
                if self.folder:
                    self._finish()
                raise
            return self._finish()


def _compared(checks: Checked) -> dict[str, list[float]]:
    problem, found = checks.problem, {}
    for plan, name in zip(checks.comparisons, distinct_names([plan.name for plan in checks.comparisons]), strict=True):
        if faults := problem.faults(plan):
            note(f"The compared plan {name!r} breaks the rules, so the search cannot find it: {'; '.join(faults)}.")
        found[name] = values_of(unmerged_terms(problem), problem.rules.seated(plan).districts).tolist()
    return found


def search(config: str | Path | None = None, **settings: Any) -> Search:
    """Look for the legal plans that `maximize` or `minimize` a term or a function. See docs/guides/search.md.

    It takes the map's and the rules' settings from those of `sample`, and runs for `max_minutes` or `steps`.
    With `out` it writes the plans and a report there, and can be resumed.
    """
    began, (resolved, budget) = time.monotonic(), search_settings(config, settings)
    folder = resolved.out and resolved.out.resolve()
    if folder:
        require_new(folder)
    checks = checked_run(resolved)
    with collecting_notes() as notes:
        compared = _compared(checks)
    for text in (notes := [*checks.notes, *notes]):
        note(text)
    problem = with_objectives(checks.problem)
    resolved = with_shares(problem.model, resolved)
    record = {
        **of_problem(resolved, problem, notes),
        "config": {key: value for key, value in as_json(resolved).items() if key not in MACHINE_KEYS},
        "compared": compared,
    }
    with writing_to(folder):
        if folder:
            make_folder(folder.parent)
    annealer = Annealer(problem, resolved)
    progress = annealer.first_progress(first_ladders(problem, annealer.engine, checks.starts))
    if folder:
        store.create(folder, record, problem, progress)
    with locked(folder) if folder else contextlib.nullcontext():
        return _Searcher(resolved, problem, record, annealer, progress, folder).run(budget, began)


def _stored_settings(config: Mapping[str, Any], given: dict[str, Any]) -> Settings:
    if goals := taken_from(given, Goals):
        given["scores"] = validated(Goals, goals).as_scores()
    for key in given.keys() - {"cores", "progress", "constraints", *["scores"] * bool(goals)}:
        raise InputError(f"{key!r} cannot be given to resume a search. Start a new one.")
    lacks = {
        "maximize or minimize": any("function" in score for score in config["scores"]) and not goals,
        "constraints": config["constraints"] and "constraints" not in given,
    }
    if missing := [key for key, is_missing in lacks.items() if is_missing]:
        raise InputError(f"Functions are not stored with a search. Pass {' and '.join(missing)} to resume again.")
    settings = validated(Settings, {**config, **given})
    for key in ("scores", "constraints"):
        if as_json(settings)[key] != config[key]:
            raise InputError(f"The search was made with {config[key]}. Pass the same ones.")
    return settings


def resume_search(path: str | Path, steps: int | None, settings: Mapping[str, Any]) -> Search:
    """The result equals that of an unbroken search of as many steps."""
    began, folder = time.monotonic(), Path(path).resolve()
    given = {key: value for key, value in {**settings, "steps": steps}.items() if value is not None}
    budget, record = validated(Budget, taken_from(given, Budget)), store.read_record(folder)
    record["config"] = filled_config(record)
    resolved = _stored_settings(without_retired(record["config"]), given)
    with locked(folder):
        map_, arrays = read_map(folder, record["map_name"], record["config"])
        if map_.digest != record["map_sha256"]:
            raise InputError(f"The map stored in {folder} has changed since the search began. Restore it from a copy.")
        problem = with_objectives(pose(resolved, map_, units=arrays["units"]))
        annealer = Annealer(problem, resolved)
        blank, leaf = blank_ladders(annealer.engine), np.zeros(0)
        progress = store.saved(folder, Progress(blank, Elite(blank.states, leaf, leaf, leaf), leaf, leaf))
        return _Searcher(resolved, problem, record, annealer, progress, folder).run(budget, began)
