"""Log-determinant counts of the spanning trees on a piece's children: the paper's section 4.1."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float32

from msms_jax.traced.flow import Buffer, Flag, Int, Scalar, Var, each, in_range, repeat, scratch, when
from msms_jax.traced.gpu import sift
from msms_jax.traced.names import District, Unit, Vertex
from msms_jax.trees.labels import SPLIT, Labels

WHOLE = -2  # in place of a district: count the whole unit, whatever the plan
_BLOCK = 16
# In place of a seat: a vertex that is not in the piece or has been eliminated, and one that nothing has reached yet.
_OUTSIDE, _UNSEATED = 0, -1
_MANTISSA, _ONE = 2**23 - 1, 127 << 23  # in the bits of a float32

# A log as an integer part and a remainder, which add without losing digits.
SplitLog = Float32[Array, "2"]


def split_log(value: Float32[Array, ""]) -> SplitLog:
    whole = jnp.round(value)
    return jnp.stack([whole, jnp.where(jnp.isfinite(value), value - whole, 0.0)])


class TreeCounter:
    """Eliminates children in their stored order, by the frontal method.

    A child has a *seat*, which is a row and a column of one small matrix, only from when a neighbour is eliminated
    until it is itself. So the cost follows the piece's own shape.

    Each pivot is a sum of conductances. Nothing is subtracted, so float32 keeps its relative
    accuracy, and a pivot is exactly zero if and only if the piece is disconnected.
    """

    def __init__(self, labels: Labels) -> None:
        self.labels, self.topology = labels, labels.topology
        self._width = -(-(self.topology.hierarchy.front + 1) // _BLOCK) * _BLOCK
        self._members = scratch(self.topology.hierarchy.most_children + 1)
        self._seat = scratch(self.topology.vertex_count)
        # The first `_taken` seats of this list are in use. All that have been lie under `_reach`.
        self._seats = Buffer(jnp.arange(self._width + 1, dtype=jnp.int32))
        self._taken, self._reach = Var[Int](1), Var[Int](1)
        # The conductances that eliminations have added, both ways round. Each count leaves it empty.
        self._front = Buffer(jnp.zeros(self._width**2, jnp.float32))
        self._row = Buffer(jnp.zeros(self._width, jnp.float32))
        self._touched = scratch(self._width // _BLOCK)  # a bit for each entry of the row that is not zero

    def _each_block(self, body: Callable[[Int], None]) -> None:
        if self._width == _BLOCK:
            return body(jnp.int32(0))
        each(0, (self._reach.value + _BLOCK - 1) >> int(math.log2(_BLOCK)))(lambda block: body(block * _BLOCK))

    def _seated(self, vertex: Vertex) -> Int:
        """With no branch, which a processor could not predict."""
        known = self._seat[vertex]
        is_new = (known == _UNSEATED).astype(jnp.int32)
        self._seat[vertex] = seat = known + ((self._seats[self._taken.value] - _UNSEATED) & -is_new)
        self._taken.value += is_new
        return seat

    def log_trees(self, unit: Unit, district: District) -> Float32[Array, ""]:
        labels, members = self.labels, self._members
        self._taken.value, self._reach.value = 1, 1  # here, so that they hold no register between two counts

        def consider_child(place: Int) -> tuple[Flag, tuple[Vertex]]:
            child = labels.child(place)
            return (district == WHOLE) | labels.holds(child, district), (child,)

        count = sift(*labels.child_range(unit), consider_child, members)
        each(0, count)(lambda place: self._seat.__setitem__(members[place], _UNSEATED))

        # The product of the pivots but the last, which is zero. Its power of two is kept apart.
        product: Var[tuple[Array, Int]] = Var((1.0, 0))

        @each(0, count)
        def eliminate(place: Int) -> None:
            with in_range(not self.topology.hierarchy.moving_levels):  # where the front is worked out on the host
                seat = self._add_edges(members[place], self.topology.level(unit) + 1, district)
                pivot = self._take_row(seat)
                self._fill_in(seat, pivot)
            mantissa, twos = product.value
            bits = lax.bitcast_convert_type(mantissa * jnp.where(place + 1 < count, pivot, 1), jnp.int32)
            mantissa = lax.bitcast_convert_type((bits & _MANTISSA) | _ONE, jnp.float32)
            product.value = jnp.where(bits == 0, 0.0, mantissa), twos + ((bits - _ONE) >> 23)

        # Seats are dealt in one order each time, so that rounding depends on the piece alone.
        each(0, self._reach.value)(lambda seat: self._seats.__setitem__(seat, seat))
        return jnp.log(product.value[0]) + product.value[1].astype(jnp.float32) * np.float32(math.log(2))

    def _add_edges(self, vertex: Vertex, level: Int, district: District) -> Int:
        """Add to a child's row its edges to later members, and give up its seat, which is returned."""
        labels, topology, seat = self.labels, self.topology, self._seated(vertex)

        @topology.each_onward_bundle(vertex)
        def add_conductance(start: Int) -> None:
            target, size = topology.target(start, level), topology.bundle_size(start, jnp.bool_(True))
            other, conductance = self._seated(target), Var[Array](topology.bundle_total("weight", start, size))

            @when(topology.is_unit(vertex) & (district != WHOLE) if topology.depth else False)
            def check_units() -> None:
                @when((other != _OUTSIDE) & (jnp.minimum(labels[vertex], labels[target]) == SPLIT))
                def look_inside() -> None:
                    conductance.value = 0.0

                    @each(start, start + size)
                    def add_edge(own: Int) -> None:
                        edge = topology.slot_edge[own]
                        ends = labels.district_of(topology.tail[edge]), labels.district_of(topology.head[edge])
                        is_inside = ((ends[0] == district) & (ends[1] == district)).astype(jnp.float32)
                        conductance.value += is_inside * topology.bundle_total("weight", own, jnp.int32(1))

            self._front[seat * self._width + other] += conductance.value

        self._reach.value = jnp.maximum(self._reach.value, self._taken.value)
        self._taken.value -= 1
        self._seat[vertex], self._seats[self._taken.value] = _OUTSIDE, seat
        return seat

    def _take_row(self, seat: Int) -> Float32[Array, ""]:
        """Move a row out of the matrix, and return its sum."""
        lane, sums = lax.iota(jnp.int32, _BLOCK), Var[Array](jnp.zeros(_BLOCK, jnp.float32))

        @self._each_block
        def take_block(start: Int) -> None:
            is_other = (lane + start != seat) & (lane + start != _OUTSIDE)
            row = jnp.where(is_other, self._front.span(seat * self._width + start, _BLOCK), 0.0)
            self._row.put_span(start, row)
            self._front.put_span(seat * self._width + start, jnp.zeros(_BLOCK, jnp.float32))
            self._touched[lax.div(start, jnp.int32(_BLOCK))] = jnp.where(row > 0, 1 << lane, 0).sum(dtype=jnp.int32)
            sums.value += row

        total = sums.value
        while len(total) > 1:  # in an order that every device keeps
            total = total[: len(total) // 2] + total[len(total) // 2 :]
        return total[0]

    def _fill_in(self, seat: Int, pivot: Float32[Array, ""]) -> None:
        """Join each two neighbours of the eliminated child, and clear its column."""
        lane, resistance = lax.iota(jnp.int32, _BLOCK), 1 / pivot

        @self._each_block
        def fill_rows(first: Int) -> None:
            left: Scalar = Var(self._touched[lax.div(first, jnp.int32(_BLOCK))])

            @repeat(lambda: left.value != 0)
            def fill_row() -> None:
                other = first + lax.population_count(~left.value & (left.value - 1))
                left.value &= left.value - 1
                conductance = self._row[other]

                @self._each_block
                def add_block(start: Int) -> None:
                    place = other * self._width + start
                    # In this order the matrix stays symmetric to the last bit, so no entry is left behind.
                    added = self._front.span(place, _BLOCK) + conductance * self._row.span(start, _BLOCK) * resistance
                    self._front.put_span(place, jnp.where(lane + start == seat, 0.0, added))
