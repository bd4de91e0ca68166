"""The share of the steps that each move takes. Host code."""

from collections.abc import Mapping

from msms_jax.errors import InputError
from msms_jax.moves.base import Move, Situation
from msms_jax.moves.registry import REGISTRY, REST, SETTINGS, flag, move_named

_DIGITS = 6  # of a default, so that stating it as it is printed changes nothing


def unmet_need(move: type[Move], run: Situation) -> str | None:
    return next((need.words for need in move.needs if not need.is_met(run)), None)


def shares_in_force(run: Situation, stated: Mapping[str, float]) -> dict[str, float]:
    """For every registered move, and any other that is stated. A default gives way only if no steps are left for it."""
    shares = dict(stated)
    for name in sorted(SETTINGS, key=lambda name: move_named(name).replaces_merge_split):
        move, left = move_named(name), max(1 - sum(shares.values()), 0.0)
        need = unmet_need(move, run)
        if need and stated.get(name):
            raise InputError(f"{flag(name)} needs {need}. Remove it, and the other moves take its share.")
        if name not in stated:
            wish = 0.0 if need else move.default_share(run) * (left if move.replaces_merge_split else 1)
            shares[name] = round(min(wish, left), _DIGITS)
    if run.model.hierarchy.moving_levels and not shares["regroup"]:
        raise InputError("--hierarchy dynamic needs steps that move its units. Leave some to --regroups.")
    shares[REST] = max(round(1 - sum(shares.values()), _DIGITS), 0.0)
    return {name: shares[name] for name in (*REGISTRY, *stated)}
