import json
import warnings

import networkx as nx
import numpy as np
import pytest

import msms_jax
from msms_jax import InputError
from msms_jax.diagnostics.convergence import estimate
from msms_jax.diagnostics.mixing import draws_a_sample, variation_curve
from msms_jax.diagnostics.reading import digest_of
from msms_jax.tempering.tuning import equalised
from msms_jax.words.summary import summarise

from support.made_runs import autoregressive
from support.oracle import weights
from support.small_maps import TOWNS, Case, drawn


def test_quiet_on_a_well_mixed_run(small_run):
    diagnosis = msms_jax.diagnose(small_run)
    assert diagnosis.mixed
    assert diagnosis.rungs[0].notes == []
    assert "WARNING" not in summarise(small_run, diagnosis)


def from_two_classes(case, folder):
    run = case.sample(folder, initial=[members[0] for members in case.classes()[:2]])
    diagnosis = msms_jax.diagnose(run)
    assert "Chains disagree" in summarise(run, diagnosis)
    return diagnosis


@pytest.mark.slow
def test_flags_the_two_classes_of_irregular_16(exact_tables, tmp_path):
    graph = nx.adjacency_graph(json.loads((exact_tables / "irregular_16.json").read_text()))
    assert not from_two_classes(Case(graph, ("county",), 4, (15, 21)), tmp_path).mixed


def test_flags_stuck_chains_whose_statistics_are_equal_and_constant(tmp_path):
    ring = nx.cycle_graph(6)
    nx.set_node_attributes(ring, 1, "pop")
    rung = from_two_classes(Case(ring, (), 3, (2, 2)), tmp_path).rungs[0]
    assert "4 of 4 chains are stuck" in " ".join(rung.problems)
    assert "Constant, so R-hat and ESS say nothing: cut_edges" in rung.notes[0]
    assert np.isnan(rung.estimates["cut_edges"].ess)


def test_a_two_valued_statistic_still_has_an_rhat():
    assert estimate(np.repeat([[0], [1]], 100, axis=1)).rhat > 2


def test_variation_curves():
    assert variation_curve(np.array([[0, 0, 1, 1], [0, 1, 1, 1]])[..., None], 10).values.tolist() == pytest.approx(
        [0, 1 / 2, 1 / 3, 1 / 4]
    )
    independent = np.random.default_rng(0).integers(0, 30, (10, 20_000, 3))
    assert variation_curve(independent, 1).order() == pytest.approx(0.5, abs=0.03)


def test_mixing_instruments(small_run, tmp_path):
    mixing = msms_jax.Mixing(small_run)
    assert mixing.seat_variation("vote", pooled=True).values[-1] < mixing.seat_variation("vote").values[-1] < 0.15
    assert mixing.nested_rhat("cut_edges") < 1.01
    assert sum(mixing.stays()["merge_split"].values()) == pytest.approx(1)
    run = TOWNS.sample(tmp_path, chains=200, starts=2, warmup=0, steps=120, thin=1)
    close = msms_jax.Mixing(run)
    from_start, survival = close.variation_from_start("cut_edges").values, close.district_survival().values
    assert from_start[0] > 2 * from_start[-10:].mean()
    # A change replaces two of the three districts.
    assert survival[0] == pytest.approx(1 - run.plan_changes().mean() / 120 * 2 / 3, abs=0.01)
    with pytest.warns(UserWarning, match="has not mixed"):
        assert 2 < close.autocorrelation_time("cut_edges") < 60
    with pytest.warns(UserWarning, match="has not mixed"):
        assert close.ess_per_second("cut_edges") > 0
    with warnings.catch_warnings(action="error"):
        time = mixing.autocorrelation_time("cut_edges")
    assert 0 < time.error < time / 4


def times_of(draws, slow_share, groups=0, chains=4):
    """Of 20 runs that add a quick series to a slow one, with the true time."""
    rng, parts, found = np.random.default_rng(4), {1: 1 - slow_share, 300: slow_share}, []
    for _ in range(20):
        values = sum(
            share**0.5 * autoregressive(rng, rng.normal(size=chains), draws, time) for time, share in parts.items()
        )
        found.append(draws_a_sample(digest_of(values[..., None], groups), values, 1, groups))
    truth = sum(share / np.tanh(0.5 / time) for time, share in parts.items())
    return np.array(found), np.array([time.error for time in found]), truth


@pytest.mark.parametrize(("groups", "chains"), [(0, 4), (16, 64)])
def test_an_autocorrelation_time_improves_as_the_run_grows(groups, chains):
    for draws, most in ((8000 // chains, 0.15), (128_000 // chains, 0.04)):
        times, errors, truth = times_of(draws, 0, groups, chains)
        assert np.sqrt(np.mean((times - truth) ** 2)) < most * truth
        assert errors.mean() < most * truth
        assert (np.abs(times - truth) < 3 * errors).mean() >= 0.9


def test_an_autocorrelation_time_does_not_miss_a_weak_slow_part():
    times, errors, truth = times_of(30_000, 0.01)
    assert np.median(times) == pytest.approx(truth, rel=0.25)
    assert (np.abs(times - truth) < 3 * errors).mean() >= 0.8


def test_tuning_equalises_a_known_barrier():
    rungs = np.linspace(0, 1, 6)
    for _ in range(8):
        rungs = equalised(rungs, np.diff(rungs**2))
    np.testing.assert_allclose(rungs, np.linspace(0, 1, 6) ** 0.5, atol=0.01)


@pytest.mark.slow
def test_sweep_against_enumeration(tmp_path):
    run = TOWNS.sample(tmp_path, gamma=[0, 1], rungs=3, swap_every=2, warmup=60_000, steps=120_000, thin=80)
    sweep, table = msms_jax.Sweep(run), TOWNS.table()
    assert np.ptp(run.swap_rates) < 0.03
    cuts = np.array([sum(plan[a] != plan[b] for a, b in TOWNS.graph.edges) for plan in table])
    for gamma in (0.2, 0.8, 1):
        weight = np.array(list(weights(table, gamma).values()))
        for found, exact in (
            (sweep.mean("cut_edges", gamma), np.average(cuts, weights=weight)),
            (sweep.log_z(gamma), np.log(weight.sum() / sum(weights(table, 0).values()))),
        ):
            assert found.value == pytest.approx(exact, abs=0.04)
            assert 0 < found.error < 0.04
        edges = np.arange(20) - 0.5
        np.testing.assert_allclose(
            sweep.histogram("cut_edges", gamma, edges).value,
            np.histogram(cuts, edges, weights=weight / weight.sum())[0],
            atol=0.015,
        )
    with pytest.raises(InputError, match="outside"):
        sweep.mean("cut_edges", 1.1)


@pytest.mark.slow
def test_sweep_refuses_poor_overlap_and_unmixed_rungs(tmp_path):
    case = Case(drawn(" ".join(["1" * 16] * 16)), (), 4, (50, 80))
    run = case.sample(tmp_path, gamma=[0, 1], warmup=10_000, steps=2400, chains=2, thin=80)
    text = summarise(run, msms_jax.diagnose(run))
    assert "NOT MIXED" in text
    with pytest.raises(InputError, match="not both mixed"):
        msms_jax.Sweep(run)
    with pytest.raises(InputError, match=r"[Oo]verlap"):
        msms_jax.Sweep(run, include_unmixed=True).mean("cut_edges", 0.5)
