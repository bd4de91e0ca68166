"""The copy of its map that a run holds."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd

from msms_jax.files.raw import Outlines
from msms_jax.maps.map import Map
from msms_jax.store.folder import Arrays, read_arrays, reading, write_arrays


def write_map(folder: Path, map_: Map, **extras: np.ndarray) -> None:
    map_.columns.to_parquet(folder / "columns.parquet", index=False)
    outlines = {} if map_.outlines is None else dataclasses.asdict(map_.outlines)
    lengths = {} if map_.lengths is None else {"lengths": map_.lengths}
    write_arrays(folder / "map.npz", {"ids": np.array(map_.ids), "edges": map_.edges, **lengths, **outlines, **extras})


def read_map(folder: Path, name: str) -> tuple[Map, Arrays]:
    arrays = read_arrays(folder / "map.npz")
    with reading(folder / "columns.parquet"):
        columns = pd.read_parquet(folder / "columns.parquet")
    outlines = Outlines(arrays["points"], arrays["ring_sizes"], arrays["ring_nodes"]) if "points" in arrays else None
    return Map(name, arrays["ids"].tolist(), columns, arrays["edges"], arrays.get("lengths"), outlines), arrays
