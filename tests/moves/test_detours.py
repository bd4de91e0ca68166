"""Detours against brute-force enumeration."""

import dataclasses

import hypothesis
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from hypothesis import strategies as st

import msms_jax
from msms_jax import kernel
from msms_jax.diagnostics import exact_answer
from msms_jax.maps import rings
from msms_jax.maps.rings import NO_JOIN, ring_of
from msms_jax.maps.synthetic import grid
from msms_jax.moves.detour import carry, heat, routes, sweep, terrain, walk
from msms_jax.moves.detour.terrain import hanging_from
from msms_jax.moves.detour.tuning import HEATS, LearnedCosts, pooled
from msms_jax.store.folder import read_checkpoint
from msms_jax.store.scouted import read_scouted
from msms_jax.traced import long_counts
from msms_jax.traced.flow import Execution, program, when
from msms_jax.traced.random import Random, key_of, words
from msms_jax.words.summary import summarise

from support.fits import CAPS, TERMS, cut_edges, isoperimetric, slow
from support.gpus import assert_same_bits
from support.oracle import LEVEL, p_value, plan_counts, weights
from support.small_maps import CITY, COUNTIES, FLAT, TOWNS, Case, drawn

ALONE = {"detours": 1, "steps": 9000, "thin": 15}
# With half of the steps, so that a fault in a detour cannot hide behind merge-split.
MIXED = {"detours": 0.5, "steps": 10_000, "thin": 16}
# Node 0 hangs from node 1 inside its county, so no flip alone can move node 1.
HANGING = Case(drawn("1211 1121 2111", [(2, 7)], county="aaab caab ccbb"), ("county",), 3, (4, 6))
# The outer counties do not touch, so a piece of the middle one may be barred from being the spare.
ROW = Case(drawn("1211 1121 2111", county="abcc abcc abcc", town="pqrs pqrs ptrs"), ("county", "town"), 3, (3, 7))


def with_riders(levels):
    """Nodes 9 and 10 hang from the centre, and node 11 from a side."""
    graph = drawn("111 111 111", county="aab aab ccb")
    for node, carrier, people in [(9, 4, 1), (10, 9, 0), (11, 5, 1)]:
        graph.add_node(node, **graph.nodes[carrier] | {"pop": people, "boundary_perim": 0.5, "area": 0.3})
        graph.add_edge(node, carrier, shared_perim=2)
    return Case(graph, levels, 3, (2, 5))


RIDERS = {"flat": with_riders(()), "counties": with_riders(("county",))}


def fit(case, folder, gamma, link_gamma=None, rules=None, **settings):
    """An illegal plan among the draws gives 0."""
    run = case.sample(folder, gamma=gamma, link_gamma=link_gamma, **rules or {}, **settings)
    assert run.detour_turns()[1] > 1000, "the walk never left the target"
    return p_value(plan_counts(run.plans()), weights(case.table(**rules or {}), gamma, link_gamma))


@pytest.mark.parametrize(("gamma", "link_gamma"), [(0.4, None), slow(0.7, 0), slow(1, None)])
@pytest.mark.parametrize("rules", [{}, CAPS, {"max_split_units": 1}, {"share_several_units": True}], ids=str)
def test_detours_alone_with_two_levels(tmp_path, rules, gamma, link_gamma):
    assert fit(TOWNS, tmp_path, gamma, link_gamma, rules, **ALONE) > LEVEL


@pytest.mark.parametrize("gamma", [0.5, 1])
@pytest.mark.parametrize(
    "case",
    [FLAT, COUNTIES, HANGING, ROW, CITY],
    ids=["flat", "counties", "hanging", "row", "city"],
)
@pytest.mark.slow
def test_detours_alone_on_other_maps(tmp_path, case, gamma):
    assert fit(case, tmp_path, gamma, **ALONE) > LEVEL


@pytest.mark.parametrize("case", [HANGING, FLAT], ids=["hanging", "flat"])
@pytest.mark.slow
def test_nodes_with_too_many_edges_for_a_word_are_carried(tmp_path, monkeypatch, case):
    for module in (rings, terrain):
        monkeypatch.setattr(module, "MOST_PLACES", 3)
    assert fit(case, tmp_path, 0.5, **ALONE) > LEVEL


@pytest.mark.parametrize("name", ["flat", "counties"])
@pytest.mark.slow
def test_what_hangs_from_a_cut_vertex_rides_with_it(tmp_path, name):
    found = terrain.terrain_of(kernel.build_model(**RIDERS[name].settings))
    assert (sorted(found.riders[:-1]), np.flatnonzero(np.diff(found.first_rider)).tolist()) == ([9, 10, 11], [4, 5])
    assert fit(RIDERS[name], tmp_path, 0.5, **ALONE) > LEVEL


def fit_with_heat(folder, gamma, **lengths):
    """With weights, riders and both kinds of compactness."""
    case, scores = (
        dataclasses.replace(RIDERS["flat"], crossing=(("county", 0.3),)),
        ["cut_edges=0.5", "polsby_popper=1"],
    )
    run = case.sample(folder, gamma=gamma, scores=scores, **ALONE | {"warmup": 2000} | lengths)
    with np.load(run.path / "checkpoint.npz") as arrays:
        assert arrays["tuning.detour.heat_visits"].min() > 100, "the walk never grew hot"
    target = weights(case.table(), gamma, score=lambda plan: 0.5 * cut_edges(plan, case) + isoperimetric(plan, case))
    return p_value(plan_counts(run.plans()), target)


@pytest.mark.parametrize("gamma", [0.4, 1])
@pytest.mark.slow
def test_detours_that_soften_compactness(tmp_path, gamma):
    assert fit_with_heat(tmp_path, gamma) > LEVEL


@pytest.mark.slow
def test_steep_heats_keep_the_target_unless_their_ratio_is_dropped(tmp_path, monkeypatch):
    """On so small a map, a walk that cools gently forgets whatever went wrong while it was hot."""
    monkeypatch.setattr(heat, "_SOFTENING", 0.4)
    assert fit_with_heat(tmp_path / "whole", 0.4, steps=45_000) > LEVEL
    monkeypatch.setattr(heat.Heat, "_log_heat_ratio", lambda *_: jnp.float32(0))
    assert fit_with_heat(tmp_path / "without", 0.4, steps=45_000) < 1e-9


@hypothesis.given(st.integers(0, 999))
@hypothesis.settings(max_examples=10)
def test_no_flip_reads_another_node_of_its_colour(seed):
    graph = nx.connected_watts_strogatz_graph(120, 4, 0.2, seed=seed)
    nx.set_node_attributes(graph, 1, "pop")
    found = terrain.terrain_of(kernel.build_model(graph, population="pop", districts=4, tolerance=0.1))
    patches, ring = found.patches, found.rings
    assert len(patches.top_unit) == 3
    assert sorted([*patches.node[:-1], *found.riders[:-1]]) == list(graph)
    for nodes in np.split(patches.node[:-1], patches.first_node[1:-1]):
        edges = np.concatenate([np.arange(ring.first[node], ring.first[node + 1]) for node in nodes])
        assert set(nodes).isdisjoint([*ring.neighbour[edges], *ring.through[edges]])


@pytest.mark.parametrize("links", [2, "split"])
@pytest.mark.slow
def test_detours_with_other_links(tmp_path, links):
    assert fit(COUNTIES, tmp_path, 0.5, rules={"links": links}, **MIXED) > LEVEL


@pytest.mark.slow
def test_detours_on_a_ladder_with_every_score_and_the_caps(tmp_path):
    scores = [term for term, _ in TERMS]
    run = COUNTIES.sample(tmp_path, gamma=[0, 0.5, 1], beta=[0.1, 0.3, 0.5], scores=scores, **CAPS, **MIXED)
    for gamma, beta in zip(run.gammas, run.betas, strict=True):

        def score(plan, beta=beta):
            return beta * sum(term["weight"] * value(plan) for term, value in TERMS)

        assert p_value(plan_counts(run.plans(gamma)), weights(COUNTIES.table(**CAPS), gamma, score=score)) > LEVEL


@pytest.mark.slow
def test_detours_in_lockstep(tmp_path):
    lengths = {
        "execution": "lockstep",
        "chains": 256,
        "starts": 16,
        "warmup": 16,
        "steps": 32,
        "thin": 8,
        "detours": 0.5,
    }
    run = COUNTIES.sample(tmp_path, gamma=0.6, scores=["cut_edges=0.3"], **CAPS, **lengths)
    target = weights(COUNTIES.table(**CAPS), 0.6, score=lambda plan: 0.3 * cut_edges(plan))
    assert run.outcomes()["detour"]["changed"] > 1000
    assert p_value(plan_counts(run.plans()), target) > LEVEL


@pytest.mark.slow
@pytest.mark.parametrize(
    "limits", [{"_MOST_ROUNDS": (3, 3)}, {"_MOST_COUNTING": 750, "_TURNS_A_COUNT": 100}], ids=["turns", "counts"]
)
def test_giving_up_a_long_walk_keeps_the_target(tmp_path, monkeypatch, limits):
    for name, limit in limits.items():
        monkeypatch.setattr(walk, name, limit)
    assert fit(COUNTIES, tmp_path, 0.5, detours=1, steps=36_000, thin=60) > LEVEL
    counts = msms_jax.load(tmp_path).outcomes()["detour"]
    assert min(counts["rejected"], counts["changed"]) > 0.1 * sum(counts.values())


@pytest.mark.parametrize(
    ("owner", "factor", "replacement", "gamma"),
    [
        (sweep, "log_way_back_of_flip", lambda forth, back: jnp.float32(0), 1),
        (carry, "log_way_back", lambda forth, back: jnp.float32(0), 1),
        (walk.Walk, "_log_target_change", lambda self, *new: self._gain.value, 0.3),
    ],
    ids=["flip", "carry", "exact count"],
)
@pytest.mark.slow
def test_the_check_fails_without_a_factor(tmp_path, monkeypatch, owner, factor, replacement, gamma):
    monkeypatch.setattr(owner, factor, replacement)
    monkeypatch.setattr(walk, "_SWEEP_IN_UNIT", (2, 1))  # or flips would soon undo what carries get wrong
    assert fit(COUNTIES, tmp_path, gamma, **ALONE | {"steps": 18_000}) < 1e-9


EVEN = {"even_work": True, "detours": 1, "steps": 9000, "thin": 15}


@pytest.mark.parametrize(
    ("case", "gamma", "rules"),
    [
        (COUNTIES, 0.5, CAPS),
        (COUNTIES, 1, {}),
        (TOWNS, 0.4, {}),
        (FLAT, 0.5, {}),
        (COUNTIES, 0.5, {"links": 2}),
    ],
    ids=["caps", "uniform", "two levels", "flat", "kept links"],
)
@pytest.mark.slow
def test_even_detours_alone(tmp_path, case, gamma, rules):
    assert fit(case, tmp_path, gamma, rules=rules, **EVEN) > LEVEL
    tuning = read_checkpoint(tmp_path)
    turns = long_counts.values(tuning["tuning.detour.turns"]).sum(axis=-1)
    assert turns.min() == turns.max() > 0
    assert turns.max() % EVEN["steps"] == 0


@pytest.mark.slow
def test_a_walker_keeps_its_heat_from_one_detour_to_the_next(tmp_path):
    assert fit_with_heat(tmp_path, 0.4, even_work=True) > LEVEL
    assert read_checkpoint(tmp_path)["tuning.detour.rules"][..., 2].any()


@pytest.mark.slow
def test_even_detours_on_a_ladder_beside_the_other_moves(tmp_path, monkeypatch):
    monkeypatch.setattr(exact_answer, "MAX_NODES", 0)  # so that scouts are sent
    run = COUNTIES.sample(tmp_path, gamma=[0, 0.5, 1], recuts=0.2, even_work=True, **CAPS, **MIXED)
    for gamma in run.gammas:
        assert p_value(plan_counts(run.plans(gamma)), weights(COUNTIES.table(**CAPS), gamma)) > LEVEL
    assert msms_jax.diagnose(run).mixed
    assert read_scouted(run.path).starts > 11
    assert "With --even-work these count replicas" in summarise(run, msms_jax.diagnose(run))


@pytest.mark.slow
def test_short_relays_keep_the_target_unless_the_chain_only_copies_its_walker(tmp_path, monkeypatch):
    """A copy is the walker's last legal plan, which favours those from which it stays away for long."""
    monkeypatch.setattr(walk, "_STRENGTH_OF_A_RELAY", 0.02)
    lengths = EVEN | {"steps": 600_000, "thin": 200, "warmup": 10_000}
    assert fit(COUNTIES, tmp_path / "whole", 0.5, rules=CAPS, **lengths) > LEVEL
    exchange = routes.Relay.prepare

    def copy_on_exchange(self, stage):
        exchange(self, stage)

        @when((stage == routes.JUMPING) & (self.turns.value > 0) & (self.turns.value < self._length))
        def stay():
            self._plan.moved.drain(lambda node: self._plan._origin.__setitem__(node, -1))

    monkeypatch.setattr(routes.Relay, "prepare", copy_on_exchange)
    assert fit(COUNTIES, tmp_path / "copied", 0.5, rules=CAPS, **lengths) < 1e-9


@pytest.mark.slow
def test_walkers_give_identical_plans_in_lockstep(tmp_path):
    settings = EVEN | {"gamma": 0.5, "chains": 8, "warmup": 0, "steps": 12, "thin": 1}
    native, lockstep = (COUNTIES.sample(tmp_path / way, execution=way, **settings) for way in ("auto", "lockstep"))
    assert native.outcomes()["detour"]["changed"] > 20
    np.testing.assert_array_equal(lockstep.plans(), native.plans())


@pytest.mark.slow
def test_walkers_are_stored_with_a_run(tmp_path):
    settings = {"gamma": 0.5, **EVEN, **CAPS}
    whole = COUNTIES.sample(tmp_path / "whole", **settings | {"steps": 600})
    COUNTIES.sample(tmp_path / "part", **settings | {"steps": 240})
    assert_same_bits(msms_jax.resume(tmp_path / "part", 360, cores=1, progress=False), whole)


@pytest.mark.parametrize(("gamma", "is_idle"), [(0, True), (0.5, False)])
def test_even_work_without_detours_is_said_to_change_nothing(gamma, is_idle):
    findings = msms_jax.check(**COUNTIES.settings, gamma=gamma, even_work=True)
    assert any("--even-work changes nothing" in line for line in findings) == is_idle


def test_the_outlier_test_refuses_walkers_since_its_step_must_be_reversible():
    with pytest.raises(msms_jax.InputError, match="--even-work is for `sample`"):
        msms_jax.outlier(**COUNTIES.settings, compare="county", even_work=True)


def test_costs_are_learned_in_warm_up_alone_and_a_resumed_run_is_the_same(tmp_path):
    def tuning(run):
        with np.load(run.path / "checkpoint.npz") as arrays:
            return np.concatenate(
                [arrays[f"tuning.detour.{name}"].ravel() for name in ("unbalanced", "by_size", "by_unit")]
            )

    settings = {"gamma": 0.4, **ALONE, **CAPS}
    unlearned = tuning(TOWNS.sample(tmp_path / "cold", **settings | {"steps": 240, "warmup": 0}))
    whole = TOWNS.sample(tmp_path / "whole", **settings | {"steps": 1200})
    learned = tuning(TOWNS.sample(tmp_path / "part", **settings | {"steps": 240}))
    assert not np.allclose(learned, unlearned)
    np.testing.assert_array_equal(tuning(whole), learned)
    resumed = msms_jax.resume(tmp_path / "part", 960, cores=1, progress=False)
    np.testing.assert_array_equal(resumed.plans(), whole.plans())
    turns, outside = resumed.detour_turns()
    assert (turns, outside) == whole.detour_turns()
    work = resumed.work()["detour"]
    assert work == whole.work()["detour"]
    assert work["work"] > work["tried"] > work["accepted"] > 4 * 1200
    assert f"{work['tried']:,} tried, {work['accepted']:,} accepted. Work: 100.0%" in summarise(
        whole, msms_jax.diagnose(whole)
    )
    assert f"spent {outside / turns:.1%} of them on illegal plans" in summarise(resumed, msms_jax.diagnose(resumed))


def test_the_legal_share_is_counted_over_all_ladders_unless_turns_are_few():
    costs, running = np.zeros((2, 2, 3), np.float32), np.full((2, 2), 0.3, np.float32)
    turns = np.zeros((2, 2, 2, 2), np.int32)  # ladder, rung, legal or not, and high or low word
    turns[:, 0, :, 0], turns[:, 1, :, 1] = [[10, 990], [30, 970]], [[7, 0], [2, 1]]
    heats = np.zeros((2, 2, HEATS, 2), np.float32), np.zeros((2, 2, HEATS), np.float32)
    tuning = pooled(LearnedCosts(costs, costs, costs, running, running, *heats, turns))
    np.testing.assert_allclose(tuning.legal_share, [[0.02, 0.3]] * 2, atol=1e-4)
    assert not tuning.turns.any()


@pytest.mark.parametrize("log_chance", [-np.inf, np.nan, -7, -np.log(256), -1.3, -0.001, 0, 2])
def test_the_quick_test_of_a_chance_agrees_with_the_log(log_chance):
    def both(state):
        with program(Execution.LOCKSTEP):
            return Random(state).passes(jnp.float32(log_chance)), Random(state).log_uniform() <= log_chance

    np.testing.assert_array_equal(*jax.vmap(both)(words(key_of(5), 200_000).reshape(-1, 4)))


@pytest.mark.parametrize(
    "settings", [{"hierarchy": "dynamic"}, {"links": 2, "redraw_links": False}, {"flips": 1}], ids=str
)
def test_detours_that_cannot_be_taken_are_refused(settings):
    with pytest.raises(msms_jax.InputError, match="detours"):
        msms_jax.check(**TOWNS.settings, detours=0.1, **settings)


@pytest.mark.slow
def test_until_mixed_chooses_the_rungs(tmp_path):
    state = {"graph": grid(12, (4,)), "population": "population", "levels": "level1", "districts": 3, "tolerance": 0.1}
    run = msms_jax.sample(**state, gamma=[0, 1], until_mixed=True, cores=1, progress=False, out=tmp_path)
    assert run.config["rungs"] == len(run.gammas) > 2
    assert 0.1 < run.swap_rates.min() <= run.swap_rates.max() < 0.6
    sweep = msms_jax.Sweep(run)
    assert (np.diff([sweep.mean("cut_edges", gamma).value for gamma in np.linspace(0, 1, 7)]) > 0).all()


@hypothesis.given(st.integers(2, 9), st.floats(0.2, 0.8), st.integers(0, 999))
def test_a_ring_lists_real_paths_and_hanging_nodes_are_cut_off(nodes, density, seed):
    graph = nx.gnp_random_graph(nodes, density, seed)
    neighbours = [set(graph[node]) for node in graph]
    for node in graph:
        ring, rest = ring_of(node, neighbours), nx.restricted_view(graph, [node], [])
        assert sorted(other for other, _ in ring) == sorted(graph[node])
        for (before, _), (other, through) in zip([*ring[-1:], *ring], ring, strict=False):
            assert through == NO_JOIN or all(through == end or rest.has_edge(through, end) for end in (before, other))
        assert not nx.node_boundary(rest, hanging_from(node, neighbours, [0] * nodes))
