"""Measuring the runs of one page alike, and refusing those that cannot stand side by side."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from msms_jax.diagnostics.convergence import can_be_judged
from msms_jax.errors import InputError, collecting_notes, note
from msms_jax.files.values import match_column
from msms_jax.maps import columns
from msms_jax.maps.checked import Map
from msms_jax.maps.plans import Plan, distinct_names
from msms_jax.outliers.result import OutlierTest, holds_outlier_test
from msms_jax.reporting.ensemble import Ensemble
from msms_jax.results.districts import measurer_of
from msms_jax.results.numbering import compared_plans, given_plan, plans_to_compare
from msms_jax.results.run import Run, load
from msms_jax.settings.places import without_places
from msms_jax.settings.recorded import Recorded

Runs = Run | str | Path | Iterable[Run | str | Path]
_SAME_FILES = "Sample both from the same files, or write a report for each."


def _opened(source: Any) -> Run:
    if isinstance(source, Run):
        return source
    if isinstance(source, OutlierTest) or (isinstance(source, str | Path) and holds_outlier_test(source)):
        raise InputError(
            "--beside was given an outlier test, which is no ensemble. Give it a run of `msms-jax sample`."
        )
    if not isinstance(source, str | Path):
        raise InputError(
            f"beside takes runs or their folders, not {source!r:.60}. Give what `sample` or `load` returns."
        )
    return load(source)


def _refusal(run: Run, other: Run, reason: str, remedy: str) -> InputError:
    return InputError(f"{other.path} cannot stand beside {run.path}: {reason}. {remedy}")


def _require_one_problem(run: Run, other: Run) -> None:
    """That both divide the same map into the same districts, and mean the same by each name."""
    if other.path == run.path:
        raise InputError(f"{other.path} is given twice. Give --beside another run.")

    def edges(map_: Map) -> np.ndarray:
        return np.unique(np.sort(map_.edges), axis=0)

    if other.map.ids != run.map.ids:
        sizes = f"{len(other.map.ids):,} nodes of {other.map.name} against {len(run.map.ids):,} of {run.map.name}"
        raise _refusal(run, other, f"it is of another map, whose ids or their order differ ({sizes})", _SAME_FILES)
    if not np.array_equal(edges(other.map), edges(run.map)):
        raise _refusal(run, other, "it is of another map, whose edges differ", _SAME_FILES)
    people, other_people = (columns.population(each.map, each.config["population"]) for each in (run, other))
    if not np.array_equal(people, other_people):
        raise _refusal(run, other, "its nodes have other populations", "Sample both with the same --population.")
    if other.districts != run.districts:
        reason = f"it has {other.districts} districts, not {run.districts}"
        raise _refusal(run, other, reason, "Sample both with the same --districts, or write a report for each.")
    ours, theirs = (each.config.get("seats") or [1] * each.districts for each in (run, other))
    if ours != theirs:
        raise _refusal(run, other, f"its seats are {theirs}, not {ours}", "Sample both with the same --seats.")


def _named(config: Mapping[str, Any]) -> dict[str, tuple[str, Any]]:
    """What each name of an election or group stands for."""
    return {name: (kind, own) for kind in ("elections", "groups") for name, own in config.get(kind, {}).items()}


def _require_one_meaning(run: Run, other: Run, redefined: Iterable[str]) -> None:
    ours, theirs = _named(run.config), _named(other.config)
    for name in sorted(ours.keys() & theirs.keys() - set(redefined)):
        if ours[name] != theirs[name]:
            own, others = (f"--{kind} {name}={','.join(pair)}" for kind, pair in (ours[name], theirs[name]))
            remedy = f"Give the report the one that you mean, as in {own}."
            if ours[name][0] != theirs[name][0]:
                remedy = "Sample one again with another name."
            raise _refusal(run, other, f"it has {others}, where the other has {own}", remedy)


def _require_same_columns(run: Run, other: Run, recorded: Recorded) -> None:
    """Every run is measured on the first one's map, so that must hold what the others recorded."""
    pairs = [*recorded.elections.values(), *recorded.groups.values()]
    for column in [*(name for pair in pairs for name in pair), *recorded.splits, *run.config["levels"]]:
        if not match_column(column, other.map.columns):
            continue
        if not match_column(column, run.map.columns):
            remedy = "Put that run first, or sample both from the same files."
            raise _refusal(run, other, f"only its map has the column {column!r}", remedy)
        if columns.texts(run.map, column) != columns.texts(other.map, column):
            raise _refusal(run, other, f"its column {column!r} has other values", _SAME_FILES)


def _recorded(runs: Sequence[Run], added: Mapping[str, Any]) -> Recorded:
    """All that any run recorded, with the units that any rule is about. An earlier run has the last word."""
    merged, configs = dict(runs[0].config), [run.config for run in runs]
    for key in ("elections", "groups", "names"):
        keys = [name for config in configs for name in config.get(key, {})]
        merged[key] = dict.fromkeys(keys) | {k: v for config in configs[::-1] for k, v in config.get(key, {}).items()}
    effective = {each["name"]: each for config in configs[::-1] for each in config.get("effective", ())}
    units = [column for config in configs for key in ("splits", "crossing") for column in config.get(key) or ()]
    units += [column for config in configs[1:] for column in (*config["levels"], config.get("subdivide")) if column]
    return Recorded.of_run(merged | {"effective": [*effective.values()], "splits": [*dict.fromkeys(units)]}, added)


def _plans(runs: Sequence[Run], sources: Sequence[Any]) -> list[Plan]:
    """Those that any run compares, each once."""
    plans = plans_to_compare(runs[0], sources)
    for plan in (plan for run in runs[1:] for plan in compared_plans(run)):
        if not any(each.name == plan.name and np.array_equal(each.districts, plan.districts) for each in plans):
            plans.append(plan)
    names = distinct_names([plan.name for plan in plans])
    return [dataclasses.replace(plan, name=name) for plan, name in zip(plans, names, strict=True)]


def _holder(runs: Sequence[Run], source: Any) -> Run:
    """The first run that stored a plan of this name, or else the first of all."""
    return next((run for run in runs if isinstance(source, str) and source in run.record["comparisons"]), runs[0])


def measured(
    run: Run, beside: Runs | None, gamma: float | None, rung: int | None, number_like: Any, added: Mapping[str, Any]
) -> tuple[list[Ensemble], list[str]]:
    """With the notes on how the report's own input was taken."""
    others = beside if isinstance(beside, Iterable) and not isinstance(beside, str) else [beside] * (beside is not None)
    runs, own = (
        [run, *map(_opened, others)],
        Recorded.of_run({}, {key: added.get(key) for key in ("elections", "groups")}),
    )
    for place, each in enumerate(runs):
        if not can_be_judged(each):
            raise InputError(
                f"{each.path} has {each.draws} draws a chain, and a report needs 4. Resume it with more steps."
            )
        for earlier in runs[:place]:
            _require_one_problem(earlier, each)
            _require_one_meaning(earlier, each, [*own.elections, *own.groups])
    rungs = [each.kept_rungs[0] for each in runs]
    if gamma is not None or rung is not None:
        rungs[0] = run.kept_rung(gamma, rung)
    recorded = _recorded(runs, added)
    for other in runs[1:]:
        _require_same_columns(run, other, recorded)
    files = [Path(source).name for source in (*recorded.compare, number_like) if isinstance(source, str | Path)]
    stored = [name for each in runs for name in each.record["comparisons"]]
    recorded.require_known_names(added.get("names"), run.map.columns, [*stored, *files, "the plan"])
    with collecting_notes() as notes:
        measurer, plans = measurer_of(run, recorded), _plans(runs, recorded.compare)
        like = None if number_like is None else given_plan(_holder(runs, number_like), number_like)
        ensembles = [
            Ensemble(each, position, recorded, like, measurer, plans, number * (len(runs) > 1))
            for number, (each, position) in enumerate(zip(runs, rungs, strict=True), start=1)
        ]
    for text in notes:
        note(text)
    return ensembles, without_places(notes, [*recorded.compare, number_like])
