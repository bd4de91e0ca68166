"""The cost of a step with 120 districts over that with 12, on grids with 36 nodes in each district.

The two are timed in turn, several times, and the least CPU time of each counts.
"""

import time

import common
import networkx as nx
import numpy as np

from msms_jax.engine.engine import Engine
from msms_jax.engine.starts import first_ladders
from msms_jax.problem.posing import pose
from msms_jax.problem.reading import read_target_map
from msms_jax.settings.config import resolve

SIDE, COUNTY = 6, 9  # of a district and of a county
SHAPES = {12: (3, 4), 120: (10, 12)}
ALONE = {"pair_choice": "edge", "cycle_walks": 0, "recuts": 0}
TARGETS = {
    "merge-split, link_gamma 1": ALONE | {"link_gamma": 1},
    "merge-split, link_gamma 0": ALONE | {"link_gamma": 0},
    "merge-split, counties as the level": ALONE | {"link_gamma": 1, "levels": "county"},
    "the default moves, link_gamma 1": {"link_gamma": 1},
}


class Timed:
    def __init__(self, districts: int, given: dict) -> None:
        graph = nx.grid_2d_graph(*(SIDE * count for count in SHAPES[districts]))
        for (y, x), data in graph.nodes(data=True):
            data.update(population=1, county=f"{y // COUNTY}-{x // COUNTY}")
        target = {"graph": nx.convert_node_labels_to_integers(graph), "population": "population", "tolerance": 0.1}
        settings = resolve(None, target | {"districts": districts, "chains": 1, "cores": 1, "progress": False} | given)
        problem = pose(settings, read_target_map(settings))
        self._engine = Engine.of(problem.model, settings)
        self._rungs = self._engine.chains.first_rungs
        self._ladders, self._step = first_ladders(problem, self._engine, [None]), 0

    def microseconds(self, steps: int = 12_000) -> float:
        began, self._step = time.process_time(), self._step + steps
        self._ladders, _ = self._engine.advance(self._ladders, self._rungs, self._step - steps, [self._step])
        return 1e6 * (time.process_time() - began) / steps


if __name__ == "__main__":
    common.parser(__doc__, "step_cost").parse_args()
    common.describe_machine()
    common.header(["step", "µs with 12 districts", "with 120", "ratio"])
    for name, given in TARGETS.items():
        both = [Timed(districts, given) for districts in SHAPES]
        few, many = np.min([[timed.microseconds() for timed in both] for _ in range(6)], axis=0)
        common.row(name, f"{few:.1f}", f"{many:.1f}", f"{many / few:.2f}")
