"""Checking, starting and continuing a run."""

import contextlib
import dataclasses
import shutil
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from msms_jax import limits
from msms_jax.errors import InputError, collecting_notes, note
from msms_jax.maps.plans import Plan, distinct_names, read_plan, require_comparable
from msms_jax.problem.posing import Problem, pose, read_target_map
from msms_jax.problem.target import validated
from msms_jax.run import budget
from msms_jax.run.config import as_json, resolve
from msms_jax.run.driver import Driver
from msms_jax.run.engine import Engine, is_lockstep, recut_share, rung_parameters
from msms_jax.run.lengths import with_defaults
from msms_jax.run.pacing import Judge, Pacer, progress_bar
from msms_jax.run.pilot import with_rungs
from msms_jax.run.record import input_hashes, portable, require_same_inputs, surroundings, without_places
from msms_jax.run.settings import MACHINE_KEYS, Settings
from msms_jax.run.starts import blank_ladders, first_ladders, initial_plans, with_present_tallies
from msms_jax.run.statistics import Recorder
from msms_jax.run.workers import agreed, join_processes
from msms_jax.store import folder as store
from msms_jax.store import recovery
from msms_jax.store.arrays import create_draws
from msms_jax.store.checkpoint import Checkpoint, Lengths
from msms_jax.store.durable import make_folder, sync, sync_tree
from msms_jax.store.maps import write_map
from msms_jax.store.result import Run, load
from msms_jax.tempering.tuning import FEWEST_WARMUP_SWAPS, first_rungs

_FUNCTION_KEYS = ("scores", "constraints", "statistics")


@dataclasses.dataclass(frozen=True)
class _Checked:
    settings: Settings
    problem: Problem
    starts: list[Plan | None]
    comparisons: list[Plan]
    recorder: Recorder
    notes: list[str]  # on how the input was taken


def _checked(settings: Settings) -> _Checked:
    if settings.rungs and settings.warmup < FEWEST_WARMUP_SWAPS * settings.swap_every:
        least = FEWEST_WARMUP_SWAPS * settings.swap_every
        raise InputError(f"Tuning --rungs takes warm-up. Raise --warmup to at least {least}, or lower --swap-every.")
    if settings.rung_count > 1 and settings.swap_every > settings.warmup + settings.steps:
        raise InputError(f"With --swap-every {settings.swap_every} this run would never swap. Lower it.")
    with collecting_notes() as notes:
        map_ = read_target_map(settings)
        starts = initial_plans(settings, map_)
        problem = pose(settings, map_, [plan for plan in starts if plan is not None])
        comparisons = [read_plan(map_, source, settings.encoding) for source in settings.compare]
        require_comparable(comparisons, settings.districts)
        recorder = Recorder(settings, problem)
    recut_share(problem.model, settings)  # refuses a share that this target cannot take
    budget.require_memory(problem.model, settings)
    draws = settings.steps // settings.thin
    budget.require_disk(problem.model, settings, len(recorder.kept_rungs), settings.out or Path(), draws)
    return _Checked(settings, problem, starts, comparisons, recorder, notes)


def check(config: str | Path | None = None, **settings: Any) -> list[str]:
    """Check inputs and plans without sampling. Returns what was found, or raises `InputError`."""
    checked = _checked(with_defaults(resolve(config, settings)))
    problem, rules = checked.problem, checked.problem.rules
    each = " a seat" * bool(rules.seats.max() > 1)
    findings = [
        f"{rules.map.name}: {len(rules.map.ids):,} nodes, {len(rules.map.edges):,} edges.",
        f"{rules.population.sum():,} people in {rules.districts} districts of {rules.low:,} to {rules.high:,}{each}.",
    ]
    for level, units in enumerate(problem.units):
        if level >= len(rules.levels.columns):
            findings.append(f"Built level: {units.max() + 1:,} units.")
            continue
        own = rules.levels.units[level].max() + 1
        parts = f", which act as {units.max() + 1:,} because some are disconnected" if units.max() >= own else ""
        findings.append(f"Level {rules.levels.columns[level]}: {own:,} units{parts}.")
    findings += [f"The starting plan {plan.name!r} is legal." for plan in checked.starts if plan is not None]
    for plan in checked.comparisons:
        faults = problem.faults(plan)
        verdict = (
            f"can be compared, but is outside the sampled space: {'; '.join(faults[:3])}" if faults else "is legal"
        )
        findings.append(f"The plan {plan.name!r} {verdict}.")
    return [*findings, *(f"Note: {text}" for text in checked.notes)]


def _record(folder: Path, asked: Settings, checked: _Checked, arrays: store.Arrays) -> dict[str, Any]:
    settings, rules = checked.settings, checked.problem.rules
    given = asked.model_fields_set - {*MACHINE_KEYS, "out"} - (set() if asked.until_mixed else {"until_mixed"})
    return {
        "format_version": store.FORMAT_VERSION,
        **surroundings(),
        "asked": {key: value for key, value in as_json(asked).items() if key in given},
        "resumed": [],
        "notes": without_places(checked.notes, settings),
        "config": {
            **as_json(settings),
            "detours": settings.detour_share,
            "recuts": recut_share(checked.problem.model, settings),
            "flips": settings.flip_share,
            "bursts": settings.burst_share,
            "execution": "lockstep" if is_lockstep(settings) else "sequential",
        },
        "population_bounds": [rules.low, rules.high],
        "map_name": Path(rules.map.name).name,
        "map_sha256": rules.map.digest,
        **input_hashes(settings, folder),
        "nodes": len(rules.map.ids),
        "distinct_starts": len(checked.starts),
        "statistics": [name for name in arrays if name != "plans" and not name.startswith("_")],
        "traces": [name for name in arrays if name.startswith("_")],
        "kept_rungs": checked.recorder.kept_rungs.tolist(),
        "comparisons": distinct_names([plan.name for plan in checked.comparisons]),
        "comparison_labels": [plan.labels for plan in checked.comparisons],
    }


def _require_new(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(
            f"{folder} already exists, and is never overwritten. Choose another --out, or use `msms-jax resume`."
        )


@contextlib.contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        kept = f"Committed draws are safe: mend that, then run `msms-jax resume {folder}`."
        advice = kept if (folder / "run.json").exists() else "Mend that, or choose another --out."
        raise InputError(f"Cannot write to {folder}: {error.strerror or error}. {advice}") from None


def _create(folder: Path, asked: Settings, checked: _Checked, driver: Driver, example: store.Arrays) -> None:
    """The folder is filled under another name, so that it is a whole run from the moment it exists."""
    staging = folder.with_name(f".{folder.name}.{uuid.uuid4().hex[:8]}")
    try:
        create_draws(staging, example, {"format_version": store.FORMAT_VERSION})
        comparisons = np.array([plan.districts for plan in checked.comparisons])
        write_map(staging, checked.problem.map, units=checked.problem.units, comparisons=comparisons)
        store.write_record(staging, _record(folder, asked, checked, example))
        driver.commit(staging)
        sync_tree(staging)
        _require_new(folder)
        staging.rename(folder)
        sync(folder.parent)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _sole_writer(folder: Path) -> contextlib.AbstractContextManager[None]:
    return store.locked(folder) if jax.process_index() == 0 else contextlib.nullcontext()


def start_run(config: str | Path | None, settings: dict[str, Any], judge: Judge) -> Run:
    began, asked = time.monotonic(), resolve(config, settings)
    resolved = with_defaults(asked)
    if resolved.out is None:
        raise InputError("--out is required. It names the run's folder, which must be new or empty.")
    out, folder = resolved.out, resolved.out.resolve()
    _require_new(out)
    join_processes(resolved)
    checked = _checked(resolved)
    for text in checked.notes:
        note(text)
    with _writing(out):
        make_folder(folder.parent)
    with progress_bar(resolved.progress) as bar:
        task = bar.add_task("Starting", total=2)
        if resolved.chooses_rungs:
            checked = _checked(resolved := with_rungs(resolved, checked.problem))
        engine = Engine(checked.problem.model, resolved)
        rungs = first_rungs(resolved.gamma, resolved.beta, resolved.rungs)
        with ThreadPoolExecutor(1) as spare_core:
            if engine.has_spare_core:
                blank = blank_ladders(engine)
                spare_core.submit(engine.advance, blank, rung_parameters(*rungs, resolved.link_gamma), 0, [0])
            ladders = first_ladders(checked.problem, engine, checked.starts)
            bar.advance(task)
        lengths = Lengths(resolved.warmup, resolved.steps, resolved.thin) if resolved.until_mixed else None
        driver = Driver(engine, checked.recorder, Checkpoint(ladders, *rungs, lengths=lengths))
        example = driver.current_draw()
        bar.advance(task)
    with _writing(out):
        if jax.process_index() == 0:
            _create(folder, asked, checked, driver, example)
        with _sole_writer(folder):
            Pacer(driver, folder, judge, began).run()
    return load(folder)


def _stored_settings(config: dict[str, Any], steps: int | None, given: dict[str, Any]) -> Settings:
    for key in given.keys() - {*MACHINE_KEYS, *_FUNCTION_KEYS, "until_mixed"}:
        raise InputError(f"{key!r} cannot be given to resume: it would change the run. Start a new one.")
    if steps is not None and steps < 1:
        raise InputError("--steps is how many more proposals to make, so it must be at least 1.")
    stored = {key: value for key, value in config.items() if key not in MACHINE_KEYS}
    has_functions = {**stored, "scores": [score for score in stored["scores"] if "function" in score]}
    missing = [key for key in _FUNCTION_KEYS if has_functions[key] and key not in given]
    if missing:
        arguments = ", ".join(f"{key}=..." for key in missing)
        raise InputError(f"Functions are not stored with a run. Pass them again: msms_jax.resume(folder, {arguments}).")
    # A number of steps is exact, unless it comes with the wish to go on.
    longer = {"steps": stored["steps"] + steps, "until_mixed": False} if steps else {}
    settings = validated(Settings, {**stored, **longer, **given})
    for key in _FUNCTION_KEYS:
        if as_json(settings)[key] != stored[key]:
            raise InputError(f"The run was made with {key} {stored[key]}. Pass the same ones.")
    return settings


def _reopen(run: Run, settings: Settings, steps: int | None) -> None:
    """Prepare to add to a run. From here on it is whole, and has the current format."""
    record, changes = portable(run.path, run.record), {"steps": settings.steps, "until_mixed": settings.until_mixed}
    resumed = {**surroundings(), "from_step": run.config["warmup"] + run.steps, **changes, "steps": steps}
    recovery.mend_draws(run.path, record)
    store.write_record(
        run.path, record | {"config": record["config"] | changes, "resumed": [*record["resumed"], resumed]}
    )


def continue_run(folder: Path, steps: int | None, settings: dict[str, Any], judge: Judge) -> Run:
    began = time.monotonic()
    settings = {key: value for key, value in settings.items() if key != "until_mixed" or value is not None}
    join_processes(_stored_settings(store.read_record(folder)["config"], steps, settings))
    with _writing(folder), _sole_writer(folder):
        if jax.process_index() == 0:
            recovery.mend_checkpoint(folder)
        agreed(0)
        run = load(folder)
        # The warm-up that was first set says when rungs are tuned. The checkpoint has any later one.
        resolved = _stored_settings(run.config | {"warmup": run.record["config"]["warmup"]}, steps, settings)
        if run.config["warmup"] + resolved.steps > limits.MAX_STEPS:
            raise InputError(f"The limit is {limits.MAX_STEPS:,} steps a chain, with warm-up. Lower --steps.")
        require_same_inputs(run.path, run.record)
        if run.map.digest != run.record["map_sha256"]:
            raise InputError(f"The map stored in {folder} has changed since the run began. Restore it from a copy.")
        problem = pose(resolved, run.map, units=run.units)
        budget.require_memory(problem.model, resolved)
        budget.require_disk(
            problem.model, resolved, len(run.kept_rungs), folder, resolved.steps // resolved.thin - run.draws
        )
        agreed(0)  # every process has read the run before it changes
        if jax.process_index() == 0:
            _reopen(run, resolved, steps)
        agreed(0)
        recorder = Recorder(resolved, problem, traces=bool(run.record["traces"]))
        engine, checkpoint = Engine(problem.model, resolved), Checkpoint.read(folder, problem.model)
        checkpoint.ladders = with_present_tallies(checkpoint.ladders, engine)
        driver = Driver(engine, recorder, checkpoint)
        driver.commit(folder)
        if driver.checkpoint.step < driver.lengths.end or resolved.until_mixed:
            driver.current_draw()  # compiles, off the clock
        Pacer(driver, folder, judge, began).run()
    return load(folder)
