"""The score's weights as parameters, on each rung of a ladder, and held."""

import functools

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
import pytest
import xarray

import msms_jax
from msms_jax import InputError, kernel
from msms_jax.measure.chain import Chain
from msms_jax.moves.registry import REGISTRY
from msms_jax.run import driver
from msms_jax.tempering import ladder, swaps
from msms_jax.tempering.matching import covariances, means, with_draws
from msms_jax.words.summary import summarise

from support.every_move import allowed_moves
from support.fits import cut_edges, isoperimetric
from support.invariance import kept_fit
from support.oracle import LEVEL, p_value, plan_counts, weights
from support.runs import QUIET, assert_same, interrupted_after
from support.small_maps import PATCHWORK

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

CASE, SCORES = PATCHWORK, ["cut_edges=2", "polsby_popper=-1"]
GAMMAS, BETAS, WEIGHTS = [0, 0.5, 1], [1, 0.5, 2], np.array([[-0.6, 0], [1, 0.8], [0.1, -0.3]])
LADDER = {"gamma": GAMMAS, "beta": BETAS, "scores": SCORES, "weights": WEIGHTS.T, "swap_every": 2, "thin": 40}


@functools.cache
def terms(plan):
    return np.array([cut_edges(plan, CASE), isoperimetric(plan, CASE)])


def law(gamma, beta, own):
    return weights(CASE.table(), gamma, score=lambda plan: beta * np.dot(own, terms(plan)))


def exact_mean(function, *point):
    found = law(*point)
    return np.average([function(plan) for plan in found], axis=0, weights=list(found.values()))


def fits(run):
    points = enumerate(zip(run.gammas, run.betas, run.weights, strict=True))
    return [p_value(plan_counts(run.plans(rung=rung)), law(*point)) for rung, point in points]


@pytest.fixture(scope="module")
def model():
    return kernel.build_model(**CASE.settings, scores=SCORES)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return CASE.sample(tmp_path_factory.mktemp("weights") / "run", **LADDER, elections={"vote": ("red", "blue")})


def test_a_ladder_with_unequal_weights_matches_enumeration_on_each_rung(run):
    np.testing.assert_array_equal(run.weights, WEIGHTS)
    assert min(fits(run)) > LEVEL
    assert msms_jax.diagnose(run).mixed


def test_each_draw_has_its_terms_and_the_score_of_its_own_rung(run):
    for rung, own in enumerate(WEIGHTS):
        found = np.array([terms(tuple(plan)) for plan in run.plans(rung=rung)[0, :50].tolist()])
        np.testing.assert_allclose(run.statistic("score_terms", rung=rung)[0, :50], found, rtol=1e-5)
        np.testing.assert_allclose(run.statistic("score", rung=rung)[0, :50], found @ own, atol=1e-4)
    np.testing.assert_array_equal(xarray.open_zarr(run.path).score_weights, WEIGHTS)
    np.testing.assert_array_equal(run.to_xarray().score_weights, WEIGHTS)
    assert "weight=-0.6 to 0.1" in summarise(run, msms_jax.diagnose(run))


@pytest.mark.slow
@pytest.mark.parametrize("dropped", ["the weights in a swap", "the score under a new rung's weights"])
def test_the_ladder_fails_without(dropped, tmp_path, monkeypatch):
    def unweighted(key, own, energies, rungs, parity):
        return swaps.swap(key, own, energies, kernel.Parameters(rungs.gamma, rungs.link_gamma, rungs.beta), parity)

    if "swap" in dropped:
        monkeypatch.setattr(ladder, "swap", unweighted)
    else:
        monkeypatch.setattr(Chain, "score_by", lambda self, model: None)
    assert min(fits(CASE.sample(tmp_path, **LADDER))) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in REGISTRY if name != "regroup"])
def test_every_kernel_heeds_the_weights(model, name):
    assert allowed_moves(model, [name])
    parameters = kernel.Parameters(0.5, beta=0.5, weights=WEIGHTS[1])
    assert kept_fit(model, getattr(kernel, name)(model), law(0.5, 0.5, WEIGHTS[1]), parameters) > LEVEL


def test_the_log_density_has_its_derivative_in_the_weights(model):
    def density(own):
        return kernel.log_density(model, plan, kernel.Parameters(0.5, beta=2, weights=own))

    plan = next(iter(CASE.table()))
    np.testing.assert_allclose(kernel.score_terms(model, plan), terms(plan), rtol=1e-5)
    assert density(WEIGHTS[1]) == pytest.approx(np.log(law(0.5, 2, WEIGHTS[1])[plan]), rel=1e-5)
    np.testing.assert_allclose(jax.grad(density)(WEIGHTS[1]), -2 * terms(plan), rtol=1e-5)
    assert np.isnan(kernel.score_terms(model, np.zeros(12, int))).all()
    with pytest.raises(InputError, match="3 weights, and the model's score has 2 terms"):
        density([1, 2, 3])


def assert_near(found, truth):
    assert np.all(np.abs(found.value - truth) < 4 * found.error)
    assert np.all(found.error < 0.05 * np.maximum(np.abs(truth), 1))


def test_a_sweep_takes_any_statistic_at_any_points(run):
    sweep, between = msms_jax.Sweep(run), (0.25, 0.75, WEIGHTS[:2].mean(axis=0))
    truths = [exact_mean(terms, *point) for point in (between, (1, 2, WEIGHTS[2]))]
    assert_near(sweep.mean("score_terms", [0.25, 1]), np.array(truths))
    assert_near(sweep.mean("cut_edges", 0.4, beta=1, weights=[0.2, 0.1]), exact_mean(terms, 0.4, 1, [0.2, 0.1])[0])
    assert_near(
        sweep.mean(lambda plan: plan[0] == plan[5], 0.25), exact_mean(lambda plan: plan[0] == plan[5], *between)
    )
    assert_near(sweep.log_z(0.25), np.log(sum(law(*between).values()) / sum(law(0, 1, WEIGHTS[0]).values())))
    edges = run.to_xarray()["cut_edges"]
    assert sweep.mean(edges, 0.25) == sweep.mean("cut_edges", 0.25) == sweep.mean("Cut edges", 0.25)
    assert sweep.mean("seats_vote", 0.25) == sweep.mean("Seats (vote)", 0.25)
    assert -0.5 < sweep.mean("efficiency_gap_vote", 0.25).value < 0.5
    assert (sweep.draw_weights(0.25) * edges).sum() == pytest.approx(sweep.mean("cut_edges", 0.25).value)
    with pytest.raises(InputError, match="so far from the ladder"):
        sweep.mean("cut_edges", 0.5, weights=[-60, 60])
    with pytest.raises(InputError, match=r"axes \(chain, draw, rung\)"):
        sweep.mean(edges[:, :, 0], 0.5)
    with pytest.raises(InputError, match="Did you mean 'efficiency_gap_vote'"):
        sweep.mean("eficiency_gap_vote", 0.5)


@pytest.mark.slow
def test_a_sweep_works_on_a_ladder_in_beta_or_in_weights_alone(tmp_path):
    in_beta = msms_jax.Sweep(CASE.sample(tmp_path / "beta", **LADDER | {"gamma": 0.5, "weights": [[0.3], [0.1]]}))
    assert_near(in_beta.mean("score_terms", beta=1.5), exact_mean(terms, 0.5, 1.5, [0.3, 0.1]))
    with pytest.raises(InputError, match="Give the beta"):
        in_beta.mean("cut_edges")
    in_weights = msms_jax.Sweep(CASE.sample(tmp_path / "weights", **LADDER | {"gamma": 0.5, "beta": 1}))
    assert_near(in_weights.mean("score_terms", weights=[0.2, 0.4]), exact_mean(terms, 0.5, 1, [0.2, 0.4]))


def test_mixing_takes_the_same_statistics_in_any_unit(run):
    mixing = msms_jax.Mixing(run, 1)
    steps = mixing.autocorrelation_time("cut_edges")
    for same in (run.statistic("cut_edges", 1), "score_terms for part 0", lambda plan: cut_edges(plan, CASE)):
        assert mixing.autocorrelation_time(same) == pytest.approx(steps)
    # Each step of merge-split is one elementary move.
    assert mixing.autocorrelation_time("cut_edges", "elementary_moves") == pytest.approx(steps)
    assert mixing.autocorrelation_time("cut_edges", "cpu_seconds") == pytest.approx(
        1 / mixing.ess_per_second("cut_edges")
    )
    together = mixing.autocorrelation_time("layout_pairs for county 'a' with county 'b'")
    assert together == pytest.approx(mixing.autocorrelation_time(lambda plan: plan[0] == plan[2]))
    assert mixing.autocorrelation_time("layout_splits") >= run.config["thin"]
    with pytest.raises(InputError, match="no unit 'hours'"):
        mixing.step_in("hours")


def test_replicas_paths_give_the_round_trips_that_the_sampler_counted(run, tmp_path):
    with pytest.raises(InputError, match="--thin 2"):
        run.round_trip_times()
    dense = CASE.sample(tmp_path, **LADDER | {"thin": 2, "steps": 4000})
    paths, times = dense.replica_paths(), dense.round_trip_times()
    assert (np.sort(paths) == [0, 1, 2]).all()
    assert np.abs(np.diff(paths, axis=1)).max() == 1
    # Each replica's first journey home began before the draws did.
    assert len(times) == pytest.approx(dense.round_trips.sum() - 12, abs=4)
    assert times.mean() == pytest.approx(12 * 4000 / len(times), rel=0.1)


HELD = {"gamma": GAMMAS, "scores": ["cut_edges=0", "polsby_popper=0.1"], "hold": "cut_edges", "swap_every": 2}


def test_a_held_term_has_the_same_exact_mean_on_every_rung(tmp_path):
    run = CASE.sample(tmp_path, **HELD, warmup=20_000, thin=40)
    held = [exact_mean(terms, gamma, 1, own)[0] for gamma, own in zip(GAMMAS, run.weights, strict=True)]
    assert exact_mean(terms, 1, 1, run.weights[0])[0] > 1.04 * held[0]
    np.testing.assert_allclose(held, held[0], rtol=0.01)
    assert run.weights[0, 0] == 0
    assert (run.weights[:, 1] == 0.1).all()
    assert min(fits(run)) > LEVEL
    assert "weight of cut_edges  its mean  from the first" in summarise(run, msms_jax.diagnose(run))


def test_a_held_run_that_is_interrupted_ends_as_an_unbroken_one(tmp_path):
    whole = CASE.sample(tmp_path / "whole", **HELD, warmup=2000, steps=600)
    with interrupted_after(100):
        CASE.sample(tmp_path / "broken", **HELD, warmup=2000, steps=600)
    assert msms_jax.load(tmp_path / "broken").draws == 0
    assert_same(resumed := msms_jax.resume(tmp_path / "broken", **QUIET), whole)
    np.testing.assert_array_equal(resumed.weights, whole.weights)


def test_a_run_whose_term_is_not_held_fails_with_the_reason(tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "holding", lambda weights, *_: 0 * weights)
    problems = msms_jax.diagnose(CASE.sample(tmp_path, **HELD, warmup=2000)).rungs[2].problems
    assert len(problems) == 1
    assert problems[0].startswith("--hold has failed: cut_edges has the mean")


@pytest.mark.slow
def test_a_constant_cannot_be_held(tmp_path):
    with pytest.raises(InputError, match="--hold hinge_above cannot be held: it was 0"):
        CASE.sample(tmp_path, gamma=GAMMAS, hold="hinge_above,group=incumbent,target=1", warmup=4000)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"hold": "cut_edges"}, "--hold needs a ladder"),
        ({"gamma": GAMMAS, "hold": "cut_edges=2"}, "takes no weight"),
        ({"gamma": GAMMAS, "hold": "cut_egdes"}, "--hold cannot be 'cut_egdes'"),
        ({"gamma": GAMMAS, "hold": "cut_edges", "beta": [0, 1, 1]}, "at beta 0"),
        ({"gamma": GAMMAS, "hold": "cut_edges", "warmup": 10}, "Tuning --hold takes warm-up"),
        ({"gamma": GAMMAS, "weights": "1,2,3"}, "--weights multiplies the score"),
        ({"gamma": GAMMAS, "scores": SCORES, "weights": "1,2"}, "one for each --gamma"),
        ({"scores": SCORES, "weights": ["1", "2", "3"]}, "given for 3 terms"),
    ],
)
def test_weights_that_make_no_sense_are_refused(tmp_path, settings, words):
    with pytest.raises(InputError, match=words):
        CASE.sample(tmp_path, **settings)


@hypothesis.given(st.integers(0, 2**32), st.integers(1, 19))
def test_moments_do_not_depend_on_how_the_draws_came(seed, first):
    values = np.random.default_rng(seed).normal(100, 1, (3, 20, 2))
    whole = with_draws(None, values)
    np.testing.assert_array_equal(with_draws(with_draws(None, values[:, :first]), values[:, first:]), whole)
    np.testing.assert_allclose(means(whole), values.mean(axis=(0, 1)))
    np.testing.assert_allclose(covariances(whole), np.cov(values.reshape(-1, 2).T, ddof=0), atol=1e-9)
