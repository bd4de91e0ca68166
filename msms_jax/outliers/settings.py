"""The settings of an outlier test: a target, one plan, and how many spokes of how many steps."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import Field

from msms_jax import limits
from msms_jax.errors import InputError
from msms_jax.problem.strict import Strict, Whole
from msms_jax.problem.target import validated
from msms_jax.settings.config import Borrower, resolve, taken_from
from msms_jax.settings.sampling import Settings

# Settings of `sample` that mean nothing here.
SAMPLING_KEYS = (
    *("chains", "warmup", "thin", "until_mixed", "max_minutes", "initial", "starts", "redraw_links"),
    "even_work",
    *("rungs", "swap_every", "keep_plans", "weights", "hold", "coordinator", "processes", "process_id"),
)
_BORROWER = Borrower(
    "The outlier test",
    SAMPLING_KEYS,
    "The outlier test has --spokes and --steps.",
    ambiguous=("steps", "out"),
    is_for_sample=lambda keys: not keys.isdisjoint(SAMPLING_KEYS),
)
_STEPS_A_DISTRICT = 200


class Spokes(Strict):
    spokes: Whole = Field(999, ge=1, le=2**24, description="How many chains leave the hub.")
    steps: Whole | None = Field(
        None,
        ge=1,
        le=limits.MAX_STEPS // 2,
        description=f"Proposals from the plan to the hub, and in each spoke. Default: {_STEPS_A_DISTRICT} a district.",
    )


def _require_one_fixed_target(settings: Settings) -> None:
    if settings.tunes_weights:
        raise InputError(
            f"{'--like' if settings.like else '--splits-like'} fits the target to a plan, so the test would not be "
            "fair to it. Give settings that were chosen without the plan under test, as in --crossing county=0.15."
        )
    if len(settings.compare) != 1:
        raise InputError(f"The outlier test takes one plan, not {len(settings.compare)}. Name it with --compare PLAN.")
    if settings.rung_count > 1:
        raise InputError("The outlier test takes one target. Give one --gamma and one --beta.")
    if settings.hierarchy != "columns":
        raise InputError(
            f"--hierarchy {settings.hierarchy} builds units around the plan, so the test would not be fair to it. "
            "Leave that out."
        )


def outlier_settings(config: str | Path | None, given: Mapping[str, Any]) -> Settings:
    """As a run's: the spokes are its chains, the way to the hub is its warm-up, and each chain keeps one draw."""
    table, given = _BORROWER.read(config, given)
    own = validated(Spokes, taken_from(values := table | given, Spokes))
    settings = resolve(None, values)
    _require_one_fixed_target(settings)
    steps = own.steps or _STEPS_A_DISTRICT * settings.districts
    return settings.model_copy(
        update={"chains": own.spokes, "starts": 1, "warmup": steps, "steps": steps, "thin": steps}
    )
