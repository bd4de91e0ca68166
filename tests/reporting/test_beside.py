"""Several ensembles on one page, on made-up runs."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest

import msms_jax
from msms_jax import InputError, cli
from msms_jax.maps.synthetic import grid
from msms_jax.store.maps import write_map

from support.made_runs import stored, stripes
from support.reports import NODES, SQUARE, VOTE, made, sizes_from, square, words

HALVES, LOPSIDED = stripes(6, np.array(18)), stripes(6, np.array(31))
APART = sizes_from(9, 12) + 4 * np.arange(4)[:, None, None]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The lopsided plan is beyond all of the narrow run's plans, and among the wide one's."""
    folder = tmp_path_factory.mktemp("privileged")
    return {
        "narrow": made(folder / "narrow", sizes_from(9, 28), tolerance=0.5),
        "again": made(folder / "again", sizes_from(10, 27), tolerance=0.5, seed=1),
        "wide": made(folder / "wide", sizes_from(20, 34), scores="cut_edges=0.5"),
        "unmixed": made(folder / "unmixed", APART),
    }


def answers(page):
    return pd.read_csv(page.with_suffix(".figures") / "answers.csv")


@pytest.fixture
def comparing(edited):
    def store(run, names=None, **plans):
        write_map(run.path, run.map, units=run.units, comparisons=np.array(list(plans.values())))
        return edited(run, {"names": names or {}}, comparisons=list(plans))

    return store


@pytest.mark.usefixtures("unillustrated")
def test_the_page_says_what_differs_and_that_the_answer_changes(runs, tmp_path):
    text = words(runs["narrow"], beside=[runs["wide"]], compare=[LOPSIDED], out=tmp_path / "both.html")
    assert "the plan is an outlier for the parties in ensemble 1, but not in ensemble 2" in text
    assert "For the parties, the answer changes with the ensemble." in text
    assert "breaks the rules of ensemble 1" in text
    assert "breaks the rules of ensemble 2" not in text
    differs, _, shared = text.partition("What differs between the ensembles")[2].partition("What they share")
    assert re.search("within 50% of the ideal.* within 90% .* None. A plan is penalised by 0.5 times", differs)
    assert "Compactness" not in differs
    assert shared.startswith(" Compactness.")
    assert re.search("Settings that differ .* tolerance 0.5 0.9", text)
    assert not re.search("privileged|narrow", text)
    both = answers(tmp_path / "both.html")
    alone = [answers(msms_jax.report(runs[name], compare=[LOPSIDED])) for name in ("narrow", "wide")]
    assert both[["plan", "ensemble"]].to_numpy().tolist() == [["the plan", 1], ["the plan", 2]]
    assert both["p"].tolist() == [each["p"][0] for each in alone]
    assert list(alone[0]) == ["plan", "question", "p", "outlier"]


@pytest.mark.usefixtures("unillustrated")
def test_an_answer_that_holds_under_the_same_rules(runs):
    text = words(runs["narrow"], beside=str(runs["again"].path), compare=[LOPSIDED])
    assert "is an outlier for the parties in both ensembles" in text
    assert "the answer does not change with the ensemble" in text
    assert "They were drawn under the same stated rules." in text


@pytest.mark.usefixtures("unillustrated")
@pytest.mark.parametrize(("order", "silent"), [(("narrow", "unmixed"), 2), (("unmixed", "narrow"), 1)])
def test_an_ensemble_that_has_not_mixed_gives_no_answer(runs, order, silent):
    first, second = (runs[name] for name in order)
    text = words(first, beside=second, compare=[LOPSIDED])
    assert text.index(f"The sampling of ensemble {silent} has not passed its checks") < text.index("The answer")
    assert f"is an outlier for the parties in ensemble {3 - silent}" in text
    assert f"not known whether the answer changes, as there is none yet from ensemble {silent}." in text
    assert f"Seats, in ensemble {silent} (not a result)" in text
    assert f"In ensemble {silent}," not in text
    assert answers(first.path / "report.html")["ensemble"].tolist() == [3 - silent]


@pytest.mark.usefixtures("unillustrated")
@pytest.mark.slow
def test_what_any_run_recorded_is_measured_in_all(tmp_path, comparing):
    map_ = square(county=NODES // 12)
    first = comparing(made(tmp_path / "a", sizes_from(9, 28), map_), enacted=HALVES)
    added = {"elections": {"other": ("red", "grey")}, "groups": {"Red": ("red", "people")}, "levels": "county"}
    second = made(tmp_path / "b", sizes_from(9, 34), map_, **added)
    second = comparing(second, {"remedial": "<b>Remedial"}, enacted=HALVES, remedial=LOPSIDED)
    third = made(tmp_path / "c", sizes_from(12, 30), map_)
    flags = ["--beside", str(second.path), "--beside", str(third.path), "--number-like", "remedial"]
    cli.commands(["report", str(first.path), *flags], standalone_mode=False)
    page = (first.path / "report.html").read_text()
    assert "&lt;b&gt;Remedial" in page
    assert "<b>" not in page
    assert "enacted is not an outlier for the parties in all 3 ensembles" in page
    found = answers(first.path / "report.html")
    assert found.groupby(["plan", "question"])["ensemble"].agg(list).tolist() == [[1, 2, 3]] * 4
    measures = pd.read_csv(first.path / "report.figures" / "measures.csv")
    assert measures["ensemble"].value_counts().tolist() == [1200] * 3
    assert measures[["Seats (vote)", "Seats (other)", "Split county units"]].notna().all(axis=None)
    np.testing.assert_array_equal(
        measures.query("ensemble == 2")["Seats (other)"], second.statistic("seats_other").ravel()
    )


@pytest.mark.slow
def test_the_figures_cover_every_ensemble_and_the_first_keeps_its_names(runs, tmp_path):
    alone = msms_jax.figures(runs["wide"], compare=[HALVES])
    folder = msms_jax.report(runs["wide"], tmp_path / "page.html", beside=[runs["narrow"]], compare=[HALVES])
    folder = folder.with_suffix(".figures")
    names = set(pd.read_csv(folder / "figures.csv")["name"])
    assert names >= {name for name in alone if not name.startswith("map_chain")}
    further = ("ranked_shares_vote", "map_chain_0", "map_typical_share_vote", "traces_cut_edges")
    assert names >= {f"{name}_ensemble_2" for name in further}
    bars = pd.read_csv(folder / "seats_vote.csv").query("plan.isna()")
    for column, name in (("plans", "wide"), ("plans_ensemble_2", "narrow")):
        assert bars[column].tolist() == [
            (runs[name].statistic("seats_vote") == low + 0.5).sum() for low in bars["from"]
        ]
    ranks = pd.read_csv(folder / "ranked_shares_vote_ensemble_2.csv")
    np.testing.assert_allclose(ranks["percentile_50"], np.median(runs["narrow"].statistic("shares_vote"), (0, 1)), 1e-6)


def in_three(folder):
    plans = np.tile((NODES // 12).astype(np.int8), (4, 8, 1, 1))
    return stored(folder, SQUARE, plans, np.zeros((4, 8, 1)))


def on_a_smaller_map(folder):
    return stored(folder, grid(4), stripes(4, np.full((4, 8, 1), 8)), np.zeros((4, 8, 1)))


def with_(map_=SQUARE, **settings):
    return lambda folder: made(folder, sizes_from(9, 28), map_, **settings)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (on_a_smaller_map, r"another map, .*16 nodes .* against 36 .*Sample both from the same files"),
        (with_(dataclasses.replace(SQUARE, edges=SQUARE.edges[1:], lengths=None)), "whose edges differ"),
        (with_(square(population=1 + NODES % 2)), "other populations. Sample both with the same --population"),
        (in_three, "it has 3 districts, not 2. Sample both with the same --districts"),
        (with_(seats=[2, 1]), "its seats are"),
        (with_(elections={"vote": ("red", "grey")}), "it has --elections vote=red,grey, where the other has"),
        (with_(elections={}, groups={"vote": ("red", "people")}), "--groups vote=red,people.* another name"),
        (with_(square(blue=7)), "its column 'blue' has other values"),
        (with_(square(town=NODES // 6), splits="town"), "only its map has the column 'town'. Put that run first"),
    ],
)
def test_runs_that_cannot_stand_side_by_side_are_refused_by_name(runs, tmp_path, make, expected):
    with pytest.raises(InputError, match=f"other cannot stand beside .*narrow: .*{expected}"):
        msms_jax.report(runs["narrow"], tmp_path / "page.html", beside=[make(tmp_path / "other")])
    assert not (tmp_path / "page.html").exists()


@pytest.mark.usefixtures("unillustrated")
def test_a_report_may_say_which_election_a_name_means(runs, tmp_path):
    other = with_(elections={"vote": ("blue", "red")})(tmp_path)
    page = msms_jax.report(runs["narrow"], beside=other, elections=VOTE, compare=[LOPSIDED])
    first, second = answers(page)["p"]  # the two runs have the same plans
    assert first == second


def test_what_is_no_other_run_is_refused(runs, tmp_path):
    for beside, expected in ((runs["narrow"].path, "given twice"), (tmp_path, "is not a run"), (3, "runs or their")):
        with pytest.raises(InputError, match=expected):
            msms_jax.report(runs["narrow"], beside=beside)
