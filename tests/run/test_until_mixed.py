"""Runs that choose their own lengths, and runs that are stopped by the clock."""

import itertools
import json
import re
import shlex
import shutil
import time
import types

import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import msms_jax
from msms_jax import InputError, limits
from msms_jax.cli import commands, sampling
from msms_jax.engine import stepping
from msms_jax.run import driver, pacing
from msms_jax.run.filling import filling
from msms_jax.run.lengths import MOST_SHORTFALL, Finding, Look, next_lengths, with_defaults
from msms_jax.settings.config import resolve, resolve_run
from msms_jax.starts import search
from msms_jax.store.checkpoint import Lengths
from msms_jax.words.summary import summarise

from support.real_maps import NORTH_CAROLINA
from support.runs import QUIET, assert_same
from support.small_maps import TOWNS, Case

# So short that the first looks fail, and the run has to drop its first draws.
HASTY = {"warmup": 0, "steps": 8}


def until_mixed(folder, case=TOWNS, **settings):
    return msms_jax.sample(**case.settings | QUIET | settings, until_mixed=True, out=folder)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return until_mixed(tmp_path_factory.mktemp("unbroken") / "run", **HASTY)


def test_it_passes_with_the_true_mean_and_the_lengths_that_it_names_repeat_it(unbroken, tmp_path):
    diagnosis, exact = msms_jax.diagnose(unbroken), msms_jax.enumerate_plans(**TOWNS.settings)
    tail, head = unbroken.map.edges.T
    truth = exact.probabilities(0) @ (exact.plans[:, tail] != exact.plans[:, head]).sum(axis=1)
    found = diagnosis.rungs[0].estimates["cut_edges"]
    assert diagnosis.mixed
    assert found.ess >= 200
    assert abs(found.mean - truth) < 3 * found.error
    chosen = {key: int(value) for key, value in re.findall(r"--(\w+) (\d+)", summarise(unbroken, diagnosis))}
    assert chosen["warmup"] > 0
    assert_same(TOWNS.sample(tmp_path, **chosen), unbroken)


def test_the_record_has_the_lengths_that_were_used_also_after_a_resume(unbroken, tmp_path):
    longer = msms_jax.resume(shutil.copytree(unbroken.path, tmp_path / "run"), unbroken.config["thin"], **QUIET)
    assert longer.draws == unbroken.draws + 1
    for run in (unbroken, longer):
        config = json.loads((run.path / "run.json").read_text())["config"]
        assert config["warmup"] == run.config["warmup"] > HASTY["warmup"]
        assert (config["steps"], config["steps"] // config["thin"]) == (run.steps, run.draws)


@pytest.mark.parametrize("looks", [1, 3])
def test_an_interrupted_run_ends_as_an_unbroken_one(unbroken, tmp_path, monkeypatch, looks):
    lengthen, left = driver.Driver.lengthen, iter(range(looks - 1))

    def lengthen_and_stop(self, folder, lengths):
        lengthen(self, folder, lengths)
        if next(left, None) is None:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(driver.Driver, "lengthen", lengthen_and_stop)
        until_mixed(tmp_path, **HASTY)
    assert_same(msms_jax.resume(tmp_path, **QUIET), unbroken)


def test_progress_names_the_slowest_statistic_and_the_time_left(tmp_path, capsys):
    run = until_mixed(tmp_path, steps=64, thin=2, progress=True)
    assert re.search(r"Slowest: \w+.*R-hat \d.*ESS \d+\. (About|At least) \d:\d\d:\d\d left", capsys.readouterr().err)
    assert run.config["thin"] == 2


def test_a_failed_verdict_gives_a_command_that_mends_it(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "start_quickly", lambda: None)  # it sets JAX's options for the whole process
    run = TOWNS.sample(tmp_path / "a run", steps=20, thin=1)
    command = re.search("To go on until it has mixed: msms-jax (.*)", summarise(run, msms_jax.diagnose(run)))[1]
    assert "No sign of poor mixing" in CliRunner().invoke(commands, [*shlex.split(command), "--cores", "1"]).output


@pytest.mark.parametrize(
    ("settings", "goes_on"),
    [
        ({"seed": 1}, True),
        ({"warmup": 9, "thin": 3}, True),
        ({"steps": 10_000}, False),
        ({"until_mixed": False}, False),
    ],
)
def test_a_run_that_is_given_no_length_goes_on_until_it_has_mixed(tmp_path, settings, goes_on):
    (tmp_path / "run.toml").write_text("".join(f"{key} = {value}\n".lower() for key, value in settings.items()))
    assert resolve_run(None, TOWNS.settings | settings).until_mixed == goes_on
    assert resolve_run(tmp_path / "run.toml", TOWNS.settings).until_mixed == goes_on


def test_the_exit_status_is_3_if_a_run_without_a_length_ends_without_a_pass(tmp_path, monkeypatch):
    def status(*words):
        return CliRunner().invoke(commands, list(map(str, words))).exit_code

    monkeypatch.setattr(sampling, "start_quickly", lambda: None)
    monkeypatch.setattr(driver.Driver, "run", lambda *_: False)  # as if the clock had stopped it
    sample = ["sample", *TOWNS.flags(tmp_path), "--cores", 1, "--out"]
    assert status(*sample, tmp_path / "open") == status("resume", tmp_path / "open", "--cores", 1) == 3
    assert status("summary", tmp_path / "open") == status(*sample, tmp_path / "set", "--steps", 8) == 0
    monkeypatch.undo()
    monkeypatch.setattr(sampling, "start_quickly", lambda: None)
    assert status("resume", tmp_path / "open", "--cores", 1) == 0
    assert msms_jax.diagnose(msms_jax.load(tmp_path / "open")).mixed


def test_the_clock_stops_a_run_that_can_then_be_resumed(tmp_path):
    TOWNS.sample(tmp_path / "compiled", steps=60)
    run = TOWNS.sample(tmp_path / "run", steps=10**8, max_minutes=0.02)
    assert "The run is unfinished" in summarise(run, msms_jax.diagnose(run))
    longer = msms_jax.resume(run.path, max_minutes=0.03, **QUIET)
    assert run.steps < longer.steps < 10**8
    first = TOWNS.sample(tmp_path / "short", steps=600).plans()
    np.testing.assert_array_equal(longer.plans(draws=slice(10)), first)


@pytest.mark.parametrize(("long", "lines"), [(0, 1), (10**6, 0)])
def test_a_long_run_of_set_length_says_once_how_long_it_will_take(tmp_path, monkeypatch, capsys, long, lines):
    monkeypatch.setattr(pacing, "PACE_SECONDS", 0)
    monkeypatch.setattr(pacing, "LONG_SECONDS", long)
    TOWNS.sample(tmp_path, steps=600, progress=True)
    assert len(re.findall(r"At this pace the run takes about \d+:\d\d:\d\d", capsys.readouterr().err)) == lines


def test_a_run_until_mixed_says_beforehand_when_it_could_end(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(pacing, "PACE_SECONDS", 0)
    monkeypatch.setattr(pacing, "LONG_SECONDS", 0)
    monkeypatch.setattr(pacing.Pacer, "_seconds_left", lambda self, step, end: end)
    until_mixed(tmp_path, progress=True, warmup=1200, steps=2400, thin=60)
    said = "the next look comes in about 1:00:00. If that passes, the run ends in about 1:10:00."
    assert capsys.readouterr().err.count(said) == 1


@pytest.mark.parametrize(
    ("fill", "given", "expected"),
    [
        (132, {"gamma": [0, 1]}, (128, 8, 1024)),
        (132, {"gamma": [0, 1], "swap_every": 800}, (128, 8, 12_800)),
        (132, {"gamma": [0, 1], "starts": 3}, (132, 3, 1024)),
        (20, {"gamma": [0, 1]}, (20, None, 3200)),
        (2115, {"gamma": 0.5}, (2112, 16, 1024)),
    ],
)
def test_a_full_gpu_has_equal_groups_of_chains(fill, given, expected):
    found = filling(resolve(None, TOWNS.settings | given | {"until_mixed": True}), fill)
    assert (found.chains, found.starts, found.warmup) == expected


def test_groups_that_have_passed_double_their_warm_up_and_then_sample_briefly():
    settings = with_defaults(resolve(None, TOWNS.settings | {"until_mixed": True, "chains": 512}))
    later = next_lengths(Lengths(4000, 4000, 1000), Look(Finding.PASSED, 0.5, by_groups=True), settings, False)
    assert later == Lengths(8000, 2000, 500, True)


def test_a_gpus_chunks_grow_with_the_run_until_the_time_allowed_is_near():
    chunks = stepping.Chunks(grows=True)
    for _ in range(40):
        chunks.learn(chunks.steps, chunks.steps / 100, seconds_left=1e9)
    assert chunks.steps == 30_000
    chunks.learn(chunks.steps, 300, seconds_left=10)
    assert chunks.steps == 1000


@pytest.mark.slow
def test_many_ladders_that_seldom_swap_space_their_rungs_and_pass(tmp_path):
    ladders = {"gamma": [0, 1], "rungs": 4, "chains": 64, "starts": 4, "swap_every": 200, "detours": 0.02, "steps": 800}
    run = until_mixed(tmp_path, **ladders)
    assert msms_jax.diagnose(run).mixed
    assert np.ptp(run.swap_rates) < 0.1
    assert run.steps < run.config["warmup"] / 3


def test_the_clock_also_stops_the_search_for_starts(tmp_path, monkeypatch):
    monkeypatch.setattr(search, "LEAST_SECONDS", 0)
    with pytest.raises(InputError, match="--max-minutes 1e-09 ran out in the search for starting plans"):
        TOWNS.sample(tmp_path / "run", max_minutes=1e-9)
    assert not (tmp_path / "run").exists()


def test_a_run_whose_time_left_keeps_growing_says_where_it_is_slow_and_what_to_change(tmp_path, monkeypatch, capsys):
    ring = nx.cycle_graph(6)
    nx.set_node_attributes(ring, 1, "pop")
    monkeypatch.setattr(pacing, "STALL_SECONDS", 0)
    monkeypatch.setattr(pacing, "patience", lambda *_: 2**21)
    monkeypatch.setattr(
        pacing, "time", types.SimpleNamespace(monotonic=lambda: time.monotonic() + 1000 * next(ticks) ** 2)
    )
    ticks = itertools.count()
    with pytest.warns(UserWarning, match="Gave up"):
        until_mixed(tmp_path, Case(ring, (), 3, (2, 2)), progress=True)
    assert re.search(r"Progress has stalled.* slowest around node '\d'.* widen the bounds", capsys.readouterr().err)


@given(st.floats(0.001, 30), st.floats(1e-6, 10))
def test_chunks_outgrow_a_fixed_cost_and_stay_short(fixed, each_step):
    chunks = stepping.Chunks()
    for _ in range(25):
        seconds = fixed + chunks.steps * each_step
        assert seconds <= 1.001 * max(stepping.CHUNK_SECONDS, 8 * (fixed + each_step))
        chunks.learn(chunks.steps, seconds, seconds_left=1e9)
    assert fixed < seconds / 5


def test_chains_that_can_never_meet_are_given_up(tmp_path, monkeypatch):
    ring = nx.cycle_graph(6)
    nx.set_node_attributes(ring, 1, "pop")
    monkeypatch.setattr(pacing, "patience", lambda *_: 100_000)
    with pytest.warns(UserWarning, match="Gave up"):
        run = until_mixed(tmp_path, Case(ring, (), 3, (2, 2)), thin=60)
    assert not msms_jax.diagnose(run).mixed


def test_a_nan_ends_the_run_at_the_first_look(tmp_path):
    run = until_mixed(tmp_path, steps=100, statistics={"odd": lambda plan: jnp.log(plan[5] - 0.5)})
    assert run.steps == 100
    assert "cannot be judged: odd" in summarise(run, msms_jax.diagnose(run))


def test_one_chain_is_refused(tmp_path):
    with pytest.raises(InputError, match="give --steps"):
        msms_jax.sample(**TOWNS.settings, chains=1, out=tmp_path)
    with pytest.raises(InputError, match="--chains 4"):
        until_mixed(tmp_path, chains=1)


@pytest.mark.parametrize(("warmup", "mixed"), [(0, False), (400, True)])
def test_many_short_chains_are_grouped_without_asking(tmp_path, warmup, mixed):
    run = TOWNS.sample(tmp_path, chains=1024, warmup=warmup, steps=2, thin=1)
    diagnosis = msms_jax.diagnose(run)
    assert (run.record["distinct_starts"], diagnosis.nested, diagnosis.mixed) == (16, True, mixed)


@given(
    st.lists(st.tuples(st.sampled_from(Finding), st.floats(0.01, MOST_SHORTFALL), st.booleans()), max_size=60),
    st.sampled_from([2, 4, 300, 5000]),
)
def test_lengths_always_grow_and_one_pass_is_never_enough(looks, chains):
    settings = with_defaults(resolve(None, TOWNS.settings | {"until_mixed": True, "chains": chains}))
    now, passed = Lengths(settings.warmup, settings.steps, settings.thin), False
    for finding, shortfall, by_groups in looks:
        later = next_lengths(now, Look(finding, shortfall, "", by_groups), settings, keeps_thin=False)
        if later is None:
            is_confirmed = passed and finding == Finding.PASSED
            assert is_confirmed or finding == Finding.HOPELESS or now.end > limits.MAX_STEPS / 3
            return
        assert later.end > now.end
        assert later.steps % later.thin == 0
        assert later.steps >= settings.steps, "or the run would count as unfinished"
        assert later.warmup >= now.end or (later.warmup, later.thin) == (now.warmup, now.thin)
        now, passed = later, finding == Finding.PASSED


@pytest.mark.slow
def test_close_rungs_that_only_shuffle_their_starts_fail_on_north_carolina(data, tmp_path):
    ladder = {"gamma": 0.0005 * np.arange(32), "chains": 24, "swap_every": 1, "keep_plans": [0]}
    run = msms_jax.sample(graph=data / "nc.json", **NORTH_CAROLINA, **ladder, warmup=0, steps=400, out=tmp_path)
    assert all("Replicas have not mixed" in " ".join(rung.problems) for rung in msms_jax.diagnose(run).rungs)
