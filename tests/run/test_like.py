"""`--like`: a target from a map and a plan alone."""

import shlex

import hypothesis
import hypothesis.strategies as st
import networkx as nx
import numpy as np
import pytest

import msms_jax
from msms_jax import InputError
from msms_jax.maps.plans import Plan
from msms_jax.maps.rules import bounds_for
from msms_jax.run.likeness import _tolerance
from msms_jax.words.summary import summarise

from support.command import msms
from support.runs import QUIET, assert_same
from support.small_maps import Case

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

# More ragged than the plans at gamma 0. Its four counties make seven pieces.
ENACTED = "aaaabbbb aaaabbbb aacabbbb aaccbbbb aaccddbb acccdddd acccdddd ccccdddd"


def state(plan=ENACTED):
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(8, 8))
    for node, label in enumerate(plan.replace(" ", "")):
        county = "WE"[node % 8 // 4] + "NS"[node // 32]
        graph.nodes[node].update(pop=10, enacted=label, COUNTYFP20=county, red=node % 5, blue=2, other=node % 3)
    return graph


def test_what_is_not_given_is_read_off_the_plan():
    found = msms_jax.check(graph=state(), population="pop", like="enacted")
    assert "640 people in 4 districts of 140 to 180" in found[1]
    assert "The plan 'enacted' is legal." in found
    assert "of 128 to 192" in msms_jax.check(graph=state(), population="pop", like="enacted", tolerance=0.2)[1]


@hypothesis.given(st.lists(st.integers(500, 1000), min_size=2, max_size=9))
def test_the_tolerance_holds_the_plan_and_little_more(sizes):
    people = np.ones(sum(sizes))
    tolerance = _tolerance(Plan("", np.repeat(range(len(sizes)), sizes), list(map(str, sizes))), people, [])
    low, high = bounds_for(sum(sizes), len(sizes), tolerance)
    assert low <= min(sizes) <= max(sizes) <= high
    assert tolerance <= 1.1 * max(np.abs(np.array(sizes) / np.mean(sizes) - 1).max(), 1e-3)


@pytest.mark.slow
def test_the_ensemble_resembles_the_plan_and_its_printed_settings_give_it_again(tmp_path):
    given = {"graph": state(), "population": "pop", "steps": 10_000, "thin": 5, **QUIET}
    run = msms_jax.sample(**given, like="enacted", elections={"vote": ("red", "blue")}, out=tmp_path / "like")
    plan, (tail, head) = run.comparisons["enacted"], run.map.edges.T
    for name, own in (("cut_edges", (plan[tail] != plan[head]).sum()), ("pieces_COUNTYFP20", 7)):
        assert abs(run.statistic(name).mean() - own) < run.statistic(name).std()
    assert run.record["like"]["chosen"].keys() == {"districts", "tolerance", "crossing", "gamma"}
    assert run.gammas[0] > 0
    assert run.record["asked"].keys().isdisjoint({"districts", "tolerance", "crossing", "gamma"})

    other = msms_jax.sample(**given, like="enacted", elections={"vote": ("other", "red")}, out=tmp_path / "other")
    np.testing.assert_array_equal(other.plans(), run.plans())

    flags = shlex.split(summarise(run, msms_jax.diagnose(run)).partition("it chose: ")[2].splitlines()[0])
    flags += [*Case(state(), (), 4, ()).flags(tmp_path)[:4], "--elections", "vote=red,blue"]
    msms("sample", *flags, "--steps", 10_000, "--thin", 5, "--out", tmp_path / "pasted")
    assert_same(msms_jax.load(tmp_path / "pasted"), run)
    assert msms_jax.resume(run.path, 5, **QUIET).draws == run.draws + 1


def test_a_plan_that_no_target_holds_is_refused(tmp_path):
    broken = state(ENACTED[:-1] + "a")
    with pytest.raises(InputError, match=r"No target with these rules holds 'enacted'.*--splits-like"):
        msms_jax.sample(graph=broken, population="pop", like="enacted", out=tmp_path, **QUIET)
    with pytest.raises(InputError, match=r"No target with these rules holds 'enacted'.*outside 159 to 161"):
        msms_jax.check(graph=state(), population="pop", like="enacted", tolerance=0.01)


def test_the_outlier_test_refuses_it():
    with pytest.raises(InputError, match="--like fits the target to a plan"):
        msms_jax.outlier(graph=state(), population="pop", like="enacted")
