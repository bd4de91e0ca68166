"""A user's proposals, and users' functions that read values which change."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import msms_jax
from msms_jax import InputError, kernel

from support.invariance import kept_fit
from support.oracle import LEVEL, districts_of, p_value, plan_counts, weights
from support.small_maps import FLAT, PATCHWORK

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")  # which would say that a move is not native

CHANCES = np.array([0.6, 0.3, 0.1], np.float32)


def relabel(key, plan):
    """Gives two nodes to districts that it picks by their numbers, unevenly."""
    nodes, districts = jax.random.split(key)
    nodes = jax.random.choice(nodes, len(plan), (2,), replace=False)
    districts, logs = jax.random.choice(districts, 3, (2,), p=CHANCES), jnp.log(CHANCES)
    return plan.at[nodes].set(districts), (logs[plan[nodes]] - logs[districts]).sum()


def grow(key, plan):
    """Gives a node to the district of another, so that large districts take more."""
    node, other = jax.random.randint(key, (2,), 0, len(plan))
    forth, back = (plan == plan[other]).sum(), (plan == plan[node]).sum() - 1
    return plan.at[node].set(plan[other]), jnp.log(back / forth)


@pytest.mark.slow
def test_a_proposal_keeps_the_target_but_not_without_its_ratio():
    model, target = kernel.build_model(**PATCHWORK.settings), weights(PATCHWORK.table(), 0.5)
    assert kept_fit(model, kernel.metropolis(model, grow), target, kernel.Parameters(0.5), changes=3) > LEVEL
    careless = kernel.metropolis(model, lambda key, plan: (grow(key, plan)[0], 0))
    assert kept_fit(model, careless, target, kernel.Parameters(0.5), changes=3) < 1e-9


@pytest.mark.slow
def test_a_proposal_with_seats_and_stored_links():
    settings = dataclasses.replace(PATCHWORK, bounds=(2, 4)).settings | {"seats": [2, 1, 1], "links": 2}
    model, exact = kernel.build_model(**settings), msms_jax.enumerate_plans(**settings)
    target = dict(zip(map(tuple, exact.plans.tolist()), exact.probabilities(0.3), strict=True))

    def name(plan):
        return frozenset(zip(districts_of(plan), settings["seats"], strict=True))

    assert kept_fit(model, kernel.metropolis(model, relabel), target, kernel.Parameters(0.3), name, changes=2) > LEVEL


@pytest.mark.slow
def test_a_proposal_that_reads_numbers_runs_beside_others_and_resumes(tmp_path):
    moves = [{"propose": relabel, "share": 0.8, "name": "relabel"}]
    whole = PATCHWORK.sample(tmp_path / "whole", moves=moves, recuts=0.1, steps=200_000, thin=200)
    assert p_value(plan_counts(whole.plans()), weights(PATCHWORK.table(), 0)) > LEVEL
    assert whole.outcomes()["relabel"]["changed"] > 1000
    assert whole.record["shares"]["relabel"] == 0.8
    PATCHWORK.sample(tmp_path / "part", moves=moves, recuts=0.1, steps=1000, thin=200)
    with pytest.raises(InputError, match="moves="):
        msms_jax.resume(tmp_path / "part", 1000)
    resumed = msms_jax.resume(tmp_path / "part", 1000, moves=moves, progress=False)
    np.testing.assert_array_equal(resumed.plans(), whole.plans(draws=slice(10)))


@pytest.mark.parametrize(
    ("move", "message"),
    [
        ({"propose": lambda key, plan: plan}, "must return a plan, and the log"),
        ({"propose": lambda key, plan: (plan / 2, 0)}, "must hold integers"),
        ({"propose": lambda key, plan: (int(plan[0]), 0)}, "cannot be traced"),
        ({"propose": grow, "name": "flip"}, "a name of its own"),
        ({"propose": grow, "shar": 1}, "Did you mean 'share'"),
    ],
)
def test_bad_proposals_are_refused(move, message):
    with pytest.raises(InputError, match=message):
        msms_jax.check(**FLAT.settings, moves=[{"share": 0.1} | move])


@pytest.mark.slow
def test_a_function_is_traced_again_when_what_it_reads_has_changed(tmp_path):
    nodes, weight = np.array([0, 1]), 1.0

    def apart(plan):
        return plan[nodes[:1]][0] != plan[nodes][1]

    def score(plan):
        return weight * (plan == 0).sum()

    functions = {"constraints": [apart], "scores": [score]}
    first = FLAT.sample(tmp_path / "first", steps=6000, **functions)
    model = kernel.build_model(**FLAT.settings, **functions)
    nodes[1], weight = 3, 0.25
    second = FLAT.sample(tmp_path / "second", steps=6000, **functions)
    for run, other, factor in ((first, 1, 1.0), (second, 3, 0.25)):
        plans = run.plans()
        assert (plans[..., 0] != plans[..., other]).all()
        np.testing.assert_allclose(run.statistic("score"), factor * (plans == plans[..., :1]).sum(axis=-1))
    assert jax.vmap(kernel.is_legal, (None, 0))(model, first.plans()[0]).all(), (
        "a model keeps the values it was built with"
    )
    with pytest.raises(InputError, match="same values of all that they read"):
        msms_jax.resume(first.path, 60, **functions)
