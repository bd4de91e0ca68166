"""Random starts on maps where drawing again and again would not find one."""

import json

import networkx as nx
import numpy as np
import pytest

from msms_jax import InputError
from msms_jax.measure.model import Outcome
from msms_jax.problem.posing import pose
from msms_jax.problem.reading import read_target_map
from msms_jax.problem.target import Target
from msms_jax.starts import search
from msms_jax.starts.carving import random_carving
from msms_jax.starts.starter import Starter
from msms_jax.starts.states import first_states

from support.oracle import Oracle, canonical, districts_of

DISTRICTS, BOUNDS = 100, (920, 1080)


def legislature():
    """Very uneven nodes, four to a district."""
    rng, graph = np.random.default_rng(0), nx.grid_2d_graph(20, 20)
    people = np.minimum(rng.lognormal(0, 0.6, (20, 20)), 3.5)
    people = (people * 1000 * DISTRICTS / people.sum()).round()
    for (y, x), data in graph.nodes(data=True):
        data.update(pop=int(people[y, x]), county=f"{y // 10}{x // 10}")
    return nx.convert_node_labels_to_integers(graph)


def starts(graph, count, cores=1, progress=False, **settings):
    settings = {"population": "pop", "levels": "county", "districts": DISTRICTS, "bounds": BOUNDS} | settings
    target = Target(graph=graph, **settings)
    problem = pose(target, read_target_map(target))
    return first_states(problem, Starter(problem.model, cores=cores), [None] * count, progress=progress).assignment


@pytest.mark.slow
def test_a_nearly_balanced_plan_is_repaired(monkeypatch, capsys):
    repairs, repair = [], Starter.repair
    monkeypatch.setattr(Starter, "repair", lambda *arguments: repairs.append(arguments[2]) or repair(*arguments))
    monkeypatch.setattr(search, "_SECONDS_BETWEEN_LINES", 0.01)
    graph = legislature()
    plans = starts(graph, 2, progress=True)
    assert repairs, "this map should be too hard for drawing alone"
    assert all(Oracle(graph, ["county"]).is_legal(plan.tolist(), DISTRICTS, BOUNDS) for plan in plans)
    assert len({canonical(plan.tolist()) for plan in plans}) == 2
    lines = capsys.readouterr().err
    assert lines.startswith("Finding 2 starting plans.\n")
    assert " of 2 found in " in lines
    np.testing.assert_array_equal(starts(graph, 2, cores=2), plans)
    assert capsys.readouterr().err == ""


def test_a_hopeless_search_stops_and_names_the_cause(monkeypatch):
    monkeypatch.setattr(search, "SECONDS", 0)
    graph = legislature()
    nx.set_node_attributes(graph, 240, "pop")
    for node in range(16):  # no number of these nodes makes a district
        graph.nodes[node]["pop"] = 480
    with pytest.raises(InputError, match=r"districts outside the bounds.*4\.0 a district are too few for these bounds"):
        starts(graph, 2, bounds=(970, 1030))


def walled_town():
    """The ideal is 20. The district of node 0 can have 9 or 17 people, or else 24 or more."""
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(6, 6))
    nx.set_node_attributes(graph, {node: 2 + (node > 21) for node in graph}, "pop")
    nx.set_node_attributes(graph, {0: 9, 1: 8, 6: 8, 2: 7, 7: 7, 12: 7}, "pop")
    return graph


@pytest.mark.slow
@pytest.mark.parametrize(
    ("given", "wider"),
    [({"bounds": None, "tolerance": 0.05}, "--tolerance 0.15"), ({"bounds": (19, 21)}, "--bounds 17 23")],
)
def test_a_failed_search_names_bounds_that_work_and_the_nodes_to_divide(given, wider):
    graph, settings = walled_town(), {"levels": [], "districts": 6}
    with pytest.raises(InputError, match=rf"most often out of bounds: '0'.*Starts were found with {wider},"):
        starts(graph, 3, **settings | given)
    key, *values = wider[2:].split()
    plans = starts(graph, 3, **settings | given | {key: values if key == "bounds" else values[0]})
    assert all(Oracle(graph).is_legal(plan.tolist(), 6, (17, 23)) for plan in plans)


def test_a_dead_end_does_not_undo_other_regions():
    """The last region is a star, which has no two districts of four nodes."""
    graph = nx.disjoint_union(nx.grid_2d_graph(4, 4), nx.star_graph(7))
    graph.add_edge(15, 16)
    for node, data in graph.nodes(data=True):
        data.update(pop=1, region=1 + node // 16)
    target = Target(graph=graph, population="pop", districts=6, bounds=(4, 4), within="region")
    problem = pose(target, read_target_map(target))
    carving, starter = random_carving(problem, np.random.default_rng(0)), Starter(problem.model)
    for index in range(20):
        plan, is_whole, tally = starter.random_plan(problem.model, carving, None, index, 0, 3000)
        assert not is_whole
        assert np.bincount(plan[:16]).tolist() == [4, 4, 4, 4]
        assert tally[Outcome.CHANGED] < 20


@pytest.mark.slow
def test_house_districts_nest_in_north_carolinas(data):
    graph = nx.adjacency_graph(json.loads((data / "nc.json").read_text()))
    oracle, outer = Oracle(graph, ["county"], "TOTPOP"), [own for _, own in graph.nodes(data="plan2016")]
    for plan in starts(
        data / "nc.json", 4, population="TOTPOP", districts=39, bounds=(240_000, 249_000), within="plan2016"
    ):
        assert len(set(zip(plan.tolist(), outer, strict=True))) == 39
        assert all(oracle.is_connected(part) for part in districts_of(plan))
        assert np.ptp([240_000, 249_000, *np.bincount(plan, oracle.pop)]) == 9000
