"""The plans that a report compares with the ensemble, and the rules that each one breaks."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from msms_jax.exporting.numbering import compared_plans
from msms_jax.maps.plans import Plan, distinct_names, read_plan, require_comparable
from msms_jax.problem.posing import pose
from msms_jax.problem.target import Target, validated
from msms_jax.store.result import Run

FLAG = "†"


@dataclasses.dataclass(frozen=True)
class Compared:
    plan: Plan
    faults: list[str]

    @property
    def flag(self) -> str:
        return f" {FLAG}" if self.faults else ""

    @property
    def name(self) -> str:
        return self.plan.name + self.flag


def read_compared(run: Run, sources: Sequence[Any]) -> list[Compared]:
    """The run's own plans, and then any others."""
    added = [read_plan(run.map, source, run.config["encoding"]) for source in sources]
    require_comparable(added, run.districts)
    added = [plan for plan in added if not np.array_equal(plan.districts, run.comparisons.get(plan.name, []))]
    if not (plans := [*compared_plans(run), *added]):
        return []
    # Scores forbid no plan, and the user's functions are not stored.
    rules = {key: value for key, value in run.config.items() if key in Target.model_fields}
    rules |= {"constraints": [], "scores": [score for score in rules["scores"] if "function" not in score]}
    problem = pose(validated(Target, rules), run.map, units=run.units)
    return [
        Compared(dataclasses.replace(problem.rules.seated(plan), name=name), problem.faults(plan))
        for plan, name in zip(plans, distinct_names([plan.name for plan in plans]), strict=True)
    ]


def unchecked_rules(run: Run) -> list[str]:
    """What `faults` cannot see."""
    config = run.config
    rules = {
        f"the constraints {', '.join(config['constraints'])}, which are not stored": config["constraints"],
        "the built levels": config["hierarchy"] != "columns",
        f"the need for {config['links']} links": isinstance(config["links"], int),
    }
    return [rule for rule, applies in rules.items() if applies]
