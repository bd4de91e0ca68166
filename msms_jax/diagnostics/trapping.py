"""Chains that mix well among some plans, and never reach the others."""

from collections.abc import Sequence

import numpy as np

from msms_jax.diagnostics.evidence import Row
from msms_jax.diagnostics.obstacles import is_frozen_by_gamma, obstacles
from msms_jax.diagnostics.reading import evenly, read_spaced
from msms_jax.maps.rules import pairs_sharing_several
from msms_jax.moves.base import Move
from msms_jax.moves.registry import REGISTRY, move_named
from msms_jax.results.run import Run
from msms_jax.store.scouted import ENOUGH_STARTS, read_scouted

_SETTLED_ESS = 40  # of each chain about its own mean
_FAR_APART = 16  # how many times more the chains' means vary than that ESS explains
_MOST_PLANS = 256  # that are searched for a pair of districts with several units
_NOT_SHARED = (
    "The target lets two districts share several units, and this run's moves {} such a plan. "
    "Sample again with the default moves, and with links that are redrawn."
)
UNSCOUTED = "No further starts have been tried yet"


def _cause(run: Run, rung: int) -> str:
    if is_frozen_by_gamma(run, rung):
        return f"The likely cause is gamma {run.gammas[rung]:.3g}, at which merge-split is seldom accepted."
    return f"The likely cause is {', or '.join(each.rule for each in obstacles(run, rung))}."


def _has_shared_several(run: Run) -> bool:
    plans = read_spaced(run, "plans", evenly(run.draws, max(_MOST_PLANS // run.chains, 1)), run.kept_rungs[0])
    every = plans.reshape(-1, plans.shape[-1])
    return any(len(pairs_sharing_several(units, plan)) for plan in every for units in run.units)


def _moves(run: Run) -> list[type[Move] | None]:
    """None stands for one of the user's own, of which nothing is known."""
    return [move_named(name) if name in REGISTRY else None for name, share in run.record["shares"].items() if share]


def _reaches_every_kind(run: Run) -> bool:
    return any(move and move.reaches_every_kind for move in _moves(run))


def lacks_a_move(run: Run) -> list[str]:
    """The default moves reach every kind of plan, but a user or an earlier release may have chosen others."""
    if run.config["links"] == "split" and not _reaches_every_kind(run):
        return [
            "With --links split, merge-split never makes a district that shares no unit, and this run has no move "
            "that is sure to. Sample again with the default moves."
        ]
    if not run.config["share_several_units"]:
        return []
    can = run.config["redraw_links"] and any(not move or move.shares_units for move in _moves(run))
    return [] if can else [_NOT_SHARED.format("cannot make")]


def unreachable_plans(run: Run) -> list[str]:
    if (lacking := lacks_a_move(run)) or not run.config["share_several_units"]:
        return lacking
    # Other moves may need far longer than the run to make the first such plan.
    return [] if _reaches_every_kind(run) or _has_shared_several(run) else [_NOT_SHARED.format("have not made")]


def has_enough_starts(run: Run) -> bool:
    """Whether scouts have come to the chains' plans from enough starts, with the run's own."""
    scouted = read_scouted(run.path)
    if not scouted or scouted.trapped or not scouted.by_both_roads:
        return False
    return bool(run.record["distinct_starts"] + scouted.starts >= ENOUGH_STARTS)


def too_few_starts(run: Run) -> str:
    """Why a run that has no other problem does not have enough."""
    scouted, doubt = read_scouted(run.path), "so the chains may all be missing plans that their moves cannot reach."
    if not scouted or not scouted.by_both_roads:
        return f"{UNSCOUTED}, {doubt}"
    return (
        f"The search for further starts found {scouted.starts}, {doubt} "
        f"Sample again with {ENOUGH_STARTS} different plans in --initial and as many --chains, or with looser rules."
    )


def trapped_chains(run: Run, rung: int, rows: Sequence[Row]) -> list[str]:
    own_ess, rhat, excess = (
        np.concatenate([getattr(each.found, name)[row] for each, row in rows]) for name in ("own_ess", "rhat", "excess")
    )
    least = np.fmin.reduce(own_ess)
    # On a ladder, swaps make a rung seem settled when its replicas are not.
    if len(run.gammas) > 1 or not least >= _SETTLED_ESS:
        return []
    if not ((excess >= 1) & ((rhat**2 - 1) * least >= _FAR_APART)).any():
        return []
    return [f"Some chains seem trapped: each has settled, but not among the same plans. {_cause(run, rung)}"]


def trapped_scouts(run: Run, rung: int) -> list[str]:
    scouted = read_scouted(run.path)
    if not scouted or not scouted.trapped:
        return []
    tail, head = (run.map.ids[node] for node in run.map.edges[scouted.edge])
    return [
        f"Some starts are trapped. Of {scouted.starts} further ones, at least {scouted.trapped} did not reach the "
        f"chains' plans in {scouted.steps:,} steps, and differ most between the nodes {tail!r} and {head!r}. "
        f"Nothing shows how much of the target lies there. {_cause(run, scouted.rung)}"
    ]
