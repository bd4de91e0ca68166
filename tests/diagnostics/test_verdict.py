"""The verdict and its errors, on draws whose mixing is known."""

import dataclasses
import re
import tracemalloc

import numpy as np
import pytest
from arviz_stats.base import array_stats
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st
from scipy.stats import t as student

import msms_jax
from msms_jax.diagnostics import estimators
from msms_jax.diagnostics.convergence import diagnose_with, estimate
from msms_jax.diagnostics.evidence import Evidence, later_evidence
from msms_jax.diagnostics.reading import digest, digest_of
from msms_jax.maps.synthetic import grid
from msms_jax.measure.model import Outcome
from msms_jax.reporting import charts
from msms_jax.reporting.placement import Placement
from msms_jax.statistics.layout import Layout
from msms_jax.store.arrays import Block
from msms_jax.words.advice import measures_on_their_own, next_steps, remarks
from msms_jax.words.summary import summarise
from msms_jax.words.tables import ladder_rows

from support.made_runs import autoregressive, on_rungs, stored, stripes, swapped

SQUARE = grid(6, (2,))
SEEDS = st.integers(0, 2**32 - 1)
VOTE = {"vote": ("party_a", "party_b")}


def with_statistic(folder, values, replica=None, **settings):
    """A run whose plans are independent, so that only `values` can fail it."""
    plans = stripes(6, np.random.default_rng(0).integers(6, 30, values.shape))
    return stored(folder, SQUARE, plans, values, replica, **settings)


def problems(run, rung=0):
    return " ".join(msms_jax.diagnose(run).rungs[rung].problems)


@given(SEEDS, st.integers(2, 6), st.integers(8, 200), st.sampled_from([1, 10, 10**5]))
@examples(max_examples=30)
def test_rhat_and_nested_rhat_are_those_of_arviz(seed, chains, draws, scale):
    rng = np.random.default_rng(seed)
    values = (scale * autoregressive(rng, rng.normal(0, 3, chains), draws, 5)).round()  # so that ties are exact
    expected = np.fmax(*(array_stats.rhat(values, method=method) for method in ("z_scale", "folded")))
    assert estimate(values).rhat == pytest.approx(expected, rel=1e-3)
    short = autoregressive(rng, rng.normal(0, 3, 16 * chains), 4, 5)
    nested = array_stats.rhat_nested(short, np.arange(len(short)) % 4, method="identity")
    assert estimate(short, groups=4).rhat == pytest.approx(nested)


@given(SEEDS, st.integers(1, 5), st.integers(4, 3000), st.integers(1, 700))
@examples(max_examples=30)
def test_a_digest_does_not_depend_on_its_blocks(seed, chains, draws, size):
    values = 1e6 + np.random.default_rng(seed).normal(size=(chains, draws, 2, 3))
    places = [(chain, first) for chain in range(chains) for first in range(0, draws, size)]
    found = digest((Block(slice(c, c + 1), d, values[c : c + 1, d : d + size]) for c, d in places), chains, draws)
    for name, expected in vars(digest_of(values)).items():
        np.testing.assert_allclose(getattr(found, name), expected, atol=1e-9)
    np.testing.assert_allclose(found.mean, values.mean(axis=(0, 1)))
    np.testing.assert_allclose(found.variance, values.var(axis=(0, 1)))


@pytest.mark.parametrize(("chains", "draws", "time"), [(4, 2000, 10), (4, 20_000, 3), (40, 500, 10)])
def test_errors_match_the_known_spread(chains, draws, time):
    rng = np.random.default_rng(1)
    paths = autoregressive(rng, rng.normal(size=(60, chains)), draws, time)
    found = estimators.assess(digest_of(paths.transpose(1, 2, 0)[:, :, None]))
    assert found.error.mean() == pytest.approx(np.sqrt(1 / np.tanh(0.5 / time) / (chains * draws)), rel=0.15)
    assert found.drift.max() < estimators.MAX_DRIFT


@pytest.mark.parametrize(("rungs", "rounds", "chains"), [(32, 1, 24), (32, 9, 24), (8, 3, 4), (16, 5, 128)])
def test_swaps_do_not_pass_off_frozen_replicas_as_mixed(tmp_path, rungs, rounds, chains):
    rng = np.random.default_rng(2)
    replica = swapped(rng, chains, 200, rungs, rounds)
    paths = autoregressive(rng, rng.normal(size=(chains, rungs)), 200, 2000)
    diagnosis = msms_jax.diagnose(with_statistic(tmp_path, on_rungs(paths, replica), replica))
    assert all("Replicas have not mixed" in " ".join(rung.problems) for rung in diagnosis.rungs)


@pytest.mark.parametrize("rounds", [0, 3])
def test_replicas_that_mix_pass_whether_or_not_they_cross_the_ladder(tmp_path, rounds):
    rng = np.random.default_rng(3)
    replica = swapped(rng, 4, 1500, 6, rounds) if rounds else np.tile(np.arange(6), (4, 1500, 1))
    values = on_rungs(autoregressive(rng, rng.normal(size=(4, 6)), 1500, 5), replica) + 50 * np.arange(6)
    assert msms_jax.diagnose(with_statistic(tmp_path, values, replica)).mixed


def test_errors_allow_for_the_correlation_between_rungs():
    rng, scores = np.random.default_rng(4), []
    replica = swapped(rng, 4, 4000, 24, 7)
    for _ in range(25):
        values = on_rungs(autoregressive(rng, rng.normal(size=(4, 24)), 4000, 60), replica)
        found = estimators.assess(digest_of(values))
        scores.append(found.mean / found.error)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.2


@pytest.mark.parametrize("chains", [8, 200])
def test_chains_that_agree_but_all_still_drift_fail(tmp_path, chains):
    rng = np.random.default_rng(5)
    values = autoregressive(rng, np.full(chains, 12.0 if chains == 8 else 3), 1000, 8)
    assert estimate(values).rhat < estimators.MAX_RHAT
    assert "warm-up was too short" in problems(with_statistic(tmp_path, values[..., None]))


@pytest.mark.parametrize(
    ("warmup", "draws", "spread", "expected"),
    [
        (400, 1, 1, ""),
        (400, 8, 1, ""),
        (0, 1, 1, "remember their starts"),
        (40, 8, 1, "remember their starts"),
        (20, 8, 0, "warm-up was too short"),  # all starts look alike
    ],
)
def test_thousands_of_short_chains(tmp_path, warmup, draws, spread, expected):
    rng = np.random.default_rng(6)
    starts = np.resize(1 + spread * rng.normal(size=16), 2050)
    values = autoregressive(rng, starts, warmup + draws, 40)[:, warmup:, None]
    run = with_statistic(tmp_path, values, starts=16, elections=VOTE)
    diagnosis = msms_jax.diagnose(run)
    assert diagnosis.mixed == (not expected)
    assert expected in summarise(run, diagnosis)
    if not expected:
        found = diagnosis.rungs[0].estimates["cut_edges"]
        assert abs(found.mean) < 3 * found.error < 0.12


@pytest.mark.parametrize(("time", "mixed"), [(5, True), (5000, False)])
def test_many_short_ladders(tmp_path, time, mixed):
    rng = np.random.default_rng(7)
    replica, starts = swapped(rng, 256, 4, 24, 25), np.tile(rng.normal(size=(16, 24)), (16, 1))
    values = on_rungs(autoregressive(rng, starts, 64, time)[..., 60:], replica)
    assert [rung.mixed for rung in msms_jax.diagnose(with_statistic(tmp_path, values, replica, starts=16)).rungs] == [
        mixed
    ] * 24


@pytest.mark.parametrize(
    ("node", "expected"), [([35], r"layout_splits \([^)]+ for level1 '14'"), ([28, 29, 34, 35], "with level1 '14'")]
)
def test_the_layout_is_judged_on_a_rung_whose_plans_are_not_stored(tmp_path, node, expected):
    rng = np.random.default_rng(8)
    plans = stripes(6, rng.integers(6, 18, (4, 300, 3)))
    plans[0, :, 2, node] = 0  # one ladder's top rung keeps a corner to itself
    run = stored(tmp_path, SQUARE, plans, rng.normal(size=(4, 300, 3)), levels=["level1"], keep_plans=[0])
    assert [rung.mixed for rung in msms_jax.diagnose(run).rungs] == [True, True, False]
    assert re.search(expected, problems(run, 2))
    assert re.search("The map is slowest around .*level1 '14'", summarise(run, msms_jax.diagnose(run)))


@given(SEEDS, st.integers(2, 200))
@examples(max_examples=20)
def test_layout_codes(seed, districts):
    rng, units = np.random.default_rng(seed), np.unique(SQUARE.columns["level1"], return_inverse=True)[1]
    plan = np.where(rng.random(36) < 0.8, rng.integers(districts, size=9)[units], rng.integers(districts, size=36))
    layout = Layout(SQUARE, ["level1"])
    codes = layout.traces(plan.astype(np.int8 if districts < 128 else np.int16))["_layout"]
    assert layout.are_split(codes, slice(None)).tolist() == [len(set(plan[units == u])) > 1 for u in range(9)]
    assert len(layout.pairs) == 12
    together = [plan[units == a][0] == plan[units == b][0] for a, b in layout.pairs]
    assert layout.are_together(codes, slice(None)).tolist() == together


def test_the_layout_of_each_crossing_column_is_watched_and_a_blank_lies_in_no_unit():
    towns = np.where(np.arange(36) % 6 < 2, "west", np.where(np.arange(36) % 6 > 3, "east", ""))
    square = dataclasses.replace(SQUARE, columns=SQUARE.columns.assign(town=towns.tolist()))
    layout, by_level = Layout(square, ["level1"], ["town", "level1"]), Layout(square, ["level1"])
    assert layout.names == [*by_level.names, "town 'west'", "town 'east'"]
    assert layout.pairs.tolist() == [*by_level.pairs.tolist(), [9, 10]]
    plans = np.array([np.arange(36) % 6 > 2, np.arange(36) == 35, np.arange(36) == 2], np.int8)
    codes = layout.traces(plans)["_layout"]
    np.testing.assert_array_equal(codes[:, :9], by_level.traces(plans)["_layout"])
    assert layout.are_split(codes, slice(9, None)).tolist() == [[False, False], [False, True], [False, False]]
    assert layout.are_together(codes, slice(12, None))[:, 0].tolist() == [False, True, True]


@pytest.mark.parametrize(("chains", "draws", "groups"), [(4, 256, 0), (256, 1, 16)])
def test_thousands_of_well_mixed_series_seldom_drift_or_differ_by_chance(chains, draws, groups):
    rng = np.random.default_rng(17)
    values = autoregressive(rng, rng.normal(size=(chains, 2500)), draws, 1.2).transpose(0, 2, 1)[:, :, None]
    evidence = Evidence("ranks", [0], estimators.assess(digest_of(values, groups), groups))
    assert not evidence.drifts.any()
    assert evidence.found.excess.max() < 1
    assert estimators.drift_limit(1) == estimators.MAX_DRIFT < estimators.drift_limit(2500) < 7


@pytest.mark.parametrize("starts", [None, 16])
def test_a_statistic_has_one_rhat_and_it_comes_with_its_limit(tmp_path, starts):
    rng, chains = np.random.default_rng(18), 256 if starts else 4
    replica = swapped(rng, chains, 16, 3, 1)
    paths = autoregressive(rng, np.resize(rng.normal(size=(16, 3)), (chains, 3)), 16, 300)
    run = with_statistic(tmp_path, on_rungs(paths, replica), replica, starts=starts)
    for position, rung in enumerate(msms_jax.diagnose(run).rungs):
        found = rung.estimates["cut_edges"]
        assert re.findall(r"cut_edges \((\S+) against (\S+)\)", " ".join(rung.problems)) == [
            (f"{found.rhat:.3f}", f"{found.rhat_limit:.3f}")
        ]
        assert not starts or msms_jax.Mixing(run, rung=position).nested_rhat("cut_edges") == found.rhat


def test_a_ladders_summary_gives_gammas_that_can_be_typed_and_rates_that_hold_in_warm_up(tmp_path):
    sizes = np.random.default_rng(0).integers(9, 28, (4, 8, 4))
    run = stored(tmp_path, SQUARE, stripes(6, sizes), sizes)
    rows = ladder_rows(run, diagnosis := msms_jax.diagnose(run))[1:]
    assert [run.rung(float(row[0])) for row in rows] == [0, 1, 2, 3]
    assert run.rung(0.667) == 2
    with pytest.raises(msms_jax.InputError, match="has the gammas"):
        run.rung(0.33)
    run.steps = 0
    assert {row[2] for row in ladder_rows(run, diagnosis)[1:]} == {f"{1 / len(Outcome):.2%}"}  # each came once


@pytest.mark.parametrize(("draws", "time"), [(1000, 8), (8000, 2), (8000, 30)])
def test_the_error_of_an_autocorrelation_time_matches_its_spread(draws, time):
    rng = np.random.default_rng(19)
    data = digest_of(autoregressive(rng, rng.normal(size=(4, 80)), draws, time).transpose(0, 2, 1)[:, :, None])
    times = 1 / estimators.assess(data).ess
    assert 0.8 < estimators.relative_error_of_ess(data, 0).mean() / (times.std() / times.mean()) < 1.5


def test_a_measure_of_the_report_is_judged_on_its_own_and_does_not_change_the_verdict(tmp_path):
    rng = np.random.default_rng(20)
    run = with_statistic(tmp_path, rng.normal(size=(4, 300, 1)))
    measures = {"quick": rng.normal(size=(4, 300)), "slow": rng.normal(size=(4, 300)) + np.arange(4)[:, None]}
    diagnosis = diagnose_with(run, later_evidence(run, 0, measures, {}))
    assert diagnosis.mixed
    assert [diagnosis.rungs[0].estimates[name].passed for name in measures] == [True, False]
    assert re.search(r"not settled.* slow \(", remarks(diagnosis)[0])
    assert next_steps(run, diagnosis, "here")[0].endswith("resume here --steps 300")


def test_a_failed_run_lists_what_passed_on_its_own(tmp_path):
    values = np.random.default_rng(21).normal(size=(4, 300, 1)) + 9 * np.arange(4)[:, None, None]
    run = with_statistic(tmp_path, values)
    failed, passed, warning = measures_on_their_own(msms_jax.diagnose(run).rungs[0])
    assert failed.endswith("failed on their own: cut_edges.")
    assert passed.endswith("passed on their own: boundaries, layout_pairs.")
    assert "none of them is an answer" in warning
    assert "Some chains seem trapped" in problems(run)


def test_slow_chains_are_not_called_trapped(tmp_path):
    rng = np.random.default_rng(22)
    found = problems(with_statistic(tmp_path, autoregressive(rng, 9 * np.arange(4), 300, 3000)[..., None]))
    assert "Chains disagree" in found
    assert "trapped" not in found


def test_boundaries_pass_on_a_well_mixed_map_of_100_000_nodes(tmp_path):
    rng = np.random.default_rng(9)
    where = autoregressive(rng, rng.normal(size=4), 200, 0.5)[..., None]
    plans = stripes(317, (50_000 + 800 * where).astype(int))
    diagnosis = msms_jax.diagnose(stored(tmp_path, grid(317), plans, where))
    assert diagnosis.mixed
    assert diagnosis.rungs[0].estimates["boundaries"].ess > 300


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("where", [(2, 4097), slice(None)])
def test_a_nan_fails_the_verdict_and_is_named(tmp_path, bad, where):
    values = np.random.default_rng(10).normal(size=(4, 5000, 1))
    values[where] = bad
    run = with_statistic(tmp_path, values)
    text = summarise(run, msms_jax.diagnose(run))
    assert f"cannot be judged: cut_edges ({(~np.isfinite(values)).sum():,} draws)" in text
    assert "not mixed" in text
    assert "--until-mixed" not in text


def test_a_nan_in_one_rank_is_not_hidden_by_the_others():
    values = np.random.default_rng(11).normal(size=(4, 100, 1, 3))
    values[0, 0, 0, 2] = np.nan
    assert estimators.assess(digest_of(values)).unusable.tolist() == [[0, 0, 1]]


def test_rounding_is_not_a_disagreement():
    assert estimate(
        np.float32(700) + np.float32(6e-5) * np.arange(2, dtype=np.float32).repeat(50).reshape(2, 50)
    ).constant


def test_the_report_judges_every_measure_and_survives_degenerate_ones(tmp_path):
    rng = np.random.default_rng(12)
    columns = SQUARE.columns.assign(area=1.0, boundary_perim=0.0, flat_a=0.7, flat_b=0.1, plan=np.arange(36) // 18)
    square = type(SQUARE)(**vars(SQUARE) | {"columns": columns, "lengths": np.zeros(len(SQUARE.edges))})
    square = msms_jax.read_map(square, length_unit="m")
    run = stored(tmp_path, square, stripes(6, rng.integers(6, 30, (4, 200, 1))), rng.normal(size=(4, 200, 1)))
    assert msms_jax.diagnose(run).mixed
    page = msms_jax.report(run, elections=VOTE | {"flat": ("flat_a", "flat_b")}, compare=["plan"]).read_text()
    assert "cannot be judged: Mean Polsby-Popper (800 draws)" in page
    assert re.search(r"say nothing:[^<]*Efficiency gap \(flat", page)
    for name in ("Efficiency gap", "Mean-median", "Seats", "Declination", "Partisan bias", "Ranked shares"):
        assert f"<td>{name} (vote)</td>" in page
    assert "<td>Shares by node (average over elections)</td>" in page
    assert all(
        re.match(r" ± \d| \((over|under) \d|, with no", rest)
        for rest in re.findall(r"percentile [\d.]+([^<\n]*)", page)
    )


@given(st.floats(-1e9, 1e9), st.integers(0, 60))
@examples(max_examples=15)
def test_a_histogram_of_an_almost_constant_measure(value, steps):
    values = value + np.spacing(value) * np.array([0, 0, steps])
    (bars,) = charts.histogram(values, {"plan": value}, "gap").figure.axes[0].patches
    assert bars.get_data().values.sum() == pytest.approx(1)


def test_percentiles_have_errors_that_cover():
    rng = np.random.default_rng(13)
    places = [Placement.of(1.0, autoregressive(rng, rng.normal(size=4), 2000, 10)) for _ in range(100)]
    assert np.mean([abs(place.rank.value - 0.8413) < 1.96 * place.rank.error for place in places]) >= 0.93
    assert np.mean([place.rank.error for place in places]) < 1.5 * np.std([place.rank.value for place in places])


def test_none_of_n_is_a_bound_from_the_effective_sample_size():
    rng = np.random.default_rng(14)
    values = autoregressive(rng, rng.normal(size=4), 5000, 25)
    above, below = Placement.of(9, values), Placement.of(-9, values)
    assert above.tail.bound == below.tail.bound == pytest.approx(1 - 0.05 ** (1 / estimate(values).ess))
    assert above.tail.bound == pytest.approx(3 / 400, rel=0.3)
    assert re.fullmatch(r"percentile 100.0 \(over 99.\d\)\n0 of 20,000 higher: under 0.\d%", str(above))
    assert re.fullmatch(r"percentile 0.0 \(under 0.\d\)\n0 of 20,000 lower: under 0.\d%", str(below))


@pytest.mark.parametrize("ladders", [2, 5])
def test_a_sweeps_band_allows_for_few_ladders(tmp_path, ladders):
    sweep = msms_jax.Sweep(with_statistic(tmp_path, np.random.default_rng(15).normal(size=(ladders, 400, 2))))
    band = charts.sweep_curve(sweep, "cut_edges", "Cut edges").figure.axes[0].collections[0].get_paths()[0].vertices
    width = np.ptp(band[band[:, 0] == 0, 1])
    assert width == pytest.approx(2 * student.ppf(0.975, ladders - 1) * sweep.mean("cut_edges", 0).error)


def test_a_sweeps_error_is_not_small_because_two_ladders_agree_by_luck(tmp_path):
    values = np.random.default_rng(23).normal(size=(2, 400, 2))
    sweep = msms_jax.Sweep(with_statistic(tmp_path, values - values.mean(axis=1, keepdims=True)))
    assert sweep.mean("cut_edges", 0.5).error == pytest.approx(1 / np.sqrt(values.size), rel=0.5)


@pytest.mark.slow
def test_a_summarys_memory_does_not_grow_with_the_draws(tmp_path):
    peaks = []
    for draws in (2**9, 2**16, 2**18):  # the first pays for the imports
        values = np.random.default_rng(16).normal(size=(4, draws, 1))
        run = with_statistic(tmp_path / str(draws), values, elections=VOTE)
        tracemalloc.start()
        summarise(run, msms_jax.diagnose(run))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[2] - peaks[1]) / (4 * (2**18 - 2**16)) < 2  # bytes a draw
