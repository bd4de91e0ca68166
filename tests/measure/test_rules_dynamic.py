"""Rules, a score and a limit together, while units move, against enumeration of every (plan, hierarchy) pair."""

import collections
import functools
import itertools

import jax
import networkx as nx
import numpy as np
import pytest

from msms_jax.engine.scheduling import schedule_for
from msms_jax.maps import built
from msms_jax.maps.hierarchy import build_hierarchy
from msms_jax.native import call
from msms_jax.problem.batches import stacked
from msms_jax.problem.posing import pose
from msms_jax.problem.reading import read_target_map
from msms_jax.settings.config import resolve
from msms_jax.starts.starter import Starter
from msms_jax.tempering.ladder import new_ladders

from support.dynamic import groupings, moved
from support.every_move import column, pieces
from support.oracle import LEVEL, Oracle, canonical, p_value, weights
from support.small_maps import Case, drawn, with_blanks

GRAPH = with_blanks(
    drawn("1111 1111 0002", [(1, 4)], core="g... g... ....", town="pqqr pprr ...r", old="aabb aacc FFFF")
)
SEATS, GAMMA, SIZE, CHAINS = (2, 1, 1, 1), 0.5, 3, 20_000
NODE = [0, 1, 2, 3, 0, 4, 5, 6, 7, 7, 7, 7]  # the merged node of each of the map's


def free_table(units):
    """Each plan and hierarchy of the nodes that are not frozen, with its tau and L."""
    free, table = nx.MultiGraph(), {}
    free.add_nodes_from((node, {"pop": 1 + (node == 0)}) for node in range(7))
    free.add_edges_from((NODE[a], NODE[b]) for a, b in GRAPH.edges if NODE[a] != NODE[b] and b < 8)
    for unit in groupings(free, range(7), units, SIZE):
        nx.set_node_attributes(free, dict(enumerate(unit)), "unit")
        oracle = Oracle(nx.Graph(free), ["unit"])
        oracle.graph = free  # so that trees and links count the parallel edges
        table |= {(plan, unit): counts for plan, counts in oracle.table(3, (1, 6)).items()}
    return table


def joint_target(units):
    target = {}
    for (plan, unit), weight in weights(free_table(units - 1), GAMMA).items():
        for order in itertools.permutations(range(3)):
            seated = (*(order[district] for district in plan), 3)
            on_map, people = np.take(seated, NODE), np.bincount(np.take(seated, NODE), column(GRAPH, "pop"))
            fits = all(seats <= count <= 3 * seats for seats, count in zip(SEATS, people, strict=True))
            if fits and sum(on_map[a] != on_map[b] for a, b in GRAPH.edges) <= 10:
                score = 0.5 * sum(pieces(on_map, column(GRAPH, "town")))
                target[named(seated, (*unit, units - 1))] = weight * np.exp(-score)
    return target


def named(plan, unit):
    """The two districts of one seat may trade their numbers."""
    swapped = tuple({1: 2, 2: 1}.get(district, district) for district in plan)
    return min(tuple(plan), swapped), canonical(unit)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
def test_rules_while_units_move(monkeypatch):
    monkeypatch.setattr(built, "_FILL", 0.8)
    rules = {"seats": SEATS, "keep_together": "core", "freeze": "old:F"}
    rules |= {"scores": "pieces=0.5,column=town", "limits": "cut_edges,max=10"}
    moves = {"hierarchy": "dynamic", "built_levels": 1, "unit_size": SIZE, "flips": 0.2, "gamma": GAMMA, "cores": 1}
    settings = resolve(None, Case(GRAPH, (), 4, (1, 3)).settings | rules | moves)
    problem = pose(settings, read_target_map(settings))
    model, target = problem.model, joint_target(int(problem.units.max()) + 1)
    assert problem.merging.node.tolist() == NODE
    people = np.bincount(NODE, column(GRAPH, "pop")).astype(int)
    arrays = functools.cache(
        lambda unit: build_hierarchy(model.edges, np.array([unit]), people, problem.terms.tallies, 1, SIZE)
    )
    states, allowed = Starter(model, counts_trees=True).survey(
        np.array([plan for plan, _ in target]), stacked([arrays(unit) for _, unit in target])
    )
    assert allowed.all()
    assert np.isfinite(states.summary.log_trees).all()
    chances = np.array(list(target.values()))
    starts = np.random.default_rng(0).choice(len(target), CHAINS, p=chances / chances.sum())
    schedule = schedule_for(model, settings)
    chains = jax.vmap(functools.partial(call.run, moved, model, schedule, np.float32([GAMMA])))
    plans, parents, _ = jax.device_get(
        chains(new_ladders(model, schedule, [GAMMA], states, starts[:, None]), np.arange(CHAINS))
    )
    ends = list(map(named, plans[:, 0].tolist(), parents[:, 0, model.hierarchy.first_node :].tolist()))
    began = list(target)
    for part in range(2):
        assert np.mean([began[start][part] != end[part] for start, end in zip(starts, ends, strict=True)]) > 0.15
    assert p_value(collections.Counter(ends), target) > LEVEL
