"""`check`, `sample` and `resume`."""

import contextlib
import dataclasses
import datetime
import hashlib
import importlib.metadata
import platform
import shutil
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from msms_jax.errors import InputError
from msms_jax.maps.plans import Plan, distinct_names, read_plan, require_comparable
from msms_jax.problem.posing import Problem, pose, read_target_map
from msms_jax.problem.target import validated
from msms_jax.run import budget
from msms_jax.run.config import as_json, resolve
from msms_jax.run.driver import Driver, progress_bar
from msms_jax.run.engine import Engine, is_lockstep, rung_parameters
from msms_jax.run.settings import MACHINE_KEYS, Settings
from msms_jax.run.starts import blank_ladders, first_ladders, initial_plans
from msms_jax.run.statistics import Recorder
from msms_jax.run.workers import agreed, join_processes
from msms_jax.store import folder as store
from msms_jax.store.checkpoint import Checkpoint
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


def _checked(settings: Settings) -> _Checked:
    if settings.rungs and settings.warmup < FEWEST_WARMUP_SWAPS * settings.swap_every:
        least = FEWEST_WARMUP_SWAPS * settings.swap_every
        raise InputError(f"Tuning --rungs takes warm-up. Raise --warmup to at least {least}, or lower --swap-every.")
    if settings.rung_count > 1 and settings.swap_every > settings.warmup + settings.steps:
        raise InputError(f"With --swap-every {settings.swap_every} this run would never swap. Lower it.")
    map_ = read_target_map(settings)
    starts = initial_plans(settings, map_)
    problem = pose(settings, map_, [plan for plan in starts if plan is not None])
    comparisons = [read_plan(map_, source, settings.encoding) for source in settings.compare]
    require_comparable(comparisons, settings.districts)
    recorder = Recorder(settings, map_)
    budget.require_memory(problem.model, settings)
    draws = settings.steps // settings.thin
    budget.require_disk(problem.model, settings, len(recorder.kept_rungs), settings.out or Path(), draws)
    return _Checked(settings, problem, starts, comparisons, recorder)


def check(config: str | Path | None = None, **settings: Any) -> list[str]:
    """Check inputs and plans without sampling. Returns what was found, or raises `InputError`."""
    checked = _checked(resolve(config, settings))
    problem, rules = checked.problem, checked.problem.rules
    findings = [
        f"{rules.map.name}: {len(rules.map.ids):,} nodes, {len(rules.map.edges):,} edges.",
        f"{rules.population.sum():,} people in {rules.districts} districts of {rules.low:,} to {rules.high:,}.",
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
        faults = rules.faults(plan, problem.units[: len(rules.levels.columns)])
        verdict = (
            f"can be compared, but is outside the sampled space: {'; '.join(faults[:3])}" if faults else "is legal"
        )
        findings.append(f"The plan {plan.name!r} {verdict}.")
    return findings


def _file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _input_files(settings: Settings) -> dict[str, str]:
    paths = [Path(p) for p in (settings.graph, settings.edges, settings.add_edges) if isinstance(p, str | Path)]
    paths += [path.with_suffix(".dbf") for path in paths if path.suffix == ".shp"]
    return {str(path.resolve()): _file_hash(path) for path in paths if path.is_file()}


def _record(checked: _Checked, arrays: store.Arrays) -> dict[str, Any]:
    settings, rules = checked.settings, checked.problem.rules
    versions = {name: importlib.metadata.version(name) for name in ("msms-jax", "jax", "jaxlib", "numpy")}
    return {
        "format_version": store.FORMAT_VERSION,
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "versions": {**versions, "python": platform.python_version()},
        "device": jax.local_devices()[0].device_kind,
        "config": {
            **as_json(settings),
            "flips": settings.flip_share,
            "bursts": settings.burst_share,
            "execution": "lockstep" if is_lockstep(settings) else "sequential",
        },
        "population_bounds": [rules.low, rules.high],
        "map_name": rules.map.name,
        "map_sha256": rules.map.digest,
        "input_sha256": _input_files(settings),
        "nodes": len(rules.map.ids),
        "distinct_starts": len(checked.starts),
        "statistics": [name for name in arrays if name != "plans"],
        "kept_rungs": checked.recorder.kept_rungs.tolist(),
        "comparisons": distinct_names([plan.name for plan in checked.comparisons]),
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


def _create(folder: Path, checked: _Checked, driver: Driver, example: store.Arrays) -> None:
    """The folder is filled under another name, so that it is a whole run from the moment it exists."""
    staging = folder.with_name(f".{folder.name}.{uuid.uuid4().hex[:8]}")
    try:
        store.create_draws(staging, example)
        comparisons = np.array([plan.districts for plan in checked.comparisons])
        write_map(staging, checked.problem.map, units=checked.problem.units, comparisons=comparisons)
        store.write_record(staging, _record(checked, example))
        driver.commit(staging)
        _require_new(folder)
        staging.rename(folder)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _run_to_end(driver: Driver, folder: Path) -> None:
    settings = driver.settings
    with progress_bar(settings.progress) as bar:
        task = bar.add_task("Sampling", total=settings.warmup + settings.steps, completed=driver.checkpoint.step)
        driver.run(folder, lambda step: bar.update(task, completed=step))
    agreed(0)  # no process reads the run before it is written


def _sole_writer(folder: Path) -> contextlib.AbstractContextManager[None]:
    return store.locked(folder) if jax.process_index() == 0 else contextlib.nullcontext()


def sample(config: str | Path | None = None, **settings: Any) -> Run:
    """Sample plans into the folder `out`. Arguments override the TOML file; see docs/settings.md."""
    resolved = resolve(config, settings)
    if resolved.out is None:
        raise InputError("--out is required. It names the run's folder, which must be new or empty.")
    folder = resolved.out.resolve()
    _require_new(resolved.out)
    join_processes(resolved)
    checked = _checked(resolved)
    with _writing(resolved.out):
        folder.parent.mkdir(parents=True, exist_ok=True)
    with progress_bar(resolved.progress) as bar:
        task = bar.add_task("Compiling", total=2)
        engine = Engine(checked.problem.model, resolved)
        rungs = first_rungs(resolved.gamma, resolved.beta, resolved.rungs)
        with ThreadPoolExecutor(1) as spare_core:
            if engine.has_spare_core:
                blank = blank_ladders(engine.model, resolved.rung_count)
                spare_core.submit(engine.advance, blank, rung_parameters(*rungs, resolved.link_gamma), 0, [0])
            ladders = first_ladders(checked.problem, engine, checked.starts)
            bar.advance(task)
        driver = Driver(engine, checked.recorder, Checkpoint(ladders, *rungs))
        example = driver.current_draw()
        bar.advance(task)
    with _writing(resolved.out):
        if jax.process_index() == 0:
            _create(folder, checked, driver, example)
        with _sole_writer(folder):
            _run_to_end(driver, folder)
    return load(folder)


def _stored_settings(run: Run, steps: int | None, given: dict[str, Any]) -> Settings:
    for key in given.keys() - {*MACHINE_KEYS, *_FUNCTION_KEYS}:
        raise InputError(f"{key!r} cannot be given to resume: it would change the run. Start a new one.")
    if steps is not None and steps < 1:
        raise InputError("--steps is how many more proposals to make, so it must be at least 1.")
    stored = {key: value for key, value in run.config.items() if key not in MACHINE_KEYS}
    has_functions = {**stored, "scores": [score for score in stored["scores"] if "function" in score]}
    missing = [key for key in _FUNCTION_KEYS if has_functions[key] and key not in given]
    if missing:
        arguments = ", ".join(f"{key}=..." for key in missing)
        raise InputError(f"Functions are not stored with a run. Pass them again: msms_jax.resume(folder, {arguments}).")
    settings = validated(Settings, {**stored, **given, "steps": stored["steps"] + (steps or 0)})
    for key in _FUNCTION_KEYS:
        if as_json(settings)[key] != stored[key]:
            raise InputError(f"The run was made with {key} {stored[key]}. Pass the same ones.")
    return settings


def resume(folder: str | Path, steps: int | None = None, **settings: Any) -> Run:
    """Finish a run, and then make `steps` more proposals a chain. The result equals an unbroken run."""
    folder, run = Path(folder), load(folder)
    join_processes(_stored_settings(run, steps, settings))
    with _writing(folder), _sole_writer(folder):
        run = load(folder)  # again, now that no one else can write
        resolved = _stored_settings(run, steps, settings)
        for path, digest in run.record["input_sha256"].items():
            if Path(path).is_file() and _file_hash(Path(path)) != digest:
                raise InputError(
                    f"{path} has changed since the run began. Restore it, or move it away to use the run's own copy."
                )
        if run.map.digest != run.record["map_sha256"]:
            raise InputError(f"The map stored in {folder} has changed since the run began. Restore it from a copy.")
        problem = pose(resolved, run.map, units=run.units)
        budget.require_memory(problem.model, resolved)
        budget.require_disk(
            problem.model, resolved, len(run.kept_rungs), folder, resolved.steps // resolved.thin - run.draws
        )
        driver = Driver(
            Engine(problem.model, resolved), Recorder(resolved, run.map), Checkpoint.read(folder, problem.model)
        )
        agreed(0)  # every process has read the run before it changes
        if jax.process_index() == 0:
            store.reopen(folder, {**run.record, "config": {**run.config, "steps": resolved.steps}})
        if run.steps < resolved.steps:
            driver.current_draw()  # compiles, off the clock
        _run_to_end(driver, folder)
    return load(folder)
