"""What a search found, checked on the host."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from msms_jax.errors import counted, note
from msms_jax.maps.merging import merging_of
from msms_jax.maps.plans import Plan
from msms_jax.maps.seating import Regions
from msms_jax.maps.units import numbered
from msms_jax.problem.posing import Problem
from msms_jax.problem.terms import Terms
from msms_jax.searching.elite import Elite, is_undominated

WARNINGS = (
    "These plans were sought for their extreme values. They are no sample, and say nothing of what is typical.",
    "That no better plan was found does not prove that none exists.",
)


def shown(value: float) -> str:
    return f"{value:,.6g}" if value % 1 else f"{value:z,.0f}"


@dataclasses.dataclass(frozen=True, repr=False)
class Search:
    """Made by `msms_jax.search`. With two objectives the plans are the trade-off curve, from the best on the first."""

    plans: Int[np.ndarray, "plan node"]  # best first, with districts from 0 and nodes in the order of the map
    values: Float[np.ndarray, "plan objective"]
    objectives: list[str]  # in words, each beginning with "maximise" or "minimise"
    proposals: int  # of all chains
    compared: dict[str, Float[np.ndarray, " objective"]]  # the values of the plans given to `compare`
    path: Path | None = None

    @property
    def best_plan(self) -> Int[np.ndarray, " node"]:
        """A district from 0 for each node, in the map's order."""
        return self.plans[0]

    @property
    def best_value(self) -> float:
        """The best plan's value of the first objective."""
        return float(self.values[0, 0])

    def __repr__(self) -> str:
        return f"Search(best_value={shown(self.best_value)}, {counted(len(self.plans), 'plan')})"

    @property
    def findings(self) -> list[str]:
        """The result as sentences."""

        def pair(values: np.ndarray) -> str:
            return " with ".join(map(shown, values))

        lines = [f"The search made {self.proposals:,} proposals, to {', and to '.join(self.objectives)}."]
        if len(self.objectives) == 1:
            lines.append(f"The best plan found has {pair(self.values[0])}.")
        elif len(self.plans) == 1:
            lines.append(f"One plan is the best found on both: it has {pair(self.values[0])}.")
        else:
            lines.append(
                f"The trade-off has {len(self.plans)} plans, from {pair(self.values[0])} to {pair(self.values[-1])}. "
                "No plan that was seen beats any of them on one objective and matches it on the other."
            )
        return [*lines, *(f"For comparison, {name} has {pair(values)}." for name, values in self.compared.items())]

    def __str__(self) -> str:
        files = [
            f"Best plan: {self.path / 'best.csv'}",
            f"Report: {self.path / 'report.html'}",
            f"To look for longer: msms-jax resume {self.path} --max-minutes 10",
        ] if self.path else []  # fmt: skip
        return "\n".join([*self.findings, *WARNINGS, *files])


def unmerged_terms(problem: Problem) -> Terms:
    """On the map's own nodes, so that they can value a plan which splits a kept group or changes a frozen district."""
    whole = Regions.whole(len(problem.map.ids), problem.rules.districts)
    rules = dataclasses.replace(problem.rules, together=None, regions=whole)
    merging = merging_of(problem.map, rules.levels.units, None, whole.frozen)
    return Terms(problem.target, rules, merging, merging.connected_units(rules.levels.units, whole.frozen))


def values_of(terms: Terms, plan: Int[np.ndarray, " node"]) -> Float[np.ndarray, " objective"]:
    """From the plan alone, without the sampler's totals."""
    return np.array([terms.value_of(term, plan) for term in terms.scores])


def _faults(problem: Problem, plan: Plan) -> list[str]:
    own = numbered(plan.districts).astype(np.int32)
    broken = [function for function in problem.target.constraints if not function(own)]
    return [*problem.faults(plan), *(f"it breaks {getattr(each, '__name__', 'a constraint')}" for each in broken)]


def checked(problem: Problem, elite: Elite, signs: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """The plans that the host finds legal, and their values as it works them out."""
    plans, labels = [], [str(number + 1) for number in range(problem.rules.districts)]
    for plan in problem.merging.on_map(np.asarray(elite.states.assignment)):
        if faults := _faults(problem, Plan("found", plan, labels)):
            note(f"A plan that was found is left out, as it fails the check on the host: {'; '.join(faults)}.")
        else:
            plans.append(plan)
    if not plans:
        raise RuntimeError("Every plan that the search found fails the check on the host. Please report this.")
    values = np.array([values_of(problem.terms, plan) for plan in plans])
    costs = values * np.array([signs])
    order = np.lexsort(costs.T[::-1])
    order = order[is_undominated(costs[order])] if len(signs) == 2 else order
    return np.array(plans)[order], values[order]
