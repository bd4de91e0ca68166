"""A map: the user's nodes with their columns, and the edges between them."""

import dataclasses
import functools
import hashlib
import numbers
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from msms_jax.files.raw import Outlines, Polygons
from msms_jax.files.values import name_of


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Map:
    """Made by `read_map`. Nodes are in the source's order."""

    name: str
    ids: list[str]
    columns: pd.DataFrame
    edges: Int[np.ndarray, "edge 2"]
    lengths: Float[np.ndarray, " edge"] | None
    outlines: Outlines | None
    polygons: Polygons | None = None
    bridges: tuple[tuple[str, str], ...] = ()  # the edges that `join_islands` added
    # Reading a plan needs these. The crosswalk has the columns `block`, `node` and perhaps `people`.
    crosswalk: pd.DataFrame | None = None
    population_column: str | None = None
    level_columns: tuple[str, ...] = ()
    is_part: bool = False  # of a larger map, whose plans name other nodes too
    edge_source: str | None = None
    has_chosen_ids: bool = False  # by --id-column
    unit_columns: tuple[str, ...] = ()  # whose units the settings keep whole or count, besides the levels
    # As the user has stated them.
    length_unit: str | None = None
    area_unit: str | None = None
    # For a joined column: its sum over the rows that are no node's, and those rows in words.
    unmatched: Mapping[str, tuple[float, str]] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Map({self.name!r}, {len(self.ids):,} nodes, {len(self.edges):,} edges)"

    @functools.cached_property
    def digest(self) -> str:
        """A hash of the ids, columns and edges."""
        sha = hashlib.sha256("\0".join(self.ids).encode())
        for name, cells in self.columns.items():
            is_numeric = pd.api.types.is_numeric_dtype(cells)
            sha.update(
                str(name).encode() + (cells.to_numpy("<f8").tobytes() if is_numeric else "\0".join(cells).encode())
            )
        sha.update(self.edges.astype("<i8").tobytes())
        sha.update(b"" if self.lengths is None else self.lengths.astype("<f8").tobytes())
        return sha.hexdigest()


def uniform(cells: pd.Series) -> pd.Series:
    """Numbers if all cells are, and otherwise text. Long ids stay text, as floats would round them."""
    values = cells.dropna().tolist()
    is_real = all(issubclass(kind, numbers.Real) for kind in set(map(type, values)))
    if values and is_real and max(map(abs, values)) < 2**53:
        floats = pd.Series(cells.to_numpy(float, na_value=np.nan))
        return floats.astype(np.int64) if (floats % 1 == 0).all() else floats
    return pd.Series([name_of(cell) for cell in cells.tolist()], dtype=object)
