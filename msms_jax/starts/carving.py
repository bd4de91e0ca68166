"""The order in which a random start cuts off its districts."""

from typing import Any

import numpy as np

from msms_jax.problem.posing import Problem
from msms_jax.starts.splitting import Carving


def random_carving(problem: Problem, rng: np.random.Generator) -> Carving:
    """Districts of different seats are shuffled, so that the large ones may lie anywhere."""
    regions, seats = problem.rules.regions, problem.rules.seats
    totals = np.bincount(regions.region, problem.rules.population).astype(int)
    people, rests = np.zeros(len(seats), np.int32), []
    leeway = np.zeros((2, len(seats)), int) if problem.rules.leeway is None else problem.rules.leeway
    cuts: list[tuple[int, ...]] = []
    for own, total in zip(regions.districts, totals, strict=True):
        *order, rest = own if len(set(seats[own])) == 1 else rng.permutation(own)
        left, below, above = (values[own].sum() - np.cumsum(values[order]) for values in (seats, *leeway))
        # Undoing other regions seldom helps this one. With --freeze alone it stays, so that seeds keep their starts.
        earliest = [len(cuts) if regions.names else 0] * len(order)
        ideal = total * left // seats[own].sum()
        cuts += zip(order, [rest] * len(order), left, ideal, below, above, earliest, strict=True)
        people[rest] = total
        rests.append(rest)
    undivided = np.array(rests, np.int32)[problem.merging.merged(regions.region)]
    arrays: list[Any] = [undivided, people, *np.array(cuts, np.int32).T]
    return Carving(*arrays)
