"""The opening of the report: whether each plan is an outlier, how sure that is, and what it was compared with."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from msms_jax.errors import counted
from msms_jax.outliers.answers import LEVEL, NO_QUESTION, Answer, answer_table, method, rounded_up, subject
from msms_jax.phrases import sentence_case, series
from msms_jax.reporting import description
from msms_jax.reporting.compared import FLAG, Compared, unchecked_rules
from msms_jax.reporting.ensemble import Ensemble
from msms_jax.reporting.placement import Share
from msms_jax.words import stating
from msms_jax.words.tables import number
from msms_jax.words.wording import middle, shown

_ONLY_DESCRIBES = (
    "What follows describes the plan, and is no test. Among so many measures, most sampled plans are unusual on some."
)


@dataclasses.dataclass(frozen=True)
class Finding:
    headline: str
    points: list[str]
    paragraphs: Sequence[str] = ()
    warnings: Sequence[str] = ()


def table(ensemble: Ensemble) -> pd.DataFrame:
    """A question that has no answer yet has no row."""
    by_plan = {each.name: filter(None, ensemble.answers(plan)) for plan, each in enumerate(ensemble.compared)}
    return answer_table({name: [answer for answer, _ in own] for name, own in by_plan.items()})


def standing(answer: Answer) -> str:
    return "an outlier" if answer.is_outlier else "not an outlier"


def is_close(answer: Answer, share: Share) -> bool:
    """Whether the level lies within the 95% bounds of p."""
    return share.least <= LEVEL / answer.tails <= share.bound


def how_many(share: Share) -> str:
    """Of the sampled plans, that go as far."""
    if np.isnan(share.ess):  # they all have one value
        return "all" if share.count else "none"
    if share.is_rare:
        return f"{share.count:,.0f} of {share.draws:,} ({share.described}, with 95% confidence)"
    return share.described


def _so_p(answer: Answer, share: Share) -> str:
    """A p beyond what the draws are worth would claim too much, so there its bound stands for it."""
    if np.isnan(share.ess):
        return ""
    bound = rounded_up(min(answer.tails * share.bound, 1), 2)
    return f", so p is under {bound}" if share.is_rare else f", so p = {rounded_up(answer.p, 2)}"


def _test(ensemble: Ensemble, plan: int, asked: int) -> str:
    question, names = ensemble.questions[asked], ensemble.names
    about = sentence_case(subject(question, names))
    if not (found := ensemble.answers(plan)[asked]):
        return f"{about} there is no answer, as what it rests on has not settled. Resume the run with more steps."
    (answer, share), (topic, label) = found, ensemble.named[question.measures[0]]
    own, others = answer.values[0], answer.values[1:]
    if question.is_index:
        measure, value, typical = "its index", f"{own:,.1f}", f"{np.median(others):,.1f}"
    else:
        measure = f"the measure is {names.measure(topic, label)}. Its value"
        value, typical = shown(own, others, label), middle(others, label)[0]
    close = " This is a close call, and a longer run could change it." * is_close(answer, share)
    on_rungs = {rung: standing(each[0]) for rung in ensemble.on_rungs if (each := ensemble.answer(plan, asked, rung))}
    return (
        f"{about}, {measure} is {value}{ensemble.compared[plan].flag}, and the typical sampled plan's is {typical}. "
        f"Of the sampled plans, {how_many(share)} go as far{_so_p(answer, share)}.{close}"
        f"{description.across_rungs(ensemble, on_rungs)}"
    )


def _headline(ensemble: Ensemble, plan: int) -> str:
    about: dict[str, list[str]] = {"is an outlier": [], "is not an outlier": [], "has no answer yet": []}
    for question, found in zip(ensemble.questions, ensemble.answers(plan), strict=True):
        close = " (a close call)" if found and is_close(*found) else ""
        said = f"is {standing(found[0])}" if found else "has no answer yet"
        about[said].append(subject(question, ensemble.names) + close)
    clauses = [f"{said} {series(subjects)}" for said, subjects in about.items() if subjects]
    return f"{ensemble.compared[plan].name} {', and '.join(clauses) or 'is described, and not tested'}"


def _warnings(compared: Compared) -> Iterator[str]:
    if faults := "; ".join(compared.faults):
        yield f"{FLAG} This plan breaks the run's rules, so it could never have been sampled: {faults}."
    if flags := " and ".join(compared.shaped):
        yield f"The target was built from this plan, by {flags}. So the sampled plans are no independent test of it."


def _finding(ensemble: Ensemble, plan: int) -> Finding:
    tests = [_test(ensemble, plan, asked) for asked in range(len(ensemble.questions))] or [NO_QUESTION]
    paragraphs = [*tests, *description.resemblance(ensemble, plan), _ONLY_DESCRIBES]
    points = description.of_plan(ensemble, plan)
    return Finding(_headline(ensemble, plan), points, paragraphs, [*_warnings(ensemble.compared[plan])])


def findings(ensemble: Ensemble) -> list[Finding]:
    if ensemble.compared:
        return [_finding(ensemble, plan) for plan in range(len(ensemble.compared))]
    points = [*description.of_typical_plan(ensemble), "To place one among these plans, add --compare."]
    return [Finding("No plan was given to compare", points)]


def certainty(ensemble: Ensemble) -> list[str]:
    run, estimates = ensemble.run, ensemble.diagnosis.rungs[ensemble.rung].estimates
    fewest = min((found.ess for found in estimates.values() if found.ess > 0), default=np.nan)
    drawn = run.chains * run.draws
    used = "all" if ensemble.count == drawn else f"an evenly spaced {ensemble.count:,} of the"
    lines = [
        f"This rests on {used} {drawn:,} plans drawn by {counted(run.chains, 'chain')}. Plans in a chain resemble "
        f"each other, so for the slowest measure they are worth about {number(fewest, ',.0f')} independent ones."
    ]
    if ensemble.compared:
        lines += method(ensemble.questions) if ensemble.mixed else []
        lines.append(
            "A value is unusual, and marked low or high, when it is outside the middle 95% of plans even allowing for "
            "sampling error. After ± comes one standard error, and “under” and “over” give a 95% bound. Both allow "
            "for the resemblance between plans."
        )
    return lines


def target(ensemble: Ensemble) -> list[str]:
    lines = stating.target(ensemble.run, ensemble.names, ensemble.rung)
    if ensemble.compared and (unchecked := unchecked_rules(ensemble.run)):
        lines.append(f"Compared plans were not checked against {', or '.join(unchecked)}.")
    return lines
