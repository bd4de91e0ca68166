"""The copy of its map that a run holds."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msms_jax.files.raw import Outlines, Polygons
from msms_jax.maps.checked import Map
from msms_jax.store.durable import Arrays, read_arrays, reading, write_arrays
from msms_jax.store.folder import read_record

MAP_FILES = ("map.npz", "columns.parquet", "polygons.parquet", "crosswalk.parquet", "joined_islands.csv")
_READING = ("has_chosen_ids", "unit_columns", "length_unit", "area_unit", "unmatched")


def write_map(folder: Path, map_: Map, **extras: np.ndarray) -> None:
    arrays = {"ids": np.array(map_.ids), "edges": map_.edges, **extras}
    map_.columns.to_parquet(folder / "columns.parquet", index=False)
    if map_.outlines is not None:
        arrays |= dataclasses.asdict(map_.outlines)
    if map_.lengths is not None:
        arrays["lengths"] = map_.lengths
    if map_.polygons is not None:
        arrays["crs"] = np.array(map_.polygons.crs or "")
        pd.DataFrame({"wkb": map_.polygons.wkb()}).to_parquet(folder / "polygons.parquet", compression="zstd")
    if map_.crosswalk is not None:
        arrays["blocks"] = np.array(len(map_.crosswalk))
        map_.crosswalk.to_parquet(folder / "crosswalk.parquet", index=False, compression="zstd")
    if map_.level_columns:
        arrays["level_columns"] = np.array(map_.level_columns)
    arrays["reading"] = np.array(json.dumps({key: getattr(map_, key) for key in _READING}))
    if map_.bridges:
        arrays["bridges"] = np.array(map_.bridges)
        pd.DataFrame(map_.bridges, columns=["source", "target"]).to_csv(folder / "joined_islands.csv", index=False)
    write_arrays(folder / "map.npz", arrays)


def _read_table(path: Path) -> pd.DataFrame:
    with reading(path):
        return pd.read_parquet(path)


def read_map(folder: Path, name: str, config: Mapping[str, Any] | None = None) -> tuple[Map, Arrays]:
    """`config` is by default that of the folder's run."""
    arrays, config = read_arrays(folder / "map.npz"), config or read_record(folder)["config"]
    map_ = Map(
        Path(name).name,  # formats 1 and 2 hold its path
        arrays["ids"].tolist(),
        _read_table(folder / "columns.parquet"),
        arrays["edges"],
        arrays.get("lengths"),
        Outlines(arrays["points"], arrays["ring_sizes"], arrays["ring_nodes"]) if "points" in arrays else None,
        Polygons(folder / "polygons.parquet", str(arrays["crs"]) or None) if "crs" in arrays else None,
        tuple(map(tuple, arrays["bridges"].tolist())) if "bridges" in arrays else (),
        _read_table(folder / "crosswalk.parquet") if "blocks" in arrays else None,
        config["population"],
        tuple(arrays["level_columns"].tolist() if "level_columns" in arrays else config["levels"]),
        is_part=bool(config.get("only")),
        **json.loads(str(arrays.get("reading", "{}"))),
    )
    return map_, arrays
