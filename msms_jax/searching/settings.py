"""The settings of a search: the rules, one or two objectives, and how long to look."""

import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from msms_jax import limits
from msms_jax.errors import InputError, suggestion
from msms_jax.moves.registry import SETTINGS, search_shares
from msms_jax.problem.kinds import KINDS
from msms_jax.problem.scoring import as_score
from msms_jax.problem.strict import Strict, Whole
from msms_jax.problem.target import one_or_many, validated
from msms_jax.settings.config import Borrower, beside, resolve, taken_from
from msms_jax.settings.places import with_plan
from msms_jax.settings.sampling import Settings

# Settings of `sample` that mean nothing here.
SAMPLING_KEYS = (
    *("scores", "gamma", "link_gamma", "beta", "splits_like", "rungs", "swap_every", "keep_plans", "redraw_links"),
    "even_work",
    *("warmup", "thin", "until_mixed", "statistics", "moves", "device", "coordinator", "processes", "process_id"),
    *("primary", "weights", "hold", "like"),
)
SIGNS = {"maximize": -1, "minimize": 1}  # an objective is a score, and the sampler favours low ones
_BORROWER = Borrower(
    "The search",
    SAMPLING_KEYS,
    "It means nothing to a search, so remove it.",
    ambiguous=("chains", "starts", "steps", "max_minutes", "out"),
    is_for_sample=lambda keys: keys.isdisjoint(SIGNS),
    rivals=SIGNS.keys(),
)
_MOST_STARTS = 8
_MINUTES = 1


class Goals(Strict):
    maximize: Annotated[list[Any], BeforeValidator(one_or_many)] = Field(
        [], description="TERM[,KEY=VALUE], as in --scores but with no weight. May be repeated."
    )
    minimize: Annotated[list[Any], BeforeValidator(one_or_many)] = Field(
        [], description="The same. Two objectives in all give the trade-off between them. May be repeated."
    )

    def as_scores(self) -> list[dict[str, Any]]:
        scores = []
        for key, sign in SIGNS.items():
            for goal in getattr(self, key):
                if not isinstance(score := as_score(goal), Mapping):
                    raise InputError(f"--{key} cannot be {goal!r:.80}. Give a term, or a function of a plan.")
                if "=" in goal.partition(",")[0] if isinstance(goal, str) else "weight" in score and not callable(goal):
                    raise InputError(f"--{key} takes no weight, since the search finds its own. Remove it.")
                if (term := str(score.get("term", "custom")).strip().lower()) not in KINDS:
                    raise InputError(f"--{key} has no term {term!r}. {suggestion(term, KINDS)}")
                scores.append({**score, "weight": sign})
        if not 1 <= len(scores) <= 2:
            raise InputError(
                f"A search takes one objective or two, not {len(scores)}. Give them as in --minimize cut_edges, and "
                "hold any others to bounds with --limits."
            )
        return scores


class Budget(Strict):
    """Of one command. It ends with whichever runs out first."""

    max_minutes: float | None = Field(
        None, gt=0, description=f"Minutes by the clock. Default: {_MINUTES}, unless --steps is given."
    )
    steps: Whole | None = Field(
        None, ge=1, le=limits.MAX_STEPS, description="Proposals a chain. With --chains and --seed it fixes the result."
    )

    @property
    def seconds(self) -> float:
        return 60 * (self.max_minutes or (float("inf") if self.steps else _MINUTES))


def search_settings(config: str | Path | None, given: Mapping[str, Any]) -> tuple[Settings, Budget]:
    """As a run's, with the objectives as its scores."""
    table, given = _BORROWER.read(config, given)
    if config and (goals := taken_from(table, Goals)):
        table["scores"] = with_plan(validated(Goals, goals).as_scores(), functools.partial(beside, Path(config)))
    values = table | given
    if "scores" not in values:
        values["scores"] = validated(Goals, taken_from(values, Goals)).as_scores()
    budget = validated(Budget, taken_from(values, Budget))
    if "chains" not in values:
        wanted = resolve(None, values | {"chains": 2**24})
        values["chains"] = max(wanted.cores or os.cpu_count() or 1, len(wanted.initial), wanted.starts or 0)
    settings = resolve(None, values)
    defaults: dict[str, Any] = (
        {} if settings.initial or settings.starts else {"starts": min(settings.chains, _MOST_STARTS)}
    )
    has_rare_kinds = settings.share_several_units or settings.links == "split"
    defaults |= {SETTINGS[name]: share for name, share in search_shares(settings.stated_shares, has_rare_kinds).items()}
    return settings.model_copy(update=defaults), budget
