"""Refusing a plan that the target was built from, or could not have drawn, with the settings under which it could."""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from msms_jax.errors import InputError, collecting_notes
from msms_jax.maps import columns
from msms_jax.maps.plans import Plan
from msms_jax.maps.rules import tolerance_for
from msms_jax.maps.units import numbered
from msms_jax.problem.posing import Problem, pose
from msms_jax.problem.reading import copied_plan

_NO_LEVELS: dict[str, Any] = dict.fromkeys(("max_split_units", "max_districts_per_unit", "subdivide")) | {"levels": []}


class _Change(NamedTuple):
    words: str
    settings: dict[str, Any]


def _wider_bounds(problem: Problem, plan: Plan) -> _Change:
    rules, districts = problem.rules, problem.rules.seated(plan).districts
    is_free = np.bincount(districts, ~rules.is_frozen) > 0
    people = np.bincount(districts, rules.population).astype(int)
    by_seat = list(map(Fraction, people[is_free].tolist(), rules.seats[is_free].tolist()))
    low, high = min(math.floor(min(by_seat)), rules.low), max(math.ceil(max(by_seat)), rules.high)
    ideal = Fraction(int(people.sum()), int(rules.seats.sum()))
    tolerance = tolerance_for(ideal, low, high)
    if problem.target.tolerance is None or tolerance >= 1:
        return _Change(f"with --bounds {low} {high}", {"tolerance": None, "bounds": (low, high)})
    return _Change(f"with --tolerance {tolerance:g}", {"tolerance": tolerance})


def _changes(problem: Problem, plan: Plan) -> Iterator[_Change]:
    """Each rule that can be loosened, loosened just enough. The last is the most drastic."""
    target, rules = problem.target, problem.rules
    yield _wider_bounds(problem, plan)
    for key in ("freeze", "within", "keep_together"):
        if getattr(target, key) is not None:
            yield _Change(f"without --{key.replace('_', '-')}", {key: None})
    if not target.levels:
        return
    pieces = np.bincount(np.unique(rules.levels.units[0] * rules.districts + plan.districts) // rules.districts)
    for key, value in (("max_split_units", (pieces > 1).sum()), ("max_districts_per_unit", pieces.max())):
        if getattr(target, key) is not None:
            yield _Change(f"with --{key.replace('_', '-')} {value}", {key: int(value)})
    yield _Change("with --share-several-units", {"share_several_units": True})
    soft = " ".join(f"--crossing {level}=0.15" for level in target.levels)
    links = "adjacent" if target.links == "split" else target.links
    yield _Change(f"without --levels and its rules ({soft} keeps units together softly)", _NO_LEVELS | {"links": links})


def _is_legal_with(problem: Problem, plan: Plan, changes: Iterable[_Change]) -> bool:
    """Limits are left out, since they are judged one by one."""
    update: dict[str, Any] = {"scores": [], "limits": []}
    for change in changes:
        update |= change.settings
    with collecting_notes():
        try:
            return not pose(problem.target.model_copy(update=update), problem.map).faults(plan)
        except InputError:
            return False


def _needed_changes(problem: Problem, plan: Plan) -> list[str] | None:
    """None if no setting would do."""
    needed = list(_changes(problem, plan))
    if not _is_legal_with(problem, plan, needed):
        return None
    for change in reversed(needed.copy()):
        if _is_legal_with(problem, plan, rest := [other for other in needed if other is not change]):
            needed = rest
    words, terms = [change.words for change in needed], problem.terms
    if problem.rules.keeps_merged_nodes(plan):
        values = ((limit, terms.value(limit, problem.rules.seated(plan).districts)) for limit in terms.limits)
        words += [
            f"without {limit.flag}" for limit, value in values if not limit.term.least <= value <= limit.term.most
        ]
    return words


def settings_built_from(problem: Problem, plan: Plan) -> list[str]:
    """Those that divide the map just as the plan does, under whatever name or numbering.

    Frozen districts are not among them: given those, the rest of a random plan is a draw of the target that is left.
    """
    target, terms = problem.target, [*problem.target.scores, *problem.target.limits]
    by_column = {f"--levels {column}": column for column in target.levels}
    by_column |= {f"--crossing {column}": column for column in target.crossing}
    by_column |= {f"--keep-together {target.keep_together}": target.keep_together} if target.keep_together else {}
    divisions = {}
    for place, term in enumerate(terms):
        flag = f"--{'scores' if place < len(target.scores) else 'limits'} {term.term}"
        if term.plan is not None:
            divisions[flag, place] = numbered(copied_plan(problem.map, place).districts)
        elif term.column is not None and term.kind.has_units:
            by_column[f"{flag},column={term.column}"] = term.column
    divisions |= {(flag, 0): numbered(columns.texts(problem.map, column)) for flag, column in by_column.items()}
    return [flag for (flag, _), own in divisions.items() if np.array_equal(own, numbered(plan.districts))]


def require_independent(problem: Problem, plan: Plan) -> None:
    if flags := settings_built_from(problem, plan):
        raise InputError(
            f"The target is built from the plan {plan.name!r}, by {' and '.join(flags)}, so the test would not be fair "
            "to it. Leave that out, or give it a plan that came before the tested one."
        )


def require_drawable(problem: Problem, plan: Plan) -> None:
    if not (faults := problem.faults(plan)):
        return
    needed = _needed_changes(problem, plan)
    remedy = (
        f"It would be legal {', and '.join(needed)}. If you change a rule to fit the plan, say so with the result."
        if needed
        else "No setting of the rules makes it legal. Mend the plan, or join its parts with --add-edges."
    )
    raise InputError(
        f"The plan {plan.name!r} breaks the rules, and the test starts from it: {'; '.join(faults)}. {remedy}"
    )
