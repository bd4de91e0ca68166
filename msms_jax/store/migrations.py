"""All that earlier formats lack. A new move needs nothing here, since moves are stored by name."""

import copy
import dataclasses
import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from msms_jax.measure.chain import State
from msms_jax.measure.model import Model
from msms_jax.settings.places import by_name, without_folders
from msms_jax.starts.starter import Starter
from msms_jax.store.durable import Arrays

FORMAT_VERSION = 8
# The move that takes the steps of each retired one. Both count trees, so a run goes on recording the same statistics.
RETIRED = {"burst": "flip"}
# Up to format 4, in the order of their counts. Format 1 has the first three, and each later format one more.
_NUMBERED_MOVES = ("merge_split", "flip", "regroup", "burst", "detour", "recut")
_DETOUR_NAMES = {"door": "unbalanced", "bridge": "by_size", "tilt": "by_unit", "lessons": "updates"}
# What runs, searches and outlier tests that were made before a setting existed had in its place.
_LATER_SETTINGS: dict[str, Any] = {
    **{
        key: []
        for key in ("seats", "limits", "effective", "splits", "splits_like", "moves", "weights", "hold", "like", "only")
    },
    **{key: {} for key in ("groups", "names", "crossing")},
    **dict.fromkeys(("freeze", "subdivide", "keep_together", "within", "title", "primary")),
    "even_work": False,
}


def filled_record(record: dict[str, Any]) -> dict[str, Any]:
    """With every key of the current format. It keeps its version and its paths."""
    version, config = record["format_version"], record["config"]
    if version <= 2:
        config["until_mixed"] = False
        record |= {"traces": [], "asked": {}, "resumed": [], "notes": [], "plan_sha256": {}}
    if version <= 4:
        shares = {name: config.setdefault(f"{name}s", 0.0) for name in _NUMBERED_MOVES[1:]}
        config["regroups"] = shares["regroup"] = shares["regroup"] * (config["hierarchy"] == "dynamic")
        record["shares"] = {"merge_split": max(round(1 - sum(shares.values()), 6), 0.0), **shares}
    return {"set_lengths": {}, "like": None, **record, "config": filled_config(record)}


def filled_config(record: Mapping[str, Any]) -> dict[str, Any]:
    """The settings in any record. Those without `length_unit` rounded a tolerance for one seat, and multiplied."""
    config = copy.deepcopy(_LATER_SETTINGS) | record["config"]
    is_rounded_early = "length_unit" not in config and config["seats"]
    return config | ({"tolerance": None, "bounds": record["population_bounds"]} if is_rounded_early else {})


def present_shares(record: Mapping[str, Any]) -> dict[str, float]:
    """The shares with which a run goes on. A retired move stays listed, since its outcomes are stored."""
    shares = dict(record["shares"])
    for name, heir in RETIRED.items() if record["format_version"] <= 5 else ():
        shares[heir], shares[name] = round(shares[heir] + shares[name], 9), 0.0
    return shares


def without_retired(config: Mapping[str, Any]) -> dict[str, Any]:
    """Settings in which every share is stated, with those of retired moves handed on."""
    config = dict(config)
    for name, heir in RETIRED.items():
        config[f"{heir}s"] = round(config[f"{heir}s"] + config.pop(f"{name}s", 0), 9)
    return config


def upgraded_record(record: Mapping[str, Any]) -> dict[str, Any]:
    """A filled record in the current format. Earlier ones may name folders and hosts."""
    return {
        **record,
        "format_version": FORMAT_VERSION,
        "shares": present_shares(record),
        "config": without_folders(without_retired(record["config"])),
        "map_name": Path(record["map_name"]).name,
        **{key: by_name(record[key]) for key in ("input_sha256", "plan_sha256")},
    }


def named_by_move(checkpoint: Arrays) -> Arrays:
    """A checkpoint has no version of its own, as a resumed run may go back to one of an earlier format."""
    if "outcomes" not in checkpoint:
        return checkpoint
    by_move = np.moveaxis(checkpoint.pop("outcomes"), 2, 0)
    checkpoint |= {f"outcomes.{name}": counts for name, counts in zip(_NUMBERED_MOVES, by_move, strict=False)}
    for field in [name.removeprefix("lore.") for name in checkpoint if name.startswith("lore.")]:
        checkpoint[f"tuning.detour.{_DETOUR_NAMES.get(field, field)}"] = checkpoint.pop(f"lore.{field}")
    return checkpoint


def filled_checkpoint(checkpoint: Arrays, like: Arrays) -> Arrays:
    """With every array that the ladders have now. `like` has those, for one ladder."""
    by_size, by_unit = "tuning.detour.by_size", "tuning.detour.by_unit"
    if (
        by_size in checkpoint and checkpoint[by_size].ndim == 3
    ):  # format 3 had one row of costs, and at first for all units
        checkpoint.setdefault(by_unit, np.zeros((*checkpoint[by_size].shape[:2], like[by_unit].shape[-1]), "f4"))
        checkpoint |= {name: np.stack([checkpoint[name]] * 2, axis=-2) for name in (by_size, by_unit)}
    if "states.summary.districts_per_unit" not in checkpoint:
        checkpoint["states.summary.districts_per_unit"] = checkpoint["states.summary.reaches"].sum(axis=2, dtype="i4")
    checkpoint.setdefault("states.hierarchy.tallies", np.zeros(0))  # see `with_present_tallies`
    return with_later_counts(checkpoint, like)


def with_later_counts(checkpoint: Arrays, like: Arrays, prefix: str = "") -> Arrays:
    """What formats up to 5 did not count starts afresh. The ladders' arrays have names that begin with `prefix`."""
    heirs = [f"outcomes.{heir}" for name, heir in RETIRED.items() if f"{prefix}outcomes.{name}" in checkpoint]
    for name in like.keys() - checkpoint.keys():
        if name.removeprefix(prefix).startswith(("work.", "tuning.detour.heat", *heirs)):
            checkpoint[name] = np.repeat(like[name][:1], len(checkpoint[f"{prefix}swaps.rung"]), axis=0)
    return checkpoint


def with_present_tallies(states: State, model: Model) -> State:
    """Formats 1 and 2 kept no tallies for the splits of a column, so such states are surveyed again."""
    known, tallies, shape = model.hierarchy, model.hierarchy.tallies, states.assignment.shape[:2]
    if tallies is None or states.summary.tallies.shape[-1] == tallies.shape[1]:
        return states
    old = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]) if x.size else x, states)
    hierarchies = old.hierarchy
    if hierarchies is not None:
        sums = np.tile(np.asarray(tallies), (len(old.assignment), 1, 1))
        sums[:, : known.first_node] = 0
        for start, stop in reversed(list(itertools.pairwise(known.level_starts[1:]))):
            np.add.at(sums, (np.arange(len(sums))[:, None], hierarchies.parent[:, start:stop]), sums[:, start:stop])
        hierarchies = dataclasses.replace(hierarchies, tallies=sums)
    new, _ = Starter(model).survey(old.assignment, hierarchies)
    summary = dataclasses.replace(old.summary, tallies=new.summary.tallies, score=new.summary.score)
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), dataclasses.replace(new, summary=summary))
