"""The search, against the optimum of every legal plan of a small map."""

import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msms_jax
from msms_jax import InputError, resume, search
from msms_jax.maps.plans import read_plan
from msms_jax.measure.chain import State
from msms_jax.problem.posing import pose
from msms_jax.problem.reading import read_target_map
from msms_jax.run.checking import checked_run
from msms_jax.searching import annealing, result, running
from msms_jax.searching.elite import MOST_ON_CURVE, Elite
from msms_jax.searching.settings import search_settings

from support.command import msms
from support.oracle import canonical
from support.paths import ROOT
from support.small_maps import Case, drawn

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

GRAPH = drawn("1111 1111 1111 1111", town="ppqq prrq srrt sstt")
for node, data in GRAPH.nodes(data=True):
    data.update(few=node * 7 % 10 / 11)
CASE = Case(GRAPH, (), 4, (3, 5))
QUIET = {"progress": False, "cores": 1, "chains": 2}
MAJORITIES = "majority_districts,group=few"


def total(plan, name):
    return np.bincount(plan, [value for _, value in GRAPH.nodes(data=name)])


def majorities(plan):
    return (2 * total(plan, "few") > total(plan, "pop")).sum()


def seats(plan):
    return (total(plan, "red") > total(plan, "blue")).sum()


def cut_edges(plan):
    return sum(plan[a] != plan[b] for a, b in GRAPH.edges)


def pieces(plan):
    return len(set(zip(plan, (town for _, town in GRAPH.nodes(data="town")), strict=True)))


@pytest.fixture(scope="module")
def legal():
    return msms_jax.enumerate_plans(**CASE.settings).plans


@pytest.fixture(scope="module")
def curve(tmp_path_factory):
    goals = {"maximize": "seats", "minimize": "cut_edges", "elections": {"vote": ("red", "blue")}}
    rows = np.arange(16) // 4
    return search(**CASE.settings, **QUIET, **goals, compare=[rows], steps=12_000, out=tmp_path_factory.mktemp("curve"))


@pytest.mark.slow
def test_two_objectives_give_the_enumerated_trade_off(curve, legal):
    points = {(seats(plan), cut_edges(plan)) for plan in legal}
    best = [(a, b) for a, b in points if not any(c >= a and d <= b and (a, b) != (c, d) for c, d in points)]
    assert len(best) > 1
    assert curve.values.tolist() == [list(point) for point in sorted(best, reverse=True)]
    assert [[seats(plan), cut_edges(plan)] for plan in curve.plans] == curve.values.tolist()
    assert set(map(canonical, curve.plans)) <= set(map(canonical, legal))
    assert curve.best_value == seats(curve.best_plan) == max(points)[0]


def test_the_plans_are_written_with_a_map_and_a_warning(curve):
    map_, table = msms_jax.read_map(GRAPH), pd.read_csv(curve.path / "plans.csv")
    np.testing.assert_array_equal(table[["value", "second_value"]], curve.values)
    for file, plan in zip(["best.csv", *table["file"]], [curve.best_plan, *curve.plans], strict=True):
        np.testing.assert_array_equal(read_plan(map_, curve.path / file).districts, plan)
    for text in ((curve.path / "report.html").read_text(), str(curve)):
        assert "They are no sample" in text
        assert "does not prove that none exists" in text
        assert "to maximise the number of seats won by red in vote, and to minimise the number of cut edges" in text
        assert f"For comparison, the plan has {seats(np.arange(16) // 4)} with 12." in text
    assert {"trade_off.svg", "map_plan_1.png"} <= {path.name for path in (curve.path / "report.figures").iterdir()}


@pytest.mark.slow
def test_a_stored_search_that_made_bursts_resumes(tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "store" / "search_1.zip", tmp_path)
    found = resume(tmp_path, 2000, progress=False, cores=1)
    assert found.values[0].tolist() == [min(map(cut_edges, CASE.table()))]


@pytest.mark.slow
def test_an_interrupted_search_keeps_its_plans_and_resumes_as_if_unbroken(curve, tmp_path, monkeypatch):
    monkeypatch.setattr("msms_jax.reporting.parts.Section.add", lambda *_: None)
    advance, reached = annealing.Annealer.advance, []

    def interrupted(self, progress, most_steps):
        if progress.step > 2500:
            reached.append(int(progress.step))
            raise KeyboardInterrupt
        return advance(self, progress, min(most_steps, 17))

    goals = {"maximize": "seats,election=red:blue", "minimize": "cut_edges"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(annealing.Annealer, "advance", interrupted)
        search(**CASE.settings, **QUIET, **goals, out=tmp_path)
    assert (tmp_path / "best.csv").exists()
    with pytest.raises(InputError, match=r"never overwritten.*msms-jax resume"):
        search(**CASE.settings, **goals, out=tmp_path)
    with pytest.raises(InputError, match="'seed' cannot be given"):
        resume(tmp_path, seed=3)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="Mend that, then run `msms-jax resume"):
        patch.setattr(annealing.Annealer, "advance", lambda *_: (tmp_path / "absent" / "file").touch())
        resume(tmp_path, 100, progress=False, cores=1)
    (tmp_path / "plans" / "plan_99.csv").write_text("mine")
    resume(tmp_path, 12_000 - reached[0] - 1, progress=False, cores=1)
    shutil.rmtree(tmp_path / "report.figures")
    resume(tmp_path, 1, progress=False, cores=1)
    assert (tmp_path / "plans" / "plan_99.csv").read_text() == "mine"
    with np.load(tmp_path / "search.npz") as ours, np.load(curve.path / "search.npz") as unbroken:
        for name in ("step", "ladders.states.assignment", "elite.states.assignment"):
            np.testing.assert_array_equal(ours[name], unbroken[name])


@pytest.mark.slow
def test_a_function_is_minimised_under_a_limit_and_a_constraint(legal, tmp_path, monkeypatch):
    monkeypatch.setattr("msms_jax.reporting.parts.Section.add", lambda *_: None)
    weights = np.random.default_rng(0).normal(size=16).astype(np.float32) / 1e4  # no scale is assumed

    def own(plan):
        return (weights * (plan == plan[5])).sum() + (weights[::-1] * (plan == plan[10])).sum()

    rules = {"limits": f"{MAJORITIES},min=2", "constraints": [lambda plan: plan[5] != plan[15]]}
    found = search(**CASE.settings, **QUIET, **rules, minimize=own, steps=8000, out=tmp_path)
    allowed = [plan for plan in legal if majorities(plan) >= 2 and plan[5] != plan[15]]
    assert min(map(own, legal)) < min(map(own, allowed)) == pytest.approx(found.best_value, rel=1e-5)
    assert set(map(canonical, found.plans)) <= set(map(canonical, allowed))
    assert len(set(map(canonical, found.plans))) == len(found.plans) > 1
    with pytest.raises(InputError, match="Pass maximize or minimize and constraints to resume again"):
        resume(tmp_path, 10)
    again = resume(tmp_path, 10, minimize=own, constraints=rules["constraints"], progress=False)
    assert (again.best_value, again.proposals) == (found.best_value, 2 * 8010)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("goal", "measure", "pick"),
    [({"maximize": MAJORITIES}, majorities, max), ({"minimize": "pieces,column=town"}, pieces, min)],
)
def test_a_count_reaches_its_enumerated_optimum(legal, goal, measure, pick):
    values = list(map(measure, legal))
    assert values.count(pick(values)) < len(values) / 20
    found = search(**CASE.settings, **QUIET, **goal, steps=4000)
    assert found.best_value == measure(found.best_plan) == pick(values)


@pytest.mark.slow
def test_the_command_finds_the_fewest_splits(tmp_path):
    towns = Case(GRAPH, ("town",), 4, (4, 4))
    plans = msms_jax.enumerate_plans(**towns.settings).plans
    fewest = min((pd.Series(plan).groupby(dict(GRAPH.nodes(data="town"))).nunique() > 1).sum() for plan in plans)
    flags = [*towns.flags(tmp_path), "--minimize", "split_units", "--cores", 1, "--out", tmp_path / "out"]
    said = msms("search", *flags, "--steps", 3000)
    assert "Best so far" in said
    assert f"The best plan found has {fewest}." in said
    assert "The search made 3,100 proposals" in msms("resume", tmp_path / "out", "--steps", 100)


def test_the_host_drops_a_plan_that_breaks_a_rule(legal):
    settings, _ = search_settings(None, CASE.settings | {"minimize": "cut_edges"})
    problem, scattered = pose(settings, read_target_map(settings)), np.arange(16) % 4 ^ np.arange(16) // 4
    states = State(np.array([scattered, legal[0]]), None, None)
    with pytest.warns(UserWarning, match="fails the check on the host"):
        plans, values = result.checked(problem, Elite(states, *[np.zeros(2)] * 3), [1])
    assert (plans.tolist(), values.tolist()) == ([legal[0].tolist()], [[cut_edges(legal[0])]])


@pytest.mark.parametrize("rule", [{"keep_together": "town"}, {"freeze": {"plan": np.arange(16) // 4, "labels": [0]}}])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_compared_plan_that_splits_merged_nodes_has_its_values(rule):
    columns = np.arange(16) % 4
    goals = {"minimize": "cut_edges", "maximize": "seats,election=red:blue", "compare": [columns]}
    checks = checked_run(search_settings(None, CASE.settings | goals | rule)[0])
    assert not checks.problem.rules.keeps_merged_nodes(checks.comparisons[0])
    assert running._compared(checks) == {"the plan": [seats(columns), 12]}


def elite_of(costs):
    costs = np.array(costs, float)
    return Elite(None, costs, costs, np.zeros(len(costs)))


@given(st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6)), min_size=1, max_size=20))
def test_the_curve_holds_just_the_points_that_nothing_beats(points):
    best = {(a, b) for a, b in points if not any(c <= a and d <= b and (a, b) != (c, d) for c, d in points)}
    assert [points[place] for place in elite_of(points).kept()] == sorted(best)


def test_a_long_curve_keeps_its_ends():
    kept = elite_of([(n, -n) for n in range(300)]).kept()
    assert (len(kept), kept[0], kept[-1]) == (MOST_ON_CURVE, 0, 299)
    assert np.diff(kept).max() <= 6


@given(st.integers(0, 2**31 - 1), st.integers(2, 400), st.sampled_from([1, 2]))
def test_stages_follow_each_other_without_a_gap(step, districts, objectives):
    now = annealing.stage_at(step, districts, objectives)
    later = annealing.stage_at(now.end, districts, objectives)
    assert step < now.end < later.end
    assert annealing.stage_at(now.end - 1, districts, objectives) == now
    assert (later.round, later.number) == divmod(now.round * annealing.STAGES + now.number + 1, annealing.STAGES)


def test_a_file_for_sampling_lends_its_rules(tmp_path):
    (tmp_path / "run.toml").write_text("districts = 4\ntolerance = 0.3\ngamma = 0.5\nsteps = 9\nout = 'run'\n")
    with pytest.warns(UserWarning, match="does not use gamma, steps, out of"):
        settings, budget = search_settings(tmp_path / "run.toml", CASE.settings | {"minimize": "cut_edges"})
    assert (settings.gamma, settings.out, settings.bounds, budget.seconds) == ([0], None, (3, 5), 60)
    (tmp_path / "own.toml").write_text("maximize = 'plan_distance,plan=run.toml'\nsteps = 9\n")
    settings, budget = search_settings(tmp_path / "own.toml", CASE.settings)
    assert (settings.scores[0].plan, settings.scores[0].weight, budget.steps) == (str(tmp_path / "run.toml"), -1, 9)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "one objective or two, not 0"),
        ({"minimize": ["cut_edges", "polsby_popper"], "maximize": MAJORITIES}, "not 3.*--limits"),
        ({"minimize": "cut_edges=2"}, "--minimize takes no weight"),
        ({"minimize": "cut_edge"}, "--minimize"),
        ({"maximize": "majority_districts,grup=few"}, "Did you mean 'group'"),
        ({"maximize": "seats"}, "needs an election"),
        ({"maximize": 3}, "Give a term, or a function"),
        ({"minimize": "cut_edges", "gamma": 1}, "--gamma is for `sample`"),
        ({"minimize": "cut_edges", "max_minutes": 0}, "--max-minutes cannot be 0"),
    ],
)
def test_refusal(settings, message):
    with pytest.raises(InputError, match=message):
        search(**CASE.settings | settings)


@pytest.mark.slow
def test_a_search_too_short_for_one_stage_says_that_it_has_only_its_starts():
    with pytest.warns(UserWarning, match="only starting plans.*40 steps"):
        search(**CASE.settings, **QUIET, maximize=MAJORITIES, steps=39)


@pytest.mark.slow
def test_softened_bounds_lead_out_of_a_class_that_no_legal_move_leaves(monkeypatch):
    coarse = Case(drawn("3785 5638 6473 9947"), (), 4, (23, 24))
    trapped = [0, 0, 0, 0, 1, 2, 2, 2, 1, 1, 2, 3, 1, 3, 3, 3]
    settings = coarse.settings | QUIET | {"minimize": "cut_edges", "initial": [trapped], "steps": 6000}
    found = search(**settings)
    assert found.best_value == min(map(cut_edges, coarse.table())) == 10
    assert {canonical(plan) for plan in found.plans.tolist()} <= coarse.table().keys()
    monkeypatch.setattr(annealing, "_MOST_SLACK", 0)
    assert search(**settings).best_value == 12
