"""Every move against brute-force enumeration."""

import jax.numpy as jnp
import numpy as np
import pytest

from msms_jax.moves import flip, pairs

from support.fits import CAPS, TERMS, cut_edges, fit, fit_in_largest_class, slow, splits
from support.oracle import LEVEL, districts_of, p_value, plan_counts, weights
from support.small_maps import CITY, COUNTIES, FLAT, HALVES, TOWNS

CASES = {"flat": FLAT, "counties": COUNTIES, "towns": TOWNS, "halves": HALVES}
PAPER = {"pair_choice": "uniform", "cut_choice": "uniform"}
WEIGHTED = {"pair_choice": "weighted", "cut_choice": "feasible"}
EXPONENTS = [(0, None), (0, 1), (0.5, None), (0.5, 1), (1, None)]


@pytest.mark.parametrize(("gamma", "link_gamma"), EXPONENTS)
@pytest.mark.parametrize("name", ["flat", "counties", "towns", slow("halves")])
def test_merge_split(tmp_path, name, gamma, link_gamma):
    assert fit(CASES[name], tmp_path, gamma, link_gamma) > LEVEL


@pytest.mark.parametrize("choices", [WEIGHTED, PAPER], ids=["weighted", "paper"])
@pytest.mark.parametrize("rules", [CAPS, {"max_split_units": 1}], ids=str)
@pytest.mark.parametrize(("name", "gamma"), [slow("counties", 0), slow("counties", 0.5), ("towns", 0.5), ("towns", 1)])
def test_caps(tmp_path, name, gamma, rules, choices):
    assert fit(CASES[name], tmp_path, gamma, rules=rules, **choices) > LEVEL


@pytest.mark.parametrize("name", [slow("counties"), "towns"])
def test_sharing_several_units(tmp_path, name):
    # Such a pair has no link, so merge-split alone cannot leave some of these plans.
    assert fit_in_largest_class(CASES[name], tmp_path, 0.5, {"share_several_units": True}) > LEVEL


@pytest.mark.parametrize(("gamma", "link_gamma", "rules"), [(0.5, None, {}), (0.5, 1, CAPS), (1, None, CAPS)])
@pytest.mark.slow
def test_lockstep(tmp_path, gamma, link_gamma, rules):
    assert fit(TOWNS, tmp_path, gamma, link_gamma, rules, execution="lockstep", chains=8, steps=12_000) > LEVEL


@pytest.mark.slow
def test_executions_give_identical_plans_at_gamma_0(tmp_path):
    runs = [TOWNS.sample(tmp_path / way, execution=way, chains=8, steps=12_000) for way in ("lockstep", "sequential")]
    np.testing.assert_array_equal(runs[0].plans(), runs[1].plans())
    assert p_value(plan_counts(runs[0].plans()), weights(TOWNS.table(), 0)) > LEVEL


def test_flips_alone(tmp_path):
    assert fit(COUNTIES, tmp_path, flips=1, steps=600_000, thin=600) > LEVEL


@pytest.mark.parametrize("rules", [{}, CAPS, {"share_several_units": True}], ids=str)
@pytest.mark.slow
def test_flips_mixed_with_merge_split(tmp_path, rules):
    assert fit(TOWNS, tmp_path, 0.7, rules=rules, flips=0.9, steps=300_000, thin=300) > LEVEL


@pytest.mark.parametrize(
    "settings", [{}, {"links": 2}, {"execution": "lockstep", "chains": 16, "steps": 5000}], ids=str
)
@pytest.mark.slow
def test_flips_mixed_on_a_ladder_with_a_score(tmp_path, settings):
    ladder = {"gamma": [0.4, 0.8], "beta": [0, 1], "scores": ["cut_edges=0.4"], "flips": 0.6, "thin": 50}
    run = CITY.sample(tmp_path, **ladder, **settings)
    table = CITY.table(**{key: value for key, value in settings.items() if key == "links"})
    assert run.outcomes(0.8)["flip"]["changed"] > 1000
    for gamma, beta in zip(run.gammas, run.betas, strict=True):
        target = weights(table, gamma, score=lambda plan, beta=beta: beta * 0.4 * cut_edges(plan, CITY))
        assert p_value(plan_counts(run.plans(gamma)), target) > LEVEL


@pytest.mark.parametrize("gamma", [0, 0.5])
@pytest.mark.slow
def test_split_links(tmp_path, gamma):
    assert fit_in_largest_class(TOWNS, tmp_path, gamma, {"links": "split"}) > LEVEL


@pytest.mark.parametrize(("gamma", "link_gamma", "redraw"), [(0, None, True), (0, None, False), (0, 1, True)])
@pytest.mark.slow
def test_fixed_links_at_gamma_0(tmp_path, gamma, link_gamma, redraw):
    settings = {"redraw_links": redraw, "steps": 100_000, "thin": 100}
    assert fit(COUNTIES, tmp_path, gamma, link_gamma, {"links": 2}, **settings) > LEVEL


@pytest.mark.parametrize("links", [2, "split"])
@pytest.mark.slow
def test_other_links_on_a_ladder_with_flips(tmp_path, links):
    run = COUNTIES.sample(tmp_path, gamma=[0.1, 0.5], links=links, flips=0.5, steps=150_000, thin=150)
    for gamma in run.gammas:
        assert p_value(plan_counts(run.plans(gamma)), weights(COUNTIES.table(links=links), gamma)) > LEVEL


@pytest.mark.parametrize("link_gamma", [None, slow(1)])
def test_every_rung_of_a_ladder(tmp_path, link_gamma):
    run = TOWNS.sample(tmp_path, gamma=[0, 0.3, 1], link_gamma=link_gamma, swap_every=2, steps=80_000, thin=80)
    assert run.round_trips.min() > 100
    for gamma in run.gammas:
        assert p_value(plan_counts(run.plans(gamma)), weights(TOWNS.table(), gamma, link_gamma)) > LEVEL


@pytest.mark.slow
def test_a_ladder_in_beta_alone_swaps_without_counting_trees(tmp_path):
    run = COUNTIES.sample(tmp_path, beta=[0, 1], scores=["cut_edges=0.4"], flips=0)
    assert run.swap_rates[0] > 0.3
    for rung, beta in enumerate(run.betas):
        target = weights(COUNTIES.table(), 0, score=lambda plan, beta=beta: beta * 0.4 * cut_edges(plan))
        assert p_value(plan_counts(run.plans(rung=rung)), target) > LEVEL


def _only(term):
    """All terms, with only one weighted. Weights are traced, so the cases share one compilation."""
    return [other if other is term else other | {"weight": 0} for other, _ in TERMS]


@pytest.mark.parametrize(("term", "value"), TERMS, ids=[term["term"] for term, _ in TERMS])
@pytest.mark.slow
def test_score_terms_on_a_ladder_in_beta(tmp_path, term, value):
    run = COUNTIES.sample(tmp_path, gamma=[0.3, 0.6], beta=[0.3, 1], scores=_only(term), steps=100_000, thin=100)
    for gamma, beta in zip(run.gammas, run.betas, strict=True):
        target = weights(COUNTIES.table(), gamma, score=lambda plan, beta=beta: beta * term["weight"] * value(plan))
        assert p_value(plan_counts(run.plans(gamma)), target) > LEVEL
    assert p_value(plan_counts(run.plans(0.6)), weights(COUNTIES.table(), 0.6)) < LEVEL, "the term has no effect"


@pytest.mark.parametrize(
    ("links", "lengths"),
    [
        ("adjacent", {}),
        (2, {"execution": "lockstep", "chains": 256, "starts": 32, "steps": 800, "thin": 100, "warmup": 600}),
    ],
    ids=["native", "lockstep with two links"],
)
@pytest.mark.slow
def test_own_functions_and_an_outside_column(tmp_path, links, lengths):
    def second_largest(plan):
        return jnp.sort(jnp.zeros(3).at[plan].add(1))[1]

    run = COUNTIES.sample(
        tmp_path,
        gamma=0.5,
        scores=[{"function": second_largest, "weight": 0.6}, "split_units=0.5,column=town"],
        constraints=[lambda plan: plan[0] != plan[2]],
        statistics={"second": second_largest},
        links=links,
        **lengths,
    )

    def size(plan):
        return sorted(map(len, districts_of(plan)))[1]

    table = {plan: counts for plan, counts in COUNTIES.table(links=links).items() if plan[0] != plan[2]}
    target = weights(table, 0.5, score=lambda plan: 0.6 * size(plan) + 0.5 * splits(plan, "town"))
    assert p_value(plan_counts(run.plans()), target) > LEVEL
    assert run.statistic("second")[0].tolist() == [size(plan) for plan in run.plans()[0]]


@pytest.mark.parametrize(
    ("move", "factor", "replacement", "settings"),
    [
        (pairs, "log_link_ratio", lambda *_: jnp.float32(0), {"gamma": 0}),
        (
            flip,
            "log_choice_ratio",
            lambda *_: jnp.float32(0),
            {"flips": 1, "steps": 600_000, "thin": 600},
        ),
    ],
    ids=["merge-split", "flip"],
)
@pytest.mark.slow
def test_the_check_fails_without_a_factor_of_the_ratio(tmp_path, monkeypatch, move, factor, replacement, settings):
    monkeypatch.setattr(move, factor, replacement)
    assert fit(COUNTIES, tmp_path, **settings) < 1e-9
