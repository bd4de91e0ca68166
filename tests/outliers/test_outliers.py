"""The outlier test: valid p-values, refusals, and what it says."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom, chisquare

import msms_jax
from msms_jax import InputError
from msms_jax.cli import commands, outliers
from msms_jax.engine.engine import Chains
from msms_jax.engine.starts import first_ladders
from msms_jax.maps.plans import read_plan
from msms_jax.outliers.legality import settings_built_from
from msms_jax.outliers.result import OutlierTest, load_outlier_test, p_values_of
from msms_jax.outliers.settings import outlier_settings
from msms_jax.outliers.spokes import Wheel
from msms_jax.problem.batches import taken
from msms_jax.reporting.outlier_text import description, summarise
from msms_jax.run.checking import checked_run

from support.runs import QUIET
from support.small_maps import TOWNS, Case, drawn


def legal_plan():
    return msms_jax.enumerate_plans(**TOWNS.settings).plans[0]


@given(st.lists(st.one_of(st.integers(-3, 3), st.just(np.nan)), min_size=2, max_size=30), st.floats(0, 1))
def test_among_exchangeable_values_a_p_value_is_small_no_more_often_than_it_says(values, level):
    tails = np.array([p_values_of(np.roll(np.array(values, float), -first)) for first in range(len(values))])
    assert ((tails <= level).mean(axis=0) <= level).all()


def test_ties_count_against_an_outlier_even_when_rounded_differently():
    assert p_values_of(np.array([5, 5, 5, 7, 1])) == (4 / 5, 4 / 5)
    assert p_values_of(np.array([700, 700.0001, 699.9999, 701], np.float32)) == (3 / 4, 1)
    np.testing.assert_array_equal(p_values_of(np.array([[0, 9], [1, 1], [2, 2]])), [[1 / 3, 1], [1, 1 / 3]])


def test_the_text_names_each_tail_that_stands_out():
    values = {"up": np.arange(100, 0, -1), "down": np.arange(100), "middle": np.roll(np.arange(100), 50)}
    test = OutlierTest("plan", 1, values, {name: name for name in values}, np.ones(99), np.ones(99), [], {})
    assert description(test) == ["Unusually low: down.", "Unusually high: up."]


def test_the_text_names_the_ranks_that_stand_out():
    shares = np.stack([np.roll(np.arange(100), shift) for shift in (0, 50, 1, 2, 1)], axis=1)
    test = OutlierTest("plan", 1, {"shares_B": shares}, {"shares_B": "Shares"}, np.ones(99), np.ones(99), [], {})
    assert description(test) == ["Unusually low: Shares at rank 1.", "Unusually high: Shares at ranks 3 to 5."]


@pytest.mark.slow
def test_a_test_takes_its_names_from_the_settings_and_says_its_score_in_words():
    given = {"elections": "vote=red,blue", "scores": "cut_edges=0.5", "compare": legal_plan()}
    names = {"vote": "Governor", "the plan": "Enacted", TOWNS.settings["levels"][0]: "parish"}
    text = summarise(msms_jax.outlier(**TOWNS.settings, **QUIET, **given, names=names, spokes=3, steps=1))
    for words in ("test of Enacted", "Seats (Governor)", "Split parishes", "every unit of parish", "by 0.5 times"):
        assert words in text
    assert "term=" not in text


def values_from_exact_draws(settings, count, spokes=3):
    """The cut edges and log L of a plan and its spokes' ends, with one compiled sampler for all seeds."""
    exact, rng = msms_jax.enumerate_plans(**settings), np.random.default_rng(0)
    asked = outlier_settings(None, settings | QUIET | {"compare": exact.plans[0], "spokes": spokes, "steps": 3})
    problem = checked_run(asked).problem
    wheel, weights, found = Wheel(problem, asked), exact.probabilities(), []
    for seed, drawn_plan in enumerate(rng.choice(len(weights), count, p=weights)):
        wheel.engine.chains = Chains.of(asked, seed=seed)
        draws = wheel.spun(read_plan(problem.map, exact.plans[drawn_plan]))
        found.append(np.array([draws.cut_edges[:, 0, 0], draws.energies.log_links[:, 0, 0]]).T)
    return np.array(found)


@pytest.mark.slow
def test_plans_drawn_exactly_get_uniform_p_values_from_spokes_of_three_steps():
    values = values_from_exact_draws(TOWNS.settings, 200)
    tails = np.array([p_values_of(own) for own in values])
    for level in (0.25, 0.5, 0.75):
        assert ((tails <= level).sum(axis=0) <= binom.isf(1e-3, len(values), level)).all()
    assert (tails <= 0.25).any()
    jittered = values[..., 0] + np.random.default_rng(1).random(values.shape[:2])
    assert chisquare(np.bincount((jittered[:, 1:] < jittered[:, :1]).sum(axis=1))).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "moves"),
    [
        ({}, {"gamma": 1, "detours": 0.3, "flips": 0.2, "cycle_walks": 0.2}),
        ({"links": 2}, {"gamma": 0.3}),
        ({"levels": TOWNS.settings["levels"][:1]}, {"gamma": 0, "recuts": 0.9}),
    ],
)
def test_three_steps_of_a_mix_of_moves_are_their_own_reversal(target, moves):
    """From exact draws, each pair of plans is then passed as often one way as the other."""
    exact, rng, count = msms_jax.enumerate_plans(**TOWNS.settings | target), np.random.default_rng(2), 20_000
    asked = outlier_settings(
        None, TOWNS.settings | QUIET | target | moves | {"compare": exact.plans[0], "spokes": count}
    )
    problem = checked_run(asked).problem
    wheel, plans = Wheel(problem, asked), [read_plan(problem.map, plan) for plan in exact.plans]
    wheel.engine.chains = Chains.of(asked, count=len(plans))
    before = rng.choice(len(plans), count, p=exact.probabilities(moves["gamma"]))
    ladders = taken(first_ladders(problem, wheel.engine, plans), before)
    ends = wheel.engine.advance(ladders, wheel.engine.chains.first_rungs, 0, [3])[1].plan[:, 0, 0]
    kinds, places = np.unique(ends, axis=0, return_inverse=True)
    after = np.array([exact.index(plan) for plan in kinds])[places]
    flow = np.zeros((len(plans),) * 2)
    np.add.at(flow, (before, after), 1)
    is_used = np.triu(flow + flow.T >= 10, 1)
    excess = ((flow - flow.T)[is_used] ** 2 / (flow + flow.T)[is_used]).sum() - is_used.sum()
    assert is_used.sum() > 50
    assert excess < 4 * np.sqrt(2 * is_used.sum())


def test_the_command_prints_and_stores_both_tails_and_a_report_shows_them(tmp_path, monkeypatch):
    monkeypatch.setattr(outliers, "start_quickly", lambda: None)  # it sets JAX's options for the whole process
    exact = msms_jax.enumerate_plans(**TOWNS.settings)
    tail, head = msms_jax.read_map(TOWNS.graph).edges.T
    cuts = (exact.plans[:, tail] != exact.plans[:, head]).sum(axis=1)
    (tmp_path / "plan.csv").write_text(
        "id,district\n" + "".join(f"{n},{d}\n" for n, d in enumerate(exact.plans[cuts.argmax()]))
    )
    flags = [*TOWNS.flags(tmp_path), "--compare", tmp_path / "plan.csv", "--elections", "vote=red,blue", "--cores", 1]
    done = CliRunner().invoke(
        commands, ["outlier", *map(str, flags), "--spokes", "399", "--out", str(tmp_path / "test")]
    )
    assert done.exit_code == 0, done.exception
    test = load_outlier_test(tmp_path / "test")
    # The spokes are long enough to mix, so the p-value is the plan's true tail.
    truth = exact.probabilities() @ (cuts == cuts.max())
    assert test.p_values["cut_edges"].low == 1
    assert test.p_values["cut_edges"].high == pytest.approx(truth, abs=1 / 400 + 4 * np.sqrt(truth / 400))
    assert test.p_values["shares_vote"].low.shape == (3,)
    assert (
        json.loads((test.path / "outlier.json").read_text())["p_values"]["seats_vote"]
        == test.p_values["seats_vote"]._asdict()
    )
    pd.testing.assert_frame_equal(pd.read_csv(test.path / "report.figures" / "answers.csv"), test.answers)
    for text in (done.output, (test.path / "report.html").read_text()):
        assert re.search(r"plan is (not shown to be )?an outlier for the parties: p = ", text)
        assert re.search(rf"Cut edges\D+{cuts.max()}\D.*\D1\D+{test.p_values['cut_edges'].high:.3g}", text)
        assert re.search(r"typical spoke ended with [1-9][\d.]*% of the people", text)
        assert "however slowly the chain mixes" in text
        assert "Efficiency gap (vote)" in text


def test_spokes_that_cannot_move_find_nothing_and_say_so():
    given = {"compare": legal_plan(), "primary": "cut_edges"}
    test = msms_jax.outlier(**TOWNS.settings, **QUIET, **given, spokes=3, steps=1, seed=1)
    assert test.answers.to_numpy().tolist() == [["the plan", "shapes", 1, False]]
    assert test.spokes == 3
    assert not test.people_moved.any()
    assert all(tails == (1, 1) for tails in test.p_values.values())
    assert re.search(r"(?s)Raise --spokes.*3 spokes ended on the plan itself.*Raise --steps", summarise(test))


STRIP = Case(drawn("1111 1111", county="aabb aabb", town="pqrs pqrs"), ("county",), 2, (4, 4))
ROWS, HOOK = [0, 0, 0, 0, 1, 1, 1, 1], [0, 0, 0, 1, 0, 0, 1, 1]


@pytest.mark.parametrize(
    ("plan", "rules", "remedy"),
    [
        (HOOK, {}, r"legal with --bounds 3 5\."),
        (HOOK, {"bounds": None, "tolerance": 0.1}, r"legal with --tolerance 0\.25\."),
        (HOOK, {"bounds": (3, 5), "max_split_units": 0}, r"legal with --max-split-units 1\."),
        (HOOK, {"bounds": (3, 5), "keep_together": "town"}, r"legal without --keep-together\."),
        (ROWS, {"max_districts_per_unit": 1}, "with --max-districts-per-unit 2, and with --share-several-units"),
        (ROWS, {"share_several_units": True, "limits": "cut_edges,max=3"}, r"legal without --limits cut_edges"),
        ([0, 1, 1, 0, 0, 1, 1, 0], {}, "No setting"),
    ],
)
def test_a_plan_that_breaks_the_rules_is_refused_with_settings_that_allow_it(plan, rules, remedy):
    with pytest.raises(InputError, match=remedy):
        msms_jax.outlier(**STRIP.settings | rules, compare=plan)


def test_a_plan_that_is_not_connected_inside_a_unit_needs_weights_in_place_of_levels():
    case = Case(drawn("111 111", county="aaa bbb"), ("county",), 2, (1, 5))
    with pytest.raises(InputError, match=r"legal without --levels .*--crossing county=0\.15"):
        msms_jax.outlier(**case.settings, compare=[0, 1, 0, 0, 0, 0])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"compare": []}, "one plan, not 0"),
        ({"compare": [ROWS, HOOK]}, "one plan, not 2"),
        ({"gamma": [0, 1]}, "one target"),
        ({"hierarchy": "built"}, "builds units around the plan"),
        ({"crossing": "town", "splits_like": ROWS}, "fits the target to a plan"),
        ({"primary": "cut_edge"}, "no measure with one value a plan. Did you mean 'cut_edges'"),
        ({"chains": 8}, "--chains is for `sample`"),
        ({"spokes": 0}, "--spokes cannot be 0"),
        ({"spoks": 9}, "Unknown key 'spoks'"),
    ],
)
def test_settings_that_would_make_the_test_unsound_or_do_nothing_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        msms_jax.outlier(**STRIP.settings | {"compare": ROWS} | settings)


OWN_COLUMN = Case(drawn("1111 1111", enacted="NNSS NNSS"), (), 2, (3, 5))


@pytest.mark.parametrize(
    "settings",
    [
        {"scores": "plan_distance=20,plan=enacted"},
        {"scores": ["cut_edges", {"term": "plan_distance", "plan": [7, 7, 3, 3] * 2}]},
        {"scores": "cut_edges", "limits": "plan_distance,max=0.2,plan=enacted"},
        {"scores": "pieces=2,column=enacted"},
        {"limits": "split_units,max=1,column=enacted"},
        {"crossing": "enacted=0.1"},
        {"levels": "enacted"},
        {"keep_together": "enacted"},
    ],
)
def test_a_target_that_is_built_from_the_tested_plan_is_refused_under_any_name(settings):
    flag = [*settings][-1].replace("_", "-")
    with pytest.raises(InputError, match=f"The target is built from the plan .*, by --{flag} "):
        msms_jax.outlier(**OWN_COLUMN.settings | settings, compare=[1, 1, 0, 0] * 2)
    problem = checked_run(outlier_settings(None, OWN_COLUMN.settings | settings | {"compare": ROWS})).problem
    assert not settings_built_from(problem, read_plan(problem.map, ROWS))


def test_a_runs_config_lends_its_target_but_not_its_lengths(tmp_path):
    (tmp_path / "run.toml").write_text("districts = 2\ntolerance = 0.5\nchains = 8\nsteps = 300000\n")
    with pytest.warns(UserWarning, match="does not use chains, steps"):
        settings = outlier_settings(tmp_path / "run.toml", STRIP.settings | {"compare": ROWS})
    assert (settings.chains, settings.steps, settings.bounds) == (999, 400, (4, 4))
