"""Random starts on maps where drawing again and again would not find one."""

import networkx as nx
import numpy as np
import pytest

from msms_jax import InputError
from msms_jax.problem.posing import pose
from msms_jax.problem.reading import read_target_map
from msms_jax.problem.target import Target
from msms_jax.starts import search
from msms_jax.starts.starter import Starter
from msms_jax.starts.states import first_states

from support.oracle import Oracle, canonical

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
