"""The measures of a plan, against GerryChain, published values and geometry."""

import itertools

import geopandas
import gerrychain
import gerrychain.metrics
import numpy as np
import pytest
import shapely
from gerrychain.updaters.locality_split_scores import LocalitySplits
from hypothesis import example, given
from hypothesis import settings as examples
from hypothesis import strategies as st

import msms_jax
from msms_jax import InputError
from msms_jax.maps.networks import to_networkx
from msms_jax.maps.plans import Plan
from msms_jax.results.numbering import Numbering
from msms_jax.statistics.compactness import Compactness
from msms_jax.statistics.partisan import declination, efficiency_gap, partisan_measures
from msms_jax.statistics.tallies import Election, Group, Splits

from support.sample_files import noted, peopled, precincts
from support.small_maps import TOWNS, drawn

SEEDS = st.integers(0, 2**32 - 1)


def any_plan(rng, nodes, districts):
    return rng.permutation(np.concatenate([np.arange(districts), rng.integers(districts, size=nodes - districts)]))


@given(SEEDS, st.integers(2, 9))
@examples(max_examples=15)
def test_measures_are_those_of_gerrychain(seed, districts):
    rng, graph = np.random.default_rng(seed), drawn(" ".join(["11111"] * 5))
    for node in graph:
        red, blue = rng.uniform(1, 100, 2)
        graph.nodes[node].update(red=red, blue=blue, votes=red + blue, town=f"t{rng.integers(8)}")
    map_, plan = msms_jax.read_map(graph), any_plan(rng, 25, districts)
    updaters = {
        "vote": gerrychain.Election("vote", ["red", "blue"]),
        "towns": LocalitySplits("towns", "town", "pop", ["num_split_localities", "num_parts"]),
    }
    theirs = gerrychain.GeographicPartition(
        to_networkx(map_), dict(zip(map_.ids, plan.tolist(), strict=True)), updaters
    )
    vote, roundness = theirs["vote"], list(gerrychain.metrics.polsby_popper(theirs).values())
    expected = {
        "Seats": vote.seats("red"),
        "Efficiency gap": gerrychain.metrics.efficiency_gap(vote),
        "Mean-median": gerrychain.metrics.mean_median(vote),
        "Partisan bias": gerrychain.metrics.partisan_bias(vote),
        "Cut edges": len(theirs["cut_edges"]),
        "Mean Polsby-Popper": np.mean(roundness),
        "Lowest Polsby-Popper": min(roundness),
    }
    found = partisan_measures(Election(map_, ("red", "blue")), plan, districts)[0]
    found |= Compactness(map_, districts).measures(plan)
    assert {name: float(found[name]) for name in expected} == pytest.approx(expected)
    assert Splits.of_column(map_, "town").counts(plan, districts) == tuple(theirs["towns"].values())
    assert np.sort(Group(map_, "red", "votes").shares(plan, districts)) == pytest.approx(sorted(vote.percents("red")))


def test_the_efficiency_gap_by_hand():
    # The first party wastes 25 + 40 votes and the second 25 + 10.
    assert efficiency_gap(np.array([75, 40]), np.array([25, 60])) == pytest.approx(-30 / 200)


@pytest.mark.parametrize(
    ("wins", "winning_share", "losses", "losing_share", "published"),
    [
        (9, 0.584618, 1, 0.240871, 0.760325),  # Georgia, 1972
        (1, 0.809098, 5, 0.270721, -0.512100),  # Louisiana, 2020
        (5, 0.598086, 7, 0.357068, 0.009951),  # North Carolina, 1998
    ],
)
def test_declinations_of_house_elections(wins, winning_share, losses, losing_share, published):
    """The values are those that PlanScore's tests quote, for the Democrats."""
    shares = np.repeat([winning_share, losing_share], [wins, losses])
    assert declination(shares) == pytest.approx(published, abs=1e-5)
    assert declination(1 - shares) == pytest.approx(-published, abs=1e-5)


def test_a_sweep_is_the_end_of_declinations_range():
    assert declination(np.array([[0.6, 0.7], [0.3, 0.5], [0.5, 0.5]])).tolist() == [1, -1, 0]


def measures_of(votes, parties=("red", "blue"), seats=()):
    """Of a plan with one node in each district."""
    graph = drawn("1" * len(votes))
    for node, (red, blue) in enumerate(votes):
        graph.nodes[node].update(red=red, blue=blue)
    election = Election(msms_jax.read_map(graph), parties, seats)
    return {name: float(x) for name, x in partisan_measures(election, np.arange(len(votes)), len(votes))[0].items()}


def test_a_district_with_no_votes_is_left_out():
    found = measures_of([(80, 20), (60, 40), (0, 0)])
    assert found == pytest.approx(measures_of([(80, 20), (60, 40)]))
    assert [found[name] for name in ("Mean-median", "Partisan bias", "Declination")] == pytest.approx([0, 0, 1])


# Few votes, so that ties and districts with none are common.
RETURNS = st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4), st.integers(1, 3)), min_size=2, max_size=8)


@given(RETURNS.filter(lambda rows: any(red != blue for red, blue, _ in rows)), st.sampled_from([1, 0.1, 1e6]))
@example([(70, 30, 1), (50, 50, 1), (40, 60, 1)], 1)
def test_swapping_the_parties_negates_every_signed_measure(rows, scale):
    votes, seats = [(red * scale, blue * scale) for red, blue, _ in rows], [row[2] for row in rows]
    ours, theirs = (measures_of(votes, parties, seats) for parties in (("red", "blue"), ("blue", "red")))
    assert ours.pop("Seats") + theirs.pop("Seats") == sum(count for red, blue, count in rows if red != blue)
    assert ours == pytest.approx({name: -value for name, value in theirs.items()}, abs=1e-9)


def test_a_district_of_two_seats_counts_as_two_equal_districts():
    graph = drawn("1111")
    for node, (red, blue) in enumerate([(7, 3), (7, 3), (4, 6), (1, 9)]):
        graph.nodes[node].update(red=red, blue=blue)
    map_ = msms_jax.read_map(graph)
    single = partisan_measures(Election(map_, ("red", "blue")), np.arange(4), 4)[0]
    double = partisan_measures(Election(map_, ("red", "blue"), [2, 1, 1]), np.array([0, 0, 1, 2]), 3)[0]
    assert single["Seats"] == 2
    assert list(map(float, double.values())) == pytest.approx(list(map(float, single.values())))


def test_a_blank_lies_in_no_unit_and_spellings_agree():
    graph = drawn("11111")
    for node, town in enumerate(["Ayr", "AYR", "", "", "Bow"]):
        graph.nodes[node]["town"] = town
    splits, note = noted(Splits.of_column, msms_jax.read_map(graph), "town")
    assert splits.counts(np.array([0, 1, 0, 1, 1]), 2) == (1, 3)
    assert "blank at 2 nodes" in note


@pytest.mark.parametrize("crs", [32617, 4326])
def test_reock_of_a_square_and_a_strip(crs):
    frame = precincts(3, 4, crs=32617).to_crs(crs)
    scores = Compactness(peopled(frame), 2).reock.scores((np.arange(12) >= 9).astype(int)[None])
    assert scores[0] == pytest.approx([2 / np.pi, 3 / (np.pi * 10 / 4)], rel=1e-5)


def test_reock_is_that_of_the_dissolved_districts():
    rng, box = np.random.default_rng(0), shapely.box(5e5, 4e6, 5.3e5, 4.01e6)
    centres = np.array([5e5, 4e6]) + rng.random((150, 2)) ** 2 * np.array([3e4, 1e4])
    cells = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(centres))), box)
    map_ = peopled(geopandas.GeoDataFrame({"POP": np.ones(150)}, geometry=cells, crs=32617))
    points = shapely.get_coordinates(shapely.centroid(cells))
    compact = [
        np.linalg.norm(points[:, None] - points[rng.permutation(150)[:5]][None], axis=2).argmin(1) for _ in range(8)
    ]
    plans = np.array([*compact, *(any_plan(rng, 150, 5) for _ in range(4))], np.int8)
    shapes = np.array([[shapely.union_all(cells[plan == district]) for district in range(5)] for plan in plans])
    expected = shapely.area(shapes) / (np.pi * shapely.minimum_bounding_radius(shapes) ** 2)
    np.testing.assert_allclose(Compactness(map_, 5).reock.scores(plans), expected, rtol=1e-6)


@given(SEEDS, st.integers(2, 5))
@examples(max_examples=20)
def test_no_numbering_keeps_more_people_in_place(small_run, seed, districts):
    rng, people = np.random.default_rng(seed), small_run.map.columns["pop"].to_numpy()
    like, plan = any_plan(rng, 12, districts), any_plan(rng, 12, districts)
    numbering = Numbering(small_run.map, Plan("like", like, list("abcde"[:districts])))
    numbered = numbering.renumbered(plan, numbering.districts(plan))
    every = [np.array(order)[plan] for order in itertools.permutations(range(districts))]
    assert any((numbered == other).all() for other in every)
    assert people @ (numbered == like) == max(people @ (other == like) for other in every)


def test_groups_and_splits_are_recorded(tmp_path):
    run = TOWNS.sample(tmp_path, groups=["few=incumbent,pop"], splits="town", steps=600)
    table, plans = run.map.columns, run.plans().reshape(-1, 12)
    shares = [np.sort(np.bincount(plan, table["incumbent"]) / np.bincount(plan, table["pop"])) for plan in plans]
    pieces = np.array([table.assign(plan=plan).groupby("town")["plan"].nunique() for plan in plans])
    np.testing.assert_allclose(run.statistic("shares_few").reshape(-1, 3), shares, rtol=1e-6)
    np.testing.assert_array_equal(run.statistic("pieces_town").ravel(), pieces.sum(axis=1))
    np.testing.assert_array_equal(run.statistic("splits_town").ravel(), (pieces > 1).sum(axis=1))
    assert {"shares_few", "pieces_town"} <= msms_jax.diagnose(run).rungs[0].estimates.keys()


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"groups": ["few=pop,incumbent"]}, "Give the part first"),
        ({"groups": ["few=incumbent"]}, "has 1 column.*BVAP,VAP"),
        ({"groups": ["incumbent,pop"]}, "NAME=PART,TOTAL"),
        ({"groups": ["../few=incumbent,pop"]}, "names an array"),
        ({"groups": ["few=incumbnet,pop"]}, "Did you mean 'incumbent'"),
        ({"groups": ["a=incumbent,pop"], "elections": ["a=red,blue"]}, "both an election and a group"),
        ({"splits": "twon"}, "Did you mean 'town'"),
        ({"splits": "town", "statistics": {"pieces_town": sum}}, "is taken"),
    ],
)
def test_bad_groups_and_splits_are_refused(settings, expected):
    with pytest.raises(InputError, match=expected):
        msms_jax.check(**TOWNS.settings, **settings)
