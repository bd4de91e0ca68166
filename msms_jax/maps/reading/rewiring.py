"""Adding and removing a map's edges."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from msms_jax.errors import InputError, counted, note, some
from msms_jax.files.edges import read_edges
from msms_jax.files.ids import positions
from msms_jax.files.packing import fitting_in_memory
from msms_jax.files.sizes import check_size
from msms_jax.files.values import name_of
from msms_jax.maps import columns
from msms_jax.maps.checked import Map
from msms_jax.maps.reading import islands

Edges = str | Path | Sequence[Sequence[Any]]
Pairs = Int[np.ndarray, "pair 2"]
_MOST_LISTED = 200


def _keys(map_: Map, pairs: Pairs) -> Int[np.ndarray, " pair"]:
    return np.sort(pairs, axis=1) @ (len(map_.ids), 1)


def _named(map_: Map, pairs: Pairs) -> list[str]:
    return [f"{map_.ids[a]}:{map_.ids[b]}" for a, b in pairs]


def with_edges(map_: Map, pairs: Pairs, lengths: Float[np.ndarray, " pair"] | None = None) -> Map:
    """Edges are sorted, without loops and repeats. A new one has no length unless it is given."""
    edges = np.sort(np.concatenate([map_.edges, pairs]), axis=1)
    if map_.lengths is not None:
        lengths = np.concatenate([map_.lengths, np.zeros(len(pairs)) if lengths is None else lengths])
    # An edge that is listed from both ends may have its length at only one.
    order = np.arange(len(edges)) if lengths is None else np.argsort(np.isnan(lengths), kind="stable")
    first = order[np.unique(_keys(map_, edges)[order], return_index=True)[1]]
    first = first[edges[first, 0] != edges[first, 1]]
    check_size(len(map_.ids), len(first), map_.name)
    return dataclasses.replace(map_, edges=edges[first], lengths=None if lengths is None else lengths[first])


def without_edges(map_: Map, pairs: Pairs) -> Map:
    absent = ~np.isin(_keys(map_, pairs), _keys(map_, map_.edges))
    if absent.any():
        raise InputError(
            f"--remove-edges names nodes that are not neighbours in {map_.name}: {some(_named(map_, pairs[absent]))}. "
            "Leave those pairs out."
        )
    removed = np.isin(_keys(map_, map_.edges), _keys(map_, pairs))
    table, lengths = map_.columns, map_.lengths
    if lengths is not None and (outer := columns.outer_column(map_)):
        # The border is still there, so that each node keeps its perimeter.
        shore = np.bincount(map_.edges[removed].ravel(), np.nan_to_num(lengths[removed]).repeat(2), len(table))
        table = table.assign(**{outer: np.nan_to_num(columns.numbers(map_, outer)) + shore})
    lengths = None if lengths is None else lengths[~removed]
    return dataclasses.replace(map_, columns=table, edges=map_.edges[~removed], lengths=lengths)


def _read_pairs(map_: Map, edges: Edges, flag: str, encoding: str | None) -> Pairs:
    if isinstance(edges, str | Path):
        with fitting_in_memory(edges):
            return positions(read_edges(Path(edges), map_.ids, encoding).ends, map_.ids, flag).reshape(-1, 2)
    if any(isinstance(pair, str) or len(pair) != 2 for pair in edges):
        raise InputError(f"{flag} takes pairs of ids, or the path of an edge table.")
    return positions([name_of(end) for pair in edges for end in pair], map_.ids, flag).reshape(-1, 2)


def _with_bridges(map_: Map, removed: Pairs) -> Map:
    bridges = islands.bridges(map_)
    if bridges is None:
        raise InputError(
            f"--join-islands needs polygons, or coordinates such as 'lon' and 'lat', and {map_.name} has none. "
            "Bring them in with --join, or name the edges with --add-edges."
        )
    restored = np.isin(_keys(map_, bridges), _keys(map_, removed))
    if restored.any():
        raise InputError(
            f"--join-islands would put back {some(_named(map_, bridges[restored]))}, which --remove-edges takes away. "
            "Join that island to another node with --add-edges."
        )
    if not len(bridges):
        note(f"--join-islands adds no edge, since {map_.name} is connected.")
        return map_
    listed = ", ".join(_named(map_, bridges[:_MOST_LISTED])) + (" and more" if len(bridges) > _MOST_LISTED else "")
    note(f"--join-islands adds {counted(len(bridges), 'edge')} to {map_.name}: {listed}.")
    named = tuple((map_.ids[island], map_.ids[shore]) for island, shore in bridges)
    return dataclasses.replace(with_edges(map_, bridges), bridges=map_.bridges + named)


def rewired(map_: Map, add: Edges, remove: Edges, join_islands: bool, encoding: str | None) -> Map:
    added, removed = (
        _read_pairs(map_, add, "--add-edges", encoding),
        _read_pairs(map_, remove, "--remove-edges", encoding),
    )
    both = np.isin(_keys(map_, added), _keys(map_, removed))
    if both.any():
        raise InputError(f"--add-edges and --remove-edges both name {some(_named(map_, added[both]))}. Keep one.")
    map_ = without_edges(map_, removed) if len(removed) else map_
    map_ = with_edges(map_, added) if len(added) else map_
    return _with_bridges(map_, removed) if join_islands else map_
