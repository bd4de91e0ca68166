"""What every map reader returns, before anything is checked."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from msms_jax import limits
from msms_jax.errors import InputError, some
from msms_jax.files.values import loosely

ID_COLUMNS = ("id", "GEOID20", "GEOID", "GEOID10", "BLOCKID", "node")
LENGTH_COLUMNS = ("shared_perim", "length")


@dataclasses.dataclass(frozen=True)
class Outlines:
    """Simplified polygons, for drawing only."""

    points: Float[np.ndarray, "point 2"]
    ring_sizes: Int[np.ndarray, " ring"]
    ring_nodes: Int[np.ndarray, " ring"]


@dataclasses.dataclass(frozen=True)
class RawMap:
    ids: list[str]
    columns: pd.DataFrame
    pairs: Int[np.ndarray, "pair 2"]
    lengths: Float[np.ndarray, " pair"] | None = None
    outlines: Outlines | None = None


def check_size(nodes: int, edges: int, where: object) -> None:
    for count, most, what in ((nodes, limits.MAX_NODES, "nodes"), (edges, limits.MAX_EDGES, "edges")):
        if count > most:
            raise InputError(f"{where} has {count:,} {what}, and the limit is {most:,}. Use coarser units.")


def positions(names: list[str], ids: list[str], where: object) -> Int[np.ndarray, " name"]:
    """Where each name stands among a map's ids."""
    place = {name: index for index, name in enumerate(ids)}
    unknown = list(dict.fromkeys(name for name in names if name not in place))
    if unknown:
        raise InputError(f"{where} names ids that are not in the map: {some(unknown)}. {_why_unknown(unknown, ids)}")
    return np.array([place[name] for name in names], int)


def _why_unknown(unknown: list[str], ids: list[str]) -> str:
    loose = {loosely(name): name for name in ids}
    for name in unknown[:100]:
        if loosely(name) in loose:
            cause = "Leading zeros differ" if name.isdigit() else "Letter case or spacing differs"
            return f"{cause}: the map has {loose[loosely(name)]!r}. Save the ids as text, exactly as in the map."
        if "e+" in name.lower():
            return "A spreadsheet has turned long ids into scientific notation. Save the ids as text."
    return f"The map's ids look like {some(ids[:2])}. Remove those entries, or choose other ids with --id-column."
