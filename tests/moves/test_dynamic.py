"""Moving hierarchies against enumeration of every (plan, hierarchy) pair."""

import collections
import functools

import jax
import networkx as nx
import numpy as np
import pytest

import msms_jax
from msms_jax.engine.scheduling import schedule_for
from msms_jax.maps import built
from msms_jax.maps.hierarchy import build_hierarchy
from msms_jax.moves import regroup
from msms_jax.native import call
from msms_jax.problem.batches import stacked
from msms_jax.problem.posing import pose
from msms_jax.problem.reading import read_target_map
from msms_jax.settings.config import resolve
from msms_jax.starts.starter import Starter
from msms_jax.tempering.ladder import new_ladders
from msms_jax.words.summary import summarise

from support.dynamic import groupings, moved
from support.oracle import LEVEL, Oracle, canonical, p_value, weights
from support.small_maps import Case, drawn

CHAINS = 20_000


ONE_LEVEL = Case(nx.restricted_view(drawn("1111 1111", [(0, 5)]), [7], []).copy(), (), 3, (1, 5))
TWO_LEVELS = Case(drawn("111 111", [(1, 5)]), (), 2, (1, 5))


# Its large district is regrouped often, through trees that differ in their number of cuts.
ONE_PLAN = Case(drawn("1116 1116", [(0, 5)]), (), 3, (6, 6))


@pytest.fixture
def full_units(monkeypatch):
    """Few, full units keep the number of hierarchies small."""
    monkeypatch.setattr(built, "_FILL", 0.8)


@functools.cache
def oracle_for(case, levels):
    graph = case.graph.copy()
    for depth, unit in enumerate(levels):
        nx.set_node_attributes(graph, dict(enumerate(unit)), depth)
    return Oracle(graph, range(len(levels))[::-1])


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
        plans = oracle_for(case, tuple(levels)).table(case.districts, case.bounds)
        table |= {(plan, *levels): weight for plan, weight in plans.items()}
    return table


def joint_fit(case, gamma, depth, size=3, **shares):
    """Chains start at independent draws from the joint target, and must still follow it after many moves.

    One long chain would not do: on maps this small it has closed classes and very slow modes.
    """
    hierarchy, gammas = {"hierarchy": "dynamic", "built_levels": depth, "unit_size": size}, np.atleast_1d(gamma)
    settings = resolve(None, case.settings | hierarchy | shares | {"gamma": gamma, "cores": 1})
    problem = pose(settings, read_target_map(settings))
    model, schedule = problem.model, schedule_for(problem.model, settings)
    table = joint_table(case, tuple(int(level.max()) + 1 for level in problem.units[::-1]), size)
    if case is ONE_PLAN:  # keep to the closed class in which no unit is split
        table = {(plan, unit): w for (plan, unit), w in table.items() if len(set(zip(plan, unit, strict=True))) == 4}
    targets = [weights(table, float(gamma)) for gamma in gammas]
    states, chances = list(targets[0]), np.array([list(target.values()) for target in targets])

    @functools.cache
    def arrays(*levels):
        return build_hierarchy(model.edges, np.array(levels[::-1]), problem.rules.population, None, depth, size)

    surveyed, _ = Starter(model, counts_trees=schedule.counts_trees).survey(
        np.array([plan for plan, *_ in states]), stacked([arrays(*s[1:]) for s in states])
    )
    rng = np.random.default_rng(0)
    starts = np.stack([rng.choice(len(states), CHAINS, p=row / row.sum()) for row in chances], axis=1)
    chains = jax.vmap(functools.partial(call.run, moved, model, schedule, gammas.astype(np.float32)))
    plans, parents, swaps = jax.device_get(
        chains(new_ladders(model, schedule, gammas, surveyed, starts), np.arange(CHAINS))
    )
    assert len(gammas) == 1 or swaps.sum() > CHAINS
    fits = []
    for rung, target in enumerate(targets):
        levels = [np.arange(len(case.graph))[None] + model.hierarchy.first_node]
        for _ in range(depth):
            levels.append(np.take_along_axis(parents[:, rung], levels[-1], axis=1))
        ends = [tuple(map(canonical, state)) for state in np.stack([plans[:, rung], *levels[1:]], axis=1).tolist()]
        for part in range(case is ONE_PLAN, depth + 1):
            pairs = zip(starts[:, rung], ends, strict=True)
            assert np.mean([states[start][part] != end[part] for start, end in pairs]) > 0.15
        fits.append(p_value(collections.Counter(ends), target))
    return min(fits)


@pytest.mark.parametrize("gamma", [pytest.param(0, marks=pytest.mark.slow), 0.5, 1])
def test_one_moving_level(full_units, gamma):
    assert joint_fit(ONE_LEVEL, gamma, 1) > LEVEL


@pytest.mark.parametrize("gamma", [0, 0.5, 1])
@pytest.mark.slow
def test_two_moving_levels(gamma):
    assert joint_fit(TWO_LEVELS, gamma, 2) > LEVEL


@pytest.mark.slow
def test_moving_units_on_a_ladder(full_units):
    assert joint_fit(ONE_LEVEL, [0.2, 0.9], 1) > LEVEL


@pytest.mark.slow
def test_flips_and_cycle_walks_among_moving_units(full_units):
    assert joint_fit(ONE_LEVEL, 0.5, 1, flips=0.1, cycle_walks=0.02) > LEVEL


@pytest.mark.slow
def test_regrouping_alone():
    assert joint_fit(ONE_PLAN, 0.5, 1, 4) > LEVEL


@pytest.mark.parametrize("factor", ["cuts", "trees"])
@pytest.mark.slow
def test_the_check_fails_without_a_factor_of_the_ratio(monkeypatch, factor):
    attempt = regroup.Regroup._try
    if factor == "cuts":
        monkeypatch.setattr(regroup, "log_of", lambda count: 0.0)
    else:
        monkeypatch.setattr(regroup.Regroup, "_try", lambda *given: attempt(*given[:5], 0.0, given[6]))
    assert joint_fit(ONE_PLAN, 0.5, 1, 4) < LEVEL


@pytest.mark.slow
def test_lockstep_with_a_resume_equals_sequential(tmp_path):
    settings = {"hierarchy": "dynamic", "built_levels": 1, "unit_size": 4, "thin": 100}
    whole = ONE_LEVEL.sample(tmp_path / "whole", steps=3000, **settings)
    ONE_LEVEL.sample(tmp_path / "parts", steps=1234, execution="lockstep", **settings)
    parts = msms_jax.resume(tmp_path / "parts", 1766, cores=1, progress=False)
    np.testing.assert_array_equal(parts.plans(), whole.plans())
    assert parts.outcomes()["regroup"]["same_plan"] > 100
    assert "summed over the hierarchies" in summarise(parts, msms_jax.diagnose(parts))
