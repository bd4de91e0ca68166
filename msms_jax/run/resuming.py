"""Continuing a stored run."""

import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from msms_jax import limits
from msms_jax.engine.engine import Engine
from msms_jax.engine.starts import blank_ladders
from msms_jax.engine.workers import agreed, join_processes
from msms_jax.errors import InputError, some
from msms_jax.measure.chain import State
from msms_jax.moves.registry import REGISTRY, SETTINGS
from msms_jax.problem.posing import Problem, pose
from msms_jax.problem.target import validated
from msms_jax.results.run import Run, load
from msms_jax.run import budget
from msms_jax.run.driver import Driver
from msms_jax.run.pacing import Pacer
from msms_jax.run.record import surroundings
from msms_jax.run.writing import sole_writer, writing
from msms_jax.settings.config import as_json
from msms_jax.settings.machine import MACHINE_KEYS
from msms_jax.settings.sampling import Settings
from msms_jax.starts.starter import Starter
from msms_jax.statistics.recorder import Recorder
from msms_jax.store import folder as store
from msms_jax.store import recovery
from msms_jax.store.checkpoint import Checkpoint, Lengths, as_set
from msms_jax.store.migrations import RETIRED, present_shares, upgraded_record, without_retired

_FUNCTION_KEYS = ("scores", "constraints", "statistics", "moves")
_PLANS_CHECKED = 64


def _stored_shares(record: dict[str, Any]) -> dict[str, Any]:
    """A run keeps the moves that it began with, whichever have been added since."""
    shares, own = present_shares(record), len(record["config"]["moves"])
    if unknown := [name for name in list(shares)[: len(shares) - own] if name not in REGISTRY | RETIRED]:
        raise InputError(f"This run knows the move {some(unknown)}, and this version does not. Upgrade msms-jax.")
    return {key: shares.get(name, 0.0) for name, key in SETTINGS.items()}


def stored_settings(
    record: dict[str, Any], config: dict[str, Any], steps: int | None, given: dict[str, Any]
) -> Settings:
    for key in given.keys() - {*MACHINE_KEYS, *_FUNCTION_KEYS, "until_mixed"}:
        raise InputError(f"{key!r} cannot be given to resume: it would change the run. Start a new one.")
    if steps is not None and steps < 1:
        raise InputError("--steps is how many more proposals to make, so it must be at least 1.")
    stored = {key: value for key, value in without_retired(config).items() if key not in MACHINE_KEYS}
    # The warm-up that was first set says when rungs are tuned. The checkpoint has any later one.
    stored |= _stored_shares(record) | {"warmup": as_set(record)["warmup"]}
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


def posed_again(run: Run, settings: Settings) -> Problem:
    if run.map.digest != run.record["map_sha256"]:
        raise InputError(f"The map stored in {run.path} has changed since the run began. Restore it from a copy.")
    problem = pose(settings, run.map, units=run.units)
    budget.require_memory(problem.model, settings)
    return problem


def _require_same_functions(problem: Problem, states: State) -> None:
    """A function is stored by its name alone, but the stored plans show most changes in what it computes."""
    stored = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:_PLANS_CHECKED], states)
    found, allowed = Starter(problem.model).survey(stored.assignment, stored.hierarchy)
    if not allowed.all() or not np.allclose(found.summary.score, stored.summary.score, rtol=1e-4, atol=1e-4):
        raise InputError(
            "The scores or constraints do not give this run's plans the values that they had. Pass the same "
            "functions, with the same values of all that they read."
        )


def _reopen(run: Run, settings: Settings, device: str, steps: int | None) -> None:
    """Prepare to add to a run. From here on it is whole, and has the current format."""
    record, changes = (
        upgraded_record(run.record),
        {"steps": settings.steps, "until_mixed": settings.until_mixed},
    )
    resumed = {
        **surroundings(),
        "device": device,
        "from_step": run.config["warmup"] + run.steps,
        **changes,
        "steps": steps,
    }
    recovery.mend_draws(run.path, record)
    record |= {"config": as_set(record) | changes, "set_lengths": {}, "resumed": [*record["resumed"], resumed]}
    store.write_record(run.path, Lengths(run.config["warmup"], settings.steps, settings.thin).recorded_in(record))


def continue_run(folder: Path, steps: int | None, settings: dict[str, Any]) -> Run:
    began = time.monotonic()
    settings = {key: value for key, value in settings.items() if key != "until_mixed" or value is not None}
    record = store.read_record(folder)
    join_processes(stored_settings(record, record["config"], steps, settings))
    with writing(folder), sole_writer(folder):
        if jax.process_index() == 0:
            recovery.mend_checkpoint(folder)
        agreed(0)
        run = load(folder)
        resolved = stored_settings(run.record, run.config, steps, settings)
        if run.config["warmup"] + resolved.steps > limits.MAX_STEPS:
            raise InputError(f"The limit is {limits.MAX_STEPS:,} steps a chain, with warm-up. Lower --steps.")
        problem = posed_again(run, resolved)
        budget.require_disk(
            problem.model, resolved, len(run.kept_rungs), folder, resolved.steps // resolved.thin - run.draws
        )
        recorder = Recorder(resolved, problem, store.draw_arrays(run.record))
        recorder.require_stored_shapes(run.path)
        engine = Engine.of(problem.model, resolved)
        like = blank_ladders(engine)
        if problem.model.reads_assignment:
            _require_same_functions(problem, Checkpoint.read(folder, problem.model, like).ladders.states)
        agreed(0)  # every process has read the run before it changes
        if jax.process_index() == 0:
            _reopen(run, resolved, engine.workers.kind, steps)
        agreed(0)
        driver = Driver(resolved, problem, engine, recorder, Checkpoint.read(folder, engine.model, like))
        driver.commit(folder)
        if driver.checkpoint.step < driver.lengths.end or resolved.until_mixed:
            driver.current_draw()  # compiles, off the clock
        Pacer(driver, folder, began).run()
    return load(folder)
