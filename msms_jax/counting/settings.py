"""The settings of a count: one target, and how long to work."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import Field

from msms_jax.errors import InputError
from msms_jax.problem.strict import Strict
from msms_jax.problem.target import validated
from msms_jax.settings.config import Borrower, resolve, taken_from
from msms_jax.settings.recorded import Recorded
from msms_jax.settings.sampling import Settings

# Settings of `sample` that mean nothing here.
SAMPLING_KEYS = (
    *("warmup", "steps", "thin", "until_mixed", "rungs", "swap_every", "keep_plans", "weights", "hold", "redraw_links"),
    *("like", "splits_like", "coordinator", "processes", "process_id", "out"),
    *(key for key in Recorded.model_fields if key != "elections"),
)
_BORROWER = Borrower(
    "The count",
    SAMPLING_KEYS,
    "A count has --max-minutes and --precision.",
    ambiguous=("chains", "max_minutes"),
    is_for_sample=lambda keys: not keys.isdisjoint(SAMPLING_KEYS),
)


class Effort(Strict):
    """A count ends with whichever is reached first."""

    max_minutes: float = Field(5, gt=0, description="The most minutes by the clock.")
    precision: float = Field(0.01, gt=0, le=1, description="The error that is small enough: 0.01 is 1% of the total.")


def count_settings(config: str | Path | None, given: Mapping[str, Any]) -> tuple[Settings, Effort]:
    table, given = _BORROWER.read(config, given)
    effort = validated(Effort, taken_from(values := table | given, Effort))
    settings = resolve(None, values | {"until_mixed": True})
    if settings.rung_count > 1:
        raise InputError(
            "A count is of one target. Give one --gamma and one --beta: --gamma 1 for the number of plans."
        )
    if max(settings.seats, default=1) > 1:
        raise InputError("Plans cannot be counted under --seats, since one cut may fit districts of two sizes.")
    if settings.hierarchy == "dynamic":
        raise InputError("Plans cannot be counted under --hierarchy dynamic. Use built, or leave it out.")
    return settings, effort
