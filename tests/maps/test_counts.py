"""Columns that would give districts wrong totals or wrong units are refused, and their like are read."""

import networkx as nx
import numpy as np
import pytest

import msms_jax
from msms_jax import InputError, read_map
from msms_jax.maps import counts
from msms_jax.store import maps as stored

from support.sample_files import noted, peopled, precincts, saved, table

PEOPLE = np.array([700, 100, 250, 250, 100, 100, 250, 250])
SHARE = np.array([0.7, 0.25, 0.3, 0.3, 0.25, 0.25, 0.3, 0.305])
NAMES = list("abcdefgh")


def graph(**columns):
    result = nx.relabel_nodes(nx.grid_2d_graph(2, 4), dict(zip(np.ndindex(2, 4), NAMES, strict=True)))
    for title, values in {"POP": PEOPLE, "plan": "11221122", **columns}.items():
        nx.set_node_attributes(result, dict(zip(NAMES, values, strict=True)), title)
    return result


def check(source, **settings):
    return "\n".join(msms_jax.check(graph=source, **{"population": "POP", "districts": 2, "tolerance": 0.3} | settings))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (SHARE, 1 - SHARE),
        (100 * SHARE, 100 - 100 * SHARE),
        (0.8 * SHARE, 0.9 * (1 - SHARE)),
        ((100 * SHARE).round(), (96 - 100 * SHARE).round()),
    ],
)
@pytest.mark.parametrize("use", [{"elections": "E=D,R"}, {"scores": "seats=1,elections=D:R"}])
def test_shares_are_no_votes(first, second, use):
    with pytest.raises(InputError, match=r"'D' and 'R' of the graph add up to about 1.* so they are shares"):
        check(graph(D=first, R=second), **use)


@pytest.mark.parametrize(("people", "votes"), [(PEOPLE, PEOPLE / 7), (PEOPLE, np.full(8, 60)), ([300] * 8, 100)])
def test_small_counts_are_votes(people, votes):
    assert "8 nodes" in check(graph(POP=people, D=votes * SHARE // 1, R=votes - votes * SHARE // 1), elections="E=D,R")


@pytest.mark.parametrize(
    ("part", "total", "message"),
    [
        ("POP", "B", "no part of its total: 'POP' sums to 2,000 and 'B' to 866"),
        ("POP", "POP", "no part of its total"),
        ("fraction", "POP", "'fraction' of the graph is never above 1,"),
        ("B_pct", "POP", "'B_pct' of the graph is never above 100,"),
    ],
)
def test_a_group_is_checked_wherever_it_is_named(part, total, message):
    source = graph(B=PEOPLE * SHARE, fraction=SHARE, B_pct=100 * SHARE)
    for use in ({"groups": f"G={part},{total}"}, {"limits": f"majority_districts,min=1,group={part},total={total}"}):
        with pytest.raises(InputError, match=message):
            check(source, **use)


def test_a_population_of_shares_or_below_zero():
    with pytest.raises(InputError, match="adds up to 100, so it holds shares"):
        check(graph(POP=100 * SHARE / SHARE.sum()))
    with pytest.raises(InputError, match=r"negative at 'a'.*keep the total of 697"):
        check(graph(POP=[-3, *[100] * 7]))


def votes(path, ids, *more):
    return saved(path / "votes.csv", table(("id", "D", "R", "kind"), *((name, 20, 25, 1) for name in ids), *more))


def test_votes_in_rows_of_no_node(tmp_path):
    path = votes(tmp_path, NAMES, ("West mail", 60, 20, 2), ("East mail", 60, 20, 2), ("lake", 0, 0, 3))
    message = r"160 of 520 votes .* 120 of 'D' and 40 of 'R'.* 2 rows of votes.csv .*--drop-unmatched"
    with pytest.raises(InputError, match=message):
        check(graph(), join=path, elections="E=D,R")
    assert "3 rows for ids" in check(graph(), join=path)
    assert "3 rows for ids" in check(graph(), join=path, elections="E=D,R", drop_unmatched=True)
    stored.write_map(tmp_path, noted(peopled, graph(), join=path)[0])
    with pytest.raises(InputError, match=message):  # as when a report adds the election
        counts.require_counts(stored.read_map(tmp_path, "map", {"population": "POP", "levels": []})[0], ["DR"], [])
    for others in ([("lake", 0, 0, 3)], [(f"far{n}", 5, 5, 1) for n in range(9)]):
        assert "not in the map" in check(graph(), join=votes(tmp_path, NAMES, *others), elections="E=D,R")


def test_the_rest_of_the_state_is_not_unmatched(tmp_path):
    frame = precincts(2, 3)
    settings = {"only": "county=09001", "elections": "E=D,R"}
    assert "4 nodes" in check(frame, join=votes(tmp_path, frame["GEOID20"]), **settings)
    with pytest.raises(InputError, match="80 of 260 votes"):
        check(frame, join=votes(tmp_path, frame["GEOID20"], ("mail", 60, 20, 2)), **settings)


def provinces(name, others=("Phayao", "Phrae")):
    return graph(province=[others[0], name, name, others[1]] * 2)


SPLITS = {"compare": "plan", "limits": "split_units,max=0,column=province"}


@pytest.mark.parametrize("name", ["Nan", "Null"])
def test_a_unit_whose_name_is_like_a_blank(name):
    assert "split_units = 1" in check(provinces(name), **SPLITS)
    assert "Level province: 3 units" in check(provinces(name), levels="province")


@pytest.mark.parametrize("name", ["NA", "None", "none"])
@pytest.mark.parametrize("use", [SPLITS, {"splits": "province"}, {"levels": "province"}, {"keep_together": "province"}])
def test_a_word_that_could_be_a_name_or_a_blank(name, use):
    with pytest.raises(
        InputError, match=f"has '{name}' at 'b', 'c', 'f', 'g', which could be a unit's name or a blank"
    ):
        check(provinces(name), **use)
    assert noted(read_map, provinces(name), only=f"province={name}")[0].ids == list("bcfg")


@pytest.mark.parametrize(("name", "others"), [("NA", ("01", "02")), ("#N/A", ("Elm", "Oak")), ("nan", ("Elm", "Oak"))])
def test_a_word_that_is_a_blank_is_quoted(name, others):
    found = check(provinces(name, others), **SPLITS)
    assert "is legal" in found
    assert f"blank (written '{name}') at 4 nodes" in found


def test_blanks_are_one_unit_in_the_weights_of_crossing():
    assert "In the weights of --crossing, the blanks count as one unit" in check(provinces(""), crossing="province=0.5")


def test_no_tolerance_for_an_odd_total():
    source = graph(POP=[101, *[100] * 7])
    with pytest.raises(InputError, match=r"no whole number of people.*--bounds 400 401"):
        check(source, tolerance=0)
    assert "is legal" in check(source, tolerance=None, bounds=(400, 401), compare="plan")
