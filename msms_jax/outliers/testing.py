"""`outlier`: from settings to a result."""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from msms_jax.engine.scheduling import shares_for
from msms_jax.errors import note
from msms_jax.exponents import link_gamma_for
from msms_jax.maps.plans import Plan
from msms_jax.outliers.legality import require_drawable, require_independent
from msms_jax.outliers.result import OutlierTest
from msms_jax.outliers.settings import SAMPLING_KEYS, outlier_settings
from msms_jax.outliers.spokes import Wheel
from msms_jax.problem.posing import Problem
from msms_jax.results.numbering import Numbering
from msms_jax.run.checking import Checked, checked_run, measurer_for
from msms_jax.run.record import of_problem
from msms_jax.settings.config import as_json
from msms_jax.settings.sampling import Settings
from msms_jax.statistics.measures import RANKED, Measurer
from msms_jax.statistics.tallies import DECIMALS, Plans
from msms_jax.store.durable import Arrays
from msms_jax.store.writer import new_folder
from msms_jax.words import stating
from msms_jax.words.names import Names
from msms_jax.words.target_text import StatedTarget


def named_measures(measurer: Measurer, names: Names, plans: Plans) -> tuple[Arrays, dict[str, str]]:
    """Those of a report, named as a run names its statistics, and their titles."""
    found, shares = measurer.by_topic(plans)
    values, titles = {}, {}
    for topic, measures in found.items():
        for label, own in (measures | ({RANKED: np.sort(shares[topic])} if topic in shares else {})).items():
            name = topic.statistic(label)
            values[name], titles[name] = own.round(DECIMALS), names.measure(topic, label)
    return values, titles


def _distances(problem: Problem, plan: Plan, ends: Plans) -> Float[np.ndarray, "2 spoke"]:
    """The shares of the people who are in another district, and of the districts that changed."""
    numbering, people = Numbering(problem.map, plan), problem.rules.population
    found = np.empty((2, len(ends)))
    for spoke, end in enumerate(ends):
        matched = numbering.renumbered(end, numbering.districts(end))
        has_moved = matched != plan.districts
        changed = np.union1d(matched[has_moved], plan.districts[has_moved])
        found[:, spoke] = people[has_moved].sum() / people.sum(), len(changed) / len(plan.labels)
    return found


def _record(checked: Checked) -> dict[str, Any]:
    settings = checked.settings
    return {
        "config": {key: value for key, value in as_json(settings).items() if key not in SAMPLING_KEYS},
        "primary_question": checked.primary._asdict() if checked.primary else None,
        "shares": shares_for(checked.problem.model, settings),
        **of_problem(settings, checked.problem, checked.notes),
    }


def outlier(config: str | Path | None = None, **settings: Any) -> OutlierTest:
    """Test whether the plan `compare` is an outlier for a target, by `spokes` chains of `steps` proposals.

    It takes the settings of `sample` that give one target and its statistics. See docs/guides/outliers.md.
    """
    checked = checked_run(asked := outlier_settings(config, settings), chains="spokes")
    for text in checked.notes:
        note(text)
    if asked.out is None:
        return _tested(checked, asked)
    with new_folder(asked.out, "outlier.json") as staging:
        (test := _tested(checked, asked)).save(staging)
    return test


def _tested(checked: Checked, asked: Settings) -> OutlierTest:
    problem, (plan,) = checked.problem, checked.comparisons
    require_independent(problem, plan)
    require_drawable(problem, plan)
    folder, wheel = asked.out and asked.out.resolve(), Wheel(problem, asked)
    arrays = checked.recorder.arrays(wheel.spun(plan), wheel.engine.schedule.counts_trees)
    plans = arrays.pop("plans")[:, 0, 0]
    recorded = {
        name: own[:, 0, 0]
        for name, own in arrays.items()
        if name not in ("populations", "score_terms") and name[0] != "_"
    }
    measures, titles = named_measures(measurer_for(asked, problem.map), names := Names(asked), plans)
    titles |= {name: name for name in recorded if name in ("score", *asked.statistics)}
    record, gamma = _record(checked), np.array(asked.gamma)
    exponents = (gamma, link_gamma_for(gamma, asked.link_gamma), np.array(asked.beta))
    stated = StatedTarget(record["config"], record, asked.districts, problem.units, *exponents)
    target = [*stating.target(stated, names), f"Legal plans: {'; '.join(stating.rules(stated, names))}."]
    (people, districts), name = _distances(problem, plan, plans[1:]), names.plan(Path(plan.name).name)
    return OutlierTest(name, asked.steps, measures | recorded, titles, people, districts, target, record, folder)
