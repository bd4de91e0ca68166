"""Seats, groups kept together, frozen districts and subdivided units, against brute-force enumeration."""

import collections
import copy
import dataclasses
import itertools
import math
import re
import shlex

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msms_jax
from msms_jax import InputError, cli
from msms_jax.maps.plans import Plan
from msms_jax.maps.seating import seated
from msms_jax.store.migrations import filled_record

from support.every_move import column, pieces, sampled, with_every_move
from support.oracle import LEVEL, Oracle, canonical, districts_of, p_value, plan_counts, weights
from support.paths import DOCS
from support.small_maps import FROZEN, TOWNS, Case, drawn, with_blanks

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def assert_enumerated(case, gamma, target, name=canonical, **rules):
    exact = msms_jax.enumerate_plans(**case.settings | rules)
    found = dict(zip(map(name, exact.plans.tolist()), exact.probabilities(gamma), strict=True))
    assert found == pytest.approx({plan: weight / sum(target.values()) for plan, weight in target.items()})
    assert exact.index(exact.plans[-1]) == len(found) - 1


SEATED = dataclasses.replace(TOWNS, levels=("county",), bounds=(2, 4))


def with_seats(plan, seats=(2, 1, 1)):
    return frozenset(zip(districts_of(plan), seats, strict=True))


def seated_target(case, gamma):
    """A district of 4 people may have one seat or two, so some plans can be seated in two ways."""
    (low, high), target = case.bounds, {}
    for plan, weight in weights(case.oracle.table(3, (low, 2 * high)), gamma).items():
        people = np.bincount(plan, case.oracle.pop)
        for seats in set(itertools.permutations((2, 1, 1))):
            if all(low * own <= count <= high * own for own, count in zip(seats, people, strict=True)):
                target[with_seats(plan, seats)] = weight
    return target


@with_every_move
@pytest.mark.slow
def test_seats(tmp_path, moves):
    gamma = moves["gamma"]
    for case in (SEATED, dataclasses.replace(SEATED, bounds=(3, 3))):
        assert_enumerated(case, gamma, seated_target(case, gamma), with_seats, seats=[2, 1, 1])
    plans = sampled(SEATED, tmp_path, moves, seats="2,1,1").plans()
    assert p_value(collections.Counter(map(with_seats, plans.reshape(-1, 12))), seated_target(SEATED, gamma)) > LEVEL
    assert (plans == 0).any(axis=1).all(), "in every chain, the large district has held every node"


@given(st.lists(st.integers(1, 4), min_size=2, max_size=6), st.randoms())
def test_a_plan_is_seated_by_its_people(seats, random):
    order = random.sample(range(len(seats)), len(seats))
    people = 100 * np.array(seats)[order] + [random.randint(-9, 9) for _ in seats]
    plan = seated(
        Plan("", np.arange(len(seats)), list(map(str, order))), people, np.array(seats), *np.outer([90, 110], seats)
    )
    assert (np.bincount(plan.districts, people) / 100).round().tolist() == seats
    assert [plan.labels[district] for district in plan.districts] == list(map(str, order))


# Group g touches node 1 twice. Group h crosses a county line, and so cannot be one node.
GROUPS = Case(
    with_blanks(drawn("1111 1111 1111 1111", [(1, 4)], county="aaab aaab aaab aaab", core="g... g... .... ..hh")),
    ("county",),
    3,
    (4, 7),
)


@with_every_move
@pytest.mark.slow
def test_keep_together(tmp_path, moves):
    core = column(GROUPS.graph, "core")
    graph = GROUPS.graph.copy()
    nx.set_node_attributes(graph, {node: own or node for node, own in enumerate(core)}, "group")
    table = Oracle(graph, ("county", "group")).table(3, GROUPS.bounds)
    target = weights({plan: counts for plan, counts in table.items() if max(pieces(plan, core)) == 1}, moves["gamma"])
    assert len(target) < len(table)
    assert_enumerated(GROUPS, moves["gamma"], target, keep_together="core")
    run = sampled(GROUPS, tmp_path, moves, keep_together="core")
    assert p_value(plan_counts(run.plans()), target) > LEVEL
    assert_statistics_are_the_maps(run, GROUPS)


@pytest.mark.slow
def test_detours_across_parallel_edges(tmp_path):
    """Each half of a row touches the next row's groups by two or three edges."""
    case = Case(with_blanks(drawn("1111 1111 1111 1111", [(0, 5), (9, 12)], core="aab. ccb. dde. ffe.")), (), 3, (4, 7))
    core, graph = column(case.graph, "core"), case.graph.copy()
    nx.set_node_attributes(graph, {node: own or node for node, own in enumerate(core)}, "group")
    table = Oracle(graph, ("group",)).table(3, case.bounds)
    target = weights({plan: counts for plan, counts in table.items() if max(pieces(plan, core)) == 1}, 0.25)
    run = case.sample(tmp_path, gamma=0.25, keep_together="core", detours=1, steps=40_000, thin=8)
    assert p_value(plan_counts(run.plans()), target) > LEVEL


def assert_statistics_are_the_maps(run, case, units="county"):
    for draw, plan in enumerate(run.plans()[0, :50]):
        assert run.statistic("cut_edges")[0, draw] == sum(plan[a] != plan[b] for a, b in case.graph.edges)
        assert run.statistic("split_units")[0, draw] == sum(n > 1 for n in pieces(plan, column(case.graph, units)))
        assert run.statistic("populations")[0, draw].tolist() == np.bincount(plan, case.oracle.pop).tolist()


def frozen_target(gamma):
    free = np.flatnonzero(column(FROZEN.graph, "old") != "F")
    rest = nx.Graph()
    rest.add_nodes_from((node, FROZEN.graph.nodes[node]) for node in free)
    rest.add_edges_from(FROZEN.graph.subgraph(free).edges)
    table = {}
    for part, counts in Oracle(rest, ("county",)).table(4, FROZEN.bounds).items():
        plan = np.full(21, 4)
        plan[free] = part
        if sum(n > 1 for n in pieces(plan, column(FROZEN.graph, "county"))) <= 2:
            table[canonical(plan.tolist())] = counts
    return weights(table, gamma)


@with_every_move
@pytest.mark.slow
def test_freeze(tmp_path, moves):
    plan = tmp_path / "old.csv"
    plan.write_text("".join(f"{node},{label}\n" for node, label in FROZEN.graph.nodes(data="old")))
    rules, target = {"freeze": f"{plan}:F", "max_split_units": 2}, frozen_target(moves["gamma"])
    assert_enumerated(FROZEN, moves["gamma"], target, **rules)
    (tmp_path / "run.toml").write_text('freeze = "old.csv:F"\n')
    run = sampled(FROZEN, tmp_path / "run", moves, config=tmp_path / "run.toml", max_split_units=2, steps=75_000)
    assert run.config["freeze"] == {"plan": "old.csv", "labels": ["F"]}
    assert list(run.record["plan_sha256"]) == ["old.csv"]
    plan.unlink()
    run = msms_jax.resume(tmp_path / "run", steps=75_000, progress=False, cores=1)
    assert p_value(plan_counts(run.plans()), target) > LEVEL
    assert_statistics_are_the_maps(run, FROZEN)


@pytest.mark.parametrize("row", [0, 3])
@pytest.mark.slow
def test_detours_beside_a_frozen_district_that_comes_first_or_last(tmp_path, row):
    """With no levels it becomes one node, which has no edges."""
    is_frozen = np.arange(12) // 3 == row
    (plan := tmp_path / "old.csv").write_text("".join(f"{node},{'ABCD'[node // 3]}\n" for node in range(12)))
    whole, free = Case(drawn("111 111 111 111"), (), 4, (2, 4)), Case(drawn("111 111 111"), (), 3, (2, 4))
    run = whole.sample(tmp_path / "run", freeze=f"{plan}:{'ABCD'[row]}", gamma=1, detours=1, steps=9000, thin=15)
    assert p_value(plan_counts(run.plans()[..., ~is_frozen]), weights(free.table(), 1)) > LEVEL


# Only county a is too large for a district. `top` is what --subdivide should make of it.
LARGE = Case(
    with_blanks(
        drawn("1111 1111 1111", [(0, 5)], county="aaab aaab aaab", town="pppx pp.x qq.y", top="pppb ppab qqab")
    ),
    ("county",),
    3,
    (3, 5),
)


@with_every_move
@pytest.mark.slow
def test_subdivide(tmp_path, moves):
    target = weights(Oracle(LARGE.graph, ("top",)).table(3, LARGE.bounds, max_split_units=2), moves["gamma"])
    rules = {"subdivide": "town", "max_split_units": 2}
    assert_enumerated(LARGE, moves["gamma"], target, **rules)
    run = sampled(LARGE, tmp_path, moves, **rules)
    assert p_value(plan_counts(run.plans()), target) > LEVEL
    assert_statistics_are_the_maps(run, LARGE, "top")


def chambers():
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(6, 6))
    for node, data in graph.nodes(data=True):
        data.update(TOTPOP=100, SENATE=f"s{node // 12}", HOUSE=f"h{node // 12}{node % 6 // 2}")
    return graph


@pytest.mark.parametrize("recipe", [0, 1, 2])
@pytest.mark.slow
def test_the_recipes_nest_house_districts_in_senate_districts(tmp_path, monkeypatch, recipe):
    text = (DOCS / "reference" / "rules.md").read_text().partition("## Nest")[2]
    by_levels = "--districts 99 --levels SENATE --max-districts-per-unit 3"  # which an older manual gave
    words = shlex.split([*re.findall(r"(?m)^    msms-jax sample \.\.\. (.*)$", text), by_levels][recipe])
    sizes = {"--districts": ("9", "3", "9")[recipe]}
    words = [sizes.get(before, word) for before, word in zip(["", *words], words, strict=False)]
    graph = Case(chambers(), (), 2, (1, 2)).flags(tmp_path)[:2]
    monkeypatch.setattr(cli.sampling, "start_quickly", lambda: None)
    short = ["--population", "TOTPOP", "--tolerance", 0.25, "--cores", 1, "--thin", 50, "--out", tmp_path / "run"]
    cli.commands(["sample", *words, "--steps", "10000", *map(str, graph + short)], standalone_mode=False)
    plans = plan_counts(msms_jax.load(tmp_path / "run").plans())
    assert len(plans) > 5
    for plan in plans:
        house, senate = (plan, column(chambers(), "SENATE")) if recipe != 1 else (column(chambers(), "HOUSE"), plan)
        assert len(set(zip(house, senate, strict=True))) == len(set(house)) == 9


@pytest.mark.parametrize(
    ("case", "settings", "message"),
    [
        (SEATED, {"districts": "2,1"}, "write --districts 2 --seats 2,1"),
        (SEATED, {"seats": "2,1"}, "--seats lists 2 districts, not 3"),
        (SEATED, {"seats": "2,0,1"}, "--seats cannot be '0'"),
        (SEATED, {"seats": "3,3,1"}, "7 seats of 2 to 4 cannot hold 12 people"),
        (SEATED, {"seats": "2,1,1", "initial": [0] * 9 + [1, 2, 2]}, "'0' has 10 people, outside 4 to 8"),
        (GROUPS, {"keep_together": "county"}, "cannot hold county 'a': 12 people"),
        (GROUPS, {"keep_together": "cor"}, "Did you mean 'core'"),
        (GROUPS, {"keep_together": "core", "initial": [0] * 4 + [1] * 6 + [2] * 6}, "splits core 'g', against"),
        (FROZEN, {"freeze": "old"}, "needs a plan and some of its districts"),
        (FROZEN, {"freeze": "old:G"}, "no district 'G'. Choose from '1'"),
        (FROZEN, {"freeze": "old:F", "districts": 4}, "counts all of them"),
        (FROZEN, {"freeze": "old:F,1,3"}, "nothing can be redrawn"),
        (FROZEN, {"freeze": "old:F", "bounds": (5, 6)}, "cannot hold 9 people. The part that --freeze leaves"),
        (FROZEN, {"freeze": "old:F", "keep_together": "blue", "bounds": (1, 9)}, "leaves 3 inhabited groups"),
        (FROZEN, {"freeze": "old:1", "keep_together": "x", "bounds": (1, 9)}, "A frozen district splits x '0'"),
        (FROZEN, {"freeze": "old:F", "max_split_units": 1}, "'a', 'b' must be split"),
        (
            FROZEN,
            {"freeze": "old:F", "initial": [*map(int, "111133312223442000444")]},
            "changes the frozen district 'F'",
        ),
        (LARGE, {"subdivide": "town", "levels": []}, "--subdivide divides top-level units"),
    ],
)
def test_refusal(case, settings, message):
    with pytest.raises(InputError, match=message):
        msms_jax.check(**case.settings | settings)


def test_a_tolerance_is_rounded_once_for_each_district(tmp_path):
    """A seat's ideal is 100.5, so one seat may have 96 to 105 people, two 191 to 211, and three 287 to 316."""
    graph = drawn("111 111")
    nx.set_node_attributes(graph, dict(enumerate([158, 96, 95, 158, 0, 96])), "pop")
    settings = {"graph": graph, "population": "pop", "seats": [3, 1, 2], "tolerance": 0.05}
    legal = {
        plan
        for plan in itertools.product(range(3), repeat=6)
        for people in [np.bincount(plan, [158, 96, 95, 158, 0, 96], 3)]
        if (np.abs(people / (100.5 * np.array([3, 1, 2])) - 1) <= 0.05).all()
        and all(nx.is_connected(graph.subgraph(np.flatnonzero(np.equal(plan, own)))) for own in range(3))
    }
    assert {tuple(plan) for plan in msms_jax.enumerate_plans(**settings).plans.tolist()} == legal
    assert "The plan 'the plan' is legal." in msms_jax.check(**settings, compare=[min(legal)])
    run = msms_jax.sample(**settings, chains=2, warmup=0, steps=300, cores=1, progress=False, out=tmp_path)
    assert {tuple(plan) for plan in run.plans().reshape(-1, 6).tolist()} == legal
    assert filled_record(copy.deepcopy(run.record))["config"]["tolerance"] == 0.05
    older = {key: value for key, value in run.record["config"].items() if key != "length_unit"}
    assert filled_record(run.record | {"format_version": 5, "config": older})["config"]["bounds"] == [96, 105]


def test_districts_of_two_seats_and_one():
    graph = drawn("111 111", plan="bba bba")
    settings = {"graph": graph, "population": "pop", "seats": "1,2", "tolerance": 0.05}
    assert "The plan 'plan' is legal." in msms_jax.check(**settings, compare="plan")
    exact = msms_jax.enumerate_plans(**settings)
    assert {tuple(np.bincount(plan)) for plan in exact.plans} == {(2, 4)}
    assert math.isclose(exact.probabilities(1)[exact.index("plan")], 1 / 6)


def test_check_names_every_kind_of_broken_rule_with_the_worst_districts_first():
    case = Case(drawn("111111 " * 4, county="abcdef " * 4), ("county",), 6, (4, 4))
    plan, rules = np.repeat([0, 1, 2, 3, 5, 4, 5], [3, 3, 3, 2, 1, 1, 11]), {"max_split_units": 2}
    found = msms_jax.check(**case.settings | rules, limits="cut_edges,max=9", compare=plan)
    (line,) = (line for line in found if "outside the sampled space" in line)
    assert re.findall(r"district '(\d)' has (\d+) people", line) == [("5", "12"), ("4", "1"), ("3", "2")]
    for words in ("3 more districts are out of bounds", "share both", "--max-split-units 2", "--limits cut_edges"):
        assert words in line
