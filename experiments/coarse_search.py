"""The fewest cut edges on whole counties, with the search's softened bounds and without them."""

from pathlib import Path
from typing import Any
from unittest import mock

import common
import networkx
import pandas as pd

import msms_jax
from msms_jax.maps import columns
from msms_jax.searching import annealing

CASES = [("AL", 7, 0.005), ("AL", 6, 0.002), ("KS", 4, 0.002), ("IA", 4, 0.0002), ("IA", 5, 0.002), ("IA", 6, 0.005)]


def counties(data: Path | None, state: str) -> dict[str, Any]:
    if state == "IA":
        return {"graph": msms_jax.read_map(common.public_map(data, "IA_counties.zip")), "population": "TOTPOP"}
    precincts = common.from_daves(data, state)
    map_ = msms_jax.read_map(precincts["graph"])
    county = [name[:5] for name in map_.ids]
    graph = networkx.Graph((county[a], county[b]) for a, b in map_.edges if county[a] != county[b])
    people = pd.Series(columns.population(map_, precincts["population"])).groupby(county).sum()
    networkx.set_node_attributes(graph, people.to_dict(), "people")
    return {"graph": graph, "population": "people"}


def main() -> None:
    data, effort = common.parser(__doc__, "coarse-search").parse_args().data, {"steps": 300_000, "chains": 1}
    common.header(["State", "Districts", "Tolerance", "Hard bounds", "Softened"])
    for state, districts, tolerance in CASES:
        settings = counties(data, state) | effort | {"districts": districts, "tolerance": tolerance, "progress": False}
        cells, seeds = [], range(20, 24)
        for slack in (0, annealing._MOST_SLACK):
            with mock.patch.object(annealing, "_MOST_SLACK", slack):
                found = (msms_jax.search(**settings, minimize="cut_edges", seed=seed) for seed in seeds)
                cells.append(", ".join(f"{each.best_value:.0f}" for each in found))
        common.row(state, districts, f"{100 * tolerance:g}%", *cells)


if __name__ == "__main__":
    main()
