"""Runs whose chains agree with each other on a wrong answer."""

import re

import networkx as nx
import numpy as np
import pytest

import msms_jax
from msms_jax.diagnostics import exact_answer
from msms_jax.diagnostics.convergence import verdict_from
from msms_jax.diagnostics.evidence import stored_evidence
from msms_jax.maps.synthetic import grid
from msms_jax.run import driver, scouts
from msms_jax.starts import search, states
from msms_jax.store import history, scouted
from msms_jax.store.folder import write_record
from msms_jax.words.summary import summarise

from support.engines import prepared
from support.made_runs import autoregressive, stored, stripes
from support.runs import QUIET
from support.small_maps import COUNTIES, Case, drawn


def irregular():
    graph = nx.empty_graph(17)
    later = "145 245 3 7c 58 69 7ab b 9c ade beg f d e f"  # each node's later neighbours, in base 17
    graph.add_edges_from((node, int(other, 17)) for node, others in enumerate(later.split()) for other in others)
    for node, (people, county) in enumerate(zip("35274163920546321", "AABEAABBAACCEDDCC", strict=True)):
        graph.nodes[node].update(pop=int(people), county=county)
    return Case(graph, ("county",), 4, (13, 18))


# With the cap, the two likeliest plans hold 43% of the target and form a closed class. At this seed no start is in it.
IRREGULAR, CAPPED = irregular(), {"max_split_units": 2, "seed": 0, "steps": 12_000, "thin": 30}


def closing(run):
    diagnosis = msms_jax.diagnose(run)
    text = summarise(run, diagnosis)
    return text[text.index(diagnosis.verdict) :]


@pytest.fixture
def too_large_to_list(monkeypatch):
    monkeypatch.setattr(exact_answer, "MAX_NODES", 0)


def test_a_class_that_every_start_misses_is_found_by_enumeration(tmp_path):
    text = closing(IRREGULAR.sample(tmp_path, **CAPPED))
    assert "Chains disagree" not in text
    assert re.search(r"wrong for cut_edges \(14\.\d+ in place of 13\.25\)", text)
    assert "No chain visited those that hold 46.5% of the target" in text
    assert "joined by loosening --max-split-units 2" in text
    assert "--detours 0.02" in text
    assert "--until-mixed" not in text


def test_a_class_too_light_to_matter_does_not_fail_a_run(tmp_path):
    assert len(IRREGULAR.classes(max_split_units=3)) == 2
    assert msms_jax.diagnose(IRREGULAR.sample(tmp_path, **CAPPED | {"max_split_units": 3})).mixed


def test_further_starts_find_it_on_a_map_too_large_to_list(tmp_path, too_large_to_list):
    text = closing(IRREGULAR.sample(tmp_path, **CAPPED))
    assert "Chains disagree" not in text
    assert re.search(r"Some starts are trapped\. Of \d+ further ones.* cause is --max-split-units 2", text)


@pytest.mark.slow
def test_further_starts_find_it_on_a_small_map_with_too_many_plans_to_list(tmp_path, monkeypatch):
    monkeypatch.setattr(exact_answer, "_listed", lambda target: None)
    assert "Some starts are trapped" in closing(IRREGULAR.sample(tmp_path, **CAPPED, detours=0.02))


LOOSE, RING = CAPPED | {"max_split_units": None, "bounds": (11, 20)}, CAPPED | {"max_split_units": 3}


def test_further_starts_that_join_the_chains_change_nothing_and_no_run_passes_without(tmp_path, too_large_to_list):
    run = IRREGULAR.sample(tmp_path, **LOOSE)
    found = scouted.read_scouted(run.path)
    assert found[:2] == (132, 0)
    assert msms_jax.diagnose(run).mixed
    scouted.write_scouted(tmp_path, found._replace(by_both_roads=False))
    assert not msms_jax.diagnose(run).mixed
    (tmp_path / "scouts.json").unlink()
    assert re.search(r"WARNING.*No further starts have been tried.*To try them: msms-jax resume", closing(run), re.S)
    assert msms_jax.diagnose(msms_jax.resume(tmp_path, **QUIET)).mixed
    assert scouted.read_scouted(run.path) == found


def ringed():
    """In 62% of the target three districts share three counties in a ring, so none can be cut off along one edge."""
    graph = drawn("7351 3542 8714 2566", [(1, 4), (6, 11), (9, 14)], county="AABB AACB DCCE DDEE")
    return Case(graph, ("county",), 4, (16, 19))


@pytest.mark.slow
def test_a_class_that_no_start_can_be_cut_from_is_found_from_looser_rules(tmp_path, too_large_to_list, monkeypatch):
    assert "Some starts are trapped" in closing(ringed().sample(tmp_path / "both", **RING))
    monkeypatch.setattr(states, "_SLACKS", (0.0,))
    assert "No sign" in closing(ringed().sample(tmp_path / "cut", **RING))


@pytest.mark.parametrize(
    "many",
    [{"chains": 16, "steps": 3000}, {"chains": 272, "steps": 120, "thin": 30}, {"initial": "own"}],
    ids=["16 chains", "groups", "given starts"],
)
def test_further_starts_are_tried_however_the_run_began(tmp_path, too_large_to_list, many):
    if "initial" in many:
        many = {"initial": ringed().classes(max_split_units=3)[0][:2]}
    assert "Some starts are trapped" in closing(ringed().sample(tmp_path, **RING | many))


def test_further_starts_are_tried_however_dear_they_are(tmp_path, too_large_to_list, monkeypatch):
    monkeypatch.setattr(scouts, "_FREE_WORK", 0)
    monkeypatch.setattr(scouts, "_SHARE_OF_RUN", 0)
    assert scouted.read_scouted(IRREGULAR.sample(tmp_path / "loose", **LOOSE).path)[:2] == (12, 0)
    assert "Some starts are trapped" in closing(ringed().sample(tmp_path / "ring", **RING))


def test_a_run_fails_if_no_further_start_is_found(tmp_path, too_large_to_list, monkeypatch):
    start = IRREGULAR.classes(max_split_units=2)[0][0]
    monkeypatch.setattr(search.Search, "_plan", lambda self, *_: (_ for _ in ()).throw(self._failure("")))
    text = closing(IRREGULAR.sample(tmp_path, **CAPPED, initial=[start]))
    assert re.search("WARNING.*further starts found 0.*16 different plans in --initial", text, re.S)
    assert "resume" not in text


@pytest.mark.slow
def test_scouts_of_a_dynamic_hierarchy_have_units_of_their_own(tmp_path):
    run = IRREGULAR.sample(tmp_path, **LOOSE | {"bounds": (1, 40)}, levels=[], hierarchy="dynamic", unit_size=6)
    assert scouted.read_scouted(run.path).starts >= 12
    assert msms_jax.diagnose(run).mixed


@pytest.mark.parametrize(("even_work", "starts"), [(False, 3), (True, 1)])
def test_rungs_share_a_start_where_walkers_would_hide_that_each_plan_is_stuck(even_work, starts):
    *_, (_, ladders) = prepared(1, **COUNTIES.settings, gamma=[0, 0.5, 1], even_work=even_work)
    assert len(np.unique(ladders.states.assignment[0], axis=0)) == starts


@pytest.mark.slow
def test_each_replica_of_a_ladder_is_a_further_start(tmp_path, too_large_to_list):
    ladders = {"gamma": [0, 0.1, 0.2, 0.3], "keep_plans": [0], "steps": 6000}
    assert "Some starts are trapped" in closing(ringed().sample(tmp_path / "ring", **RING | ladders))
    assert "No sign" in closing(ringed().sample(tmp_path / "loose", **LOOSE | ladders))


def test_a_run_that_the_clock_stops_gets_further_starts_too(tmp_path, too_large_to_list, monkeypatch):
    def run_out_of_time(self, folder, show, deadline, run=driver.Driver.run):
        run(self, folder, show, deadline)
        self.lengths = self.lengths._replace(steps=2 * self.lengths.steps)
        return False

    monkeypatch.setattr(driver.Driver, "run", run_out_of_time)
    assert "Some starts are trapped" in closing(IRREGULAR.sample(tmp_path, **CAPPED))


@pytest.mark.parametrize(("move", "expected"), [("flip", "never makes a district"), ("cycle_walk", "No sign")])
def test_split_links_need_a_move_that_reaches_all_their_plans(tmp_path, too_large_to_list, move, expected):
    rng = np.random.default_rng(1)
    plans, values = stripes(6, rng.integers(6, 30, (4, 300, 1))), rng.normal(size=(4, 300, 1))
    run = stored(tmp_path, grid(6, (3,)), plans, values, levels="level1", links="split")
    write_record(tmp_path, run.record | {"shares": {"merge_split": 0.9, move: 0.1}})
    assert expected in closing(msms_jax.load(tmp_path))


@pytest.mark.parametrize(("fewest", "expected"), [(18, "moves have not made such a plan"), (7, "No sign")])
def test_detours_alone_must_show_that_they_share_a_second_unit(tmp_path, too_large_to_list, fewest, expected):
    """The first 18 to 21 nodes leave one unit split, and 7 leave two."""
    rng = np.random.default_rng(1)
    plans, values = stripes(6, rng.integers(fewest, 22, (4, 300, 1))), rng.normal(size=(4, 300, 1))
    run = stored(tmp_path, grid(6, (3,)), plans, values, levels="level1", share_several_units=True)
    write_record(tmp_path, run.record | {"shares": {"merge_split": 0.98, "detour": 0.02}})
    assert expected in closing(msms_jax.load(tmp_path))


@pytest.mark.parametrize("moves", [{}, {"flips": 0.5}], ids=str)
@pytest.mark.slow
def test_moves_that_cannot_share_a_second_unit_fail_where_the_target_allows_it(tmp_path, too_large_to_list, moves):
    halves = {"districts": 2, "bounds": (27, 36), "share_several_units": True, "steps": 12_000, "thin": 30}
    text = closing(IRREGULAR.sample(tmp_path, **halves, **moves))
    assert ("this run's moves cannot make such a plan" in text) == (not moves)
    assert moves or "--detours" not in text, "which would pass the same wrong answer"


def test_a_trapped_run_is_given_up_early(tmp_path):
    with pytest.warns(UserWarning, match="Gave up.*--detours 0.02"):
        run = IRREGULAR.sample(tmp_path, **CAPPED | {"steps": 100_000, "thin": 400}, until_mixed=True)
    assert run.config["warmup"] + run.steps < 10**6
    assert "The chains are trapped" in closing(run)


@pytest.mark.slow
def test_many_ladders_with_default_thinning_pass(tmp_path):
    square = {"graph": grid(4), "population": "population", "districts": 3, "bounds": (4, 6), "scores": "cut_edges=0.3"}
    ladders = {"gamma": [0, 0.5, 1], "beta": [1, 3, 0], "chains": 128, "warmup": 500, "steps": 400}
    run = msms_jax.sample(**square, **ladders, **QUIET, detours=0, cycle_walks=0, out=tmp_path)
    assert msms_jax.diagnose(run).mixed


def closing_after_warm_up(folder, rng, paths, starts, is_watched=True):
    """Of a run whose one draw is the last of each path."""
    warmup, paths = paths.shape[1] - 1, paths[..., None]
    run = stored(folder, grid(6), stripes(6, rng.integers(6, 30, (len(paths), 1, 1))), paths[:, -1:], starts=starts)
    write_record(folder, run.record | {"config": run.config | {"warmup": warmup}})
    for step in history.watched_steps(warmup / 4, warmup) if is_watched else ():
        history.add_to_history(folder, step, {"cut_edges": paths[:, step : step + 1]}, starts)
    run = msms_jax.load(folder)
    run.steps = 1
    return closing(run)


@pytest.mark.parametrize(
    ("time", "expected"), [(20, "No sign"), (400, r"has moved for cut_edges \(up"), (0, "no record")]
)
def test_many_short_chains_fail_if_their_mean_still_moves_or_was_not_watched(tmp_path, time, expected):
    rng = np.random.default_rng(0)
    text = closing_after_warm_up(tmp_path, rng, autoregressive(rng, np.full(1024, -3.0), 1001, time or 20), 16, time)
    assert re.search(expected, text)
    assert "remember their starts" not in text


@pytest.mark.parametrize("starts", [16, 7, 64])
def test_a_group_that_lags_far_behind_does_not_hide_the_bias_of_the_others(tmp_path, starts):
    rng, start = np.random.default_rng(0), np.arange(1024) % starts
    paths = autoregressive(rng, np.zeros(1024), 1001, 20)
    assert "No sign" in closing_after_warm_up(tmp_path / "warm", rng, paths, starts)
    paths[:, :600] += np.select([start == 1, start == 3, start % 2 == 0], [6, -5.4, -0.4], 0.4)[:, None]
    assert "alternate starts still differed" in closing_after_warm_up(tmp_path / "lagging", rng, paths, starts)


def test_the_history_of_a_run_in_stretches_is_that_of_an_unbroken_one(tmp_path):
    settings = CAPPED | {"chains": 32, "warmup": 40, "thin": 8}
    whole = IRREGULAR.sample(tmp_path / "whole", **settings | {"steps": 64})
    parts = msms_jax.resume(IRREGULAR.sample(tmp_path / "parts", **settings | {"steps": 24}).path, 40, **QUIET)
    first, second = (history.read_history(run.path) for run in (whole, parts))
    assert first[history.STEPS].tolist() == [10, 11, 13, 16, 19, 23, 27, 32, 38, 45, 54, 64, 76, 91]
    np.testing.assert_array_equal(first["cut_edges"][11, :, 0, 0], whole.statistic("cut_edges")[:, 2])
    np.testing.assert_equal(first, second)


def test_an_unfinished_run_until_mixed_never_passes(tmp_path):
    rng = np.random.default_rng(1)
    plans, values = stripes(6, rng.integers(6, 30, (4, 300, 1))), rng.normal(size=(4, 300, 1))
    run = stored(tmp_path, grid(6), plans, values, until_mixed=True, steps=600)
    assert verdict_from(run, stored_evidence(run)).mixed
    assert "No sign" not in closing(run)
    assert "stopped before it had passed twice" in closing(run)


@pytest.mark.slow
def test_half_of_many_chains_start_ragged_and_their_shared_bias_fails(tmp_path):
    square = {"graph": grid(8), "population": "population", "districts": 4, "tolerance": 0.07, "gamma": 1}
    run = msms_jax.sample(**square, **QUIET, detours=0, chains=512, warmup=0, steps=1, out=tmp_path / "first")
    compact, ragged = (run.statistic("cut_edges")[half::2].mean() for half in (0, 1))
    assert compact + 6 < ragged == pytest.approx(41.57, abs=3)
    run = msms_jax.sample(**square, **QUIET, detours=0, chains=512, warmup=1000, steps=1, out=tmp_path / "later")
    assert "chains from alternate starts still differed for cut_edges" in closing(run)
