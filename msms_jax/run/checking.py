"""Everything about a run that can be checked before anything is compiled."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from msms_jax.engine.scheduling import shares_for
from msms_jax.engine.starts import initial_plans
from msms_jax.engine.workers import require_device
from msms_jax.errors import CAUTION, InputError, caution, collecting_notes, some
from msms_jax.maps import cautions, columns, counts
from msms_jax.maps.checked import Map
from msms_jax.maps.plans import Plan, read_plan, require_comparable
from msms_jax.maps.units import read_levels
from msms_jax.problem.functions import frozen_proposal
from msms_jax.problem.posing import Problem, pose
from msms_jax.problem.reading import read_target_map
from msms_jax.run import budget
from msms_jax.run.lengths import with_defaults
from msms_jax.run.likeness import asked_for, require_held
from msms_jax.run.suitability import advice
from msms_jax.run.waiting import waiting
from msms_jax.settings.sampling import Settings
from msms_jax.statistics.measures import Measurer
from msms_jax.statistics.questions import Question, primary_question
from msms_jax.statistics.recorder import Recorder
from msms_jax.tempering.tuning import fewest_warmup_swaps


@dataclasses.dataclass(frozen=True)
class Checked:
    settings: Settings
    problem: Problem
    starts: list[Plan | None]
    comparisons: list[Plan]
    like: list[Plan]  # of --like or --splits-like
    recorder: Recorder
    notes: list[str]  # on how the input was taken
    primary: Question | None


def measurer_for(settings: Settings, map_: Map) -> Measurer:
    return Measurer(map_, settings.districts, settings, settings.seats, settings.levels, settings.subdivide)


def _caution_of_voteless_districts(settings: Settings, map_: Map, plans: list[Plan]) -> None:
    for name, parties in settings.elections.items() if plans else ():
        votes = np.sum([columns.amounts(map_, party) for party in parties], axis=0)
        for plan in plans:
            if empty := [plan.labels[own] for own in np.flatnonzero(np.bincount(plan.districts, votes) == 0)]:
                caution(f"In the plan {plan.name!r}, district {some(empty)} has no votes in the election {name!r}.")


def checked_run(settings: Settings, chains: str = "chains", before: Checked | None = None) -> Checked:
    """The map is not read again for settings that were chosen after those checked `before`."""
    tuned = "--rungs" if settings.rungs else "--hold" * bool(settings.hold)
    if tuned and settings.warmup < (least := fewest_warmup_swaps(settings.chains) * settings.swap_every):
        raise InputError(f"Tuning {tuned} takes warm-up. Raise --warmup to at least {least}, or lower --swap-every.")
    if settings.rung_count > 1 and settings.swap_every > settings.warmup + settings.steps:
        raise InputError(f"With --swap-every {settings.swap_every} this run would never swap. Lower it.")
    if settings.share_several_units and not settings.redraw_links:
        raise InputError(
            "With --no-redraw-links, two districts that share a unit keep their link, and so can never come to share "
            "several. Remove it, or --share-several-units."
        )
    with collecting_notes() as notes:
        with waiting("Reading the map and the plans", notes, settings.progress):
            map_ = before.problem.map if before else read_target_map(settings)
            counts.require_counts(map_, settings.elections.values(), settings.groups.values())
            starts = initial_plans(settings, map_)
            comparisons = [read_plan(map_, source, settings.encoding) for source in settings.compare]
            like = [read_plan(map_, source, settings.encoding) for source in (*settings.like, *settings.splits_like)]
        for text in cautions.about_planarity(map_, read_levels(map_, map_.level_columns)):
            caution(text)
        with waiting("Building the hierarchy and counting its spanning trees", notes, settings.progress):
            problem = pose(settings, map_, [plan for plan in starts if plan is not None])
        if problem.model.has_regions and not settings.redraw_links:
            raise InputError(
                "With --no-redraw-links the links must connect all districts, but none leaves a region of --within or "
                "a district of --freeze. Remove it."
            )
        require_comparable([*comparisons, *like], settings.districts)
        if settings.like:
            require_held(problem, *like)
        recorder = Recorder(settings, problem)
        primary = None if settings.primary is None else primary_question(measurer_for(settings, map_), settings.primary)
        _caution_of_voteless_districts(settings, map_, comparisons)
    shares_for(problem.model, settings)  # refuses a share that this target cannot take
    for move in settings.moves:
        frozen_proposal(move.propose, len(map_.ids))
    budget.require_memory(problem.model, settings, chains)
    draws = settings.steps // settings.thin
    budget.require_disk(problem.model, settings, len(recorder.kept_rungs), settings.out or Path(), draws)
    return Checked(settings, problem, starts, comparisons, like, recorder, before.notes if before else notes, primary)


def check(config: str | Path | None = None, **settings: Any) -> list[str]:
    """Check inputs and plans without sampling. Returns what was found, or raises `InputError`."""
    require_device(resolved := with_defaults(asked_for(config, settings)[0]))
    checked = checked_run(resolved)
    problem, rules = checked.problem, checked.problem.rules
    findings = [
        f"{rules.map.name}: {len(rules.map.ids):,} nodes, {len(rules.map.edges):,} edges.",
        f"{rules.population.sum():,} people in {rules.districts} districts of {rules.sizes()}.",
    ]
    if names := rules.regions.names:
        shares = (
            f"{len(own)} in {name}"
            for own, name in zip(rules.regions.districts, names, strict=True)
            if own[0] not in rules.regions.labels
        )
        findings.append(f"Districts by --within: {', '.join(shares)}.")
    for level, units in enumerate(problem.units):
        if level >= len(rules.levels.columns):
            findings.append(f"Built level: {units.max() + 1:,} units.")
            continue
        own = rules.levels.units[level].max() + 1
        parts = f", which act as {units.max() + 1:,} because some are disconnected" if units.max() >= own else ""
        parts += " or lie in several regions" * bool(parts and names)
        findings.append(f"Level {rules.levels.columns[level]}: {own:,} units{parts}.")
    findings += [f"The starting plan {plan.name!r} is legal." for plan in checked.starts if plan is not None]
    for plan in checked.comparisons:
        faults = problem.faults(plan)
        verdict = f"can be compared, but is outside the sampled space: {'; '.join(faults)}" if faults else "is legal"
        findings.append(f"The plan {plan.name!r} {verdict}.")
    findings += [f"Advice: {text}" for text in advice(checked.settings, problem)]
    return [*findings, *(text if text.startswith(CAUTION) else f"Note: {text}" for text in checked.notes)]
