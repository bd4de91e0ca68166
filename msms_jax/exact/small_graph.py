"""Exact counts on a small hierarchical graph. A set of nodes is a bit mask."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction

import numpy as np
from jaxtyping import Int

Region = int
Weight = int | Fraction
Edge = tuple[int, int, int]  # its ends, and its weight times the common denominator


def members(region: Region) -> Iterator[int]:
    while region:
        lowest = region & -region
        yield lowest.bit_length() - 1
        region ^= lowest


def masks(groups: Int[np.ndarray, " node"]) -> list[Region]:
    return [sum(1 << int(node) for node in np.flatnonzero(groups == group)) for group in np.unique(groups)]


def _determinant(matrix: list[list[int]]) -> int:
    """Bareiss's exact elimination. A Laplacian minor with a zero pivot is singular."""
    previous = 1
    while matrix:
        (pivot, *top), *rows = matrix
        if not pivot:
            return 0
        matrix = [
            [(pivot * x - first * y) // previous for x, y in zip(rest, top, strict=True)] for first, *rest in rows
        ]
        previous = pivot
    return previous


class SmallGraph:
    def __init__(
        self,
        edges: Int[np.ndarray, "edge 2"],
        population: Int[np.ndarray, " node"],
        units: Int[np.ndarray, "level node"],
        user_units: Int[np.ndarray, "0_or_1 node"],
        weights: Sequence[float] | None = None,
    ) -> None:
        # To twelve digits, so that 0.15 is three twentieths and not its binary neighbour.
        exact = [Fraction(f"{weight:.12g}") for weight in ([1] * len(edges) if weights is None else weights)]
        self.scale = math.lcm(*(weight.denominator for weight in exact))
        self.edges: list[Edge] = [
            (a, b, int(own * self.scale)) for (a, b), own in zip(edges.tolist(), exact, strict=True)
        ]
        self._both_ways = [*self.edges, *((b, a, weight) for a, b, weight in self.edges)]
        self.population: list[int] = population.tolist()
        nodes = range(len(population))
        self.neighbours = [sum({1 << (a + b - node) for a, b, _ in self.edges if node in (a, b)}) for node in nodes]
        self.user_units = [mask for level in user_units for mask in masks(level)]
        self._levels = [[(1 << len(nodes)) - 1], *map(masks, units)]
        self._child_of = [*units.tolist(), list(nodes)]
        for name in ("people", "scaled_trees", "shared", "link_choices"):
            setattr(self, name, functools.cache(getattr(self, name)))

    def people(self, region: Region) -> int:
        return sum(self.population[node] for node in members(region))

    def _pieces(self, region: Region) -> Iterator[tuple[dict[int, int], list[Edge]]]:
        """For each piece, the child that each of its nodes is in, and the edges between its children."""
        for units, child_of in zip(self._levels, self._child_of, strict=True):
            for piece in filter(None, (unit & region for unit in units)):
                child = {node: child_of[node] for node in members(piece)}
                yield child, [(a, b, w) for a, b, w in self.edges if a in child and b in child and child[a] != child[b]]

    def scaled_trees(self, region: Region) -> int:
        """With each edge's weight times `scale`."""
        counts = []
        for child, edges in self._pieces(region):
            row = {own: place for place, own in enumerate(set(child.values()))}
            laplacian = [[0] * len(row) for _ in row]
            for *ends, weight in edges:
                for a, b in itertools.permutations(row[child[end]] for end in ends):
                    laplacian[a][a] += weight
                    laplacian[a][b] -= weight
            counts.append(_determinant([line[1:] for line in laplacian[1:]]))
        return math.prod(counts)

    def trees(self, region: Region) -> Weight:
        count = self.scaled_trees(region)
        return Fraction(count, self.scale ** (region.bit_count() - 1)) if self.scale > 1 else count

    def shared(self, first: Region, second: Region) -> list[list[Region]]:
        """The units that two districts share, for each level that has any."""
        by_level = ([unit for unit in units if unit & first and unit & second] for units in self._levels[1:])
        return list(filter(None, by_level))

    def links(self, first: Region, second: Region) -> list[Edge]:
        """The edges that can link two districts, each with its end in the first one first."""
        shared = [self._levels[0], *self.shared(first, second)]
        if any(len(units) > 1 for units in shared):
            return []
        near, far = first & shared[-1][0], second & shared[-1][0]
        return [(a, b, weight) for a, b, weight in self._both_ways if near >> a & far >> b & 1]

    def link_choices(self, first: Region, second: Region) -> int:
        return len(self.links(first, second))

    def around_first(self, region: Region, low: int, high: int, spend: Callable[[int], None]) -> Iterator[Region]:
        """Each connected part of a region that holds its first node and has `low` to `high` people, once."""

        def grown(part: Region, people: int, frontier: Region, allowed: Region) -> Iterator[Region]:
            spend(1)
            if people >= low:
                yield part
            for node in members(frontier):
                allowed &= ~(1 << node)
                if people + self.population[node] <= high:
                    reach = (frontier | self.neighbours[node]) & allowed
                    yield from grown(part | 1 << node, people + self.population[node], reach, allowed)

        seed = next(members(region))
        others = region & ~(1 << seed)
        return grown(1 << seed, self.population[seed], self.neighbours[seed] & others, others)
