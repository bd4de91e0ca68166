"""How many allowed cuts the trees of a merged pair have, without listing the trees.

The trees that have certain cuts are counted by the tree counts of the parts and the links between them. Inclusion and
exclusion then gives the trees by their number of cuts: each cut is marked with x - 1, and the powers of x are read off.
"""

import functools
import math
import operator
from collections import Counter
from collections.abc import Callable

from msms_jax.exact.small_graph import Edge, Region, SmallGraph, members

Polynomial = Counter[int]  # the weight of the trees with each count of cuts


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    result = Polynomial()
    for power, weight in first.items():
        for other_power, other_weight in second.items():
            result[power + other_power] += weight * other_weight
    return result


class CutCounts:
    """`sides` has both sides of each allowed cut of the region. A cut counts as one over its edge's weight."""

    def __init__(self, graph: SmallGraph, region: Region, sides: list[Region], spend: Callable[[int], None]) -> None:
        self._graph, self._region, self._sides, self._spend = graph, region, sides, spend
        # In these units every count is a whole number, so that equal counts are equal keys.
        self._unit = math.lcm(*(weight for *_, weight in graph.edges))
        for name in ("_links", "_rooted", "_hung", "_inside", "_all_hung", "_beside"):
            setattr(self, name, functools.cache(getattr(self, name)))

    def of(self, side: Region) -> dict[float, float]:
        """The weight of the forests on the two sides with a link, by their trees' count of cuts."""
        graph, other, counts = self._graph, self._region & ~side, Polynomial()
        for near, far, weight in self._links(side):
            halves = _product(self._rooted(side)[near], self._rooted(other)[far])
            counts.update({power + self._unit // weight: trees for power, trees in halves.items()})
        scale = graph.scale ** (self._region.bit_count() - 2)
        return {power * graph.scale / self._unit: trees / scale for power, trees in counts.items() if trees}

    def _links(self, side: Region) -> list[Edge]:
        return self._graph.links(side, self._region & ~side)

    def _hung(self, side: Region, anchors: Region) -> Polynomial:
        """A marked cut, with the trees of the side that hangs by it from one of the anchors."""
        result = Polynomial()
        for near, far, weight in self._links(side):
            if anchors >> far & 1:
                mark = Polynomial({self._unit // weight: weight, 0: -weight})
                result.update(_product(mark, self._rooted(side)[near]))
        return result

    def _inside(self, nodes: Region) -> list[Region]:
        self._spend(len(self._sides) // 100)
        return [side for side in self._sides if side & nodes == side]

    def _all_hung(self, nodes: Region, anchors: Region) -> Polynomial:
        """The same for each way to divide some nodes into sides."""
        result = Polynomial({} if nodes else {0: 1})
        for side in self._inside(nodes):
            if side & nodes & -nodes and (own := anchors & self._beside(side)):
                others = self._all_hung(nodes & ~side, anchors & self._beside(nodes & ~side))
                self._spend(1)
                result.update(_product(self._hung(side, own), others))
        return result

    def _beside(self, nodes: Region) -> Region:
        return functools.reduce(operator.or_, (self._graph.neighbours[node] for node in members(nodes)), 0)

    def _cores(self, side: Region) -> set[Region]:
        """What may be left of a side when others are taken from it."""
        inner, found, waiting = self._inside(side), {side}, [side]
        while waiting:
            core = waiting.pop()
            self._spend(1 + len(inner) // 100)
            rests = {core & ~own for own in inner if own & core == own != core} - found
            waiting += (fresh := list(filter(self._graph.scaled_trees, rests)))
            found.update(fresh)
        return found

    def _rooted(self, side: Region) -> dict[int, Polynomial]:
        """For each node by which a side may be linked, its trees by the cuts that lie below that node."""
        result = {near: Polynomial() for near, *_ in self._links(side)}
        for core in self._cores(side):
            if roots := [root for root in result if core >> root & 1]:
                hung = self._all_hung(side & ~core, core & self._beside(side & ~core))
                trees = _product(Polynomial({0: self._graph.scaled_trees(core)}), hung)
                for root in roots:
                    result[root].update(trees)
        return result
