"""A run's Zarr arrays. Zarr syncs nothing and reads a lost chunk as fill values, so both are mended here."""

import asyncio
import itertools
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.codecs import ZstdCodec
from zarr.storage import LocalStore

from msms_jax.store.durable import UNREADABLE, Arrays, Damaged, reading, write_bytes

_CHUNK_BYTES = 2**20
_LAST_DIMENSIONS = {"score_terms": "score_term", "populations": "district", "_layout": "_unit", "_boundaries": "_sum"}


class _Files(LocalStore):
    def _present(self, key: str, content: Any) -> Any:
        if content is None and self.read_only and key.startswith("c/"):
            raise FileNotFoundError("no such file")
        return content

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        return self._present(key, await super().get(key, *arguments, **options))

    def get_sync(self, key: str, **options: Any) -> Any:
        return self._present(key, super().get_sync(key, **options))

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self.set_sync, key, value)

    def set_sync(self, key: str, value: Any) -> None:
        # The last chunk is rewritten as it fills, so it must be on the disk before it replaces committed draws.
        write_bytes(self.root / key, value.to_bytes())


def open_array(folder: Path, name: str, mode: Any = "r") -> Any:
    with reading(folder / name / "zarr.json", resumable=True):
        array = zarr.open_array(_Files(folder / name, read_only=mode == "r"), mode=mode, zarr_format=3)
    return array.with_config({"write_empty_chunks": True})


def _open_group(folder: Path) -> zarr.Group:
    return zarr.open_group(_Files(folder), mode="r+", zarr_format=3, use_consolidated=False)


def _selected(array: Any, selection: tuple[Any, ...]) -> np.ndarray:
    values = np.asarray(array.oindex[selection])
    if values.dtype.kind == "i" and values.size and values.min() < 0:
        raise ValueError("it lacks some of its draws")
    return values


def first_damage(folder: Path, name: str, draws: int) -> tuple[int, Damaged] | None:
    """Read every chunk that holds any of the first `draws`. Gives the first draw of the earliest bad one."""
    array = open_array(folder, name)
    if array.shape[1] < draws:
        return 0, Damaged(folder / name / "zarr.json", f"it has {array.shape[1]:,} of {draws:,} draws", True)
    shape = (array.shape[0], draws, *array.shape[2:])
    chains, stretches, *rest = (range(-(-size // chunk)) for size, chunk in zip(shape, array.chunks, strict=True))
    for stretch in stretches:
        for chain, *others in itertools.product(chains, *rest):
            place = (chain, stretch, *others)
            spans = zip(place, array.chunks, shape, strict=True)
            try:
                _selected(array, tuple(slice(n * chunk, min((n + 1) * chunk, size)) for n, chunk, size in spans))
            except UNREADABLE as error:
                return stretch * array.chunks[1], Damaged(folder.joinpath(name, "c", *map(str, place)), error, True)
    return None


def _read(folder: Path, name: str, array: Any, selection: tuple[Any, ...]) -> np.ndarray:
    draws = selection[1]
    needed = (draws.stop or 0) if isinstance(draws, slice) else int(np.max(draws)) + 1
    with reading(folder / name, resumable=True):
        try:
            if needed > array.shape[1]:
                raise ValueError("it is too short")
            return _selected(array, selection)
        except UNREADABLE:
            if damage := first_damage(folder, name, needed):  # Zarr's own error does not name the chunk
                raise damage[1] from None
            raise


def read_block(folder: Path, name: str, selection: tuple[Any, ...]) -> np.ndarray:
    """`selection` indexes (chain, draw, rung), and must name only committed draws."""
    return _read(folder, name, open_array(folder, name), selection)


class Block(NamedTuple):
    chains: slice
    first: int  # among the selected draws
    values: np.ndarray


def read_blocks(folder: Path, name: str, chains: int, draws: range, rung: int | slice, cells: int) -> Iterator[Block]:
    """Blocks of about `cells` values, cut along the chunks so that each is decoded once."""
    array = open_array(folder, name)
    width, length = array.chunks[:2]
    row = int(np.prod(array.shape[2 if isinstance(rung, slice) else 3 :]))
    span = max(1, cells * draws.step // (width * row * length)) * length
    for chain in range(0, chains, width):
        some = slice(chain, min(chain + width, chains))
        for start in range(draws.start - draws.start % span, draws.stop, span):
            first = len(range(draws.start, start, draws.step))
            stretch = range(draws.start + first * draws.step, min(start + span, draws.stop), draws.step)
            if stretch:
                selection = (some, slice(stretch.start, stretch.stop, stretch.step), rung)
                yield Block(some, first, _read(folder, name, array, selection))


def dimensions(name: str, ndim: int) -> tuple[str, ...]:
    if name == "plans":
        return ("chain", "draw", "kept_rung", "node")
    last = "rank" if name.startswith("shares_") else _LAST_DIMENSIONS.get(name, f"{name}_dim_0")  # as ArviZ names it
    return ("chain", "draw", "rung", last)[:ndim]


def create_draws(folder: Path, example: Arrays, attributes: dict[str, Any]) -> None:
    """Empty arrays of the example's kinds, with the axes (chain, draw, rung, ...). The caller syncs the folder."""
    group = zarr.create_group(folder, attributes=attributes)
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
            compressors=ZstdCodec(checksum=True),
        )


def resize(folder: Path, name: str, draws: int) -> Any:
    """Chunks that lie wholly beyond `draws` are deleted."""
    array = open_array(folder, name, "r+")
    if array.shape[1] != draws:
        array.resize((array.shape[0], draws, *array.shape[2:]))
    return array


def append_draws(folder: Path, first: int, draws: Arrays) -> None:
    """A chunk is replaced atomically, so the draws before `first` are safe throughout."""
    for name, values in draws.items():
        resize(folder, name, first + values.shape[1])[:, first:] = values


def write_coordinates(folder: Path, coordinates: Mapping[str, tuple[tuple[str, ...], np.ndarray]]) -> None:
    group = _open_group(folder)
    for name, (axes, values) in coordinates.items():
        if name not in group:
            group.create_array(name, shape=values.shape, dtype=values.dtype, dimension_names=axes, fill_value=-1)
        open_array(folder, name, "r+")[:] = values


def publish(folder: Path) -> None:
    """Show xarray the committed draws. It reads the arrays' shapes from this one file."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the files beside the arrays
        zarr.consolidate_metadata(_Files(folder), zarr_format=3)
