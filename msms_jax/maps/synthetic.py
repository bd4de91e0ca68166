"""Made-up maps, for the demo and for benchmarks."""

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay, KDTree

from msms_jax.maps.checked import Map
from msms_jax.maps.units import components, group_of_parts


def synthetic_state(precincts: int = 2700, counties: int = 100, districts: int = 7) -> Map:
    """A state with dense cities that lean to party A, and countryside that leans to party B.

    Its column `stripes` is a plan to compare with: equal districts from west to east.
    """
    rng = np.random.default_rng(1)
    extent = np.array([600.0, 240.0])
    cities = (0.1 + 0.8 * rng.random((9, 2))) * extent
    urban = int(precincts * 0.35)
    around_cities = cities[rng.integers(len(cities), size=urban)] + rng.normal(0, 14, (urban, 2))
    points = np.vstack([np.abs(around_cities) % extent, rng.random((precincts - urban, 2)) * extent])

    triangles = Delaunay(points).simplices
    edges = np.unique(np.sort(triangles[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2), axis=1), axis=0)
    longest = 45 * (2700 / precincts) ** 0.5  # no slivers along the hull
    edges = edges[np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1) < longest]

    rows = max(1, round((counties * extent[1] / extent[0]) ** 0.5))
    grid = np.stack(np.unravel_index(np.arange(counties), (-(-counties // rows), rows)), axis=1)
    seats = (grid + 0.2 + 0.6 * rng.random((counties, 2))) / (grid.max(axis=0) + 1) * extent
    county = KDTree(seats).query(points)[1]
    # A stray precinct joins a neighbour's county, so that counties are connected.
    for _ in range(3):
        part = components(edges, county)
        size = np.bincount(part)
        largest = np.zeros(counties, int)
        np.maximum.at(largest, group_of_parts(part, county), size)
        stray = size[part] < largest[county]
        for a, b in np.vstack([edges, edges[:, ::-1]]):
            if stray[a] and not stray[b]:
                county[a] = county[b]

    population = rng.gamma(8, 440, precincts).round().astype(int)
    closeness = np.exp(-((KDTree(cities).query(points)[0] / 28) ** 2))
    share = np.clip(0.39 + 0.3 * closeness + rng.normal(0, 0.06, precincts), 0.05, 0.95)
    voters = (population * 0.45).round().astype(int)
    party_a = (voters * share).round().astype(int)
    eastward = np.argsort(points[:, 0])
    stripes = np.zeros(precincts, int)
    stripes[eastward] = (population[eastward].cumsum() - 1) * districts // population.sum() + 1
    columns = pd.DataFrame(
        {
            "population": population,
            "county": pd.Series([f"Synthetic {number + 1:03}" for number in county], dtype=object),
            "party_a": party_a,
            "party_b": voters - party_a,
            "stripes": stripes,
            "x": points[:, 0],
            "y": points[:, 1],
        }
    )
    return Map("Synthetic state (made-up data)", [f"S{n:04}" for n in range(precincts)], columns, edges, None, None)


def grid(side: int, unit_sides: tuple[int, ...] = ()) -> Map:
    """A square grid with one person a node. Column `level1` has squares of side `unit_sides[0]`, and so on."""
    node = np.arange(side * side).reshape(side, side)
    across, down = np.stack([node[:, :-1], node[:, 1:]], -1), np.stack([node[:-1], node[1:]], -1)
    y, x = np.divmod(node.ravel(), side)
    levels = {f"level{n}": y // width * side + x // width for n, width in enumerate(unit_sides, start=1)}
    # Party A's share rises from west to east, with a ripple so that districts differ.
    party_a = 100 * (0.3 + 0.4 * x / side + 0.1 * np.sin(9 * y / side))
    columns = pd.DataFrame(
        {"population": np.ones_like(x), "x": x, "y": y, "party_a": party_a, "party_b": 100 - party_a, **levels}
    )
    edges = np.vstack([across.reshape(-1, 2), down.reshape(-1, 2)])
    return Map(f"{side}x{side} grid", [str(n) for n in node.ravel()], columns, edges, None, None)
