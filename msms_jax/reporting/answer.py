"""Whether each plan is an outlier in one ensemble, and how sure that is, in words that need no training."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from msms_jax.errors import counted
from msms_jax.outliers.answers import LEVEL, Answer, answer_table, rounded_up, subject
from msms_jax.phrases import sentence_case, series
from msms_jax.reporting import description, resemblance
from msms_jax.reporting.compared import FLAG
from msms_jax.reporting.ensemble import Ensemble
from msms_jax.reporting.parts import Cell, Table
from msms_jax.reporting.placement import Share
from msms_jax.words import stating
from msms_jax.words.tables import number
from msms_jax.words.wording import middle, shown

NO_QUESTION = "No question was asked of the plan. The analyst named no election, group or measure."
_ONLY_DESCRIBES = (
    "What follows describes the plan, and is no test. Among so many measures, most sampled plans are unusual on some."
)


@dataclasses.dataclass(frozen=True)
class Finding:
    headline: str
    points: list[str]
    paragraphs: Sequence[str] = ()
    warnings: Sequence[str] = ()
    table: Table | None = None


def table(ensemble: Ensemble) -> pd.DataFrame:
    """A question that has no answer yet has no row."""
    by_plan = {name: filter(None, ensemble.answers(plan)) for plan, name in enumerate(ensemble.plan_names)}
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


def cell(ensemble: Ensemble, plan: int, asked: int, rung: int) -> str | Cell:
    if not (found := ensemble.answer(plan, asked, rung)):
        return "no answer"
    text = standing(found[0]) + ensemble.compared[plan].flag + ", a close call" * is_close(*found)
    return Cell(text, f"sampled plans that go as far: {how_many(found[1])}", found[0].is_outlier)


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
        return f"{about} there is no answer, as what it rests on has not settled. It needs a longer run."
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


def warnings(ensemble: Ensemble, plan: int) -> Iterator[str]:
    compared, levels = ensemble.compared[plan], ensemble.run.config["levels"]
    rules = f"the rules of ensemble {ensemble.number}" if ensemble.number else "the rules"
    if compared.faults:
        places = ensemble.names.places(levels[0]) if levels else "places"
        plain = dict.fromkeys(stating.plainly(fault, places) or "see the appendix" for fault in compared.faults)
        yield f"{FLAG} This plan breaks {rules}, so it could never have been sampled: {'; '.join(plain)}."
    if compared.shaped:
        yield f"Some of {rules} were built from this plan. So the sampled plans are no independent test of it."


def _finding(ensemble: Ensemble, plan: int) -> Finding:
    tests = [_test(ensemble, plan, asked) for asked in range(len(ensemble.questions))] or [NO_QUESTION]
    points = description.of_plan(ensemble, plan)
    if ensemble.number:  # The rest is said once, for all the ensembles.
        return Finding(f"In ensemble {ensemble.number}, {_headline(ensemble, plan)}", points, tests)
    paragraphs = [*tests, *resemblance.in_words(ensemble, plan), _ONLY_DESCRIBES]
    return Finding(_headline(ensemble, plan), points, paragraphs, [*warnings(ensemble, plan)])


def findings(ensemble: Ensemble) -> list[Finding]:
    if ensemble.compared:
        return [_finding(ensemble, plan) for plan in range(len(ensemble.compared))]
    headline = ensemble.title if ensemble.number else "No plan was given to compare"
    return [Finding(headline, description.of_typical_plan(ensemble))]


def _worth(ensemble: Ensemble) -> str:
    run, estimates = ensemble.run, ensemble.diagnosis.rungs[ensemble.rung].estimates
    fewest = min((found.ess for found in estimates.values() if found.ess > 0), default=np.nan)
    drawn = run.chains * run.draws
    used = "all" if ensemble.count == drawn else f"an evenly spaced {ensemble.count:,} of the"
    return (
        f"{ensemble.title if ensemble.number else 'This'} rests on {used} {drawn:,} plans drawn in "
        f"{counted(run.chains, 'separate sequence')}. Each plan was made by changing the one before, so for the "
        f"measure that changes most slowly they are worth about {number(fewest, ',.0f')} independent ones."
    )


def certainty(ensembles: Sequence[Ensemble]) -> list[str]:
    """Of the ensembles that have mixed."""
    if not ensembles:
        return []
    lines = [
        " ".join(map(_worth, ensembles)),
        "The sampling passed its checks: the sequences agree with each other, and show no trace of where they began. "
        "Such checks can reveal a fault, but cannot prove that there is none.",
    ]
    if not ensembles[0].compared:
        return lines
    if questions := ensembles[0].questions:
        several = f" Each of the {len(questions)} questions has that chance." * (len(questions) > 1)
        chosen = (
            " Where the analyst chose the measure, it could be low or high, so p is twice the share of plans that go "
            "as far. That test holds only if the measure was chosen before the results were seen."
        ) * any(not each.is_index for each in questions)
        lines.append(
            f"A plan is called an outlier if its p is {LEVEL} or less, which happens to about one in twenty of the "
            f"plans that are drawn at random, or fewer.{several}{chosen}"
        )
    return [
        *lines,
        "A value is unusual, and marked low or high, when it is outside the middle 95% of plans even allowing for "
        "sampling error. After ± comes one standard error, and “under” and “over” give a 95% bound.",
    ]
