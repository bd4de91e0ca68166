"""Where on the map a run is slow, and which of its settings may hold the chains back."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from msms_jax.diagnostics.evidence import Row
from msms_jax.diagnostics.reading import outcome_shares
from msms_jax.errors import counted, some
from msms_jax.maps import columns
from msms_jax.maps.units import read_levels
from msms_jax.moves.base import LOW_GAMMA
from msms_jax.moves.registry import BEYOND_THE_RULES, REGISTRY, flag, move_named
from msms_jax.results.run import Run

_MOST_PLACES = 4
_FEW_NODES_A_DISTRICT = 100  # below which levels save no time, and only stiffen the chain
_CHAINS_READ = 64
_MANY_REFUSALS = 0.05  # as a share of a move's proposals
DETOURS = f"{flag(BEYOND_THE_RULES)} 0.02"


class Obstacle(NamedTuple):
    rule: str
    remedy: str
    relaxed: dict[str, Any]  # settings under which it is looser


def slow_places(rows: Sequence[Row]) -> list[str]:
    """The units whose layout is farthest from passing, if it has not passed."""
    parts = [
        (shortfall, units)
        for evidence, row in rows
        if evidence.places
        for shortfall, units in zip(evidence.shortfalls[row].tolist(), evidence.places, strict=True)
    ]
    least = max(1, max((shortfall for shortfall, _ in parts), default=0) / 3)
    slow = sorted((part for part in parts if part[0] >= least), reverse=True)
    return list(dict.fromkeys(unit for _, units in slow for unit in units))[:_MOST_PLACES]


def lacks_detours(run: Run, rung: int) -> bool:
    return BEYOND_THE_RULES not in run.outcomes(rung=rung) and run.config["hierarchy"] != "dynamic"


def is_frozen_by_gamma(run: Run, rung: int) -> bool:
    has_long_steps = any(move_named(name).has_long_steps for name in run.outcomes(rung=rung).keys() & REGISTRY.keys())
    return run.gammas[rung] > LOW_GAMMA and lacks_detours(run, rung) and not has_long_steps


def _caps(run: Run, rung: int) -> Iterator[Obstacle]:
    """Those that most chains' last plans are at. Refusals do not show this, as such cuts are never proposed."""
    config = run.config
    if not config["levels"] or not run.draws:
        return
    nearest = min(run.kept_rungs, key=lambda kept: abs(kept - rung))
    plans = run.plans(rung=nearest, chains=slice(_CHAINS_READ), draws=slice(-1, None))[:, 0]
    units = read_levels(run.map, run.map.level_columns[:1]).units[0]
    pieces = np.array([np.bincount(np.unique(units * run.districts + plan) // run.districts) for plan in plans])
    reached = {"max_split_units": (pieces > 1).sum(axis=1), "max_districts_per_unit": pieces.max(axis=1)}
    for key, values in reached.items():
        if config[key] is not None and np.mean(values >= config[key]) >= 0.5:
            option = f"--{key.replace('_', '-')}"
            yield Obstacle(f"{option} {config[key]}", f"raise {option}, as the plans are at it", {key: config[key] + 1})


def _refusals(run: Run, rung: int) -> Iterator[Obstacle]:
    shares = outcome_shares(run, rung).values()

    def refuses(cause: str) -> bool:
        return any(own.get(cause, 0) > _MANY_REFUSALS for own in shares)

    if refuses("custom_constraint"):
        rule = "--limits" if run.config["limits"] else "your constraints"
        yield Obstacle(rule, f"loosen {rule}, or use a score in their place", {"limits": []})
    if run.config["links"] == "split" or refuses("links"):
        yield Obstacle(f"--links {run.config['links']}", "use --links adjacent", {"links": "adjacent"})


def _bounds(run: Run) -> Obstacle:
    """A node with more people than the bounds are wide can never change districts alone."""
    low, high = run.record["population_bounds"]
    people = columns.population(run.map, run.config["population"])
    slack = math.ceil((high - low + 1) / 2)
    wider = {"tolerance": None, "bounds": (max(low - slack, 1), high + slack)}
    tolerance = run.config["tolerance"]
    remedy = f"widen the bounds, as to --tolerance {min(2 * tolerance, 0.9):g}" if tolerance else "widen the bounds"
    if (coarse := people > high - low).any() and np.ptp(people):
        largest = some((run.map.ids[node] for node in np.argsort(-people)[:3]), 3)
        remedy += (
            f", or use finer nodes: the bounds are narrower than {counted(coarse.sum(), 'node')}, which hold "
            f"{people[coarse].sum() / people.sum():.0%} of the people, and the largest are {largest}"
        )
    return Obstacle(f"the population bounds of {low:,} to {high:,}", remedy, wider)


def obstacles(run: Run, rung: int) -> list[Obstacle]:
    """The rules that press on this rung's chains, likeliest first. The bounds always do."""
    found, levels = [*_caps(run, rung), *_refusals(run, rung)], run.config["levels"]
    nodes = run.record["nodes"] / run.districts
    if levels and nodes < _FEW_NODES_A_DISTRICT:
        soft = " ".join(f"--crossing {level}=0.15" for level in levels)
        without = dict.fromkeys(("max_split_units", "max_districts_per_unit", "subdivide"))
        without |= {"levels": [], "share_several_units": False, "links": "adjacent"}
        remedy = (
            f"keep units together softly with {soft} in place of --levels and any caps, since levels make chains "
            f"stiff when a district has only {counted(nodes, 'node')}"
        )
        found.append(Obstacle(f"--levels {','.join(levels)}", remedy, without))
    return [*found, _bounds(run)]
