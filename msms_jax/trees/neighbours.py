"""A local test that a node can leave a piece without disconnecting it."""

from collections.abc import Callable

import jax.numpy as jnp

from msms_jax.traced.flow import Buffer, Flag, Int, Scalar, Stack, Var, each, repeat, scratch, when
from msms_jax.traced.names import Vertex
from msms_jax.trees.topology import Topology


class NeighbourSearch:
    """Whether a vertex's neighbours on one side are joined without it, directly or through one other member."""

    def __init__(self, topology: Topology, side: Buffer) -> None:
        self._topology, self._side = topology, side
        vertices = topology.vertex_count
        # A search uses two fresh marks: the lower for neighbours yet to be reached, the higher for all that are.
        self._marks = scratch(vertices)
        self._last_mark: Scalar = Var(0)
        # Reached and yet to be searched from: neighbours, and members one step beyond them.
        self._near, self._far = (Stack(topology.hierarchy.most_children) for _ in range(2))

    def begin(self, members: Stack) -> None:
        """Start the marks afresh, so that they cannot overflow. Later searches must stay among these members."""
        self._last_mark.value = 0

        @each(0, members.size.value)
        def clear_mark(place: Int) -> None:
            self._marks[members.items[place]] = 0

    def stay_connected(self, vertex: Vertex, side: Int) -> Flag:
        topology, marks, near, far = self._topology, self._marks, self._near, self._far
        wanted, reached = self._last_mark.value + 1, self._last_mark.value + 2
        self._last_mark.value = reached
        missing: Scalar = Var(-1)  # the search starts from one of the neighbours
        start: Scalar = Var(vertex)

        def each_neighbour(of: Vertex, body: Callable[[Int], None]) -> None:
            @each(*topology.slot_range(of))
            def follow_slot(slot: Int) -> None:
                other = topology.target(slot, topology.depth + 1)
                when((self._side[other] == side) & (other != vertex))(lambda: body(other))

        def want(other: Vertex) -> None:
            missing.value += (marks[other] != wanted).astype(jnp.int32)  # edges may be parallel
            marks[other], start.value = wanted, other

        each_neighbour(vertex, want)
        marks[start.value] = reached
        near.clear()
        far.clear()
        near.push(start.value)

        @repeat(lambda: (missing.value > 0) & (near.size.value + far.size.value > 0))
        def search() -> None:
            is_near = near.size.value > 0
            at: Scalar = Var(0)
            when(is_near)(lambda: at.set(near.pop()))
            when(~is_near)(lambda: at.set(far.pop()))

            def reach(other: Vertex) -> None:
                mark = marks[other]

                @when(mark == wanted)
                def reach_neighbour() -> None:
                    marks[other] = reached
                    near.push(other)
                    missing.value -= 1

                @when(is_near & (mark < wanted))
                def reach_beyond() -> None:
                    marks[other] = reached
                    far.push(other)

            each_neighbour(at.value, reach)

        return missing.value == 0
