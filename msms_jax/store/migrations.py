"""All that earlier formats lack. A new move needs nothing here, since moves are stored by name."""

import dataclasses
import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from msms_jax.measure.chain import State
from msms_jax.measure.model import Model
from msms_jax.starts.starter import Starter
from msms_jax.store.durable import Arrays
from msms_jax.store.places import by_place, without_folders

FORMAT_VERSION = 5
# Up to format 4, in the order of their counts. Format 1 has the first three, and each later format one more.
_NUMBERED_MOVES = ("merge_split", "flip", "regroup", "burst", "detour", "recut")
_DETOUR_NAMES = {"door": "unbalanced", "bridge": "by_size", "tilt": "by_unit", "lessons": "updates"}


def filled_record(record: dict[str, Any]) -> dict[str, Any]:
    """With every key of the current format. It keeps its version and its paths."""
    version, config = record["format_version"], record["config"]
    if version <= 2:
        config["until_mixed"] = False
        record |= {"traces": [], "asked": {}, "resumed": [], "notes": [], "plan_sha256": {}}
    if version <= 4:
        shares = {name: config.setdefault(f"{name}s", 0.0) for name in _NUMBERED_MOVES[1:]}
        shares["regroup"] *= config["hierarchy"] == "dynamic"
        record["shares"] = {"merge_split": max(round(1 - sum(shares.values()), 6), 0.0), **shares}
        config |= {"moves": [], "crossing": {}, "splits_like": []}
    # Runs from before the setting `length_unit` rounded a tolerance for one seat, and then multiplied.
    if "length_unit" not in config and config.get("seats"):
        config |= {"tolerance": None, "bounds": record["population_bounds"]}
    return record


def upgraded_record(folder: Path, record: Mapping[str, Any]) -> dict[str, Any]:
    """A filled record in the current format. Formats 1 and 2 hold paths as they were given, or absolute."""
    upgraded = {**record, "format_version": FORMAT_VERSION}
    if record["format_version"] > 2:
        return upgraded
    return upgraded | {
        "config": without_folders(record["config"]),
        "map_name": Path(record["map_name"]).name,
        "input_sha256": by_place(folder, {Path(path): digest for path, digest in record["input_sha256"].items()}),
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
