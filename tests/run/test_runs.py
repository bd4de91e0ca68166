"""Stored runs: commits, resumption, and independence from the number of devices."""

import errno
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray

import msms_jax
from msms_jax import InputError
from msms_jax.store import folder as store
from msms_jax.store.migrations import FORMAT_VERSION
from msms_jax.store.writer import locked

from support.command import arguments, msms
from support.oracle import Oracle
from support.paths import stored_format
from support.runs import QUIET, assert_same, interrupted_after
from support.small_maps import COUNTIES, TOWNS

TEMPERED = {"gamma": [0, 1], "rungs": 3, "swap_every": 2, "warmup": 2000, "thin": 80, "keep_plans": [0, 1]}


def test_the_folder_opens_in_xarray_and_in_blocks(small_run):
    np.testing.assert_array_equal(xarray.open_zarr(small_run.path)["plans"][:, :, 0], small_run.plans())
    np.testing.assert_array_equal(np.concatenate(list(small_run.iter_plans(size=77)), axis=1), small_run.plans())
    plan = small_run.plans()[3, 9]
    red, blue = (np.bincount(plan, small_run.map.columns[party]) for party in ("red", "blue"))
    assert small_run.statistic("seats_vote")[3, 9] == (red > blue).sum()
    np.testing.assert_allclose(small_run.statistic("shares_vote")[3, 9], np.sort(red / (red + blue)), rtol=1e-6)
    assert sum(small_run.outcomes()["merge_split"].values()) == 8 * 30_000


def test_a_chain_depends_only_on_the_seed_its_index_and_the_step(tmp_path):
    few = TOWNS.sample(tmp_path / "few", chains=2, warmup=60, steps=600)
    many = TOWNS.sample(tmp_path / "many", chains=5, warmup=0, steps=660, cores=2)
    np.testing.assert_array_equal(few.plans(), many.plans()[:2, 1:])
    assert (few.plans() != TOWNS.sample(tmp_path / "other", chains=2, warmup=60, steps=600, seed=2**40).plans()).any()


@pytest.mark.parametrize(
    "moves",
    [
        {"flips": 0.3, "cycle_walks": 0.05},
        pytest.param({"recuts": 0.4, "detours": 0.2, "scores": ["cut_edges=0.3"]}, marks=pytest.mark.slow),
        pytest.param({"links": 2, "flips": 0.3, "detours": 0.2}, marks=pytest.mark.slow),
        pytest.param({"hierarchy": "dynamic", "levels": (), "built_levels": 1, "unit_size": 3}, marks=pytest.mark.slow),
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_draw_after_each_step_changes_nothing(tmp_path, moves):
    """Each draw clears the working space, so this finds whatever one step wrongly leaves to the next."""
    often, seldom = (
        COUNTIES.sample(tmp_path / str(thin), gamma=0.4, steps=3000, thin=thin, **moves) for thin in (1, 500)
    )
    np.testing.assert_array_equal(often.plans()[:, 499::500], seldom.plans())
    assert (often.outcomes(), often.work()) == (seldom.outcomes(), seldom.work())
    assert all(counts["same_plan" if kind == "regroup" else "changed"] for kind, counts in often.outcomes().items())


def test_extension_and_a_full_disk(tmp_path, monkeypatch):
    whole = TOWNS.sample(tmp_path / "whole", **TEMPERED, steps=9000)
    part = TOWNS.sample(tmp_path / "part", **TEMPERED, steps=1001)

    def full(descriptor):
        if (part.path / "checkpoint.npz.partial").exists():  # after the draws, before their commit
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(InputError, match=r"No space left.*resume"):
            msms_jax.resume(part.path, 7999, **QUIET)
    assert_same(msms_jax.load(part.path), part)
    assert xarray.open_zarr(part.path).sizes["draw"] == part.draws == 12
    assert_same(msms_jax.resume(part.path, **QUIET), whole)


def test_an_interrupted_warm_up_tunes_the_same_ladder(tmp_path):
    with interrupted_after(300):
        TOWNS.sample(tmp_path / "part", **TEMPERED, steps=800)
    assert msms_jax.load(tmp_path / "part").plans(0).shape == (4, 0, 12)
    assert_same(msms_jax.resume(tmp_path / "part", **QUIET), TOWNS.sample(tmp_path / "whole", **TEMPERED, steps=800))


# Commits all the time, so that most kills land inside one.
WRITER = """
import signal, sys, msms_jax
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell turns it off for a job in the background
from msms_jax.run import driver
driver.CHUNK_SECONDS, driver.COMMIT_SECONDS = 0.002, 0
msms_jax.resume(sys.argv[1], progress=False, cores=1)
"""


@pytest.mark.slow
def test_kills_lose_no_committed_draw(tmp_path, request):
    steps = 240_000 * (request.config.getoption("--kills") + 1)  # so that no writer finishes before it is killed
    whole = TOWNS.sample(tmp_path / "whole", steps=steps, thin=240)
    folder, rng = TOWNS.sample(tmp_path / "killed", steps=240, thin=240).path, random.Random(0)
    record = store.read_record(folder)
    store.write_record(folder, record | {"config": record["config"] | {"steps": steps}})
    for number in range(request.config.getoption("--kills") + 1):
        before, deadline = msms_jax.load(folder).draws, time.monotonic() + 200
        with subprocess.Popen([sys.executable, "-c", WRITER, folder], stderr=subprocess.DEVNULL) as writer:
            while (seen := msms_jax.load(folder).draws) == before:
                assert writer.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.02)
            time.sleep(rng.uniform(0, 0.2))
            writer.send_signal(signal.SIGKILL if number else signal.SIGINT)
        run = msms_jax.load(folder)
        assert seen <= run.draws < whole.draws
        np.testing.assert_array_equal(run.plans(), whole.plans()[:, : run.draws])
    assert_same(msms_jax.resume(folder, **QUIET), whole)


def test_a_second_writer_and_a_pickle_are_refused_and_a_changed_input_is_not_read(tmp_path):
    TOWNS.flags(tmp_path)
    folder = TOWNS.sample(tmp_path / "run", graph=tmp_path / "graph.json", steps=60).path
    with locked(folder):
        assert "Another process" in msms("resume", folder, "--steps", 60, status=2)
    (tmp_path / "graph.json").write_text("another map")
    assert_same(msms_jax.resume(folder, 60, **QUIET), TOWNS.sample(tmp_path / "whole", steps=120))
    np.savez(folder / "checkpoint.npz", draws=np.array([{}], object))
    with pytest.raises(InputError, match="damaged"):
        msms_jax.load(folder)


@pytest.mark.parametrize(
    ("version", "last_plan", "moves"),
    [
        (1, [2, 2, 2, 1, 2, 0, 1, 1, 2, 0, 0, 1], ["merge_split", "flip"]),
        (2, [1, 1, 1, 0, 1, 2, 1, 0, 2, 2, 0, 0], ["merge_split", "flip", "burst"]),
        (3, [0, 0, 2, 2, 0, 1, 2, 2, 1, 1, 1, 1], ["merge_split", "detour"]),
        (4, [0, 1, 1, 2, 0, 1, 1, 2, 0, 0, 2, 2], ["merge_split", "detour", "recut"]),
        (5, [0, 0, 1, 2, 0, 1, 1, 2, 0, 1, 2, 2], ["merge_split", "burst", "detour", "cycle_walk"]),
        (6, [2, 2, 1, 1, 0, 2, 2, 1, 0, 0, 0, 1], ["merge_split", "detour", "cycle_walk"]),
        (7, [2, 2, 1, 1, 2, 2, 0, 1, 0, 0, 0, 0], ["merge_split", "detour", "cycle_walk"]),
        (8, [2, 1, 0, 0, 2, 1, 1, 0, 2, 2, 2, 0], ["merge_split", "detour"]),
    ],
)
@pytest.mark.slow
def test_each_format_opens_whole_and_resumes(tmp_path, version, last_plan, moves):
    shutil.unpack_archive(stored_format(version), tmp_path)
    run = msms_jax.load(tmp_path)
    assert (run.record["format_version"], run.gammas.tolist(), run.draws) == (version, [0, 0.3, 1], 5)
    plans = run.plans(1)
    assert plans[0, -1].tolist() == last_plan
    assert run.to_xarray(0.3)["seats_vote"].shape == (2, 5)
    assert list(run.comparisons) == ["county"]
    resumed = msms_jax.resume(tmp_path, 160, **QUIET)
    assert list(run.outcomes(1)) == moves
    # Flips take the steps of bursts, whose outcomes so far are kept.
    heirs = {"flip"} if "burst" in moves else set()
    assert resumed.outcomes(1).keys() - {"burst"} == resumed.work(1).keys() == {*moves, *heirs} - {"burst"}
    assert resumed.outcomes(1).get("burst") == run.outcomes(1).get("burst")
    assert sum(resumed.record["shares"].values()) == pytest.approx(1)
    assert sum(sum(counts.values()) for counts in resumed.outcomes(1).values()) == 2 * 560
    assert resumed.record["format_version"] == xarray.open_zarr(tmp_path).format_version == FORMAT_VERSION
    longer = resumed.plans(1)
    np.testing.assert_array_equal(longer[:, :5], plans)
    oracle = Oracle(TOWNS.graph, run.config["levels"])
    assert all(oracle.is_legal(plan, 3, TOWNS.bounds) for plan in longer.reshape(14, 12).tolist())


@pytest.mark.slow
def test_devices_and_processes_do_not_change_results(tmp_path):
    flags = [*TOWNS.flags(tmp_path), "--chains", 5, "--warmup", 200, "--steps", 600, "--thin", 60]
    alone = TOWNS.sample(tmp_path / "alone", chains=5, steps=600)
    msms("sample", *flags, "--out", tmp_path / "devices", env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"})
    assert_same(msms_jax.load(tmp_path / "devices"), alone)

    with socket.create_server(("127.0.0.1", 0)) as probe:
        coordinator = f"127.0.0.1:{probe.getsockname()[1]}"
    flags += ["--coordinator", coordinator, "--processes", 2, "--out", tmp_path / "processes", "--process-id"]
    direct = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    with subprocess.Popen(arguments("sample", *flags, 1), env=direct) as second:
        try:
            msms("sample", *flags, 0, env=direct)
            assert second.wait(60) == 0
        finally:
            second.kill()
    assert_same(msms_jax.load(tmp_path / "processes"), alone)


@pytest.mark.parametrize("hierarchy", ["columns", "dynamic"])
@pytest.mark.slow
def test_a_checkpoint_without_tallies_for_a_column_resumes(tmp_path, hierarchy):
    """As formats 1 and 2 wrote it."""
    settings = {"scores": ["split_units=0.5,column=town"], "links": 2, "hierarchy": hierarchy}
    whole = COUNTIES.sample(tmp_path / "whole", steps=1200, **settings)
    path = COUNTIES.sample(tmp_path / "old", steps=600, **settings).path / "checkpoint.npz"
    with np.load(path) as stored:
        arrays = {name: array for name, array in stored.items() if name != "states.hierarchy.tallies"}
    np.savez(path, **arrays | {"states.summary.tallies": 0 * arrays["states.summary.tallies"][..., :1]})
    resumed = msms_jax.resume(path.parent, 600, cores=1, progress=False)
    np.testing.assert_array_equal(resumed.plans(), whole.plans())
    np.testing.assert_array_equal(resumed.statistic("score"), whole.statistic("score"))
