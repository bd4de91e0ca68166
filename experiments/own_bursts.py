"""Annealing against short bursts, both on our own engine and with the same smooth guide, on the houses of search.py.

In a burst every chain walks from the best plan so far, with no regard to the objective, and the best end is kept.
"""

import dataclasses
import time
import warnings
from typing import Any
from unittest import mock

import common
import numpy as np
from search import ADULTS, HOUSES, PEOPLE, TOLERANCE, House

import msms_jax
from msms_jax.searching import running
from msms_jax.searching.annealing import Annealer, Progress

BURSTS = [(8, 10), (32, 10), (8, 40), (32, 40)]  # chains, and steps


def bursting(steps: int) -> type[Annealer]:
    class Bursts(Annealer):
        def advance(self, progress: Progress, most_steps: int) -> Progress:
            start = int(progress.step)
            ladders = self._advanced(progress.ladders, 1, np.zeros(1), 1e9, start, start + steps)[0]
            elite = self._seen(ladders, -1).with_others(progress.elite)  # a tie goes to the new plan
            ladders = dataclasses.replace(ladders, states=elite.restarts(np.ones(1), len(ladders)))
            return Progress(ladders, elite, progress.scales, np.array(start + steps))

    return Bursts


def best(house: House, annealer: type[Annealer], seconds: float, **settings: Any) -> str:
    settings |= {"graph": house.file, "population": PEOPLE, "districts": house.districts, "tolerance": TOLERANCE}
    settings |= {"maximize": f"majority_districts,group={house.group},total={ADULTS}", "cores": 1, "progress": False}
    msms_jax.search(**settings, steps=1)  # compiles
    with mock.patch.object(running, "Annealer", annealer), mock.patch.object(time, "monotonic", time.process_time):
        return f"{msms_jax.search(**settings, max_minutes=seconds / 60).best_value:.0f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # notes on the maps
    arguments = common.parser(__doc__, "own_bursts")
    arguments.add_argument("--seconds", type=float, default=30, help="of CPU time, for each search")
    options = arguments.parse_args()
    common.describe_machine()
    common.header(["house", "annealing", *(f"{chains} bursts of {steps} steps" for chains, steps in BURSTS)])
    for state in HOUSES:
        house = House(options.data, state)
        bursts = (best(house, bursting(steps), options.seconds, chains=chains) for chains, steps in BURSTS)
        common.row(state, best(house, Annealer, options.seconds, chains=1), *bursts)
