"""Runs that use every move, for testing a rule against enumeration."""

import warnings

import numpy as np

GAMMA = 0.6
MOVES = {"flips": 0.3, "bursts": 0.2}


def sampled(case, folder, **settings):
    """Fails if the run leaves the native path, or if some move never changes the plan."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        run = case.sample(folder, **{"gamma": GAMMA, "steps": 150_000, "thin": 150} | MOVES | settings)
    changes = {kind: counts["changed"] for kind, counts in run.outcomes().items()}
    assert len(changes) > len(MOVES), changes
    assert min(changes.values()) > 100, changes
    return run


def column(graph, name):
    return np.array([value for _, value in graph.nodes(data=name)])


def pieces(plan, units):
    """The number of districts in each unit."""
    return [len(set(np.asarray(plan)[units == unit])) for unit in sorted(set(units) - {""})]
