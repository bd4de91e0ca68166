"""A search's folder: its settings, its map, and the checkpoint from which it goes on."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from msms_jax.errors import InputError
from msms_jax.problem.batches import from_named, named
from msms_jax.problem.posing import Problem
from msms_jax.store.durable import read_arrays, reading, write_arrays, write_json
from msms_jax.store.maps import write_map
from msms_jax.store.migrations import with_later_counts
from msms_jax.store.writer import new_folder

FORMAT_VERSION = 1
_RECORD, _CHECKPOINT = "search.json", "search.npz"
T = TypeVar("T")


def holds_search(folder: str | Path) -> bool:
    return Path(folder, _RECORD).is_file()


def read_record(folder: Path) -> dict[str, Any]:
    with reading(folder / _RECORD):
        record = json.loads((folder / _RECORD).read_bytes())
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder} has format version {record['format_version']}. Upgrade msms-jax to open it.")
    return record


def save(folder: Path, progress: Any) -> None:
    write_arrays(folder / _CHECKPOINT, named(progress))


def saved(folder: Path, like: T) -> T:
    arrays = read_arrays(folder / _CHECKPOINT)
    with reading(folder / _CHECKPOINT):
        return from_named(with_later_counts(arrays, named(like), "ladders."), like)


def create(folder: Path, record: Mapping[str, Any], problem: Problem, progress: Any) -> None:
    with new_folder(folder, _RECORD) as staging:
        write_map(staging, problem.map, units=problem.units)
        write_json(staging / _RECORD, {"format_version": FORMAT_VERSION, **record})
        save(staging, progress)
