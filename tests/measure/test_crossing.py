"""Weighted trees."""

import dataclasses
import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msms_jax
from msms_jax import InputError, kernel
from msms_jax.maps.synthetic import grid
from msms_jax.moves import merge_split
from msms_jax.trees.topology import Topology

from support.command import msms
from support.every_move import column, pieces
from support.fits import cut_edges, slow
from support.invariance import kept_fit
from support.oracle import LEVEL, canonical, p_value, plan_counts, weights
from support.small_maps import WEIGHTED

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LEVELLED = dataclasses.replace(WEIGHTED, levels=("county",))
PLAIN = dataclasses.replace(WEIGHTED, crossing=()).settings


@pytest.mark.parametrize("case", [WEIGHTED, LEVELLED], ids=["flat", "level"])
def test_counts_and_enumeration_equal_the_oracles(case):
    table, exact = case.table(), msms_jax.enumerate_plans(**case.settings)
    expected = [table[canonical(plan)][0] for plan in exact.plans.tolist()]
    assert len(expected) == len(table)
    assert list(map(float, exact.trees)) == pytest.approx(expected)
    counted = jax.vmap(kernel.log_tree_count, (None, 0))(kernel.build_model(**case.settings), exact.plans)
    np.testing.assert_allclose(counted.sum(axis=1), np.log(expected), atol=1e-5)


@given(st.floats(1e-9, 1e-6))
@pytest.mark.slow
def test_levels_are_the_limit_of_a_small_weight(weight):
    """Of the plans with the fewest pieces, which a small weight leaves, levels allow those with connected pieces."""
    small = dataclasses.replace(
        WEIGHTED, graph=WEIGHTED.graph.subgraph(range(8)), districts=2, bounds=(4, 5), crossing=()
    )
    soft = msms_jax.enumerate_plans(**small.settings, crossing={"county": weight})
    hard = msms_jax.enumerate_plans(**small.settings | {"levels": "county", "share_several_units": True})
    counts = np.array([sum(pieces(plan, column(small.graph, "county"))) for plan in hard.plans])
    limit = np.array(hard.trees) * (counts == counts.min())
    found = soft.probabilities(0, 1)[[soft.index(plan) for plan in hard.plans]]
    np.testing.assert_allclose(found, limit / limit.sum(), atol=1e-4)


@pytest.mark.parametrize("pair_choice", ["uniform", "edge"])
@pytest.mark.slow
def test_the_exact_transition_matrix_is_the_samplers(pair_choice):
    settings = WEIGHTED.settings | {"pair_choice": pair_choice}
    exact, model = msms_jax.enumerate_plans(**settings), kernel.build_model(**settings)
    matrix, law = exact.transition_matrix(0.3), exact.probabilities(0.3)
    np.testing.assert_allclose(law @ matrix, law, atol=1e-12)
    start, keys = int(law.argmax()), jax.random.split(jax.random.key(0), 20_000)
    step = jax.vmap(kernel.merge_split(model), (0, None, None))
    ends = step(keys, kernel.state_of(model, exact.plans[start]), kernel.Parameters(0.3))[0].assignment
    row = zip(map(canonical, exact.plans.tolist()), matrix[[start]].toarray()[0], strict=True)
    assert p_value(plan_counts(ends), {plan: chance for plan, chance in row if chance}) > LEVEL


@pytest.mark.parametrize(
    ("owner", "factor", "replacement"),
    [
        slow(Topology, "admits", lambda *_: True),
        slow(merge_split, "total_resistance", lambda cuts, resistance: cuts.size.value * np.float32(1)),
    ],
    ids=["walk", "cuts"],
)
def test_the_check_fails_without_the_weights(monkeypatch, owner, factor, replacement):
    monkeypatch.setattr(owner, factor, replacement)
    model, target = kernel.build_model(**WEIGHTED.settings), weights(WEIGHTED.table(), 0)
    assert kept_fit(model, kernel.merge_split(model), target, kernel.Parameters(0), chains=20_000) < 1e-9


@pytest.mark.slow
def test_a_ladder_with_a_level_a_score_a_cap_and_the_default_moves(tmp_path):
    rules, lengths = {"max_split_units": 2}, {"chains": 4, "steps": 60_000, "thin": 60, "progress": False, "cores": 1}
    run = msms_jax.sample(**LEVELLED.settings, **rules, **lengths, gamma=[0, 0.5], scores="cut_edges=0.2", out=tmp_path)
    for gamma in run.gammas:
        target = weights(LEVELLED.table(**rules), gamma, score=lambda plan: 0.2 * cut_edges(plan, LEVELLED))
        assert p_value(plan_counts(run.plans(gamma)), target) > LEVEL
    towns = column(LEVELLED.graph, "town")
    assert run.statistic("pieces_town", 0)[0].tolist() == [sum(pieces(plan, towns)) for plan in run.plans(0)[0]]
    assert msms_jax.diagnose(run).mixed


def test_groups_that_are_kept_together_keep_their_edges_weights():
    graph = WEIGHTED.graph.copy()
    for node, data in graph.nodes(data=True):
        data["group"] = "g" if node in (1, 2) else ""  # which lie in two counties
    exact = msms_jax.enumerate_plans(**WEIGHTED.settings | {"graph": graph}, keep_together="group")
    oracle = WEIGHTED.oracle
    for plan, trees in list(zip(exact.plans, exact.trees, strict=True))[::7]:
        merged = np.where(np.arange(12) == 2, 1, np.arange(12))
        laplacian = np.zeros((12, 12))
        for a, b in ((a, b) for a, b in graph.edges if plan[a] == plan[b] and merged[a] != merged[b]):
            laplacian[np.ix_(merged[[a, b]], merged[[a, b]])] += oracle.weight(a, b) * (2 * np.eye(2) - 1)
        minors = (np.unique(merged[plan == district])[1:] for district in range(3))
        assert float(trees) == pytest.approx(math.prod(np.linalg.det(laplacian[np.ix_(own, own)]) for own in minors))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        *(
            ({"crossing": f"county={weight}"}, f"county={weight} needs a positive number")
            for weight in (0, -1, "nan", "inf", "low", "")
        ),
        ({"crossing": {"county": True}}, "county=True needs a positive number"),
        ({"crossing": "county"}, "county needs a weight"),
        ({"crossing": ["county=0.1", "county=0.2"]}, "names a column twice"),
        ({"crossing": 0.1}, "COLUMN=WEIGHT"),
        ({"crossing": "conty=0.1"}, "Did you mean 'county'"),
        ({"crossing": "county=1e-9"}, "would take too long"),
        ({"splits_like": "town"}, "tunes a column that has no weight"),
        ({"splits_like": "town", "crossing": "county", "gamma": 1}, "nothing to tune at gamma 1"),
        ({"splits_like": "county", "crossing": "town"}, "districts"),
    ],
    ids=str,
)
def test_bad_weights_are_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        msms_jax.check(**PLAIN, **settings)


@pytest.mark.slow
def test_weights_are_tuned_to_a_plans_pieces_then_fixed_and_printed(tmp_path):
    exact, towns = msms_jax.enumerate_plans(**PLAIN), column(WEIGHTED.graph, "county")
    counts = np.array([sum(pieces(plan, towns)) for plan in exact.plans])
    like = exact.plans[np.argmax(counts == counts.min() + 1)]
    (tmp_path / "like.csv").write_text("id,district\n" + "".join(f"{node},{own}\n" for node, own in enumerate(like)))
    flags = [*WEIGHTED.flags(tmp_path), "--crossing", "county", "--splits-like", tmp_path / "like.csv"]
    printed = msms("sample", *flags, "--steps", 2000, "--out", tmp_path / "run")
    run = msms_jax.resume(tmp_path / "run", 1000, progress=False)
    weight = run.config["crossing"]["county"]
    assert f"Tuned: --crossing county={weight:g} gave" in printed
    law = msms_jax.enumerate_plans(**PLAIN, crossing={"county": weight}).probabilities()
    assert law @ counts == pytest.approx(counts.min() + 1, abs=0.1)
    assert run.record["asked"]["splits_like"] == ["like.csv"]


def test_check_says_when_weights_would_serve_better_and_names_coarse_nodes():
    graph = grid(24, (6,))
    house = {"graph": graph, "population": "population", "districts": 36, "tolerance": 0.1}
    assert "use --crossing level1=0.15 in its place" in " ".join(msms_jax.check(**house, levels="level1"))
    assert "Advice" not in " ".join(msms_jax.check(**house, crossing="level1=0.15"))
    assert "Advice" not in " ".join(msms_jax.check(**house | {"districts": 3}, levels="level1"))
    graph.columns.loc[100, "population"] = 9
    assert "1 node is coarse for these bounds, with up to 55% of a district's people" in " ".join(
        msms_jax.check(**house)
    )
    assert repr(graph.ids[100]) in " ".join(msms_jax.check(**house))
