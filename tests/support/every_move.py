"""Runs that use every move, for testing a rule against enumeration."""

import warnings

import numpy as np
import pytest

from msms_jax import kernel
from msms_jax.moves.base import Situation
from msms_jax.moves.registry import REST, SETTINGS, move_named
from msms_jax.moves.shares import unmet_need
from msms_jax.problem.target import Target

with_every_move = pytest.mark.parametrize(
    "moves",
    [
        pytest.param({"gamma": 0.6, "names": ["flip"]}, id="local"),
        pytest.param({"gamma": 0.6, "names": list(SETTINGS)}, id="all"),
    ],
)


def allowed_moves(model, names):
    return [name for name in names if not unmet_need(move_named(name), Situation(model))]


def sampled(case, folder, moves, **settings):
    """Fails if the run leaves the native path, or if some move that the target allows never changes the plan."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        target = {key: value for key, value in (case.settings | settings).items() if key in Target.model_fields}
        names = allowed_moves(kernel.build_model(**target), moves["names"])
        shares = {SETTINGS[name]: 0.5 / len(names) for name in names}
        run = case.sample(folder, **{"steps": 150_000, "thin": 150, "gamma": moves["gamma"]} | shares | settings)
    changes = {name: counts["changed"] for name, counts in run.outcomes().items()}
    assert list(changes) == [REST, *names]
    assert min(changes.values()) > 100, changes
    return run


def column(graph, name):
    return np.array([value for _, value in graph.nodes(data=name)])


def pieces(plan, units):
    """The number of districts in each unit."""
    return [len(set(np.asarray(plan)[units == unit])) for unit in sorted(set(units) - {""})]
