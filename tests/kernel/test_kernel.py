"""The public parts, used alone."""

import collections
import functools
import itertools
import math

import jax
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from msms_jax import kernel

from support.oracle import LEVEL, canonical, districts_of, p_value, plan_counts, weights
from support.small_maps import TOWNS, Case, drawn

RULES = {"max_split_units": 2}


@pytest.fixture(scope="module")
def model():
    return kernel.build_model(**TOWNS.settings, **RULES)


def test_counts_equal_exact_integers(model):
    table = TOWNS.table()
    plans = np.array(list(table))
    trees = jax.vmap(kernel.log_tree_count, (None, 0))(model, plans).sum(axis=1)
    links = jax.vmap(kernel.log_link_count, (None, 0))(model, plans)
    assert np.exp([trees, links]).round().T.tolist() == [list(counts) for counts in table.values()]


@given(st.permutations([0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2]) | st.permutations([0] * 10 + [1, 2]))
def test_any_labelling_is_counted_like_numpy(model, plan):
    expected = [TOWNS.oracle.log_trees(district) for district in districts_of(plan)]
    np.testing.assert_allclose(kernel.log_tree_count(model, np.array(plan)), expected, atol=1e-5)


def edge_set(edges):
    return frozenset(map(frozenset, edges))


def test_wilson_trees_are_uniform_on_a_hierarchical_multigraph():
    case = Case(drawn("1111 1111", [(0, 5)], county="aabc aabc", town="ppqr qqqr"), ("county", "town"), 2, (1, 7))
    units = [
        [node for node in case.graph if level[node] == unit] for level in case.oracle.units[:-1] for unit in set(level)
    ]
    forests = map(case.graph.edge_subgraph, itertools.combinations(case.graph.edges, 7))
    trees = [
        edge_set(tree.edges)
        for tree in forests
        if len(tree) == 8 and all(nx.is_connected(tree.subgraph(u)) for u in units)
    ]
    keys = jax.random.split(jax.random.key(0), 6000)
    sample = jax.vmap(kernel.wilson_tree, (None, 0))(kernel.build_model(**case.settings), keys)
    assert len(trees) == case.oracle.trees(frozenset(case.graph))
    assert p_value(collections.Counter(map(edge_set, sample.tolist())), dict.fromkeys(trees, 1)) > LEVEL


@pytest.mark.parametrize("links", ["adjacent", 2])
@pytest.mark.slow
def test_forests_and_links_are_uniform(links):
    table = TOWNS.table(links=links)
    plan = max((plan for plan in table if math.prod(table[plan]) < 200), key=lambda plan: min(table[plan]))
    draw = jax.jit(jax.vmap(kernel.draw_forest, (None, 0, None)))
    model, keys = kernel.build_model(**TOWNS.settings, links=links), jax.random.split(jax.random.key(1), 4000)
    forests = draw(model, keys, np.array(plan))
    allowed = edge_set(
        edge for pair in itertools.combinations(districts_of(plan), 2) for edge in TOWNS.oracle.link_edges(*pair)
    )
    counts = collections.Counter()
    for edges, pairs in zip(forests.edges.tolist(), forests.links.reshape(4000, -1, 2).tolist(), strict=True):
        counts[edge_set(edges), edge_set(pair for pair in pairs if pair[0] >= 0)] += 1
    for edges, chosen in counts:
        assert set(map(frozenset, nx.connected_components(nx.Graph(map(tuple, edges))))) == set(districts_of(plan))
        assert chosen <= allowed
    assert len(counts) == math.prod(table[plan])
    assert p_value(counts, dict.fromkeys(counts, 1)) > LEVEL
    assert (draw(model, keys, np.arange(12) % 3).edges == -1).all(), "a plan with no forest must not hang"


def test_kernel_in_a_researchers_own_vmap_and_scan(model):
    step, traces = kernel.merge_split(model), []

    @jax.jit
    def run(key, states, gamma):
        def advance(states, key):
            keys = jax.random.split(key, 500)
            states, info = jax.vmap(step, (0, 0, None))(keys, states, kernel.Parameters(gamma))
            return states, (states.assignment, info)

        traces.append(gamma)
        return jax.lax.scan(advance, states, jax.random.split(key, 300))

    states = kernel.init(model, chains=500)
    for seed, gamma in enumerate([0.0, 0.5]):
        with jax.numpy_dtype_promotion("strict"):
            states, (plans, info) = run(jax.random.key(seed), states, gamma)
        assert p_value(plan_counts(plans[99::100]), weights(TOWNS.table(**RULES), gamma)) > LEVEL
    assert len(traces) == 1, "a new gamma must not compile"
    history = [canonical(plan) for plan in np.swapaxes(plans[:, :20], 0, 1).reshape(-1, 12).tolist()]
    moved = (np.diff(np.reshape(history, (20, 300, 12)), axis=1) != 0).any(axis=-1)
    np.testing.assert_array_equal(moved.T, info.changed[1:, :20])
    assert (info.accepted & ~info.changed).any()
    assert {kernel.Outcome.NO_CUT, kernel.Outcome.REJECTED} <= set(np.unique(info.outcome).tolist())


def test_sequential_kernel_keeps_every_invariant(model):
    step, state = kernel.flip(model, execution="sequential"), kernel.init(model)

    def advance(state, key):
        state, _ = step(key, state, kernel.Parameters(0.5))
        return state, state

    keys = jax.random.split(jax.random.key(0), 400)
    history = jax.device_get(jax.lax.scan(advance, state, keys)[1])
    assert len(plan_counts(history.assignment)) > 5
    for number, plan in enumerate(history.assignment.tolist()):
        parts = districts_of(plan)
        assert TOWNS.oracle.is_legal(plan, 3, TOWNS.bounds, **RULES)
        assert history.summary.population[number].tolist() == np.bincount(plan, TOWNS.oracle.pop).tolist()
        assert history.summary.link_choices[number, 0, 2] == len(TOWNS.oracle.link_edges(parts[0], parts[2]))
        np.testing.assert_allclose(
            history.summary.log_trees[number].sum(axis=1), list(map(TOWNS.oracle.log_trees, parts)), atol=1e-5
        )


def public_kernels(model):
    """Each as a function of a key and a state."""
    steps = {
        f"{move.__name__} {execution}": functools.partial(
            move(model, execution=execution), parameters=kernel.Parameters(0.5)
        )
        for move in (kernel.merge_split, kernel.flip)
        for execution in ("auto", "sequential")
    }
    return steps | {
        "redraw_links": functools.partial(kernel.redraw_links, model),
        "log_tree_count": lambda key, state: kernel.log_tree_count(model, state.assignment),
        "log_link_count": lambda key, state: kernel.log_link_count(model, state.assignment),
        "wilson_tree": lambda key, state: kernel.wilson_tree(model, key),
        "draw_forest": lambda key, state: kernel.draw_forest(model, key, state.assignment),
    }


@pytest.mark.slow
def test_under_vmap_each_kernel_is_one_native_call_with_the_results_of_map():
    model = kernel.build_model(**TOWNS.settings, links=2)
    arguments = (jax.random.split(jax.random.key(0), 37), kernel.init(model, chains=37))
    for name, function in public_kernels(model).items():
        lowered = jax.jit(jax.vmap(function)).lower(*arguments)
        assert lowered.as_text().count("custom_call") == 1, name
        in_turn = jax.lax.map(lambda each, function=function: function(*each), arguments)
        jax.tree.map(np.testing.assert_array_equal, lowered.compile()(*arguments), in_turn)


@pytest.mark.slow
def test_the_lockstep_kernel_gives_the_native_plans(model):
    arguments = (jax.random.split(jax.random.key(0), 200), kernel.init(model, chains=200), kernel.Parameters(0.5))
    (native, info), (lockstep, _) = (
        jax.jit(jax.vmap(kernel.merge_split(model, execution=way), (0, 0, None)))(*arguments)
        for way in ("auto", "lockstep")
    )
    assert info.changed.sum() > 20
    np.testing.assert_array_equal(native.assignment, lockstep.assignment)


def test_redrawn_links_cover_every_allowed_set():
    table = TOWNS.table(links=2)
    plan = max(table, key=lambda plan: table[plan][1])
    model = kernel.build_model(**TOWNS.settings, links=2)
    states = jax.vmap(kernel.redraw_links, (None, 0, None))(
        model, jax.random.split(jax.random.key(0), 2000), kernel.init(model, plan)
    )
    counts = collections.Counter(links.tobytes() for links in np.asarray(states.summary.link_edge))
    assert len(counts) == table[plan][1]
    assert p_value(counts, dict.fromkeys(counts, 1)) > LEVEL
