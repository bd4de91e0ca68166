"""Nested units from the user's columns, and connected components."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse
from jaxtyping import Int
from scipy.sparse.csgraph import connected_components

from msms_jax.errors import InputError, some
from msms_jax.files.values import loosely
from msms_jax.maps import columns
from msms_jax.maps.map import Map

Groups = Int[np.ndarray, " node"]


@dataclasses.dataclass(frozen=True)
class Levels:
    """The user's units. A unit is known by its path, since codes repeat from county to county."""

    columns: list[str]
    names: list[list[str]]
    units: Int[np.ndarray, "level node"]

    def describe(self, level: int, node: int) -> str:
        if level >= len(self.columns):
            return f"a built unit at level {level + 1}"
        return " in ".join(f"{self.columns[above]} {self.names[above][node]!r}" for above in range(level, -1, -1))


def numbered(values: Sequence[object] | np.ndarray) -> Groups:
    """Number distinct values from 0, by first appearance."""
    return pd.factorize(np.asarray(values, dtype=object) if isinstance(values, list) else np.asarray(values))[0]


def refined(first: Groups, second: Groups) -> Groups:
    return numbered(first.astype(np.int64) * (int(second.max()) + 1) + second)


def components(edges: Int[np.ndarray, "edge 2"], groups: Groups) -> Groups:
    """The connected parts of each group."""
    tail, head = edges[groups[edges[:, 0]] == groups[edges[:, 1]]].T
    graph = scipy.sparse.coo_array((np.ones(len(tail), bool), (tail, head)), shape=(len(groups),) * 2)
    return numbered(connected_components(graph, directed=False)[1])


def group_of_parts(parts: Groups, groups: Groups) -> Int[np.ndarray, " part"]:
    result = np.zeros(parts.max() + 1, int)
    result[parts] = groups
    return result


def unit_names(map_: Map, column: str, within: Groups | None = None) -> list[str]:
    names = columns.names(map_, column)
    spellings: dict[tuple[int, str], str] = {}
    for node, name in enumerate(names):
        other = spellings.setdefault((0 if within is None else within[node], loosely(name)), name)
        if other != name:
            raise InputError(
                f"Column {column!r} of {map_.name} spells one unit two ways: {other!r}, and {name!r} at node "
                f"{map_.ids[node]!r}. Use one spelling, or a column of codes."
            )
    return names


def read_levels(map_: Map, level_columns: Sequence[str]) -> Levels:
    units, names = [np.zeros(len(map_.ids), int)], []
    for level, column in enumerate(level_columns):
        names.append(unit_names(map_, column, units[-1]))
        own = numbered(names[-1])
        units.append(refined(units[-1], own))
        if level and units[-1].max() == units[-2].max() > own.max():
            raise InputError(
                f"{column!r} is coarser than {level_columns[level - 1]!r}. List --levels from coarse to fine."
            )
    return Levels(list(level_columns), names, np.array(units[1:], int).reshape(-1, len(map_.ids)))


def require_connected(map_: Map) -> None:
    part = components(map_.edges, np.zeros(len(map_.ids), int))
    if part.max() == 0:
        return
    is_mainland = part == np.bincount(part).argmax()
    mainland, points = np.flatnonzero(is_mainland), columns.coordinates(map_)
    bridges = []
    for island in np.unique(part[~is_mainland])[:10]:
        node = int(np.argmax(part == island))
        nearest = (
            "NEIGHBOUR"
            if points is None
            else map_.ids[mainland[((points[mainland] - points[node]) ** 2).sum(1).argmin()]]
        )
        bridges.append(f"{map_.ids[node]}:{nearest}")
    raise InputError(
        f"{map_.name} is not connected: {part.max()} island(s) are cut off, with the nodes "
        f"{some(map_.ids[node] for node in np.flatnonzero(~is_mainland))}. Join each to a neighbour, "
        f"for example{'' if points is None else ' to the nearest node,'} with --add-edges {','.join(bridges)}"
    )
