"""The order in which a random start cuts off its districts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from msms_jax.moves.start import Carving


def random_carving(
    region: Int[np.ndarray, " node"],
    districts_in: Sequence[Int[np.ndarray, " own"]],
    population: Int[np.ndarray, " node"],
    seats: Int[np.ndarray, " district"],
    rng: np.random.Generator,
) -> Carving:
    """`districts_in` lists each region's districts. They are shuffled, so that the large ones may lie anywhere."""
    people, rests = np.zeros(len(seats), np.int32), []
    cuts: list[tuple[int, int, int, int]] = []
    for own, total in zip(districts_in, np.bincount(region, population).astype(int), strict=True):
        *order, rest = own if len(set(seats[own])) == 1 else rng.permutation(own)
        left = seats[own].sum() - np.cumsum(seats[order])
        cuts += [(each, rest, n, total * n // seats[own].sum()) for each, n in zip(order, left, strict=True)]
        people[rest] = total
        rests.append(rest)
    arrays: list[Any] = [np.array(rests, np.int32)[region], people, *np.array(cuts, np.int32).T]
    return Carving(*arrays)
