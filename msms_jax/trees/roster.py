"""Which of the root's children each district may hold, so that a step on two districts never scans the whole map."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from msms_jax.traced.flow import Buffer, Flag, Int, Scalar, Stack, Var, each, repeat, when
from msms_jax.traced.names import District, Pair, Vertex
from msms_jax.trees.topology import Topology

_WORD = 32


class Roster:
    """A district has a bit for each child that it holds, and perhaps for others.

    `focus` lists a pair's children and gives both districts all of their bits, so edits between the two keep that true.
    """

    def __init__(self, topology: Topology, districts: int) -> None:
        self._topology, self._districts = topology, districts
        self.count = topology.hierarchy.level_starts[2] - 1
        self._words = -(-self.count // _WORD)
        self._bits = Buffer(jnp.full(districts * self._words, -1, jnp.int32))
        self.listed = Stack(self.count + 1)  # in their stored order
        self.list_all()

    def list_all(self) -> None:
        self.listed.items.put_span(0, self._topology.children.array[: self.count])
        self.listed.size.value = self.count

    def focus(self, pair: Pair, is_held: Callable[[Vertex], Flag]) -> None:
        listed, rows = self.listed, [district * self._words for district in pair]
        listed.clear()

        @each(0, self._words)
        def list_word(word: Int) -> None:
            unseen: Scalar = Var(self._bits[rows[0] + word] | self._bits[rows[1] + word])

            @when(unseen.value != 0)
            def list_bits() -> None:
                kept: Scalar = Var(0)

                @repeat(lambda: unseen.value != 0)
                def list_if_held() -> None:
                    bit = unseen.value & -unseen.value
                    place = word * _WORD + lax.population_count(bit - 1)
                    child = self._topology.children[jnp.minimum(place, self.count - 1)]
                    counts = (is_held(child) & (place < self.count)).astype(jnp.int32)
                    listed.items[listed.size.value] = child
                    listed.size.value += counts
                    unseen.value, kept.value = unseen.value ^ bit, kept.value | (bit & -counts)

                self._bits[rows[0] + word], self._bits[rows[1] + word] = kept.value, kept.value

    def refile(self, each_holder: Callable[[Vertex, Callable[[District], None]], None]) -> None:
        """After edits that no `focus` covered."""
        self._bits.fill(0)

        @each(0, self.count)
        def file_child(place: Int) -> None:
            each_holder(self._topology.children[place], lambda district: self.note(place, district))

    def note(self, place: Int, district: District) -> None:
        """That a district holds the root's child at this place."""
        self._bits[district * self._words + (place >> 5)] |= np.int32(1) << (place & (_WORD - 1))
