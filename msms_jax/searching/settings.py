"""The settings of a search: the rules, one or two objectives, and how long to look."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from msms_jax import limits
from msms_jax.errors import InputError, note, suggestion
from msms_jax.moves.registry import SETTINGS
from msms_jax.problem.kinds import KINDS
from msms_jax.problem.scoring import as_score
from msms_jax.problem.target import Strict, Whole, one_or_many, validated
from msms_jax.run.config import read_config, resolve
from msms_jax.run.settings import Settings
from msms_jax.store.places import with_plan

# Settings of `sample` that mean nothing here.
SAMPLING_KEYS = (
    *("scores", "gamma", "link_gamma", "beta", "splits_like", "rungs", "swap_every", "keep_plans", "redraw_links"),
    *("warmup", "thin", "until_mixed", "statistics", "moves", "device", "coordinator", "processes", "process_id"),
    "primary",
)
SIGNS = {"maximize": -1, "minimize": 1}  # an objective is a score, and the sampler favours low ones
_FLIPS = 0.3  # of the steps that have no stated move. They make the last small gains.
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


def taken_from(values: dict[str, Any], kind: type[Strict]) -> dict[str, Any]:
    return {key: values.pop(key) for key in kind.model_fields if key in values}


def _from_file(config: Path, given: Mapping[str, Any]) -> dict[str, Any]:
    """A file that was written for `sample` lends its rules. Its lengths and its folder are those of a run."""
    table = read_config(config)
    unused = [key for key in table if key in SAMPLING_KEYS]
    if not table.keys() & SIGNS.keys():
        unused += [key for key in ("chains", "starts", "steps", "max_minutes", "out") if key in table]
    if said := [key for key in unused if key not in given]:
        note(f"The search does not use {', '.join(said)} of {config}, which are for `sample`.")
    for alternatives in (("tolerance", "bounds"), tuple(SIGNS)):
        unused += alternatives if given.keys() & set(alternatives) else ()

    def beside_config(plan: Any) -> Any:
        return str(config.parent / plan) if isinstance(plan, str) and os.path.isfile(config.parent / plan) else plan

    table = {key: value for key, value in table.items() if key not in unused}
    if goals := taken_from(table, Goals):
        table["scores"] = with_plan(validated(Goals, goals).as_scores(), beside_config)
    return table


def search_settings(config: str | Path | None, given: Mapping[str, Any]) -> tuple[Settings, Budget]:
    """As a run's, with the objectives as its scores."""
    given = {key: value for key, value in given.items() if value is not None}
    for key in [key for key in given if key in SAMPLING_KEYS]:
        raise InputError(f"--{key.replace('_', '-')} is for `sample`, and means nothing to a search. Remove it.")
    values = ({} if config is None else _from_file(Path(config), given)) | given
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
    if "flip" not in settings.stated_shares:
        defaults[SETTINGS["flip"]] = _FLIPS * max(1 - sum(settings.stated_shares.values()), 0)
    # A cycle walk is a default of sampling for its speed, and stays one here only where other moves miss some plans.
    if "cycle_walk" not in settings.stated_shares and not settings.share_several_units and settings.links != "split":
        defaults[SETTINGS["cycle_walk"]] = 0.0
    return settings.model_copy(update=defaults), budget
