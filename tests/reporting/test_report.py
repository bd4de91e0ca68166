"""What the report says and draws, on made-up runs whose answers are known."""

import dataclasses
import re
import shutil

import numpy as np
import pandas as pd
import pytest

import msms_jax
from msms_jax import InputError
from msms_jax.phrases import ordinal, spans
from msms_jax.problem.kinds import KINDS
from msms_jax.reporting import cartography, tables
from msms_jax.reporting.answer import findings
from msms_jax.reporting.ensemble import Ensemble
from msms_jax.reporting.parts import Cell
from msms_jax.reporting.placement import Placement, Standing
from msms_jax.settings.recorded import Recorded
from msms_jax.statistics.measures import AVERAGE
from msms_jax.words import wording
from msms_jax.words.names import Names

from support.made_runs import stripes
from support.paths import stored_format
from support.reports import COLUMNS, NODES, SQUARE, VOTE, made, sizes_from, square, words
from support.sample_files import peopled, precincts
from support.small_maps import TOWNS

pytestmark = [pytest.mark.usefixtures("unillustrated"), pytest.mark.filterwarnings("ignore:The shares in")]


def test_the_answer_comes_first_and_a_broken_rule_is_flagged_on_every_number(tmp_path):
    run = made(tmp_path, sizes_from(9, 28), tolerance=0.5)
    text = words(run, compare=[stripes(6, np.array(31)), stripes(6, np.array(18))])
    answer = text[: text.index("Maps")]
    for sentence in (
        "The answer the plan (1) † is an outlier for the parties",
        "breaks the rules, so it could never have been sampled: district '0' has 31 people, outside 9 to 27",
        "It gives red 2 † of the 2 seats in the election vote. Every sampled plan has 1.",
        "Unusually favourable to red: seats",
        "the plan (2) is not an outlier for the parties",
        "The sampling passed its checks",
        "2 connected districts of 9 to 27 people",
        "Plans with compact districts are drawn more often, at a strength of 1",
    ):
        assert sentence in answer
    assert re.search("Technical appendix .*No sign of poor mixing.*gamma 0, link_gamma 0 and beta 1", text)
    page = (run.path / "report.html").read_text().partition("<section")[2]
    rows = [cells for row in page.split("<tr>")[1:] if (cells := re.findall(r"<td><strong[^>]*>(.*?)<", row))]
    assert len(rows) == 5 + 2 + 2
    assert all("†" in illegal and "†" not in legal for illegal, legal in rows)


def test_a_run_that_has_not_mixed_says_so_first_and_gives_no_answer(tmp_path):
    text = words(
        made(tmp_path, sizes_from(9, 12) + 4 * np.arange(4)[:, None, None]), compare=[stripes(6, np.array(31))]
    )
    assert text.index("has not passed its checks") < text.index("There is none yet") < text.index("has not mixed")
    assert "outlier" not in text
    assert ", high" not in text
    assert pd.read_csv(tmp_path / "report.figures" / "answers.csv").empty


@pytest.mark.parametrize("recorded", [True, False])
def test_the_answer_is_followed_along_the_ladder(tmp_path, recorded):
    sizes = sizes_from(9, 28, rungs=4)
    sizes[0, 0, 0], sizes[:, :, 2:] = 31, sizes_from(20, 34, rungs=2)
    sizes[0, :, 3] = 9  # the top rung has not mixed
    run = made(tmp_path, sizes, elections=VOTE if recorded else {}, keep_plans=[0] if recorded else None)
    text = words(run, compare=[stripes(6, np.array(31))], elections=None if recorded else VOTE)
    assert "Of 1,200 sampled plans, 1 had 2 or more, so with 95% confidence under 0.4%" in text
    assert "compact districts that gave an answer, it is an outlier under 2, not an outlier under 1" in text
    assert "it is outside the middle 95% under 2, inside the middle 95% under 1" in text
    assert re.search(r"The answer for the parties\..* 0, 1 an outlier .* 0.667, 1 not an outlier", text)
    assert text.index("It tried 4 strengths of its preferences. The one shown here passed, but 1") < text.index(
        "The answer"
    )
    assert "The rungs at gamma 1 have not mixed" in text


def test_averages_groups_and_typical_shares(tmp_path):
    run, both = made(tmp_path, sizes_from(9, 34)), {"other": ("red", "grey")}
    added = {"elections": both, "groups": {"Red": ("red", "people")}, "splits": ["level1"]}
    plans, text = run.plans().reshape(-1, 36), words(run, **added)
    red, blue, grey = (
        np.array([np.bincount(plan, SQUARE.columns[name]) for plan in plans]) for name in list(COLUMNS)[:3]
    )
    table = pd.read_csv(tmp_path / "report.figures" / "measures.csv")
    np.testing.assert_allclose(table["Seats (average over elections)"], ((red > blue).sum(1) + (red > grey).sum(1)) / 2)
    assert {"Declination (other)", "Majority districts (group Red)", "Pieces of level1 units"} <= set(table)
    assert "The typical sampled plan has a Red majority in 0 of the 2 districts" in text
    ensemble, shares = (
        Ensemble(run, 0, Recorded.of_run(run.config, added)),
        (red / (red + blue) + red / (red + grey)) / 2,
    )
    np.testing.assert_allclose(ensemble.typical[AVERAGE], np.take_along_axis(shares, plans, 1).mean(axis=0))


def test_the_new_rules_are_named_and_a_compared_plan_takes_its_seats(tmp_path):
    rules = {"seats": [2, 1], "tolerance": 0.3, "limits": ["cut_edges,max=7"]}
    text = words(made(tmp_path, sizes_from(21, 28), **rules), compare=[1 - stripes(6, np.array(24))])
    assert "districts of 2, 1 seats, each within 30% of the ideal for its seats" in text
    assert "The number of cut edges is at most 7." in text
    assert "It gives red 2 of the 3 seats" in text
    assert "†" not in text


@pytest.mark.parametrize(("value", "expected"), [(-4, Standing.OUTSIDE), (1.96, Standing.EDGE), (1, Standing.INSIDE)])
def test_a_standing_allows_for_the_error(value, expected):
    place = Placement.of(value, np.random.default_rng(1).normal(size=(4, 500)))
    assert place.standing == expected
    assert place.interval[0] <= place.percentile <= place.interval[1]


def test_ties_count_half_in_a_percentile_and_whole_in_a_tail():
    place = Placement.of(2, np.array([1, 2, 2, 3, 3]))
    assert (place.percentile, place.tail.value) == pytest.approx((40, 0.6))


@pytest.mark.parametrize("has_polygons", [True, False])
def test_each_node_is_drawn_in_its_place_with_both_outlines(has_polygons):
    map_ = peopled(precincts(6, 6, crs=32617)) if has_polygons else SQUARE
    cartographer = cartography.Cartographer.of(map_, NODES % 6 // 2)
    (figure,) = cartographer.plan_with_cities(stripes(6, np.array(12)), ["south", "north"], enlarges=False)
    image, size = figure.axes[0].images[0].get_array(), figure.axes[0].images[0].get_array().shape[0]

    def dark(line, level):
        is_dark = line.mean(axis=-1) < level
        return (np.flatnonzero(np.diff(is_dark.astype(int)) == 1) / size).tolist()

    assert dark(image[:, size // 4], 30) == pytest.approx([0, 1 / 3, 1], abs=0.04)
    assert dark(image[size * 3 // 4], 120) == pytest.approx([0, 1 / 3, 2 / 3, 1], abs=0.04)
    assert [text.get_position()[1] > size / 3 for text in figure.axes[0].texts] == [False, True]


def test_exports_and_reports_number_districts_like_a_plan(small_run, tmp_path):
    plan, people = small_run.plans()[2, 7], small_run.map.columns["pop"]
    like = dict(zip(small_run.map.ids, np.array(["C", "A", "B"])[plan], strict=True))
    one = msms_jax.export(small_run, "assignment", tmp_path / "one.csv", chain=2, draw=7, number_like=like)
    assert pd.read_csv(one)["District"].tolist() == list(like.values())
    table = pd.read_csv(msms_jax.export(small_run, "csv", tmp_path / "all.csv", chain=2, number_like=like))
    plans = table[small_run.map.ids].to_numpy()
    np.testing.assert_array_equal(plans[7], np.array([2, 0, 1])[plan])
    np.testing.assert_array_equal(table.filter(like="populations"), [np.bincount(each, people) for each in plans])
    own = np.array(list(like.values())) == "B"
    red, blue = (small_run.map.columns[party][own].sum() for party in ("red", "blue"))
    text = words(small_run, out=tmp_path / "page.html", compare=[like], number_like=like)
    assert re.search(rf"numbered to match the plan\. District .* B \S+ \S+ to \S+ {red / (red + blue):.1%}", text)


def test_a_stored_plan_keeps_its_districts_names(tmp_path):
    (tmp_path / "old.csv").write_text("id,district\n" + "".join(f"{node},{'XYZ'[node // 4]}\n" for node in range(12)))
    run = TOWNS.sample(tmp_path / "run", compare=[tmp_path / "old.csv"], steps=60)
    (tmp_path / "old.csv").unlink()
    assert set(pd.read_csv(msms_jax.export(run, "assignment", number_like="old.csv"))["District"]) == set("XYZ")


@pytest.mark.parametrize("version", [1, 2])
def test_runs_of_older_formats_have_reports(tmp_path, version):
    shutil.unpack_archive(stored_format(version), tmp_path)
    text = words(msms_jax.load(tmp_path), groups=["few=incumbent,pop"], number_like="county")
    assert "Median Middle 95% county †" in text
    assert "numbered to match county" in text


def test_many_chains_of_one_draw_have_a_report(tmp_path):
    run = made(tmp_path, np.random.default_rng(2).integers(9, 34, (1024, 1, 1)), starts=16)
    assert "is not an outlier" in words(run, compare=[stripes(6, np.array(18))])


def answer_of(run, **options):
    text = words(run, **options)
    return text[: text.index("How sure this is")]


def test_the_answer_names_a_ranked_share_that_no_other_measure_shows(tmp_path):
    """The group lives from node 9 on, so a first district of 10 nodes holds less of it than any sampled one."""
    map_ = square(few=np.where(NODES >= 9, 5, 0) * (NODES < 30) + 45 * (NODES >= 30))
    run = made(tmp_path, sizes_from(12, 28), map_, elections={}, groups={"Few": ("few", "people")})
    answer = answer_of(run, compare=[stripes(6, np.array(10))])
    assert re.search(r"The Few share is unusually low in district 0, where it is lowest, at 0\.1% against", answer)
    assert "(0 of 1,200 go as far)" in answer


def test_the_answer_names_an_unusual_measure_in_one_election_of_several(tmp_path):
    run = made(tmp_path, sizes_from(9, 28), elections=VOTE | {"other": ("red", "grey")})
    assert re.search(
        r"Unusually favourable to red: [^.]*seats[^;]*\([^)]*\bvote\b",
        answer_of(run, compare=[stripes(6, np.array(31))]),
    )


def test_what_the_run_recorded_is_not_judged_again_on_fewer_draws(tmp_path, monkeypatch):
    run = made(tmp_path, sizes_from(9, 28))
    monkeypatch.setattr("msms_jax.reporting.ensemble.evenly", lambda *_: range(8))
    ensemble = Ensemble(run, 0, Recorded.of_run(run.config, {}))
    assert all(map(ensemble.is_settled, ("Seats (vote)", "Ranked shares (vote)", "Cut edges")))
    assert not ensemble.is_settled("Efficiency gap (vote)")


def test_a_measure_that_has_not_settled_is_not_compared(tmp_path):
    run = made(tmp_path, sizes_from(9, 28))
    ensemble = Ensemble(run, 0, Recorded.of_run(run.config, {"compare": [stripes(6, np.array(31))]}))
    estimates = ensemble.diagnosis.rungs[0].estimates
    estimates["seats_vote"] = dataclasses.replace(estimates["seats_vote"], passed=False)
    (finding,) = findings(ensemble)
    assert "This measure has not settled" in finding.points[0]
    assert finding.points[-1] == "Not settled among the sampled plans, and so not compared: seats (vote)."
    assert tables.row(ensemble, "Seats", ensemble.topics[0], "Seats")[-1] == Cell("2", "not settled")


def test_a_constant_has_no_percentile():
    assert str(Placement.of(3, np.full((4, 50), 3))) == "no percentile: every sampled plan has the same value"


def test_names_come_from_settings_and_scores_are_sentences(tmp_path):
    (tmp_path / "plan_v2.csv").write_text("id,district\n" + "".join(f"{n},{'NS'[n < 20]}\n" for n in range(36)))
    settings = {
        "groups": {"R": ("red", "people")},
        "scores": ["hinge_below=40,group=red,total=people,target=0.45,power=0.5", "seats=-2"],
        "limits": ["effective_districts,max=1,group=red,total=people,target=0.2"],
        "names": ["red=the Reds", "R=Crimson", "vote=Senate 2020"],
        "title": "Not this one",
    }
    run = made(tmp_path / "run", sizes_from(9, 28), **settings)
    text = words(run, compare=tmp_path / "plan_v2.csv", title="Exhibit 4", names={"plan_v2.csv": "The enacted plan"})
    for sentence in (
        "Exhibit 4 Exhibit 4",
        "It gives the Reds 1 of the 2 seats in the election Senate 2020",
        "A plan is penalised by 40 times the sum over districts of how far the Crimson share falls short of 45%, "
        "each to the power 0.5.",
        "A plan is rewarded by 2 times the number of seats won by the Reds in Senate 2020.",
        "The number of districts in which the Crimson share is over 20% and the Reds won Senate 2020 is at most 1.",
        "The districts of The enacted plan The ideal population is 18.0 for each district. Deviations run from "
        "-11.11% to +11.11%, an overall range of 22.22%.",
        "N 16 -2 -11.11% 0.7% 36.4% S 20 +2 +11.11% 16.2% 93.1%",
    ):
        assert sentence in text
    assert not re.search("term=|plan_v2", text[: text.index("Measure and settings")])
    with pytest.raises(InputError, match=r"'rde', which is no column.*Did you mean 'red'"):
        words(run, names="rde=Reds")


@pytest.mark.parametrize("term", KINDS)
def test_every_term_has_words(term):
    options = {"group": "red", "target": 0.4, "column": "town", "plan": "old.csv", "function": "<own>"}
    needed = {key: options[key] for key in KINDS[term].needs}
    said = wording.quantity({"term": term, "elections": VOTE, **needed}, Names(Recorded()), ["county"])
    assert re.fullmatch(r"(the|how) [\w %'-]+", said)
    assert "_" not in said


def test_lists_of_ranks():
    assert spans([9, 1, 3, 4, 5, 10]) == "1, 3 to 5, 9 and 10"
    assert [ordinal(place) for place in (1, 2, 12, 23)] == ["", "second-", "12th-", "23rd-"]
