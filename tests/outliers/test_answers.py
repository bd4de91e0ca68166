"""One test for each question, in the report and in the outlier test."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import msms_jax
from msms_jax import InputError
from msms_jax.outliers.answers import answer_to, gerrymandering_index
from msms_jax.outliers.result import OutlierTest
from msms_jax.outliers.testing import named_measures
from msms_jax.reporting import answer
from msms_jax.reporting.ensemble import Ensemble
from msms_jax.reporting.parts import Section
from msms_jax.settings.recorded import Recorded
from msms_jax.statistics.questions import Question

from support.made_runs import stored, stripes
from support.reports import SQUARE, VOTE, made, sizes_from, square, words

RED = {"Red": ("red", "people")}


@pytest.fixture(autouse=True)
def _unillustrated(monkeypatch):
    monkeypatch.setattr(Section, "add", lambda *_: None)


def measured(run, **added):
    return Ensemble(run, 0, Recorded.of_run(run.config, added))


def test_the_index_sums_squared_standard_scores_and_leaves_out_what_does_not_vary():
    shares = np.array([[0.1, 0.5, 0.6, np.nan], [0.2, 0.5, np.nan, np.nan], [0.6, 0.5 + 1e-7, 0.8, np.nan]])
    np.testing.assert_allclose(gerrymandering_index(shares), np.array([4, 1, 9]) * 3 / 14 + np.array([1, 0, 1]), 1e-5)


@given(arrays(float, st.tuples(st.integers(2, 12), st.just(3)), elements=st.sampled_from([0.1, 0.3, 0.45, np.nan])))
def test_among_exchangeable_plans_p_is_small_no_more_often_than_it_says(shares):
    for question in (Question("parties", ["shares"]), Question("parties", ["lowest"], is_index=False)):
        turns = [np.roll(shares, -first, axis=0) for first in range(len(shares))]
        p = np.array([answer_to(question, {"shares": own, "lowest": own[:, 0]}).p for own in turns])
        assert all((p <= level).mean() <= level for level in p)


def test_one_neutral_plan_in_twenty_is_an_outlier_and_the_outlier_test_agrees(tmp_path):
    """Nodes are dealt to six districts at random, so that the 18 ranked shares are nearly as many chances."""
    rng = np.random.default_rng(3)
    map_ = square(**{name: rng.integers(1, 99, 36) for name in ("red", "blue", "grey")})
    plans = rng.permuted(np.tile(np.arange(36, dtype=np.int8) % 6, (1400, 1)), axis=1)
    drawn, neutral = plans[:1200].reshape(4, 300, 1, 36), plans[1200:]
    elections = VOTE | {"other": ("red", "grey")}
    run = stored(tmp_path, map_, drawn, rng.integers(9, size=(4, 300, 1)), elections=elections, groups=RED)
    packed = np.argsort(np.argsort(map_.columns["red"].to_numpy())) // 6
    ensemble = measured(run, compare=[*neutral, packed])
    table = answer.table(ensemble)
    assert table["question"].tolist() == ["parties", "group Red"] * 201
    assert table[:-2].groupby("question")["outlier"].mean().between(0.02, 0.09).all()
    assert table[-2:]["p"].tolist() == [1 / 1201] * 2
    values, titles = named_measures(ensemble.measurer, ensemble.names, np.vstack([neutral[:1], plans[:1200]]))
    test = OutlierTest(table["plan"][0], 1, values, titles, np.ones(1200), np.ones(1200), [], {"config": run.config})
    pd.testing.assert_frame_equal(test.answers, table[:2])


def test_only_the_answer_says_outlier_and_its_file_has_a_row_for_each_plan_and_question(tmp_path):
    run = made(tmp_path, sizes_from(9, 28), groups=RED)
    text = words(run, compare=[stripes(6, np.array(33)), stripes(6, np.array(18))])
    assert "the plan (1) is an outlier for the parties" in text
    assert "the plan (2) is not an outlier for the parties and for the group Red" in text
    assert "The sampled plans resemble it in compactness and population balance." in text
    assert "outlier" not in text[text.index("What follows describes") : text.index("the plan (2) is not")]
    assert "outlier" not in text[text.index("Which plans were sampled") :]
    lines = (tmp_path / "report.figures" / "answers.csv").read_text().splitlines()
    assert lines[:2] == ["plan,question,p,outlier", f"the plan (1),parties,{1 / 1201},true"]
    assert [line.rpartition(",")[2] for line in lines[3:]] == ["false", "false"]


def test_ragged_borders_make_no_outlier_but_are_said(tmp_path):
    plan = stripes(6, np.array(18))
    plan[[13, 15, 19, 21]] ^= 1
    (finding,) = answer.findings(measured(made(tmp_path, sizes_from(9, 28)), compare=[plan]))
    assert finding.headline.endswith("is not an outlier for the parties")
    assert "but differ from it in compactness." in finding.paragraphs[1]


@pytest.mark.parametrize("primary", ["efficiency_gap_vote", "Efficiency gap (vote)", "efficiency_gap"])
def test_a_primary_measure_takes_the_place_of_its_questions_index_with_both_tails(tmp_path, primary):
    run = made(tmp_path, sizes_from(9, 28), groups=RED, primary=primary)
    ensemble, key = measured(run, compare=[stripes(6, np.array(10))]), "Efficiency gap (vote)"
    own, values = ensemble.marked[key][0], ensemble.measures[key]
    table, as_far = answer.table(ensemble), min((values <= own).sum(), (values >= own).sum())
    assert table["question"].tolist() == ["parties", "group Red"]
    assert table["p"][0] == pytest.approx(2 * (1 + as_far) / 1201)
    assert "For the parties, the measure is Efficiency gap (vote)" in answer.findings(ensemble)[0].paragraphs[0]


def test_a_report_may_name_another_primary_measure_and_a_wrong_one_is_refused(tmp_path):
    run, plans = made(tmp_path, sizes_from(9, 28), primary="seats"), [stripes(6, np.array(31))]
    assert answer.table(measured(run, compare=plans, primary="cut_edges"))["question"].tolist() == ["shapes"]
    assert "Of the sampled plans, none go as far." in words(run, compare=plans)  # every one has one seat
    with pytest.raises(InputError, match="--primary 'shares_vote' is no measure with one value"):
        msms_jax.report(run, primary="shares_vote")
    with pytest.raises(InputError, match="Did you mean 'seats_vote'"):
        msms_jax.check(
            graph=SQUARE, population="population", districts=2, tolerance=0.1, elections=VOTE, primary="seats_vot"
        )


def test_with_no_election_or_group_nothing_is_tested(tmp_path):
    text = words(made(tmp_path, sizes_from(9, 28), elections={}), compare=[stripes(6, np.array(31))])
    assert "No question was asked of the plan." in text
    assert "outlier" not in text


def test_a_report_says_when_its_target_was_built_from_a_compared_plan(tmp_path):
    own, other = stripes(6, np.array(18)), stripes(6, np.array(12))
    run = made(tmp_path, sizes_from(9, 28), scores=[lambda plan: plan[0] * 0.0, {"term": "plan_distance", "plan": own}])
    first, second = answer.findings(measured(run, compare=[own, other]))
    assert "Some of the rules were built from this plan." in first.warnings[0]
    assert not second.warnings
