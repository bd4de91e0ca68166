"""Starting a new run."""

import operator
import sys
import time
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import jax
import numpy as np

from msms_jax.engine.engine import Engine
from msms_jax.engine.scheduling import has_mostly_long_steps, shares_for, with_shares
from msms_jax.engine.starts import blank_ladders, first_ladders
from msms_jax.engine.workers import join_processes
from msms_jax.errors import InputError, note
from msms_jax.maps.plans import distinct_names
from msms_jax.native.threads import in_threads
from msms_jax.results.run import Run, load
from msms_jax.run.checking import Checked, checked_run
from msms_jax.run.driver import Driver
from msms_jax.run.filling import settings_to_fill
from msms_jax.run.lengths import with_defaults
from msms_jax.run.likeness import asked_for, tuned_like
from msms_jax.run.pacing import Pacer, progress_bar
from msms_jax.run.pilot import piloted
from msms_jax.run.record import of_problem
from msms_jax.run.suitability import advice
from msms_jax.run.writing import sole_writer, writing
from msms_jax.settings.config import as_json
from msms_jax.settings.machine import MACHINE_KEYS
from msms_jax.settings.sampling import Settings
from msms_jax.store import folder as store
from msms_jax.store.arrays import create_draws
from msms_jax.store.checkpoint import Checkpoint, Lengths
from msms_jax.store.durable import Arrays, make_folder
from msms_jax.store.maps import write_map
from msms_jax.store.migrations import FORMAT_VERSION
from msms_jax.store.writer import new_folder, require_new, writing_to
from msms_jax.words.activity import describe_like


def _record(
    asked: Settings, from_plan: Collection[str], checked: Checked, driver: Driver, arrays: Arrays
) -> dict[str, Any]:
    settings, rules, model = checked.settings, checked.problem.rules, checked.problem.model
    given = (
        asked.model_fields_set - {*MACHINE_KEYS, *from_plan, "out"} - (set() if asked.until_mixed else {"until_mixed"})
    )
    return {
        "format_version": FORMAT_VERSION,
        **of_problem(asked, checked.problem, checked.notes),
        "device": driver.engine.workers.kind,
        "asked": {key: value for key, value in as_json(asked).items() if key in given},
        "resumed": [],
        "config": {
            **as_json(with_shares(model, settings)),
            "execution": "lockstep" if settings.is_lockstep else "sequential",
        },
        "shares": shares_for(model, settings),
        "nodes": len(rules.map.ids),
        "distinct_starts": len(checked.starts),
        "statistics": [name for name in arrays if name != "plans" and not name.startswith("_")],
        "traces": [name for name in arrays if name.startswith("_")],
        "kept_rungs": checked.recorder.kept_rungs.tolist(),
        "comparisons": distinct_names([plan.name for plan in checked.comparisons]),
        "comparison_labels": [plan.labels for plan in checked.comparisons],
    }


def _create(folder: Path, record: dict[str, Any], checked: Checked, driver: Driver, example: Arrays) -> None:
    with new_folder(folder, "run.json") as staging:
        create_draws(staging, example, {"format_version": FORMAT_VERSION})
        comparisons = np.array([plan.districts for plan in checked.comparisons])
        unknown, starts = np.full(len(checked.problem.map.ids), -1), checked.starts[: len(checked.settings.initial)]
        initial = {"initial": np.array([plan.districts if plan else unknown for plan in starts])} if starts else {}
        write_map(staging, checked.problem.map, units=checked.problem.units, comparisons=comparisons, **initial)
        store.write_record(staging, record)
        driver.commit(staging)


def _likeness(checked: Checked, from_plan: dict[str, Any], tuned: dict[str, Any]) -> dict[str, Any]:
    """What `--like` chose, which is also printed, since the run may be long."""
    weights = {column: tuned["crossing"][column] for column, own in checked.settings.crossing.items() if own is None}
    chosen = from_plan | ({"gamma": tuned["gamma"][0]} if "gamma" in tuned else {})
    chosen |= {"crossing": weights} if weights else {}
    like = {"plan": Path(checked.like[0].name).name, "chosen": chosen}
    if checked.settings.progress:
        print(describe_like(like), file=sys.stderr)
    return like


def _may_swap_sooner(asked: Settings) -> bool:
    return asked.until_mixed and asked.rung_count > 1 and "swap_every" not in asked.model_fields_set


def _with(checked: Checked, chosen: dict[str, Any]) -> Checked:
    return checked_run(checked.settings.model_copy(update=chosen), before=checked) if chosen else checked


def start_run(config: str | Path | None, settings: dict[str, Any]) -> Run:
    began, (asked, from_plan) = time.monotonic(), asked_for(config, settings)
    resolved = with_defaults(asked)
    if resolved.out is None:
        raise InputError("--out is required. It names the run's folder, which must be new or empty.")
    out, folder = resolved.out, resolved.out.resolve()
    require_new(out)
    join_processes(resolved)
    checked = checked_run(resolved)
    for text in checked.notes:
        note(text)
    for text in advice(resolved, checked.problem):
        note(text)
    with writing_to(out):
        make_folder(folder.parent)
    with progress_bar(resolved.progress) as bar:
        task = bar.add_task("Starting", total=2)
        like, chosen = None, dict[str, Any]()
        if resolved.tunes_weights:
            tuned = tuned_like(resolved, checked.problem, *checked.like)
            like, chosen = _likeness(checked, from_plan, tuned) if asked.like else None, tuned | {"splits_like": []}
        if _may_swap_sooner(asked) and has_mostly_long_steps(checked.problem.model, resolved):
            chosen["swap_every"] = 1  # A swap then costs nothing beside a step, and swaps are what limit round trips.
        if chosen:  # on which the first lengths depend
            checked = checked_run(with_defaults(asked.model_copy(update=chosen)), before=checked)
        checked = _with(checked, piloted(checked.settings, checked.problem))
        checked = _with(checked, settings_to_fill(asked.model_copy(update=chosen), checked))
        resolved = checked.settings
        engine = Engine.of(checked.problem.model, resolved)
        jobs: list[Callable[[], Any]] = [lambda: first_ladders(checked.problem, engine, checked.starts)]
        if engine.has_spare_core:
            jobs.insert(0, engine.build_job(blank_ladders(engine), engine.chains.first_rungs))
        ladders = in_threads(operator.call, jobs, len(jobs))[-1]
        bar.advance(task)
        lengths = Lengths(resolved.warmup, resolved.steps, resolved.thin) if resolved.until_mixed else None
        checkpoint = Checkpoint.first(ladders, engine.chains, lengths)
        driver = Driver(resolved, checked.problem, engine, checked.recorder, checkpoint)
        example = driver.current_draw()
        bar.advance(task)
    if jax.process_index() == 0:
        _create(folder, _record(asked, from_plan, checked, driver, example) | {"like": like}, checked, driver, example)
    with writing(out), sole_writer(folder):
        Pacer(driver, folder, began).run()
    return load(folder)
