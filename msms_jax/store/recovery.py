"""Making a run whole before more is added to it. Only the holder of its lock may call these."""

import contextlib
import json
import shutil
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from msms_jax.errors import InputError
from msms_jax.store import arrays
from msms_jax.store import folder as store
from msms_jax.store.durable import UNREADABLE, Damaged, read_arrays, write_bytes
from msms_jax.store.migrations import FORMAT_VERSION

_COORDINATES = ("gamma", "link_gamma", "beta", "kept_rung")


def _go_back(folder: Path, damage: Damaged, most_draws: float) -> None:
    for step, path in reversed(store.saved_checkpoints(folder).items()):
        with contextlib.suppress(Damaged):
            if (draws := int(read_arrays(path)["draws"])) <= most_draws:
                store.forget_checkpoints(folder, after=step)
                write_bytes(folder / store.CHECKPOINT, path.read_bytes())
                warnings.warn(
                    f"{damage.path} is missing or damaged. Going back to the last whole checkpoint, at step {step:,} "
                    f"with {draws:,} draws a chain. Any later ones will be made again.",
                    stacklevel=1,
                )
                return
    raise InputError(
        f"{damage.path} is missing or damaged, and the run has no whole checkpoint from before it. "
        "Restore it from a copy of the run."
    )


def mend_checkpoint(folder: Path) -> None:
    try:
        store.read_checkpoint(folder)
    except Damaged as damage:
        _go_back(folder, damage, float("inf"))


def _mend_description(folder: Path, name: str) -> None:
    """The group's file has a copy of every array's."""
    try:
        arrays.open_array(folder, name)
    except Damaged as damage:
        try:
            description = json.loads((folder / "zarr.json").read_bytes())["consolidated_metadata"]["metadata"][name]
        except UNREADABLE:
            raise Damaged(damage.path, "and so is its copy in the run's zarr.json") from None
        write_bytes(damage.path, json.dumps(description).encode())


def cut_draws(folder: Path, record: Mapping[str, Any], draws: int) -> None:
    """Remove all but the first `draws`, including whatever a broken commit left behind."""
    for name in store.draw_arrays(record):
        length = arrays.resize(folder, name, draws).chunks[1]
        for stretch in list((folder / name).glob("c/*/*")):
            if int(stretch.name) * length >= draws:
                shutil.rmtree(stretch)


def mend_draws(folder: Path, record: Mapping[str, Any]) -> None:
    """Read every chunk, and go back to the last checkpoint whose draws are all whole."""
    names, draws = store.draw_arrays(record), int(store.read_checkpoint(folder, without="states.")["draws"])
    for name in (*names, *_COORDINATES):
        _mend_description(folder, name)
    for name in names:
        arrays.resize(folder, name, draws)
    damages = [damage for name in names if (damage := arrays.first_damage(folder, name, draws))]
    if damages:
        whole, earliest = min(damages, key=lambda found: found[0])
        _go_back(folder, earliest, whole)
    cut_draws(folder, record, int(store.read_checkpoint(folder, without="states.")["draws"]))
    group = {"zarr_format": 3, "node_type": "group", "attributes": {"format_version": FORMAT_VERSION}}
    write_bytes(folder / "zarr.json", json.dumps(group).encode())
    arrays.publish(folder)
