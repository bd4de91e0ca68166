"""Random starts on maps where drawing again and again would not find one."""

import networkx as nx
import numpy as np
import pytest
from oracle import Oracle, canonical

from msms_jax import InputError
from msms_jax.problem import search
from msms_jax.problem.posing import pose, read_target_map
from msms_jax.problem.starter import Starter
from msms_jax.problem.starts import first_states
from msms_jax.problem.target import Target

DISTRICTS, BOUNDS = 36, (990, 1010)


def legislature():
    """Uneven nodes, four to a district. Each square of four holds 1,000 people, so a legal plan exists."""
    rng, graph = np.random.default_rng(0), nx.grid_2d_graph(12, 12)
    people = 1 + rng.multinomial(996, rng.dirichlet([2] * 4, (6, 6))).reshape(6, 6, 2, 2)
    for (y, x), data in graph.nodes(data=True):
        data.update(pop=int(people[y // 2, x // 2, y % 2, x % 2]), county=f"{y // 4}{x // 4}")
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
    plans = starts(graph, 3, progress=True)
    assert repairs, "this map should be too hard for drawing alone"
    assert all(Oracle(graph, ["county"]).is_legal(plan.tolist(), DISTRICTS, BOUNDS) for plan in plans)
    assert len({canonical(plan.tolist()) for plan in plans}) == 3
    lines = capsys.readouterr().err
    assert lines.startswith("Finding 3 starting plans.\n")
    assert " of 3 found in " in lines
    np.testing.assert_array_equal(starts(graph, 3, cores=2), plans)
    assert capsys.readouterr().err == ""


def test_a_hopeless_search_stops_and_names_the_cause(monkeypatch):
    monkeypatch.setattr(search, "SECONDS", 0)
    graph = legislature()
    nx.set_node_attributes(graph, 240, "pop")
    for node in range(6):  # no number of these nodes makes a district
        graph.nodes[node]["pop"] = 480
    with pytest.raises(InputError, match=r"districts outside the bounds.*4\.0 a district are too few for these bounds"):
        starts(graph, 2)
