"""The scripts in examples/, at small sizes."""

import importlib
import math
import re
import runpy
import sys

import pytest

from support.paths import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::RuntimeWarning")]


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return importlib.import_module


def test_mixing_slows_as_gamma_rises(example):
    times = example("mixing_time").mixing_times([6], steps=40_000)
    assert 1 < times[6, 0.1] + 2 * times[6, 0.1].error < times[6, 1.0] - 2 * times[6, 1.0].error


def test_a_move_of_ones_own_gives_the_exact_mean(example):
    mean, error, truth = example("own_move").mean_cut_edges()
    assert abs(mean - truth) < 4 * error < 0.4


def test_a_ladder_of_ones_own_gives_the_exact_means(example):
    for mean, error, truth in example("own_ladder").mean_cut_edges():
        assert abs(mean - truth) < 4 * error < 0.2


def test_known_weights_are_found_again(example):
    fitting = example("fit_weights")
    assert fitting.fitted_weights(fitting.exact_means()) == pytest.approx(fitting.TRUE_WEIGHTS, rel=0.1)


def test_the_plans_of_a_grid_are_counted(example, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["count_plans.py", "4"])
    runpy.run_path(str(ROOT / "examples" / "count_plans.py"), run_name="__main__")
    log_z, error = map(float, re.search(r"(?m)^log Z = (\S+) ± (\S+)", capsys.readouterr().out).groups())
    assert abs(log_z - math.log(117)) < 4 * error < 0.05
