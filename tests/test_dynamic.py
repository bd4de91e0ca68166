"""Moving hierarchies against enumeration of every (plan, hierarchy) pair."""

import collections
import functools
import itertools

import jax
import networkx as nx
import numpy as np
import pytest
from oracle import LEVEL, Oracle, canonical, p_value, plan_counts, weights
from small_maps import Case, drawn

import msms_jax
from msms_jax.moves import regroup
from msms_jax.run import engine
from msms_jax.run.config import resolve
from msms_jax.run.problem import pose, read_target_map
from msms_jax.run.starts import first_ladders
from msms_jax.run.workers import taken

ONE_LEVEL = Case(drawn("111 111", [(0, 4)]), (), 3, (1, 4))
TWO_LEVELS = Case(drawn("111 111", [(1, 5)]), (), 3, (1, 4))


def groupings(graph, below, count, size):
    """All ways to group the units `below` into `count` connected units of at most `size`."""
    children = max(below) + 1
    for group in {canonical(labels) for labels in itertools.product(range(count), repeat=children)}:
        unit = [group[child] for child in below]
        parts = [[node for node in graph if unit[node] == label] for label in range(count)]
        if (
            max(group) + 1 == count
            and max(np.bincount(group)) <= size
            and all(nx.is_connected(graph.subgraph(p)) for p in parts)
        ):
            yield tuple(unit)


@functools.cache
def joint_table(case, counts, size):
    """`counts` and each hierarchy run from the finest level to the coarsest."""
    hierarchies = [(tuple(case.graph),)]
    for count in counts:
        hierarchies = [
            (*levels, unit) for levels in hierarchies for unit in groupings(case.graph, levels[-1], count, size)
        ]
    table = {}
    for _, *levels in hierarchies:
        graph = case.graph.copy()
        for depth, unit in enumerate(levels):
            nx.set_node_attributes(graph, dict(enumerate(unit)), depth)
        plans = Oracle(graph, range(len(levels))[::-1]).table(case.districts, case.bounds)
        table |= {(plan, *levels): weight for plan, weight in plans.items()}
    return table


def joint_counts(case, gamma, depth, size, draws=6000, thin=250):
    """A stored run keeps plans only, so this reads the chains' own hierarchies between stretches."""
    settings = resolve(
        None,
        case.settings
        | {
            "hierarchy": "dynamic",
            "built_levels": depth,
            "unit_size": size,
            "gamma": gamma,
            "chains": 4,
            "cores": 1,
            "thin": 5000,
        },
    )
    problem = pose(settings, read_target_map(settings))
    runner = engine.Engine(problem.model, settings)
    ladder = taken(first_ladders(problem, runner, [None] * 4), 0)
    shared = (problem.model, runner.schedule, engine.rung_parameters(np.array([gamma]), np.ones(1), None), np.int32(1))
    counts = collections.Counter()
    for draw in range(draws):
        stretch = (np.int32(draw * thin), np.int32([(draw + 1) * thin]), engine.seed_words(0))
        ladder, _ = engine.program("ladder", False)((*shared, *stretch), (np.int32(0), ladder))
        plan, parent = jax.device_get((ladder.states.assignment, ladder.states.hierarchy.parent))
        levels = [np.arange(len(case.graph)) + problem.model.hierarchy.first_node]
        for _ in range(depth):
            levels.append(parent[0][levels[-1]])
        counts[tuple(canonical(labels.tolist()) for labels in (plan[0], *levels[1:]))] += 1
    return counts, tuple(int(level.max()) + 1 for level in problem.units[::-1])


@pytest.mark.parametrize("gamma", [0, 0.5, 1])
@pytest.mark.parametrize(("case", "depth", "size"), [(ONE_LEVEL, 1, 4), (TWO_LEVELS, 2, 3)], ids=["one", "two"])
def test_joint_frequencies(case, depth, size, gamma):
    counts, units = joint_counts(case, gamma, depth, size)
    assert p_value(counts, weights(joint_table(case, units, size), gamma)) > LEVEL


def test_the_check_fails_without_the_ratio_of_cuts(monkeypatch):
    engine.program.cache_clear()
    monkeypatch.setattr(regroup, "log_of", lambda count: 0.0)
    counts, units = joint_counts(ONE_LEVEL, 0, 1, 4)
    engine.program.cache_clear()
    assert p_value(counts, weights(joint_table(ONE_LEVEL, units, 4), 0)) < 1e-9


def test_lockstep_resumed_equals_sequential_and_sums_over_hierarchies(tmp_path):
    settings = {"hierarchy": "dynamic", "built_levels": 1, "unit_size": 4, "thin": 100}
    whole = ONE_LEVEL.sample(tmp_path / "whole", steps=100_000, **settings)
    ONE_LEVEL.sample(tmp_path / "parts", steps=1234, execution="lockstep", **settings)
    parts = msms_jax.resume(tmp_path / "parts", 1766, cores=1, progress=False)
    np.testing.assert_array_equal(parts.plans(), whole.plans()[:, :30])
    summed = collections.Counter()
    for (plan, _), weight in weights(joint_table(ONE_LEVEL, (3,), 4), 0).items():
        summed[plan] += weight
    assert p_value(plan_counts(whole.plans()), summed) > LEVEL
