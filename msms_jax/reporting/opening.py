"""The report's first pages. They have no flag, Greek letter or term of ours: those are for the appendix."""

from collections.abc import Sequence
from typing import Any

from msms_jax.outliers.answers import subject
from msms_jax.phrases import sentence_case, series
from msms_jax.reporting import answer, description, progress, resemblance
from msms_jax.reporting.answer import Finding
from msms_jax.reporting.compared import unchecked_rules
from msms_jax.reporting.ensemble import Ensemble
from msms_jax.reporting.parts import Cell, Table
from msms_jax.reporting.placement import Standing
from msms_jax.statistics.measures import Topic
from msms_jax.words import stating
from msms_jax.words.wording import shown, typical

_SAME_RULES = "They were drawn under the same stated rules. The appendix lists every setting in which they differ."


def _which(some: Sequence[Ensemble], every: Sequence[Ensemble]) -> str:
    if len(some) == len(every):
        return "both ensembles" if len(every) == 2 else f"all {len(every)} ensembles"
    return f"ensemble{'s' * (len(some) > 1)} {series(str(each.number) for each in some)}"


def _across(ensembles: Sequence[Ensemble], plan: int, asked: int) -> tuple[str, str]:
    """The answer to one question over all ensembles: a clause for the headline, and whether it changes."""
    about = subject(ensembles[0].questions[asked], ensembles[0].names)
    found = {each: own for each in ensembles if (own := each.answers(plan)[asked])}
    outlying, usual = ([each for each in found if found[each][0].is_outlier == wanted] for wanted in (True, False))
    close = " (a close call)" * any(answer.is_close(*own) for own in found.values())
    if outlying and usual:
        clause = f"is an outlier {about} in {_which(outlying, ensembles)}, but not in {_which(usual, ensembles)}"
        return clause + close, f"{sentence_case(about)}, the answer changes with the ensemble."
    if not found:
        return f"has no answer yet {about}", f"{sentence_case(about)}, no ensemble has an answer yet."
    clause = f"is {'an outlier' if outlying else 'not an outlier'} {about} in {_which([*found], ensembles)}{close}"
    if silent := [each for each in ensembles if each not in found]:
        unknown = f"it is not known whether the answer changes, as there is none yet from {_which(silent, ensembles)}"
        return clause, f"{sentence_case(about)}, {unknown}."
    return clause, f"{sentence_case(about)}, the answer does not change with the ensemble."


def _outcome(ensemble: Ensemble, topic: Topic, label: str, plan: int) -> str | Cell:
    key = topic.key(label)
    if not ensemble.mixed or not (place := ensemble.placements(key)[plan]):
        return "not settled" if ensemble.mixed else "no answer"
    values, stands_out = ensemble.measures[key], place.standing == Standing.OUTSIDE
    how = f"unusually {description.direction(ensemble, topic, place.is_low)}" if stands_out else place.standing.value
    return Cell(
        f"{shown(place.value, values, label)}{ensemble.compared[plan].flag}, {how}", typical(values, label), stands_out
    )


def _likeness(ensemble: Ensemble, plan: int) -> str:
    if not ensemble.mixed:
        return "no answer"
    alike, unlike = resemblance.aspects(ensemble, plan)
    clauses = [f"{words} {series(own)}" for words, own in (("alike in", alike), ("unlike in", unlike)) if own]
    return "; ".join(clauses) or "not settled"


def _side_by_side(ensembles: Sequence[Ensemble], plan: int) -> Finding:
    first, names = ensembles[0], ensembles[0].names
    said = [_across(ensembles, plan, asked) for asked in range(len(first.questions))]
    rows: list[list[str | Cell]] = [["", *(each.title for each in ensembles)]]
    for asked, question in enumerate(first.questions):
        cells = (answer.cell(each, plan, asked, each.rung) for each in ensembles)
        rows.append([sentence_case(subject(question, names)), *cells])
    for topic, label in description.spoken(first):
        whose = f" for {description.favoured(first, topic, False)}" if topic.is_partisan else ""
        rows.append([names.measure(topic, label + whose), *(_outcome(each, topic, label, plan) for each in ensembles)])
    rows.append(["Likeness to the sampled plans", *(_likeness(each, plan) for each in ensembles)])
    clauses = ", and ".join(clause for clause, _ in said) or "is described, and not tested"
    paragraph = " ".join(sentence for _, sentence in said) or answer.NO_QUESTION
    warnings = [text for each in ensembles for text in answer.warnings(each, plan)]
    return Finding(f"{first.compared[plan].title} {clauses}", [], [paragraph], warnings, Table(rows))


def _lead(ensembles: Sequence[Ensemble]) -> str:
    first, count = ensembles[0], len(ensembles)
    what = "an ensemble" if count == 1 else f"{count} ensembles"
    plans = [each.title for each in first.compared]
    return (
        f"This report {f'compares {series(plans)} with' if plans else 'describes'} {what}. An ensemble is a large set "
        f"of plans, here of {first.run.districts} districts, that a computer drew at random under stated rules."
    )


def _rules(ensembles: Sequence[Ensemble]) -> tuple[dict[str, str], Table | str]:
    """Those that all the ensembles share, and those that differ."""
    stated = [stating.in_plain_words(each.run, each.names, each.rung) for each in ensembles]
    by_subject = {key: [own[key] for own in stated] for key in stated[0]}
    shared = {key: own[0] for key, own in by_subject.items() if len(set(own)) == 1 and own[0]}
    rows = [[key, *(text or "None." for text in own)] for key, own in by_subject.items() if len(set(own)) > 1]
    if not rows:
        return shared, _SAME_RULES * (len(ensembles) > 1)
    return shared, Table([["", *(each.title for each in ensembles)], *rows])


def opening(ensembles: Sequence[Ensemble], cautions: Sequence[str]) -> dict[str, Any]:
    """What report.html shows before its sections."""
    first, mixed = ensembles[0], [each for each in ensembles if each.mixed]
    plans = range(len(first.compared) if mixed else 0)
    findings, details = [finding for each in mixed for finding in answer.findings(each)], []
    if len(ensembles) > 1 and plans:
        findings, details = [_side_by_side(ensembles, plan) for plan in plans], findings
    rules, differences = _rules(ensembles)
    is_unchecked = first.compared and any(unchecked_rules(each.run) for each in ensembles)
    plain = (stating.plainly(text) or "The appendix has a technical caution about the map." for text in cautions)
    return {
        "title": first.recorded.title or f"Ensemble report: plans of {first.run.districts} districts",
        "lead": _lead(ensembles),
        "notices": [notice for each in ensembles for notice in progress.notices(each)],
        "cautions": list(dict.fromkeys(plain)),
        "findings": findings,
        "differences": differences,
        "resemblances": [resemblance.table(ensembles, plan) for plan in plans],
        "details": details,
        "certainty": answer.certainty(mixed),
        "rules": rules,
        "closing": "Other rules could give another answer. The technical appendix states these exactly"
        + (", and names those that compared plans were not checked against." if is_unchecked else "."),
        "no_result": "" if mixed else "Not a result: the sampling has not passed its checks.",
    }
