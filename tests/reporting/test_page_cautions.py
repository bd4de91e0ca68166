"""What the page says of input that would distort its numbers."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

import msms_jax

from support.made_runs import stripes
from support.reports import NODES, SQUARE, VOTE, made, sizes_from, square, words

pytestmark = [pytest.mark.usefixtures("unillustrated"), pytest.mark.filterwarnings("ignore::UserWarning")]


def cautions(run, **options):
    text = words(run, **options)
    return text[: text.index("The answer")].partition("Caution")[2]


def with_shapes(area, side, **columns):
    """Every node is a square."""
    outer = 4 - np.bincount(SQUARE.edges.ravel())
    map_ = square(area=area, boundary_perim=outer * side, **columns)
    return dataclasses.replace(map_, lengths=np.full(len(map_.edges), float(side)))


def test_sound_input_has_no_caution(tmp_path):
    assert not cautions(made(tmp_path, sizes_from(9, 28), with_shapes(1e6, 1e3)), compare=[stripes(6, np.array(18))])


def test_a_district_with_no_votes_is_no_tie_and_does_not_fail_the_run(tmp_path):
    map_ = square(red=np.where(NODES < 24, 7, 0), blue=np.where(NODES < 24, 3, 0))
    sizes = sizes_from(9, 28)
    run = made(tmp_path, sizes, map_)
    np.testing.assert_array_equal(np.isnan(run.statistic("shares_vote")[..., 1]), sizes[..., 0] >= 24)
    assert msms_jax.diagnose(run).mixed
    said = cautions(run, compare=[stripes(6, np.array(24))])
    assert "an area of 12 people has no votes" in said
    assert "the plan has no votes in district 1" in said
    measures = pd.read_csv(tmp_path / "report.figures" / "measures.csv")
    assert (measures[["Mean-median (vote)", "Partisan bias (vote)"]] == 0).all(axis=None)
    found = msms_jax.check(graph=map_, population="population", districts=3, tolerance=0.1, elections=VOTE)
    assert any("has no votes" in line for line in found)


def test_uncontested_races(tmp_path):
    run = made(tmp_path, sizes_from(9, 28), square(red=5, blue=np.where(NODES < 12, 0, 5)))
    said = cautions(run, compare=[stripes(6, np.array(12))])
    assert "20% of the votes were cast where one party got none" in said
    assert "one party has no votes in 1 district of the plan" in said


def test_a_score_above_one(tmp_path):
    """Most borders are missing, though no single node is rounder than a circle."""
    map_ = with_shapes(1e6, 1e3)
    is_cut = (map_.edges < 18).sum(axis=1) == 1
    map_ = dataclasses.replace(map_, lengths=np.where(is_cut, 1, 1e4))
    assert "Polsby-Popper score of 1.569" in cautions(made(tmp_path, np.full((4, 8, 1), 18), map_))


def test_lengths_in_degrees(tmp_path):
    map_ = with_shapes(0.01, 0.1, lon=10 + NODES % 6 / 10, lat=61 + NODES // 6 / 10)
    assert "degrees" in cautions(made(tmp_path, sizes_from(9, 28), map_))
    assert "Polsby" not in (tmp_path / "report.figures" / "measures.csv").read_text()


def test_the_runs_notes_and_the_reports_own_are_shown(tmp_path):
    made(tmp_path, sizes_from(9, 28), square(town=np.where(NODES < 2, "", "Ayr")))
    record = json.loads((tmp_path / "run.json").read_text())
    notes = ["Three gaps were closed.", "Caution: Two polygons overlap."]
    (tmp_path / "run.json").write_text(json.dumps(record | {"notes": notes}))
    text = words(msms_jax.load(tmp_path), splits="town")
    assert text.index("Caution Two polygons overlap.") < text.index("The answer")
    assert "How the input was read Three gaps were closed. Column 'town' of 6x6 grid is blank at 2 nodes" in text


def test_a_column_of_units_goes_by_its_name(tmp_path):
    run = made(tmp_path, sizes_from(9, 28), square(fips=NODES // 12))
    text = words(run, splits="fips", names={"fips": "county"})
    assert "Split counties" in text
    assert "fips" not in text[: text.index("Convergence")]


def test_weighted_trees_are_described_in_plain_words(tmp_path):
    text = words(made(tmp_path, sizes_from(9, 28), crossing={"level1": 0.15}), names={"level1": "county"})
    assert "crosses between county units, it counts 0.15 times as much, so plans that split them are drawn less" in text
    assert "Plans that split counties are drawn less often, by a weight of 0.15" in text[: text.index("Maps")]
    assert "This rests on all 1,200 plans drawn in 4 separate sequences." in text
