"""What a run sampled, in words: its target and its rules."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from msms_jax.results.run import Run

_HIERARCHY_NOTES = {
    "built": "The built levels are part of the measure: tau counts trees that respect them. Each seed has its own.",
    "dynamic": (
        "The built levels move, so a plan's weight is summed over the hierarchies that fit it. "
        "Gamma 1 is therefore not uniform on plans."
    ),
}


class StatedTarget(NamedTuple):
    """What a run says of its target, for one that has no run."""

    config: dict[str, Any]
    record: dict[str, Any]
    districts: int
    units: np.ndarray
    gammas: np.ndarray
    link_gammas: np.ndarray
    betas: np.ndarray


def _along(values: np.ndarray) -> str:
    return f"{values[0]:g}" if np.ptp(values) == 0 else f"{values[0]:g} to {values[-1]:g}"


def _options(term: Mapping[str, Any]) -> str:
    return " ".join(f"{key}={value}" for key, value in term.items())


def _limit(term: str, **options: Any) -> str:
    bounds = [
        f"{words} {options.pop(key):g}" for key, words in (("min", "at least"), ("max", "at most")) if key in options
    ]
    return f"the measure {term}{f' ({_options(options)})' * bool(options)} is {' and '.join(bounds)}"


def score_terms(run: Run) -> list[str]:
    """A weight that differs among the rungs is given for the first and the last."""
    weights = (_along(own) if np.ptp(own) else own[0] for own in run.weights.T)
    return [_options(score | {"weight": weight}) for score, weight in zip(run.config["scores"], weights, strict=True)]


def hierarchy_notes(run: Run | StatedTarget) -> list[str]:
    return [_HIERARCHY_NOTES[run.config["hierarchy"]]] if run.config["hierarchy"] in _HIERARCHY_NOTES else []


def crossing_notes(run: Run | StatedTarget, named: Callable[[str], str] = str) -> list[str]:
    unless = ", except at gamma 1, where trees are not counted" * (1 in run.gammas)
    return [
        f"Each time that a spanning tree crosses between {named(column)} units, it counts {weight:.3g} times as much, "
        f"so plans that split them are drawn {'less' if weight < 1 else 'more'} often{unless}."
        for column, weight in run.config["crossing"].items()
        if weight != 1
    ]


def rules(run: Run | StatedTarget, named: Callable[[str], str] = str) -> list[str]:
    """What makes a plan legal, besides the limits."""
    config, (low, high) = run.config, run.record["population_bounds"]
    seats, freeze, levels = config["seats"], config["freeze"], [named(level) for level in config["levels"]]
    subdivide, together = (named(config[key] or "") for key in ("subdivide", "keep_together"))
    size = f"{low:,} to {high:,} people" + (f" for each seat, with {', '.join(map(str, seats))} seats" if seats else "")
    if seats and (tolerance := config["tolerance"]) is not None:
        size = f"{', '.join(map(str, seats))} seats, each within {100 * tolerance:g}% of the ideal for its seats"
    units = f"{levels[0]} units" if levels and not subdivide else "top-level units"
    found = {
        f"{run.districts} connected districts of {size}": True,
        f"each district is connected inside every unit of {', '.join(levels) or 'the hierarchy'}": len(run.units),
        "two districts share at most one unit a level": len(run.units) and not config["share_several_units"],
        f"inside a unit too large for one district, {subdivide} units count as top-level": subdivide,
        f"at most {config['max_split_units']} {units} are split": config["max_split_units"] is not None,
        f"none of the {units} is in more than {config['max_districts_per_unit']} districts": (
            config["max_districts_per_unit"] is not None
        ),
        f"no district crosses between regions of {config['within']}": config["within"],
        f"nodes with the same {together} are in one district": together,
        f"the constraints {', '.join(config['constraints'])} hold": config["constraints"],
    }
    frozen = [f"the districts {', '.join(freeze['labels'])} of {freeze['plan']} are kept as they are"] if freeze else []
    return [*(rule for rule, applies in found.items() if applies), *frozen]


def describe_target(run: Run) -> list[str]:
    terms, limits = score_terms(run), [_limit(**limit) for limit in run.config["limits"]]
    return [
        f"Target: exp(-beta J) tau^(1 - gamma) L^(1 - link_gamma), with gamma {_along(run.gammas)}, "
        f"link_gamma {_along(run.link_gammas)} and {run.config['links']} links.",
        f"J is the sum of: {'; '.join(terms)}. Beta is {_along(run.betas)}." if terms else "J is zero.",
        *crossing_notes(run),
        f"Legal plans: {'; '.join([*rules(run), *limits])}.",
        *hierarchy_notes(run),
    ]
