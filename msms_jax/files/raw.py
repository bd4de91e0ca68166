"""What every map reader returns, before anything is checked."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from msms_jax.errors import InputError

LENGTH_COLUMNS = ("shared_perim", "length", "shared_perimeter", "shared_length", "shared_border", "border_length")
# Before the name of a quantity that is measured on polygons, where the user has a column of that name.
MEASURED = "_measured_"


@dataclasses.dataclass(frozen=True)
class Outlines:
    """Simplified polygons, for drawing only."""

    points: Float[np.ndarray, "point 2"]
    ring_sizes: Int[np.ndarray, " ring"]
    ring_nodes: Int[np.ndarray, " ring"]


@dataclasses.dataclass(frozen=True)
class Polygons:
    """Each node's whole shape, in the coordinates of its file. A run's copy stays on disk until it is needed."""

    source: Shaped[np.ndarray, " node"] | Path
    crs: str | None

    def wkb(self) -> Shaped[np.ndarray, " node"]:
        if not isinstance(self.source, Path):
            return self.source
        try:
            return pd.read_parquet(self.source)["wkb"].to_numpy()
        except (OSError, ValueError, KeyError) as error:
            raise InputError(
                f"{self.source} is missing or damaged ({error}). Restore it from a copy of the run."
            ) from None


@dataclasses.dataclass(frozen=True)
class PolygonOptions:
    adjacency: str | None = None
    crs: str | None = None
    snap: float | None = None
    # From the nodes' ids and columns, those that are worth measuring.
    wanted: Callable[[list[str], pd.DataFrame], Bool[np.ndarray, " node"]] | None = None


@dataclasses.dataclass(frozen=True)
class RawMap:
    ids: list[str]
    columns: pd.DataFrame
    pairs: Int[np.ndarray, "pair 2"]
    lengths: Float[np.ndarray, " pair"] | None = None
    outlines: Outlines | None = None
    polygons: Polygons | None = None
    edge_source: str | None = None  # the file of the edges, if they have their own
    unwanted: Sequence[str] = ()  # the ids of the nodes that the reader has left out
