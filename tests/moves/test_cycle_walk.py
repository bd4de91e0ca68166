"""The cycle walk in whole runs, and without each factor of its ratio. test_matrix.py has the kinds of target."""

import jax.numpy as jnp
import numpy as np
import pytest

import msms_jax
from msms_jax import kernel
from msms_jax.moves.cycle_walk import choice, tables, walk

from support.fits import CAPS, cut_edges, fit, isoperimetric, slow
from support.invariance import kept_fit
from support.oracle import LEVEL, p_value, plan_counts, weights
from support.small_maps import COUNTIES, QUARTERS, WEIGHTED, Case, drawn

# Runs of empty nodes give parents and children the same number of people.
EMPTY = Case(drawn("1001 0201 1010", [(0, 5)]), (), 3, (1, 3))


@pytest.mark.parametrize("link_gamma", [0, 1])
@pytest.mark.parametrize("case", [WEIGHTED, slow(EMPTY)], ids=["weighted", "empty nodes"])
def test_walks_among_merge_splits_that_skip_the_survey(tmp_path, case, link_gamma):
    run = case.sample(tmp_path, link_gamma=link_gamma, cycle_walks=0.1, pair_choice="edge", thin=20)
    assert p_value(plan_counts(run.plans()), weights(case.table(), 0, link_gamma)) > LEVEL
    plans, table = run.plans()[0, :200].tolist(), case.table()
    assert run.statistic("cut_edges")[0, :200].tolist() == [cut_edges(plan, case) for plan in plans]
    assert run.statistic("populations")[0, :200].tolist() == [
        np.bincount(plan, case.oracle.pop).tolist() for plan in plans
    ]
    links = [table[next(iter(plan_counts(plan)))][1] for plan in plans]
    np.testing.assert_allclose(np.exp(run.statistic("log_links")[0, :200]), links, rtol=1e-4)


@pytest.mark.slow
def test_passing_over_small_turns_keeps_the_target_with_weights_and_a_score(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_WORTHWHILE", 1)
    run = WEIGHTED.sample(tmp_path, gamma=0.6, scores="polsby_popper=1", cycle_walks=1, steps=20_000, thin=20)
    target = weights(WEIGHTED.table(), 0.6, score=lambda plan: isoperimetric(plan, WEIGHTED))
    assert p_value(plan_counts(run.plans()), target) > LEVEL


@pytest.mark.slow
def test_walks_beside_recuts_on_a_ladder_keep_the_numbers_fair(tmp_path):
    run = QUARTERS.sample(tmp_path, gamma=[0, 0.5], link_gamma=1, cycle_walks=0.1, recuts=0.8, steps=100_000, thin=25)
    for gamma in run.gammas:
        assert p_value(plan_counts(run.plans(gamma)), weights(QUARTERS.table(), gamma, 1)) > LEVEL
    corners = run.plans(0)[..., [0, -1]].reshape(-1, 2).tolist()
    orders = [(a, b) for a in range(4) for b in range(4) if a != b]
    assert p_value({order: corners.count(list(order)) for order in orders}, dict.fromkeys(orders, 1)) > LEVEL


@pytest.mark.slow
def test_walks_give_identical_plans_in_lockstep_and_when_resumed(tmp_path):
    settings = {"cycle_walks": 0.5, "link_gamma": 1, "warmup": 0, "steps": 40, "thin": 2, **CAPS}
    native = COUNTIES.sample(tmp_path / "native", **settings)
    COUNTIES.sample(tmp_path / "lockstep", execution="lockstep", **settings | {"steps": 14})
    np.testing.assert_array_equal(msms_jax.resume(tmp_path / "lockstep", 26, progress=False).plans(), native.plans())
    assert native.outcomes()["cycle_walk"]["changed"] > 40


@pytest.mark.parametrize(
    ("owner", "factor", "replacement", "exponents"),
    [
        (walk, "way_back", lambda *_: jnp.float32(1), (0, 1)),
        (choice.Choice, "odds", lambda self, present: (self.weight.value > 0) * jnp.float32(1), (0, 1)),
        (walk, "LOG_UNIT", 0.0, (0, 0)),
        (walk, "log_tree_factor", lambda *_: jnp.float32(0), (1, 1)),
        (walk.Walk, "_passes_exactly", lambda *_: jnp.bool_(True), (1, 1)),
    ],
    ids=["lines", "cuts", "links", "trees", "surrogate alone"],
)
@pytest.mark.slow
def test_the_check_fails_without_a_factor(monkeypatch, owner, factor, replacement, exponents):
    monkeypatch.setattr(owner, factor, replacement)
    model, target = kernel.build_model(**WEIGHTED.settings), weights(WEIGHTED.table(), *exponents)
    assert kept_fit(model, kernel.cycle_walk(model), target, kernel.Parameters(*exponents), chains=20_000) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("rules", [{"share_several_units": True}, {"links": "split"}], ids=str)
def test_walks_alone_reach_the_plans_that_merge_split_cannot(tmp_path, rules):
    assert len(COUNTIES.classes(**rules)) > 1
    assert fit(COUNTIES, tmp_path, 0, 1, rules, cycle_walks=1, steps=6000, thin=4) > LEVEL
