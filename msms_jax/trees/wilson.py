"""Wilson's algorithm on a set of siblings: the paper's section 4.3."""

from collections.abc import Callable

import jax.numpy as jnp

from msms_jax.traced.flow import Flag, Int, Scalar, Stack, Var, each, in_lockstep, repeat, scratch, spend, when
from msms_jax.traced.names import Edge, Vertex
from msms_jax.trees.topology import NONE

# From a vertex, try one random edge: where it leads, which edge it is, and whether it may be used.
# An edge that may not be used leaves the walk where it is, which does not change the tree's law.
Stride = Callable[[Int], tuple[Int, Int, Flag]]
_WORK = 12  # of each member, with listing and visiting it


class Wilson:
    """Draws a uniform spanning forest with one root in each connected set of members.

    Call `begin`, `add` the members, `plant` the roots, `grow`, and then `climb` if need be.
    """

    def __init__(self, vertices: int) -> None:
        self.members = Stack(vertices)
        self.edge = scratch(vertices)  # the directed base edge from a vertex to its parent
        self._cell = scratch(vertices)  # twice the parent, plus one once the vertex is in the tree
        self._next = scratch(vertices)  # a list of the tree in which children precede parents
        self._first: Scalar = Var(NONE)

    def parent(self, vertex: Vertex) -> Vertex:
        return self._cell[vertex] >> 1

    def add(self, vertex: Vertex) -> None:
        self.members.push(vertex)
        self.detach(vertex)

    def detach(self, vertex: Vertex) -> None:
        self._cell[vertex] = 0

    def begin(self) -> None:
        self._first.value = NONE

    def plant(self, root: Vertex) -> None:
        self.attach(root, NONE, NONE)

    def attach(self, vertex: Vertex, parent: Vertex | int, edge: Edge | int) -> None:
        self._cell[vertex], self.edge[vertex] = 2 * parent + 1, edge
        self._next[vertex] = self._first.value
        self._first.value = vertex

    def grow(self, start: Int, stride: Stride) -> None:
        """Join the members from place `start` on to the tree, by loop-erased walks."""
        spend(_WORK * (self.members.size.value - start))
        (self._grow_in_one_loop if in_lockstep() else self._grow_walk_by_walk)(start, stride)

    def _step_from(self, vertex: Vertex, stride: Stride) -> Vertex:
        target, edge, usable = stride(vertex)
        at = Var[Vertex](vertex)

        # A branch, so that a processor can start the next stride before this one's test is in.
        @when(usable)
        def take_edge() -> None:
            self._cell[vertex], self.edge[vertex], at.value = 2 * target, edge, target

        return at.value

    def _grow_walk_by_walk(self, start: Int, stride: Stride) -> None:
        def is_outside(vertex: Vertex) -> Flag:
            return (self._cell[vertex] & 1) == 0

        @each(start, self.members.size.value)
        def join_member(place: Int) -> None:
            origin = self.members.items[place]

            @when(is_outside(origin))
            def walk_and_retrace() -> None:
                at, last = Var[Vertex](origin), Var[Vertex](origin)

                @repeat(lambda: is_outside(at.value))
                def walk() -> None:
                    at.value = self._step_from(at.value, stride)

                at.value = origin

                @repeat(lambda: is_outside(at.value))
                def retrace() -> None:
                    last.value, cell = at.value, self._cell[at.value]
                    self._cell[at.value], self._next[at.value] = cell | 1, cell >> 1
                    at.value = cell >> 1

                self._next[last.value], self._first.value = self._first.value, origin

    def _grow_in_one_loop(self, start: Int, stride: Stride) -> None:
        """The same walks, in a form in which chains wait for each other once and not once a member."""
        stop = self.members.size.value
        place: Scalar = Var(start)
        origin: Scalar = Var(self.members.items[start])
        at: Scalar = Var(origin.value)
        retraced: Scalar = Var(NONE)  # the last vertex joined from this origin
        retracing: Scalar = Var(False)

        @repeat(lambda: place.value < stop)
        def walk_or_retrace() -> None:
            vertex, was_retracing = at.value, retracing.value
            cell = self._cell[vertex]
            hit = (cell & 1) == 1

            @when(~hit & ~was_retracing)
            def walk() -> None:
                at.value = self._step_from(vertex, stride)

            @when(hit | was_retracing)
            def retrace() -> None:
                @when(was_retracing)
                def join() -> None:
                    self._cell[vertex] = cell | 1
                    self._next[jnp.where(hit, retraced.value, vertex)] = jnp.where(hit, self._first.value, cell >> 1)
                    self._first.value = jnp.where(hit, origin.value, self._first.value)
                    retraced.value = vertex

                joined = hit & (was_retracing | (vertex == origin.value))
                place.value += joined.astype(jnp.int32)
                origin.value = self.members.items[place.value]
                at.value = jnp.where(hit, origin.value, cell >> 1)
                retracing.value = ~joined

    def climb(self, start: Int, visit: Callable[[Int, Int], None]) -> None:
        """Visit each vertex with its parent, children first, and leave `members` in that order."""
        at: Scalar = Var(self._first.value)
        self.members.size.value = start

        @repeat(lambda: at.value != NONE)
        def visit_next() -> None:
            vertex = at.value
            at.value = self._next[vertex]
            self.members.push(vertex)
            visit(vertex, self.parent(vertex))
