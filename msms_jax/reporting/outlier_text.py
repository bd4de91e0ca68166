"""An outlier test in words, for the terminal and for its page."""

from collections.abc import Iterator

import numpy as np

from msms_jax.errors import counted
from msms_jax.outliers.answers import LEVEL, NO_QUESTION, Answer, method, rounded_up, subject
from msms_jax.outliers.result import OutlierTest, answers_of
from msms_jax.phrases import sentence_case, spans
from msms_jax.settings.recorded import Recorded
from msms_jax.words.names import Names
from msms_jax.words.wording import TAIL

_MOST_PRINTED_PARTS = 20
_LITTLE_CHANGE = 0.5  # as a share of the districts


def _row(title: str, values: np.ndarray, low: float, high: float) -> list[str]:
    spokes = np.quantile(values[1:].astype(float), [0.025, 0.5, 0.975], method="inverted_cdf")
    own, least, median, most = ("-" if np.isnan(value) else f"{value:z.5g}" for value in (values[0], *spokes))
    return [title, own, median, f"{least} to {most}", rounded_up(low), rounded_up(high)]


def _numbering(name: str) -> tuple[str, int]:
    """What a statistic's parts are called, and the number of the first."""
    return ("rank", 1) if name.startswith("shares_") else ("part", 0)


def rows(test: OutlierTest, names: list[str]) -> list[list[str]]:
    """A header, and a row for each statistic or each of its parts."""
    found = [["Statistic", "Plan", "Spokes' median", "Middle 95%", "p (low)", "p (high)"]]
    for name in names:
        values, title, tails = test.values[name], test.titles[name], np.array(test.p_values[name])
        if values.ndim == 1:
            found.append(_row(title, values, *tails))
            continue
        kind, first = _numbering(name)
        found += [_row(f"{title}, {kind} {first + n}", own, *tails[:, n]) for n, own in enumerate(values.T)]
    return found


def single_valued(test: OutlierTest) -> list[str]:
    return [name for name in test.titles if test.values[name].ndim == 1]


def _unusual(test: OutlierTest, tail: str) -> Iterator[str]:
    for name, title in test.titles.items():
        p_values, (kind, first) = np.atleast_1d(getattr(test.p_values[name], tail)), _numbering(name)
        if len(parts := np.flatnonzero(p_values <= TAIL)):
            yield title + f" at {kind}{'s' * (len(parts) > 1)} {spans(first + parts)}" * (test.values[name].ndim > 1)


def description(test: OutlierTest) -> list[str]:
    named = {tail: "; ".join(_unusual(test, tail)) for tail in ("low", "high")}
    return [f"Unusually {tail}: {measures}." for tail, measures in named.items() if measures]


def _finding(test: OutlierTest, answer: Answer, names: Names) -> str:
    question, (own, *others) = answer.question, answer.values
    about = subject(question, names)
    if answer.tails / (test.spokes + 1) > LEVEL:
        return (
            f"{sentence_case(about)}, {counted(test.spokes, 'spoke')} cannot give a p as small as {LEVEL}. "
            "Raise --spokes."
        )
    measure = "Its index" if question.is_index else test.titles[question.measures[0]]
    return (
        f"{test.plan} is {'not shown to be ' * (not answer.is_outlier)}an outlier {about}: p = {rounded_up(answer.p)}. "
        f"{measure} is {own:z,.4g}, against {np.median(others):z,.4g} for the typical spoke, and "
        f"{answer.goes_as_far[1:].sum():,} of the {test.spokes:,} went as far."
    )


def findings(test: OutlierTest) -> list[str]:
    names = Names(Recorded.of_run(test.record["config"], {}))
    return [_finding(test, answer, names) for answer in answers_of(test)] or [NO_QUESTION]


def meaning(test: OutlierTest) -> list[str]:
    return [
        f"A chain made {counted(test.steps, 'proposal')} from the plan to a hub, and {counted(test.spokes, 'spoke')} "
        "made as many from the hub. A p-value is the share of the spokes' ends, with the plan itself, that go as far "
        f"as the plan does. A tie goes as far. The least is 1/{test.spokes + 1:,}.",
        *method([answer.question for answer in answers_of(test)]),
        "If the plan had been drawn at random from the target, a p-value of 0.01 or less would come up at most one "
        "time in a hundred, and likewise for any other figure. That holds however slowly the chain mixes.",
        "So a small p-value is evidence that the plan was not drawn that way. It is not the plan's percentile among "
        "all plans, and a large one does not show that the plan is typical.",
        "The p-values of the other measures and ranks only describe the plan. There are so many that some are small "
        "for most plans.",
    ]


def distance(test: OutlierTest) -> list[str]:
    least, median, most = np.quantile(test.people_moved, [0, 0.5, 1])
    changed, unmoved = np.median(test.districts_changed), int((test.districts_changed == 0).sum())
    lines = [
        f"The typical spoke ended with {median:.1%} of the people in another district than in the plan "
        f"(from {least:.1%} to {most:.1%}), and with {changed:.0%} of the districts changed. "
        f"{counted(unmoved, 'spoke') if unmoved else 'None'} ended on the plan itself."
    ]
    if changed < _LITTLE_CHANGE:
        lines.append("The spokes stayed near the plan, so the test is valid but can detect little. Raise --steps.")
    return lines


def summarise(test: OutlierTest) -> str:
    long = [name for name in test.titles if test.values[name][0].size > _MOST_PRINTED_PARTS]
    table = rows(test, [name for name in test.titles if name not in long])
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    lines = ["  ".join([title.ljust(first), *map(str.rjust, cells, widths)]) for title, *cells in table]
    if long:
        where = "are in the report" if test.path else "are in the report that --out writes"
        lines.append(f"{', '.join(test.titles[name] for name in long)} {where}.")
    opening = f"Outlier test of {test.plan}, by the parallel method of Besag and Clifford (1989)."
    parts = [opening, *test.target], [*lines, *description(test)], [*findings(test), *distance(test)], meaning(test)
    return "\n\n".join(map("\n".join, parts))
