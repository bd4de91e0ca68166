"""A run's folder. See docs/reference/runs.md for the format.

Draws are written and synced first. Replacing the checkpoint, which holds their count, then commits them.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from msms_jax.errors import InputError
from msms_jax.store.durable import Arrays, read_arrays, reading, sync, write_bytes, write_json
from msms_jax.store.migrations import FORMAT_VERSION, filled_record, named_by_move

CHECKPOINT = "checkpoint.npz"


def write_record(folder: Path, record: Mapping[str, Any]) -> None:
    write_json(folder / "run.json", record)


def read_record(folder: Path) -> dict[str, Any]:
    if not (folder / "run.json").is_file() and not (folder / CHECKPOINT).is_file():
        raise InputError(f"{folder} is not a run: it has no run.json. Name the folder that --out was given.")
    with reading(folder / "run.json"):
        record = json.loads((folder / "run.json").read_bytes())
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder} has format version {record['format_version']}. Upgrade msms-jax to open it.")
        return filled_record(record)


def draw_arrays(record: Mapping[str, Any]) -> list[str]:
    """The names of all arrays that grow with the draws."""
    return ["plans", *record["statistics"], *record["traces"]]


def read_checkpoint(folder: Path, without: str | None = None) -> Arrays:
    arrays = read_arrays(folder / CHECKPOINT, without, resumable=True)
    with reading(folder / CHECKPOINT, resumable=True):
        return named_by_move(arrays)


def saved_checkpoints(folder: Path) -> dict[int, Path]:
    """The copies that a damaged run can go back to, by step and in order."""
    return {int(path.stem): path for path in sorted((folder / "checkpoints").glob("[0-9]" * 10 + ".npz"))}


def forget_checkpoints(folder: Path, after: int = -1) -> None:
    for step, path in saved_checkpoints(folder).items():
        if step > after:
            path.unlink()
            sync(path.parent)


def write_checkpoint(folder: Path, step: int, content: bytes) -> None:
    """Commit, and keep a copy. Older copies are thinned to gaps no longer than their age, so they stay few."""
    write_bytes(folder / CHECKPOINT, content)
    write_bytes(folder / "checkpoints" / f"{step:010}.npz", content)
    saved = saved_checkpoints(folder)
    steps = list(saved)
    for place in range(len(steps) - 2, 0, -1):
        if steps[place + 1] - steps[place - 1] <= step - steps[place + 1]:
            saved[steps.pop(place)].unlink()
