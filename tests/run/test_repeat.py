"""`repeat`: the same draws from a run's folder alone."""

import shutil

import numpy as np
import pytest

import msms_jax
from msms_jax import InputError
from msms_jax.run import pacing
from msms_jax.run.lengths import Finding, Look
from msms_jax.store.arrays import open_array

from support.command import msms
from support.paths import stored_format
from support.runs import QUIET, assert_same
from support.small_maps import PATCHWORK, TOWNS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")


def test_a_resumed_run_from_given_plans_is_repeated_without_its_inputs(tmp_path):
    plan = tmp_path / "start.csv"
    plan.write_text("id,district\n" + "".join(f"{n},{d}\n" for n, d in enumerate(next(iter(TOWNS.table())))))
    run = TOWNS.sample(tmp_path / "run", steps=600, initial=[plan, "random"])
    plan.unlink()
    run = msms_jax.resume(run.path, 300, **QUIET)
    found = msms_jax.repeat(run.path, tmp_path / "again", **QUIET)
    assert found.same
    assert "The draws are the same: all 60 draws" in str(found)
    assert_same(found.run, run)
    assert_same(msms_jax.resume(found.run.path, 120, **QUIET), msms_jax.resume(run.path, 120, **QUIET))


def test_a_changed_draw_is_found(tmp_path):
    run = TOWNS.sample(tmp_path / "run", steps=600)
    open_array(run.path, "cut_edges", "r+")[3, 7, 0] = 1
    found = msms_jax.repeat(run.path, tmp_path / "again", **QUIET)
    assert (found.same, found.differing) == (False, ["cut_edges"])
    assert "may have been changed" in str(found)
    with pytest.raises(InputError, match="again"):
        msms_jax.repeat(run.path, tmp_path / "again")


@pytest.mark.slow
def test_a_held_ladder_that_chose_its_own_lengths_is_repeated(tmp_path, monkeypatch):
    findings = [Finding.COLD, Finding.SHORT, Finding.COLD, Finding.PASSED, Finding.PASSED]
    monkeypatch.setattr(pacing, "look_at", lambda *_: Look(findings.pop(0), 1.5))
    held = {"gamma": [0, 1], "rungs": 3, "scores": ["cut_edges=0", "polsby_popper=0.1"], "hold": "cut_edges"}
    run = PATCHWORK.sample(tmp_path / "run", **held, until_mixed=True, swap_every=2, warmup=300, steps=300, thin=3)
    assert len(run.restarts) == 2
    found = msms_jax.repeat(run.path, tmp_path / "again", **QUIET)
    assert found.same
    np.testing.assert_array_equal(found.run.weights, run.weights)


@pytest.mark.slow
def test_the_command_says_whether_the_draws_are_the_same_and_why_not(tmp_path):
    run = TOWNS.sample(tmp_path / "new", steps=600)
    assert "are the same" in msms("repeat", run.path, "--out", tmp_path / "new again")
    shutil.unpack_archive(stored_format(6), tmp_path / "old")  # whose detours were shorter
    assert "other source code" in msms("repeat", tmp_path / "old", "--out", tmp_path / "old again", status=1)
