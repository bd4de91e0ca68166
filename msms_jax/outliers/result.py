"""What an outlier test found, and its form on disk."""

import dataclasses
import functools
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from msms_jax.outliers.answers import Answer, answer_table, answer_to, as_far_as_first
from msms_jax.settings.recorded import Recorded
from msms_jax.statistics.questions import Question, questions
from msms_jax.store.durable import Arrays, read_arrays, reading, write_arrays, write_json
from msms_jax.store.migrations import filled_config
from msms_jax.store.writer import new_files

_FACTS, _ARRAYS = "outlier.json", "outlier.npz"
_VALUES = "values."


class PValues(NamedTuple):
    """Each is an array for a statistic with several parts."""

    low: float | np.ndarray  # small if the plan's value is unusually low
    high: float | np.ndarray


def p_values_of(values: Float[np.ndarray, "1+spoke ..."]) -> PValues:
    """The share of all plans, the given first one among them, that go as far as it does. A tie or a NaN does."""
    low, high = (as_far.mean(axis=0) for as_far in as_far_as_first(values))
    return PValues(float(low), float(high)) if values.ndim == 1 else PValues(low, high)


@dataclasses.dataclass(frozen=True, repr=False)
class OutlierTest:
    """Made by `msms_jax.outlier`. See docs/guides/outliers.md."""

    plan: str
    steps: int
    values: Arrays  # by statistic: the plan's, and then that of each spoke's end
    titles: dict[str, str]  # of the statistics that are shown
    people_moved: Float[np.ndarray, " spoke"]  # the share in another district than in the plan, numbered to match it
    districts_changed: Float[np.ndarray, " spoke"]  # the share of the plan's districts that are gone
    target: list[str]  # in words
    record: dict[str, Any]  # the settings, and what made it
    path: Path | None = None

    def __repr__(self) -> str:
        return f"OutlierTest({self.plan!r}, {self.spokes:,} spokes of {self.steps:,} steps)"

    @property
    def spokes(self) -> int:
        """How many chains ran from the hub."""
        return len(self.people_moved)

    @property
    def answers(self) -> pd.DataFrame:
        """A row for each question, with `plan`, `question`, `p` and `outlier`."""
        return answer_table({self.plan: answers_of(self)})

    @functools.cached_property
    def p_values(self) -> dict[str, PValues]:
        """By statistic, the p-values `low` and `high`. They describe the plan, and the answer does not rest on them."""
        return {name: p_values_of(values) for name, values in self.values.items()}

    def save(self, folder: Path) -> None:
        """Write it into a folder that holds no other test. `outlier.json` appears last."""
        moved = {"people_moved": self.people_moved, "districts_changed": self.districts_changed}
        tails = {
            name: dict(zip(own._fields, np.array(own).tolist(), strict=True)) for name, own in self.p_values.items()
        }
        facts = {name: getattr(self, name) for name in ("plan", "steps", "titles", "target", "record")}
        with new_files(folder / _ARRAYS, folder / _FACTS) as staging:
            write_arrays(staging / _ARRAYS, moved | {_VALUES + name: own for name, own in self.values.items()})
            write_json(staging / _FACTS, {"p_values": tails, **facts})


def answers_of(test: OutlierTest) -> list[Answer]:
    primary = test.record.get("primary_question")
    asked = questions(Recorded.of_run(test.record["config"], {}), Question(**primary) if primary else None)
    return [answer_to(question, test.values) for question in asked]


def holds_outlier_test(folder: str | Path) -> bool:
    return Path(folder, _FACTS).is_file()


def load_outlier_test(folder: str | Path) -> OutlierTest:
    folder = Path(folder).resolve()
    arrays = read_arrays(folder / _ARRAYS)
    values = {name.removeprefix(_VALUES): arrays.pop(name) for name in list(arrays) if name.startswith(_VALUES)}
    with reading(folder / _FACTS):
        facts = json.loads((folder / _FACTS).read_bytes())
        del facts["p_values"]
        facts["record"]["config"] = filled_config(facts["record"])
        return OutlierTest(**facts, **arrays, values=values, path=folder)  # type: ignore[arg-type]
