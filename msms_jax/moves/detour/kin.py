"""Which of each node's neighbours share its district, as a bit for each place on its ring."""

import functools
import operator

import jax.numpy as jnp
from jax import lax

from msms_jax.maps.terrain import Rings
from msms_jax.traced.flow import Buffer, Flag, Int, Scalar, Var, each, item
from msms_jax.traced.names import District, Edge, Node
from msms_jax.trees.labels import Labels

Sides = list[tuple[Int, Int]]  # by level: edges inside that level's unit, to the giver and to the taker


def _if(flag: Flag, bits: Int) -> Int:
    """A compiler would make a branch of `where`, and a processor could not predict it."""
    return bits & -flag.astype(jnp.int32)


def _but_lowest(bits: Int) -> Int:
    return bits & (bits - 1)


class Kin:
    def __init__(self, labels: Labels, rings: Rings, space: Buffer) -> None:
        self._labels, self._rings, self._bits = labels, rings, space

        @each(0, len(rings.inside[0]))
        def note_kin(node: Node) -> None:
            self._bits[node] = self._look(node, self._district_of(node))[0]

    def _district_of(self, node: Node) -> District:
        return self._labels[node + self._labels.topology.first_node]

    def _look(self, node: Node, district: District) -> tuple[Int, Int]:
        """The places that a district holds, and those whose way to the place before leaves their own district."""
        rings, held, parted = self._rings, Var[Int](0), Var[Int](0)

        @self._labels.topology.each_edge(node)
        def look_along(edge: Edge) -> None:
            beyond, bit = self._district_of(item(rings.neighbour, edge)), item(rings.bit, edge)
            held.value |= _if(beyond == district, bit)
            parted.value |= _if(beyond != self._district_of(item(rings.through, edge)), bit)

        return held.value, parted.value

    def _arc_starts(self, node: Node, level: int, bits: Int, parted: Int | int = 0) -> Int:
        joined = (bits << 1) & item(self._rings.joins[level], node) & ~parted
        return bits & item(self._rings.inside[level], node) & ~joined

    def could_flip(self, node: Node, bit: Int) -> Flag:
        """A shortcut: false if the edge with this bit is not cut, or if `look_around` would plainly refuse."""
        bits = self._bits[node]
        return (bits & bit) | _but_lowest(self._arc_starts(node, -1, bits)) == 0

    def look_around(self, node: Node, taker: District) -> tuple[Sides, Flag]:
        """The node's edges to either side, and whether each side's ends are joined nearby.

        That is more than connection needs, but it reads the same from both ends of a flip.
        """
        new_kin, parted = self._look(node, taker)
        kin, levels = self._bits[node], range(len(self._rings.inside))
        extra = [
            _but_lowest(self._arc_starts(node, level, bits, parted)) for level in levels for bits in (kin, new_kin)
        ]
        edges = [(self.degree(node, kin, level), self.degree(node, new_kin, level)) for level in levels]
        return edges, functools.reduce(operator.or_, extra) == 0

    def degree(self, node: Node, bits: Int, level: int = -1) -> Int:
        return lax.population_count(bits & item(self._rings.inside[level], node))

    def change_beyond(self, edge: Edge, giver: District, taker: District) -> tuple[Node, Int, Int]:
        """The node that an edge leads to, and its kin before and after the edge's tail changes hands."""
        other = item(self._rings.neighbour, edge)
        beyond, kin = self._district_of(other), self._bits[other]
        return other, kin, kin ^ _if((beyond == giver) | (beyond == taker), item(self._rings.bits_beyond, edge))

    def move(self, node: Node, giver: District, taker: District) -> None:
        new_kin: Scalar = Var(0)

        @self._labels.topology.each_edge(node)
        def tell_neighbour(edge: Edge) -> None:
            other, _, kin = self.change_beyond(edge, giver, taker)
            new_kin.value |= _if(self._district_of(other) == taker, item(self._rings.bit, edge))
            self._bits[other] = kin

        self._bits[node] = new_kin.value
