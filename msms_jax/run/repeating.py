"""Sampling a stored run again from its folder alone, and comparing the draws."""

import dataclasses
import shutil
import time
from pathlib import Path
from typing import Any

import numpy as np

from msms_jax.diagnostics.reading import blocks
from msms_jax.engine.engine import Engine
from msms_jax.engine.starts import first_ladders, initial_plans
from msms_jax.errors import InputError
from msms_jax.maps.plans import Plan
from msms_jax.results.run import Run, load
from msms_jax.run.driver import Driver
from msms_jax.run.pacing import progress_bar
from msms_jax.run.record import surroundings
from msms_jax.run.resuming import posed_again, stored_settings
from msms_jax.run.writing import sole_writer, writing
from msms_jax.settings.sampling import Settings
from msms_jax.statistics.recorder import Recorder
from msms_jax.store import folder as store
from msms_jax.store.arrays import create_draws
from msms_jax.store.checkpoint import Checkpoint, Lengths
from msms_jax.store.maps import MAP_FILES
from msms_jax.store.migrations import FORMAT_VERSION, upgraded_record
from msms_jax.store.writer import new_folder, require_new


@dataclasses.dataclass(frozen=True)
class Repeat:
    """Made by `repeat`. `run` is the new run, and `differing` names each stored array that is unlike the old one's."""

    run: Run
    differing: list[str]
    causes: list[str]  # what is known to differ in how the two were made

    @property
    def same(self) -> bool:
        """Whether every stored plan and statistic is the same."""
        return not self.differing

    def __str__(self) -> str:
        draws = f"{self.run.chains * self.run.draws:,} draws in {self.run.path}"
        if self.same:
            return f"The draws are the same: all {draws} equal the stored ones, in every plan and statistic."
        causes = self.causes or ["Nothing that was recorded explains it, so the stored run may have been changed."]
        return " ".join([f"The draws are NOT the same. The {draws} differ in {', '.join(self.differing)}.", *causes])


def _starts(run: Run, settings: Settings) -> list[Plan | None]:
    if (stored := run.first_plans) is not None:
        labels = [str(number) for number in range(run.districts)]
        return [None if plan.min() < 0 else Plan("initial", plan, labels) for plan in stored]
    try:
        return initial_plans(settings, run.map)
    except InputError as error:
        raise InputError(f"This run's format kept no starting plans, so their files must be at hand. {error}") from None


def _differs(old: Run, new: Run, name: str) -> bool:
    # Blocks follow the chunks on disk, which are alike for arrays of one shape.
    rungs = old.kept_rungs if name == "plans" else range(len(old.gammas))
    pairs = (zip(*(blocks(run, name, range(old.draws), rung) for run in (old, new)), strict=True) for rung in rungs)
    return not all(np.array_equal(a.values, b.values, equal_nan=True) for pair in pairs for a, b in pair)


def _causes(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    is_other_source = any(own.get("source_sha256") != new["source_sha256"] for own in (old, *old["resumed"]))
    causes = {
        "The run was made with other source code. Repeat it with the version that its run.json names.": is_other_source,
        "In lockstep, draws depend on the device and on JAX's version.": old["config"]["execution"] == "lockstep",
    }
    return [text for text, applies in causes.items() if applies]


def repeat_run(folder: Path, out: Path, given: dict[str, Any]) -> Repeat:
    """It takes the lengths that the run chose, where it chose them, and so needs no look at the verdict."""
    require_new(out)
    began, old = time.monotonic(), load(folder)
    if not old.draws:
        raise InputError(f"{folder} has no draws to compare. Resume it first.")
    settings = stored_settings(old.record, old.config, None, given)
    problem, settings = posed_again(old, settings), settings.model_copy(update={"steps": 1})
    engine, recorder = Engine.of(problem.model, settings), Recorder(settings, problem, store.draw_arrays(old.record))
    last = (old.config["warmup"] + old.steps, old.config["warmup"], old.config["thin"])
    stretches = [Lengths(warmup, end - warmup, thin) for end, warmup, thin in [*old.restarts.tolist(), last]]
    checkpoint = Checkpoint.first(first_ladders(problem, engine, _starts(old, settings)), engine.chains, stretches[0])
    driver, made = Driver(settings, problem, engine, recorder, checkpoint), surroundings()
    # It ends where the old run stands, and is then a run of that set length.
    record: dict[str, Any] = upgraded_record(old.record) | made | {"resumed": [], "set_lengths": {}}
    record["config"] |= {"warmup": settings.warmup, "steps": 1, "until_mixed": False}
    with new_folder(out.resolve(), "run.json") as staging:
        create_draws(staging, driver.current_draw(), {"format_version": FORMAT_VERSION})
        for name in filter(lambda name: (old.path / name).exists(), MAP_FILES):
            shutil.copyfile(old.path / name, staging / name)
        store.write_record(staging, record)
        driver.commit(staging)
    with writing(out), sole_writer(out), progress_bar(settings.progress) as bar:
        task, deadline = bar.add_task("Repeating", total=last[0]), began + 60 * (settings.max_minutes or np.inf)
        for lengths in stretches:
            driver.lengthen(out, lengths)
            if not driver.run(out, lambda step: bar.update(task, completed=step), deadline):
                raise InputError(f"Time ran out at step {checkpoint.step:,} of {last[0]:,}. Raise --max-minutes.")
    new = load(out)
    differing = [name for name in store.draw_arrays(old.record) if _differs(old, new, name)]
    return Repeat(new, differing, _causes(old.record, made))
