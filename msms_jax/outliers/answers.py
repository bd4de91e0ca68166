"""Whether a plan is an outlier: one test for each question, whether the other plans are spokes' ends or a run's draws.

Nothing here treats the plan differently from the others until it is ranked among them. So where they are
exchangeable, the p-value is exact.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from msms_jax.statistics.questions import PARTIES, Question
from msms_jax.words.names import Names

LEVEL = 0.05
NO_QUESTION = "No question was asked of the plan. Add --elections or --groups, or name a measure with --primary."
_ROUNDING = 1e-6  # of a share that was stored in single precision
_INDEX = (
    "A plan's index says how far it is from typical. Its districts are ranked by their share, of the vote in every "
    "election or of the group. At each rank, its distance from the mean of all the plans is counted in standard "
    "deviations. The index is the sum of the squares."
)


class Answer(NamedTuple):
    question: Question
    values: Float[np.ndarray, " 1+other"]  # of the index or the primary measure, with the plan's first
    goes_as_far: Bool[np.ndarray, " 1+other"]  # as the plan, in its direction

    @property
    def tails(self) -> int:
        """Only a high index is unusual, but a measure may be either low or high."""
        return 1 if self.question.is_index else 2

    @property
    def p(self) -> float:
        return min(self.tails * float(self.goes_as_far.mean()), 1.0)

    @property
    def is_outlier(self) -> bool:
        return self.p <= LEVEL


def as_far_as_first(values: Float[np.ndarray, "plan ..."]) -> tuple[np.ndarray, np.ndarray]:
    """Whether each is as low as the first, and whether it is as high. A tie or a NaN is both."""
    # The sampler's own sums are rounded differently along different paths, and such values must still tie.
    rounding = 64 * np.finfo(values.dtype).eps * (1 + np.abs(values[0])) if values.dtype.kind == "f" else 0
    with np.errstate(invalid="ignore"):
        return ~(values > values[0] + rounding), ~(values < values[0] - rounding)


def gerrymandering_index(shares: Float[np.ndarray, "plan rank"]) -> Float[np.ndarray, " plan"]:
    """The sum of squared standardised distances from the ranks' means. A share that is NaN adds nothing."""
    # A run records shares in single precision, and a plan must tie with its own record.
    shares = shares.astype(np.float32).astype(float)
    shares = shares[:, np.fmax.reduce(shares) - np.fmin.reduce(shares) > _ROUNDING]
    squares = (shares - np.nanmean(shares, axis=0, keepdims=True)) ** 2
    return np.nansum(squares / np.nanmean(squares, axis=0, keepdims=True), axis=1)


def answer_to(question: Question, measures: Mapping[str, Float[np.ndarray, "1+other ..."]]) -> Answer:
    own = [measures[name] for name in question.measures]
    values = np.sum([gerrymandering_index(shares) for shares in own], axis=0) if question.is_index else own[0]
    as_low, as_high = as_far_as_first(values)
    return Answer(question, values, as_high if question.is_index or as_high.sum() < as_low.sum() else as_low)


def answer_table(by_plan: Mapping[str, Iterable[Answer]]) -> pd.DataFrame:
    rows = [(plan, each.question.name, each.p, each.is_outlier) for plan, own in by_plan.items() for each in own]
    return pd.DataFrame(rows, columns=["plan", "question", "p", "outlier"]).astype({"p": float, "outlier": bool})


def subject(question: Question, names: Names) -> str:
    if group := question.name.partition(" ")[2]:
        return f"for the group {names(group)}"
    return "for the parties" if question.name == PARTIES else "in its shapes"


def rounded_up(p: float, digits: int = 3) -> str:
    scale = 10 ** (digits - 1 - int(np.floor(np.log10(p))))
    return f"{np.ceil(p * scale - 1e-9) / scale:.3g}"


def method(questions: Sequence[Question]) -> list[str]:
    """How the answer is reached, in words."""
    if not questions:
        return []
    several = f" There are {len(questions)} questions, and each has that chance." * (len(questions) > 1)
    lines = [
        f"Each question has one test, and a plan is an outlier if its p is {LEVEL} or less. A plan that was drawn at "
        f"random from the target is called one about one time in twenty, or less often if many plans tie.{several}"
    ]
    lines += [_INDEX] * any(each.is_index for each in questions)
    return lines + [
        f"The analyst chose the measure {each.measures[0]}. It could be low or high, so p is twice the share of plans "
        "that go as far. The test holds only if the measure was chosen before the results were seen."
        for each in questions
        if not each.is_index
    ]
