"""Nested units from the user's columns, and connected components."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse
from jaxtyping import Int
from scipy.sparse.csgraph import connected_components

from msms_jax.errors import InputError
from msms_jax.maps import columns
from msms_jax.maps.checked import Map

Groups = Int[np.ndarray, " node"]

IN_NO_UNIT = "Where splits are counted or forbidden, a blank lies in no unit."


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


def units_or_singletons(map_: Map, column: str) -> Groups:
    """A node with a blank lies in no unit. It is put in one of its own, which no plan can split."""
    columns.note_blanks(map_, column, IN_NO_UNIT)
    return numbered([name or node for node, name in enumerate(columns.texts(map_, column))])


def read_levels(map_: Map, level_columns: Sequence[str]) -> Levels:
    units, names = [np.zeros(len(map_.ids), int)], []
    for level, column in enumerate(level_columns):
        names.append(columns.names(map_, column))
        own = numbered(names[-1])
        units.append(refined(units[-1], own))
        if level and units[-1].max() == units[-2].max() > own.max():
            raise InputError(
                f"{column!r} is coarser than {level_columns[level - 1]!r}. List --levels from coarse to fine."
            )
    return Levels(list(level_columns), names, np.array(units[1:], int).reshape(-1, len(map_.ids)))
