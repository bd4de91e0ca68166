"""The plans that a report compares with the ensemble, and the rules that each one breaks."""

import dataclasses
from collections.abc import Sequence

from msms_jax.maps.plans import Plan, distinct_names
from msms_jax.outliers.legality import settings_built_from
from msms_jax.problem.posing import pose
from msms_jax.problem.target import Target, validated
from msms_jax.results.run import Run
from msms_jax.words.names import Names

FLAG = "†"


@dataclasses.dataclass(frozen=True)
class Compared:
    plan: Plan
    title: str
    faults: list[str]
    shaped: list[str]  # the settings of the target that were built from it

    @property
    def flag(self) -> str:
        return f" {FLAG}" if self.faults else ""

    @property
    def name(self) -> str:
        return self.title + self.flag


def checked_plans(run: Run, plans: Sequence[Plan], names: Names) -> list[Compared]:
    if not plans:
        return []
    # Scores forbid no plan, and the user's functions are not stored.
    rules = {key: value for key, value in run.config.items() if key in Target.model_fields}
    # A term's plan is stored by the term's place, so another term stands in for a function.
    rules |= {"constraints": [], "scores": ["cut_edges" if "function" in each else each for each in rules["scores"]]}
    problem = pose(validated(Target, rules), run.map, units=run.units)
    titles = distinct_names([names.plan(plan.name) for plan in plans])
    return [
        Compared(problem.rules.seated(plan), title, problem.faults(plan), settings_built_from(problem, plan))
        for plan, title in zip(plans, titles, strict=True)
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
