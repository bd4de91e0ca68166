import itertools
import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import msms_jax
from msms_jax.exact import spectrum
from msms_jax.maps.synthetic import grid

from support.oracle import LEVEL, Oracle, canonical, districts_of, p_value, plan_counts
from support.small_maps import COUNTIES, FLAT, TOWNS, Case, drawn

PUBLISHED = {
    "flat_4x4": ((), 4, (4, 4)),
    "counties_4x4": (("county",), 2, (7, 9)),
    "counties_4x6": (("county",), 4, (5, 7)),
    "irregular_16": (("county",), 4, (15, 21)),
    "three_level_18": (("county", "town"), 3, (18, 29)),
}


def as_table(enumeration):
    return dict(
        zip(map(tuple, enumeration.plans.tolist()), zip(enumeration.trees, enumeration.links, strict=True), strict=True)
    )


LARGE = [pytest.param(name, marks=pytest.mark.slow) for name in ("counties_4x6", "three_level_18")]


@pytest.mark.parametrize("name", ["flat_4x4", "counties_4x4", "irregular_16", *LARGE])
def test_both_enumerators_agree_with_the_published_tables(exact_tables, name):
    case = Case(nx.adjacency_graph(json.loads((exact_tables / f"{name}.json").read_text())), *PUBLISHED[name])
    table = pd.read_csv(exact_tables / f"{name}.csv")
    plans = table["plan"].map(canonical)
    partitions = case.oracle.partitions(case.districts, case.bounds)
    case.oracle.partitions = lambda *_: partitions
    for column, links in (("links_adjacent", "adjacent"), ("links_split", "split"), ("links_fixed", case.districts)):
        expected = {
            plan: counts for plan, *counts in zip(plans, table["trees"], table[column], strict=True) if counts[1]
        }
        expected = {plan: tuple(counts) for plan, counts in expected.items()}
        assert case.table(links=links) == expected
        if expected and (links != "split" or case.levels):
            assert as_table(msms_jax.enumerate_plans(**case.settings, links=links)) == expected
    assert set(map(frozenset, case.classes())) == {frozenset(members) for _, members in plans.groupby(table["class"])}


def rows(alphabet):
    return st.lists(st.text(alphabet, min_size=3, max_size=3), min_size=3, max_size=3).map(" ".join)


@settings(max_examples=25)
@given(rows("123"), rows("ab"), st.sampled_from(["adjacent", "split", 2]), st.booleans(), st.integers(1, 2))
def test_enumeration_equals_brute_force_on_any_small_map(pop, county, links, several, cap):
    graph, rules = drawn(pop, county=county), {"links": links, "share_several_units": several, "max_split_units": cap}
    expected = Oracle(graph, ["county"]).table(3, (3, 9), **rules)
    try:
        found = as_table(msms_jax.enumerate_plans(**Case(graph, ("county",), 3, (3, 9)).settings, **rules))
    except msms_jax.InputError:
        found = {}
    assert found == expected


@pytest.mark.slow
def test_exact_law_after_two_steps_is_the_samplers(tmp_path):
    rules = {"max_split_units": 2}
    exact = msms_jax.enumerate_plans(**COUNTIES.settings, **rules)
    matrix, target = exact.transition_matrix(0.5).toarray(), exact.probabilities(0.5)
    np.testing.assert_allclose(target[:, None] * matrix, (target[:, None] * matrix).T, atol=1e-12)
    start = exact.plans[matrix.diagonal().argmin()]
    run = COUNTIES.sample(tmp_path, **rules, gamma=0.5, initial=start, chains=1500, warmup=0, steps=2, thin=2)
    law = (matrix @ matrix)[exact.index(start)]
    assert (
        p_value(plan_counts(run.plans()), {tuple(p): w for p, w in zip(exact.plans.tolist(), law, strict=True) if w})
        > LEVEL
    )
    distances = exact.total_variation(start, 400, 0.5)
    assert distances[2] == pytest.approx(np.abs(law - target).sum() / 2)
    assert distances[-1] < 1e-4


def test_guards():
    with pytest.raises(msms_jax.InputError, match="too large"):
        msms_jax.enumerate_plans(grid(9), population="population", districts=3, tolerance=0.1)
    with pytest.raises(msms_jax.InputError, match="search passed"):
        msms_jax.enumerate_plans(grid(8), population="population", districts=2, bounds=(32, 32))
    with pytest.raises(msms_jax.InputError, match="not Markov"):
        msms_jax.enumerate_plans(**TOWNS.settings, links=2).closed_classes()


def test_the_total_weight_is_the_oracles():
    exact, table = msms_jax.enumerate_plans(**COUNTIES.settings), COUNTIES.table()
    assert exact.log_z(1) == pytest.approx(np.log(len(table)))
    assert exact.log_z() == pytest.approx(np.log(sum(trees * links for trees, links in table.values())))
    assert exact.log_z(0.5, 1) == pytest.approx(np.log(sum(trees**0.5 for trees, _ in table.values())))


def test_other_weights_give_the_target_that_states_them():
    def scored(first, second):
        own = {"function": lambda plan: plan[-1] * 1.0, "weight": second}
        return msms_jax.enumerate_plans(**COUNTIES.settings, scores=[f"cut_edges={first}", own], limits="pieces,max=6")

    exact, other = scored(0, 1), scored(0.7, -0.4)
    np.testing.assert_array_equal(exact.score_terms[:, 1], exact.plans[:, -1])
    np.testing.assert_allclose(exact.probabilities(0.5, 1, 2, [0.7, -0.4]), other.probabilities(0.5, 1, 2), rtol=1e-5)
    assert exact.log_z(weights=[0.7, -0.4]) == pytest.approx(other.log_z(), abs=1e-5)
    with pytest.raises(msms_jax.InputError, match="has 2 terms"):
        exact.probabilities(weights=[1])


def matrix_from_every_tree(case, plans, target):
    """Merge-split in two districts, step by step as the paper has it."""
    oracle, nodes = case.oracle, frozenset(case.graph)
    place = {side: number for number, plan in enumerate(plans) for side in districts_of(plan)}
    proposals = [
        [] for _ in plans
    ]  # the weight of each tree with the plan's cut, less that edge, and its count of cuts
    for edges in itertools.combinations(case.graph.edges, len(nodes) - 1):
        tree = nx.Graph(edges)
        units = [[node for node in nodes if level[node] == unit] for level in oracle.units[:-1] for unit in set(level)]
        if len(tree) == len(nodes) and all(nx.is_connected(tree.subgraph(unit)) for unit in units):
            sides = {
                edge: frozenset(nx.node_connected_component(nx.restricted_view(tree, [], [edge]), 0)) for edge in edges
            }
            cuts = {place[side]: 1 / oracle.weight(*edge) for edge, side in sides.items() if side in place}
            for plan, share in cuts.items():
                proposals[plan].append((np.prod([oracle.weight(*edge) for edge in edges]) * share, sum(cuts.values())))
    matrix = np.zeros((len(plans),) * 2)
    for x, y in itertools.permutations(range(len(plans)), 2):
        (old, before), (new, after) = np.transpose(proposals[x])[..., None], np.transpose(proposals[y])
        accepted = np.minimum(1, target[y] / target[x] * old.sum() / new.sum() * after / before)
        matrix[x, y] = (old / old.sum() * new / after * accepted).sum() / oracle.trees(nodes)
    return matrix + np.diag(1 - matrix.sum(axis=1))


def two_rows(alphabet):
    return st.lists(st.text(alphabet, min_size=4, max_size=4), min_size=2, max_size=2).map(" ".join)


@settings(max_examples=15)
@given(
    two_rows("012"), two_rows("ab"), st.sampled_from([(), ("county",)]), st.sampled_from([1, 0.3]), st.integers(1, 3)
)
def test_the_transition_matrix_is_that_from_listing_every_tree(pop, county, levels, weight, low):
    graph = drawn(f"3{pop[1:-1]}3", [(1, 6)], county=county, side="llrr lrrr")
    case = Case(graph, levels, 2, (low, 20), (("side", weight),))
    exact = msms_jax.enumerate_plans(**case.settings) if case.table() else None
    assume(exact is not None)
    expected = matrix_from_every_tree(case, exact.plans.tolist(), exact.probabilities(0.4))
    np.testing.assert_allclose(exact.transition_matrix(0.4).toarray(), expected, atol=1e-12)


def cut_edges(case, plans):
    return np.not_equal(*np.moveaxis(plans[..., np.transpose(case.graph.edges)], -2, 0)).sum(axis=-1)


@pytest.mark.parametrize("most_dense", [spectrum.MOST_DENSE, 0])
def test_the_gap_and_the_time_are_those_of_dense_algebra(monkeypatch, most_dense):
    monkeypatch.setattr(spectrum, "MOST_DENSE", most_dense)
    exact = msms_jax.enumerate_plans(**FLAT.settings)
    matrix, target, values = (
        exact.transition_matrix(0.7).toarray(),
        exact.probabilities(0.7),
        cut_edges(FLAT, exact.plans),
    )
    assert exact.spectral_gap(0.7) == pytest.approx(1 - np.sort(np.linalg.eigvals(matrix).real)[-2])
    centred = values - target @ values
    later = itertools.accumulate(range(2000), lambda own, _: matrix @ own, initial=centred)
    covariances = np.array([target @ (centred * own) for own in later])
    assert exact.autocorrelation_time(values, 0.7) == pytest.approx(1 + 2 * covariances[1:].sum() / covariances[0])


@pytest.mark.slow
def test_a_long_run_has_the_exact_autocorrelation_time(tmp_path):
    exact = msms_jax.enumerate_plans(**FLAT.settings)
    run = FLAT.sample(tmp_path, gamma=0.7, steps=200_000, thin=1)
    time = exact.autocorrelation_time(cut_edges(FLAT, exact.plans), 0.7)
    assert msms_jax.Mixing(run).autocorrelation_time("cut_edges") == pytest.approx(time, rel=0.05)


def test_a_chain_that_is_trapped_or_has_nothing_to_forget():
    ring = nx.cycle_graph(6)
    nx.set_node_attributes(ring, 1, "pop")
    trapped = msms_jax.enumerate_plans(**Case(ring, (), 3, (2, 2)).settings)
    assert (trapped.spectral_gap(), trapped.autocorrelation_time([0, 1])) == (0, np.inf)
    alone = msms_jax.enumerate_plans(**Case(drawn("1111"), (), 2, (2, 2)).settings)
    assert alone.spectral_gap() == 1
    assert np.isnan(alone.autocorrelation_time([3]))
    with pytest.raises(msms_jax.InputError, match="one finite number for each of the 2 `plans`"):
        trapped.autocorrelation_time("cut_edges")


@pytest.mark.parametrize("bounds", [(10, 10), pytest.param((9, 11), marks=pytest.mark.slow)])
def test_a_grid_of_four_by_five_in_two_districts(bounds):
    exact = msms_jax.enumerate_plans(**Case(drawn("11111 " * 4), (), 2, bounds).settings)
    matrix, target = exact.transition_matrix().toarray(), exact.probabilities()
    np.testing.assert_allclose(target[:, None] * matrix, (target[:, None] * matrix).T, atol=1e-15)
    if bounds == (10, 10):  # a tree has one cut at most, so every proposal is a draw of the target
        assert exact.spectral_gap() == pytest.approx(np.exp(exact.log_z()) / 4_140_081)
