"""Counting the splits of a column whose units need not nest in the hierarchy, one district at a time.

A unit inside a vertex cannot be split while that vertex is whole, so each vertex lists only the units that cross
its border. A split is booked to the district that holds the unit's first node, and a piece to each of the others.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Float32, Int32
from jaxtyping import Int as Whole

from msms_jax.traced.flow import Int, Scalar, Stack, Var, each, item, scratch, when
from msms_jax.traced.names import Vertex
from msms_jax.trees.topology import Topology

# What is counted for each district. Scatter is 0 only if all its units are whole, and falls as they come together.
SPLITS, EXTRA_PIECES, SCATTER = COUNTS = range(3)


class Overlay(eqx.Module):
    """A part of a unit is coded as twice its nodes, plus one if it has the unit's first node."""

    first_entry: Int32[Array, " vertex+1"]
    unit: Int32[Array, " entry"]
    part: Int32[Array, " entry"]
    whole: Int32[Array, " unit"]
    # Where the counts stand among the summary's tallies.
    first_tally: int = eqx.field(static=True)


def _parts(holders: Whole[np.ndarray, "level node"], unit: Whole[np.ndarray, " node"]) -> scipy.sparse.coo_array:
    """The code of each unit's part in each holder, for the parts that are not whole."""
    code = np.full(len(unit), 2)
    code[np.unique(unit, return_index=True)[1]] += 1
    parts = scipy.sparse.coo_array((np.tile(code, len(holders)), (holders.ravel(), np.tile(unit, len(holders)))))
    parts.sum_duplicates()
    parts.data[parts.data == 2 * np.bincount(unit)[parts.col] + 1] = 0
    parts.eliminate_zeros()
    return parts


def overlay_of(
    vertices: Whole[np.ndarray, "level node"], unit: Whole[np.ndarray, " node"], first_tally: int
) -> Overlay:
    """`vertices` holds each node of the map at each level that does not move."""
    parts = _parts(vertices, unit).tocsr()
    crossing, renumbered = np.unique(parts.indices, return_inverse=True)
    whole = 2 * np.bincount(unit)[crossing] + 1
    padded = (jnp.asarray(np.append(array, 0), jnp.int32) for array in (renumbered, parts.data, whole))  # never empty
    return Overlay(jnp.asarray(parts.indptr, jnp.int32), next(padded), next(padded), next(padded), first_tally)


def counts_of(plan: Whole[np.ndarray, " node"], unit: Whole[np.ndarray, " node"]) -> Float[np.ndarray, "district 2"]:
    """Each district's splits and extra pieces, on the host."""
    parts = _parts(plan[None], unit)
    return np.stack([np.bincount(parts.row, parts.data % 2 == odd, plan.max() + 1) for odd in (1, 0)], axis=1)


class OverlayCounter:
    def __init__(self, overlay: Overlay, topology: Topology) -> None:
        self.overlay, self._topology = overlay, topology
        self._held, self._touched = scratch(len(overlay.whole)), Stack(len(overlay.whole))
        self._unopened = Stack(topology.vertex_count if topology.hierarchy.moving_levels else 0)

    def _add_entries(self, vertex: Vertex) -> None:
        @each(item(self.overlay.first_entry, vertex), item(self.overlay.first_entry, vertex + 1))
        def add_part(entry: Int) -> None:
            unit = item(self.overlay.unit, entry)
            when(self._held[unit] == 0)(lambda: self._touched.push(unit))
            self._held[unit] += item(self.overlay.part, entry)

    def add(self, vertex: Vertex) -> None:
        """Add a vertex that lies wholly in the district."""
        topology, moving = self._topology, self._topology.hierarchy.moving_levels
        if not moving:
            return self._add_entries(vertex)
        self._unopened.push(vertex)

        @self._unopened.drain
        def open_moving_unit(below: Vertex) -> None:
            is_moving = topology.is_unit(below) & (below >= topology.hierarchy.level_starts[-2 - moving])
            when(is_moving)(lambda: topology.each_child(below)(self._unopened.push))
            self._add_entries(below)

    def finish(self) -> Float32[Array, " count"]:
        """The district's counts. The counter is then ready for another."""
        counts: Scalar = Var(jnp.zeros(len(COUNTS), jnp.float32))

        @self._touched.drain
        def count_unit(unit: Int) -> None:
            held, whole = self._held[unit], item(self.overlay.whole, unit)
            self._held[unit] = 0
            has_first, share = held & 1 == 1, held.astype(jnp.float32) / whole.astype(jnp.float32)
            own = (has_first & (held < whole), ~has_first, share * (1 - share))
            counts.value += jnp.stack([count.astype(jnp.float32) for count in own])

        return counts.value
