"""Advice, before sampling, on settings that are known to make a chain slow. See docs/guides/houses.md."""

import numpy as np

from msms_jax.engine.scheduling import shares_for
from msms_jax.errors import counted, some
from msms_jax.moves.balance import SMALL_DISTRICT
from msms_jax.moves.registry import SETTINGS, move_named
from msms_jax.problem.posing import Problem
from msms_jax.settings.sampling import Settings

_MANY_DISTRICTS = 30
# A node is coarse if it holds this share of a district's people, and more than the width of the bounds.
_COARSE_SHARE = 0.3
_WEIGHT = 0.15


def _about_levels(settings: Settings, problem: Problem) -> list[str]:
    nodes = problem.merging.nodes / settings.districts
    if not settings.levels or settings.districts < _MANY_DISTRICTS or nodes >= SMALL_DISTRICT:
        return []
    soft = " ".join(f"--crossing {level}={_WEIGHT}" for level in settings.levels)
    caps = settings.max_split_units is not None or settings.max_districts_per_unit is not None
    tight = " A cap on splits stiffens it further, and such a run may never pass." if caps else ""
    return [
        f"With {nodes:,.0f} nodes a district, --levels saves no time and makes the chain stiff.{tight} Unless the law "
        f"needs its hard rules, use {soft} in its place{' and in place of the cap' * caps}. A smaller weight splits "
        "fewer units. To match a plan's splits, give no weight and add --splits-like PLAN."
    ]


def _about_coarse_nodes(settings: Settings, problem: Problem) -> list[str]:
    rules = problem.rules
    people = np.where(rules.is_frozen, 0, rules.population)
    ideal, width = rules.population.sum() / rules.seats.sum(), rules.high - rules.low
    is_coarse = people > max(_COARSE_SHARE * ideal, width)
    if settings.districts < _MANY_DISTRICTS or not is_coarse.any():
        return []
    order = np.flatnonzero(is_coarse)[np.argsort(-people[is_coarse], kind="stable")]
    return [
        f"{counted(len(order), 'node is', 'nodes are')} coarse for these bounds, with up to {people.max() / ideal:.0%} "
        f"of a district's people, where the bounds are {width / ideal:.0%} apart: "
        f"{some(rules.map.ids[node] for node in order)}. "
        "Districts around them can seldom change, so they may hold the run back. Divide those nodes, or widen "
        f"--tolerance, to {min(width / ideal, 0.5):.2g} for example."
    ]


def advice(settings: Settings, problem: Problem) -> list[str]:
    flat = (
        "--crossing changes nothing at gamma 1, where trees do not count. Use --scores pieces=WEIGHT,column=NAME there."
    )
    shares = shares_for(problem.model, settings)
    is_uneven = any(shares[name] and move_named(name).evened() for name in SETTINGS)
    return [
        *[flat] * (bool(settings.crossing) and max(settings.gamma) == 1),
        *["--even-work changes nothing, as this run makes no detours."] * (settings.even_work and not is_uneven),
        *_about_levels(settings, problem),
        *_about_coarse_nodes(settings, problem),
    ]
