"""`count` against enumeration and the known counts of grids."""

import math

import networkx as nx
import numpy as np
import pytest

import msms_jax
from msms_jax import InputError
from msms_jax.counting import particles

from support.command import msms
from support.fits import CAPS, cut_edges, slow
from support.oracle import weights
from support.runs import QUIET
from support.small_maps import FLAT, FROZEN, PATCHWORK, TOWNS, WEIGHTED

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")


def log_z(case, gamma=0, link_gamma=None, score=lambda plan: 0, **rules):
    return math.log(sum(weights(case.table(**rules), gamma, link_gamma, score).values()))


def errors_off(case, truth, **settings):
    found = msms_jax.count(**case.settings, **QUIET, **{"precision": 0.02, "detours": 0} | settings)
    assert 0 < found.error <= 0.02
    return (found.log_z - truth) / found.error


@pytest.mark.parametrize(
    ("case", "link_gamma", "rules"),
    [(FLAT, None, {}), (FLAT, 1, {}), slow(WEIGHTED, 0.5, {}), slow(FLAT, None, {"links": 4})],
)
def test_splitting_alone_gives_the_total_at_gamma_0(case, link_gamma, rules):
    truth = log_z(case, 0, link_gamma, **rules)
    assert abs(errors_off(case, truth, link_gamma=link_gamma, precision=0.003, **rules)) < 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "gamma", "rules"),
    [(PATCHWORK, 1, {}), (PATCHWORK, 0, CAPS), (PATCHWORK, 0, {"share_several_units": True}), (TOWNS, 0, {})],
)
def test_levels_and_a_ladder_match_enumeration(case, gamma, rules):
    assert abs(errors_off(case, log_z(case, gamma, **rules), gamma=gamma, **rules)) < 4


@pytest.mark.slow
def test_plans_that_no_splitting_reaches_would_be_missed_without_the_walks_back(monkeypatch):
    monkeypatch.setattr(particles.Swarms, "reach", lambda self, plans: np.ones(len(plans), bool))
    assert errors_off(PATCHWORK, log_z(PATCHWORK)) < -6


@pytest.mark.slow
@pytest.mark.parametrize(("gamma", "beta"), [(0.5, 1), (0, -2)])
def test_weights_a_score_and_a_limit_match_enumeration(gamma, beta):
    def score(plan):
        return 0.4 * beta * edges if (edges := cut_edges(plan, WEIGHTED)) <= 9 else np.inf

    settings = {"scores": ["cut_edges=0.4"], "limits": ["cut_edges,max=9"], "gamma": gamma, "beta": beta}
    assert abs(errors_off(WEIGHTED, log_z(WEIGHTED, gamma, score=score), **settings)) < 4


@pytest.mark.slow
def test_frozen_districts_leave_regions_that_are_counted_together():
    truth = msms_jax.enumerate_plans(**FROZEN.settings, freeze="old:F").log_z(0)
    assert abs(errors_off(FROZEN, truth, freeze="old:F")) < 4


@pytest.mark.slow
def test_its_intervals_cover():
    errors = np.array([errors_off(FLAT, log_z(FLAT), seed=seed) for seed in range(60)])
    assert (np.abs(errors) < 2).mean() > 0.85
    assert 0.7 < errors.std() < 1.4
    assert abs(errors.mean()) < 0.5


@pytest.mark.slow
def test_the_command_counts_the_plans_of_a_grid(tmp_path):
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(5, 5))
    nx.set_node_attributes(graph, 1, "pop")
    flags = type(FLAT)(graph, (), 5, (5, 5)).flags(tmp_path)
    printed = msms("count", *flags, "--gamma", 1, "--precision", 0.03, "--detours", 0)
    value, error = map(float, printed.splitlines()[0].removeprefix("log Z = ").split(" ± "))
    assert abs(value - math.log(4006)) < 4 * error
    assert "So far" in printed
    assert "legal plans (95% interval" in printed


def test_it_gives_no_number_from_too_little_work():
    with pytest.raises(InputError, match="No number can be trusted: too few tries"):
        msms_jax.count(**FLAT.settings, **QUIET, max_minutes=1e-6)


def test_it_gives_no_number_from_weights_with_a_heavy_tail(monkeypatch):
    def swarm(self, number, deadline):
        return 3 * np.random.default_rng(number).normal(), 100

    monkeypatch.setattr(particles.Swarms, "_swarm", swarm)
    monkeypatch.setattr(particles, "_MOST_BYTES", 1)
    with pytest.raises(InputError, match="carry most of the weight"):
        msms_jax.count(**FLAT.settings, **QUIET, max_minutes=0.02)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"seats": [2, 1, 1, 1]}, "--seats"),
        ({"hierarchy": "dynamic"}, "--hierarchy dynamic"),
        ({"gamma": [0, 1]}, "one target"),
        ({"steps": 5}, "--steps is for `sample`"),
        ({"precision": 0}, "--precision"),
    ],
)
def test_what_it_cannot_count_under_is_refused_by_name(settings, words):
    with pytest.raises(InputError, match=words):
        msms_jax.count(**FLAT.settings, **settings)
