"""States from any plan, and what happens to those that were changed by hand."""

import dataclasses
import math
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msms_jax
from msms_jax import InputError, kernel
from msms_jax.kernel import sources
from msms_jax.moves.registry import REGISTRY

from support.every_move import allowed_moves
from support.oracle import LEVEL, canonical, districts_of, p_value, plan_counts, weights
from support.small_maps import FROZEN, PATCHWORK, TOWNS, drawn

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RULES = {"max_split_units": 2}
PLANS = np.array(list(TOWNS.table(**RULES)))
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def model():
    return kernel.build_model(**TOWNS.settings, **RULES)


def test_legality_and_density_equal_the_oracles(model):
    rng, target = np.random.default_rng(0), weights(TOWNS.table(**RULES), 0.3, 0.6)
    plans = rng.choice(np.array(list(TOWNS.table(share_several_units=True))), 1500)
    plans[np.arange(500), rng.integers(12, size=500)] = rng.integers(3, size=500)
    expected = [math.log(target[plan]) if plan in target else -math.inf for plan in map(canonical, plans.tolist())]
    assert 200 < np.isfinite(expected).sum() < 1200
    np.testing.assert_array_equal(jax.jit(jax.vmap(kernel.is_legal, (None, 0)))(model, plans), np.isfinite(expected))
    found = jax.jit(jax.vmap(kernel.log_density, (None, 0, None)))(model, plans, kernel.Parameters(0.3, 0.6))
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("gamma", [0.5, 1.0])
def test_the_density_has_its_derivatives_in_the_parameters(gamma):
    """Each half of the grid has 56 trees, and four edges join them."""
    halves = kernel.build_model(drawn("1111 " * 4), population="pop", districts=2, bounds=(8, 8), scores="cut_edges=1")
    plan, by_parameters = np.arange(16) // 8, jax.grad(kernel.log_density, 2)
    found = by_parameters(halves, plan, kernel.Parameters(gamma))
    np.testing.assert_allclose(jax.tree.leaves(found), [-math.log(56**2), -math.log(4), -4], rtol=1e-5)
    tied = jax.jvp(lambda x: kernel.log_density(halves, plan, kernel.Parameters(x)), (gamma,), (1.0,))[1]
    assert tied == pytest.approx(-9.437, abs=1e-3)
    assert jax.tree.leaves(by_parameters(halves, np.arange(16) % 2, kernel.Parameters(gamma))) == [0, 0, 0]


def test_every_other_derivative_is_refused():
    scored, plan = kernel.build_model(**TOWNS.settings, scores="cut_edges=1"), PLANS[0]
    state = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(kernel.state_of, scored, plan))
    pair = jax.tree.map(lambda x: jnp.stack([x, x]), state)

    def weighted(x):
        return eqx.tree_at(lambda own: own.terms[0].weight, scored, x)

    def step(x, execution="auto"):
        return kernel.merge_split(scored, execution=execution)(KEY, state, kernel.Parameters(x))[0].summary.score

    for function in (
        step,
        lambda x: step(x, "lockstep"),
        lambda x: kernel.swap(scored)(KEY, pair, kernel.Parameters(jnp.stack([x, x])))[0].summary.score.sum(),
        lambda x: kernel.log_density(weighted(x), plan),
        lambda x: kernel.log_tree_count(weighted(x), plan).sum(),
        lambda x: kernel.state_of(weighted(x), plan).summary.score,
    ):
        with pytest.raises(InputError, match=r"Only kernel\.log_density has a derivative"):
            jax.eval_shape(jax.grad(function), 0.5)
    assert jax.eval_shape(jax.grad(lambda x: x * step(jax.lax.stop_gradient(x))), 0.5).shape == ()
    with pytest.raises(TypeError):
        jax.grad(lambda x: msms_jax.enumerate_plans(**TOWNS.settings).probabilities(x)[0])(0.5)


@given(st.integers(0, len(PLANS) - 1), st.lists(st.integers(-(2**31), 2**31 - 1), min_size=3, max_size=3, unique=True))
def test_any_labels_are_counted_in_their_order(model, index, labels):
    plan = np.array(labels, np.int32)[PLANS[index]]
    expected = [TOWNS.oracle.log_trees(district) for district in districts_of(plan)]
    for count in (kernel.log_tree_count, jax.jit(kernel.log_tree_count)):
        np.testing.assert_allclose(count(model, plan), expected, atol=1e-5)
    for count in (kernel.log_link_count, jax.jit(kernel.log_link_count)):
        assert np.exp(count(model, plan)).round() == TOWNS.table(**RULES)[tuple(PLANS[index])][1]


def test_a_plan_numbered_from_one():
    square = kernel.build_model(drawn("1111 " * 4), population="pop", districts=4, bounds=(4, 4))
    plan = np.array([1, 1, 2, 2] * 2 + [3, 3, 4, 4] * 2)
    for labels in (plan, plan * 1.5, np.array(list(" abcd"))[plan]):
        assert np.exp(kernel.log_tree_count(square, labels)).round().tolist() == [4, 4, 4, 4]
    assert np.exp(jax.jit(kernel.log_tree_count)(square, plan * 1.5)).round().tolist() == [4, 4, 4, 4]


def test_too_many_labels_are_refused_or_have_no_trees(model):
    with pytest.raises(InputError, match="4 districts, and the model has 3"):
        kernel.log_tree_count(model, np.arange(12) // 3)
    assert np.isneginf(jax.jit(kernel.log_tree_count)(model, np.arange(12) // 3)).all()
    assert not jax.jit(kernel.is_legal)(model, np.arange(12) // 3)


def replaced(states, plans):
    return eqx.tree_at(lambda state: state.assignment, states, jnp.asarray(plans))


def test_a_state_whose_plan_was_replaced_steps_like_a_fresh_one(model):
    step, keys = jax.vmap(kernel.merge_split(model), (0, 0, None)), jax.random.split(KEY, len(PLANS))
    fresh = kernel.init(model, PLANS)
    np.testing.assert_array_equal(fresh.assignment, PLANS)
    expected, info = step(keys, fresh, kernel.Parameters(0.5))
    assert info.changed.any()
    for states in (
        replaced(kernel.init(model, PLANS[::-1]), PLANS + 1),
        jax.vmap(kernel.state_of, (None, 0))(model, PLANS),
    ):
        np.testing.assert_array_equal(step(keys, states, kernel.Parameters(0.5))[0].assignment, expected.assignment)


@pytest.mark.parametrize("move", REGISTRY)
@pytest.mark.slow
def test_no_public_value_hangs_a_move(move):
    settings = PATCHWORK.settings | (
        {"hierarchy": "dynamic", "levels": [], "unit_size": 4} if move == "regroup" else {}
    )
    model = kernel.build_model(**settings)
    assert allowed_moves(model, [move])
    step, keys = jax.vmap(getattr(kernel, move)(model), (0, 0, None)), jax.random.split(KEY, 200)
    states, plans = kernel.init(model, chains=2), np.random.default_rng(0).integers(3, size=(200, 12))
    states, plans[:50] = jax.tree.map(lambda x: x[np.arange(200) % 2], states), 0
    is_legal = np.asarray(jax.vmap(kernel.is_legal, (None, 0))(model, plans))
    after, info = step(keys, replaced(states, plans), kernel.Parameters(0.5))
    np.testing.assert_array_equal(after.assignment[~is_legal], plans[~is_legal])
    assert set(info.outcome[~is_legal].tolist()) >= {kernel.Outcome.POPULATION, kernel.Outcome.DISCONNECTED}
    assert not info.accepted[~is_legal].any()
    for gamma in (np.nan, np.inf, -np.inf, 1e30, -5):
        after = step(keys, states, kernel.Parameters(gamma, beta=gamma))[0]
        assert all(nodes for plan in after.assignment.tolist() for nodes in districts_of(plan))


def test_a_state_of_another_model_is_judged_by_this_one(model):
    loose = kernel.build_model(**TOWNS.settings)
    plan = next(plan for plan in TOWNS.table() if plan not in TOWNS.table(**RULES))
    info = kernel.merge_split(model)(KEY, kernel.init(loose, plan), kernel.Parameters())[1]
    assert info.outcome == kernel.Outcome.MAX_SPLIT_UNITS


def test_a_model_keeps_its_own_problem_through_jit_and_pickle(model, monkeypatch):
    loose, same = kernel.build_model(**TOWNS.settings), jax.jit(lambda model: model)
    plan = next(plan for plan in TOWNS.table() if plan not in TOWNS.table(**RULES))
    with pytest.raises(InputError, match="max-split-units"):
        kernel.init(same(model), plan)
    assert kernel.init(same(loose), plan).assignment.tolist() == list(plan)
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), model, loose)
    assert jax.vmap(kernel.is_legal, (0, None))(both, np.array(plan)).tolist() == [False, True]
    stored = pickle.dumps(loose)
    monkeypatch.setattr(sources, "_problems", {})
    assert kernel.init(pickle.loads(stored), plan).assignment.tolist() == list(plan)


def test_batches_of_plans_are_dealt_to_chains(model):
    np.testing.assert_array_equal(kernel.init(model, list(PLANS[:2]), chains=5).assignment, PLANS[[0, 1, 0, 1, 0]])
    with pytest.raises(InputError, match="more plans than the 2 chains"):
        kernel.init(model, PLANS[:3], chains=2)


@pytest.mark.slow
def test_frozen_districts_and_groups_are_on_the_maps_own_nodes():
    graph = FROZEN.graph.copy()
    for node, data in graph.nodes(data=True):
        data["pair"] = "p" if node in (0, 1) else ""
    settings = dataclasses.replace(FROZEN, graph=graph, bounds=(3, 6)).settings | {
        "freeze": "old:F",
        "keep_together": "pair",
    }
    model, legal = kernel.build_model(**settings), msms_jax.enumerate_plans(**settings).plans
    others = msms_jax.enumerate_plans(**settings | {"freeze": None, "keep_together": None, "bounds": (4, 5)}).plans
    plans, known = np.concatenate([legal, others[:3000]]), set(map(canonical, legal.tolist()))
    found = jax.vmap(kernel.is_legal, (None, 0))(model, plans)
    assert found.tolist() == [canonical(plan) in known for plan in plans.tolist()]
    assert canonical(kernel.init(model).assignment.tolist()) in known
    assert (kernel.draw_forest(model, KEY, legal[0]).edges >= 0).all()
    with pytest.raises(InputError, match="no tree"):
        kernel.wilson_tree(model, KEY)


def test_swaps_keep_each_rungs_target(model):
    gammas, rng = np.array([0, 0.5, 1]), np.random.default_rng(0)
    targets = [weights(TOWNS.table(**RULES), gamma) for gamma in gammas]
    chances = [np.array(list(target.values())) for target in targets]
    starts = np.stack([rng.choice(len(PLANS), 6000, p=own / own.sum()) for own in chances], axis=1)
    states = jax.tree.map(lambda x: x[starts], kernel.init(model, PLANS))
    swap = jax.jit(jax.vmap(kernel.swap(model), (0, 0, None)))
    for turn in range(6):
        before = states.assignment
        states, info = swap(jax.random.split(jax.random.key(turn), 6000), states, kernel.Parameters(gammas))
    np.testing.assert_array_equal(info.changed, (states.assignment != before).any(axis=-1))
    assert 0.1 < info.changed[:, 0].mean() < 0.5
    for rung, target in enumerate(targets):
        assert p_value(plan_counts(states.assignment[:, rung]), target) > LEVEL


def test_the_help_of_sample_lists_every_setting():
    from msms_jax.settings.sampling import Settings

    assert [key for key in Settings.model_fields if f"\n{key} (" not in msms_jax.sample.__doc__] == []
