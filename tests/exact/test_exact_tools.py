import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import msms_jax
from msms_jax.maps.synthetic import grid

from support.oracle import LEVEL, Oracle, canonical, p_value, plan_counts
from support.small_maps import COUNTIES, TOWNS, Case, drawn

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
