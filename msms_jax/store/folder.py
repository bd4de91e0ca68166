"""A run's folder. See docs/runs.md for the format.

Draws are written first. Replacing the checkpoint, which holds their count, then commits them.
"""

import contextlib
import json
import os
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import zarr

from msms_jax.errors import InputError

FORMAT_VERSION = 2
_KINDS_IN_FORMAT_1 = 3  # it has no counts of bursts
_CHUNK_BYTES = 2**20

Arrays = dict[str, np.ndarray]


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Any]:
    """Write a file that appears whole or not at all."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is missing or damaged ({error}). Restore it from a copy of the run.") from None


def read_arrays(path: Path, without: str | None = None) -> Arrays:
    with reading(path), np.load(path, allow_pickle=False) as archive:
        return {name: archive[name] for name in archive.files if without is None or not name.startswith(without)}


def write_record(folder: Path, record: Mapping[str, Any]) -> None:
    with replacing(folder / "run.json") as file:
        file.write(json.dumps(record, indent=1).encode())


def read_record(folder: Path) -> dict[str, Any]:
    if not (folder / "run.json").is_file():
        raise InputError(f"{folder} is not a run: it has no run.json. Name the folder that --out was given.")
    with reading(folder / "run.json"):
        record = json.loads((folder / "run.json").read_bytes())
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder} has format version {record['format_version']}. Upgrade msms-jax to open it.")
        if record["format_version"] == 1:
            record["config"]["bursts"] = 0.0
    return record


def read_checkpoint(folder: Path, without: str | None = None) -> Arrays:
    arrays = read_arrays(folder / "checkpoint.npz", without)
    with reading(folder / "checkpoint.npz"):
        if arrays["outcomes"].shape[2] == _KINDS_IN_FORMAT_1:
            arrays["outcomes"] = np.pad(arrays["outcomes"], [(0, 0), (0, 0), (0, 1), (0, 0)])
    return arrays


def reopen(folder: Path, record: Mapping[str, Any]) -> None:
    """Prepare to add to a run. From here on it has the current format."""
    write_record(folder, {**record, "format_version": FORMAT_VERSION})
    zarr.open_group(folder, mode="r+", use_consolidated=False).update_attributes({"format_version": FORMAT_VERSION})
    publish(folder)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The operating system releases the lock when its process dies, so it is never stale."""
    lock = filelock.FileLock(folder / "writer.lock", timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"Another process is writing to {folder}. Wait for it, or stop it.") from None
    try:
        yield
    finally:
        lock.release()


def open_array(folder: Path, name: str, mode: Any = "r") -> Any:
    with reading(folder / name):
        return zarr.open_array(folder / name, mode=mode, config={"write_empty_chunks": True})


def read_block(folder: Path, name: str, selection: tuple[Any, ...]) -> np.ndarray:
    array = open_array(folder, name)
    with reading(folder / name):
        return np.asarray(array[selection])


def dimensions(name: str, ndim: int) -> tuple[str, ...]:
    if name == "plans":
        return ("chain", "draw", "kept_rung", "node")
    return ("chain", "draw", "rung", "district" if name == "populations" else "rank")[:ndim]


def create_draws(folder: Path, example: Arrays) -> None:
    """Empty arrays of the example's kinds, with the axes (chain, draw, rung, ...)."""
    group = zarr.create_group(folder, attributes={"format_version": FORMAT_VERSION})
    for name, values in example.items():
        chains, _, rungs, *rest = values.shape
        rungs = 1 if name == "plans" else rungs
        rows = max(1, _CHUNK_BYTES // (values.itemsize * rungs * int(np.prod(rest))))
        chain_block = min(chains, max(1, rows // 16))
        group.create_array(
            name,
            shape=(chains, 0, *values.shape[2:]),
            chunks=(chain_block, min(4096, max(1, rows // chain_block)), rungs, *rest),
            dtype=values.dtype,
            dimension_names=dimensions(name, values.ndim),
            fill_value=np.nan if values.dtype.kind == "f" else -1,
        )


def append_draws(folder: Path, first: int, draws: Arrays) -> None:
    """Zarr replaces a chunk atomically, so the draws before `first` are safe throughout."""
    for name, values in draws.items():
        array = open_array(folder, name, "r+")
        array.resize((array.shape[0], first + values.shape[1], *array.shape[2:]))
        array[:, first:] = values


def write_coordinates(folder: Path, coordinates: Mapping[str, tuple[str, np.ndarray]]) -> None:
    group = zarr.open_group(folder, mode="r+", use_consolidated=False)
    for name, (dimension, values) in coordinates.items():
        if name not in group:
            group.create_array(
                name, shape=values.shape, dtype=values.dtype, dimension_names=(dimension,), fill_value=-1
            )
        open_array(folder, name, "r+")[:] = values


def publish(folder: Path) -> None:
    """Show xarray the committed draws. It reads the arrays' shapes from this one file."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the files beside the arrays
        zarr.consolidate_metadata(folder)
