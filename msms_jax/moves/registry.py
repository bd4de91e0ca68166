"""Every move, by name. Flags, public kernels, stored names, the manual's table and the tests of exactness follow.

Nothing here loads JAX, so that a mistyped flag is refused at once.
"""

import importlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from msms_jax.moves.base import Move


class Entry(NamedTuple):
    home: str  # its module in this package, and its class
    does: str  # what its steps do, for the help of its flag


REST = "merge_split"  # takes the steps that the others leave, and so has no flag
BEYOND_THE_RULES = "detour"  # passes through illegal plans, and so can leave a trap

# Steps are dealt out in this order, so changing it changes the draws.
REGISTRY = {
    REST: Entry("merge_split.MergeSplit", "merge two districts and cut a new tree on them"),
    "flip": Entry("flip.Flip", "move one node or unit across a border"),
    "regroup": Entry("regroup.Regroup", "redraw two units of a dynamic hierarchy"),
    "detour": Entry("detour.move.Detour", "walk through illegal plans and back"),
    "recut": Entry("recut.move.Recut", "try several cuts of a pair"),
    "cycle_walk": Entry("cycle_walk.move.CycleWalk", "make many small changes to a spanning forest"),
}

# The setting that gives each move's share.
SETTINGS = {name: f"{name}s" for name in REGISTRY if name != REST}


def flag(name: str) -> str:
    return "--" + SETTINGS[name].replace("_", "-")


def search_shares(stated: Mapping[str, float], outruns_merge_split: bool) -> dict[str, float]:
    """Where a search's default shares differ from a run's. Flips make its last small gains.

    A cycle walk is a default of sampling for its speed, and stays one only where other moves miss some plans.
    """
    shares = {"flip": 0.3 * max(1 - sum(stated.values()), 0)} | ({} if outruns_merge_split else {"cycle_walk": 0.0})
    return {name: share for name, share in shares.items() if name not in stated}


def move_named(name: str) -> "type[Move]":
    module, _, kind = REGISTRY[name].home.rpartition(".")
    return getattr(importlib.import_module(f"msms_jax.moves.{module}"), kind)
