"""Whole commands on two stand-in GPUs, against the CPU."""

import functools
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import msms_jax
from gpu_rig import building
from msms_jax.moves import registry
from msms_jax.native import cuda

from support.command import msms
from support.engines import prepared
from support.gpus import EVEN_LADDER, LADDER, PLAIN, SHORT, assert_same_bits
from support.small_maps import COUNTIES

pytestmark = pytest.mark.skipif(
    not building.headers(), reason="needs the extra [cuda] or [cuda13]: see `make test-gpu`"
)

COMMAND = """
import sys
from msms_jax import cli
from msms_jax.engine import placement
placement._SECONDS_WORTH_A_BUILD = float(sys.argv.pop(1))
cli.main()
"""


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """MSMS_JAX_RIG may name a folder, in which the builds are kept for the next time."""
    return building.environment(Path(os.environ.get("MSMS_JAX_RIG") or tmp_path_factory.mktemp("rig")))


@pytest.fixture
def rig(environment, tmp_path):
    """Runs `sample`, and returns the run, what it printed, and the launches of the run's own process."""
    count = iter(range(99))

    def sample(*flags, fresh=False, worth_a_build=60, status=0, **settings):
        folder, log = (tmp_path / f"{name} {next(count)}" for name in ("run", "log"))
        if fresh:
            for path in Path(environment["JAX_COMPILATION_CACHE_DIR"], "native").glob("*.passed"):
                path.unlink()
        log.touch()
        env = environment | {f"RIG_{key.upper()}": str(value) for key, value in (settings | {"log": log}).items()}
        words = map(str, [worth_a_build, "sample", *COUNTIES.flags(tmp_path), *flags, "--out", folder])
        done = subprocess.run(
            [sys.executable, "-c", COMMAND, *words], env=env, capture_output=True, text=True, timeout=900
        )
        assert done.returncode == status, done.stderr
        said = done.stderr
        launches = [json.loads(line) for line in log.read_text().splitlines()]
        return msms_jax.load(folder), said, [each for each in launches if each["process"] == launches[-1]["process"]]

    return sample


@pytest.fixture(scope="module")
def on_cpu(environment, tmp_path_factory):
    @functools.cache
    def sample(*flags):
        folder = tmp_path_factory.mktemp("cpu")
        msms("sample", *COUNTIES.flags(folder), *flags, "--device", "cpu", "--out", folder / "run", env=environment)
        return msms_jax.load(folder / "run")

    return sample


def test_chains_equal_the_cpus_at_once_or_in_batches(rig, on_cpu):
    run, said, launches = rig(*PLAIN, "--device", "gpu")
    assert "Running on 2 × Stand-in A100, because --device gpu was given." in said
    assert "Warning: Native" not in said
    assert {(each["device"], each["blocks"]) for each in launches} == {(0, 9), (1, 9)}
    assert_same_bits(run, on_cpu(*PLAIN))

    crowd = [*SHORT, "--chains", 150, "--starts", 2, "--elections", "vote=red,blue", "--splits", "town"]
    run, _, launches = rig(*crowd, "--device", "gpu", processors=1)
    assert len({each["registers"] for each in launches}) == 2, "the sampler, and the count of its statistics"
    sampler = [each for each in launches if each["registers"] == max(each["registers"] for each in launches)]
    assert all(each["blocks"] <= each["resident"] < 75 / 2 for each in sampler)
    assert_same_bits(run, on_cpu(*crowd))


def test_a_ladder_with_every_move_runs_its_replicas_side_by_side(rig, on_cpu):
    run, said, launches = rig(*LADDER, "--device", "gpu")
    assert "Warning: Native" not in said
    assert {(each["device"], each["blocks"], each["threads"]) for each in launches} == {(0, 2, 128), (1, 2, 128)}
    assert_same_bits(run, on_cpu(*LADDER))
    by_rung = [run.outcomes(rung=rung) for rung in range(4)]
    changes = {name for outcomes in by_rung for name, counts in outcomes.items() if counts["changed"]}
    assert changes == registry.REGISTRY.keys() - {"regroup"}
    longest = max(launches, key=lambda each: each["longest"])
    assert longest["instructions"] / longest["blocks"] > 1.5 * longest["longest"]
    assert longest["votes"] and longest["shuffles"]
    assert longest["spilled"] < 200


def test_with_even_work_no_replica_of_a_long_ladder_holds_the_others_up(rig, on_cpu):
    run, _, launches = rig(*EVEN_LADDER, "--device", "gpu")
    assert_same_bits(run, on_cpu(*EVEN_LADDER))
    longest = sum(each["longest"] for each in launches)
    each_ladder = sum(each["instructions"] / each["blocks"] for each in launches)
    assert longest < 0.12 * each_ladder
    assert {each["threads"] for each in launches} == {17 * 32}
    assert max(each["spilled"] for each in launches) < 200


def test_that_ladder_spills_as_little_on_an_h100():
    """The stand-in is an A100, and the assembler treats the two quite differently."""
    shares = {setting: 0.1 for name, setting in registry.SETTINGS.items() if name != "regroup"}
    engine, shared, (_, ladders) = prepared(**COUNTIES.settings, **shares, gamma=[0, 1], rungs=17, even_work=True)
    log = cuda.compiled(engine.program(ladders, shared[2]).printed_for("cuda"), "sm_90")[1]
    assert int(re.search(r"(\d+) bytes spill stores", log)[1]) < 200, log


def test_launches_end_before_a_watchdog_would_end_them(rig, on_cpu):
    long = [*LADDER, "--chains", 2, "--warmup", 1500]
    run, said, launches = rig(*long, "--device", "gpu", watchdog_ms=1000, slowness=20)
    assert sum(each["milliseconds"] for each in launches if each["device"] == 0) > 3000
    assert sum(each["milliseconds"] > 249 for each in launches) > 5, "these were ended by their own clocks"
    assert "Warning: Native" not in said
    assert_same_bits(run, on_cpu(*long))


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("bindings", "CUDA's tools are missing"),
        ("build", "NVRTC_ERROR_COMPILATION"),
        ("load", "CUDA_ERROR_NO_BINARY_FOR_GPU"),
        ("launch", "trial on GPU 0 failed"),
        ("address", "trial on GPU 1 failed"),
        ("crash", "trial on GPU 1 crashed"),
        ("wrong", "trial on GPU 1 did not give the CPU's results"),
    ],
)
def test_a_fault_on_first_use_leaves_the_run_to_the_cpus_native_code(rig, on_cpu, fault, cause):
    run, said, _ = rig(*PLAIN, "--device", "gpu", fresh=True, fault=fault)
    assert re.search(rf"Warning: Native code is off for cuda, because .*{cause}", said), said
    assert re.search(r"Running on \d+ CPU core", said)
    assert "XLA" not in said
    assert_same_bits(run, on_cpu(*PLAIN))


def test_a_fault_after_the_trial_does_too(rig, on_cpu):
    rig(*PLAIN, "--device", "gpu")
    run, said, _ = rig(*PLAIN, "--device", "gpu", fault="address")
    assert "because the device failed" in said
    assert_same_bits(run, on_cpu(*PLAIN))


def test_auto_keeps_few_chains_and_short_runs_and_slow_gpus_on_the_cpu(rig):
    many = ["--chains", 16 * os.cpu_count(), "--starts", 2]
    for flags, reason in [(SHORT, "4 chains cannot make up"), ([*SHORT, *many], "will end before")]:
        _, said, launches = rig(*flags)
        assert re.search(rf"Running on \d+ CPU cores?, because .*{reason}", said)
        assert not launches
    (_, first, timing), (_, second, launches) = rig(*SHORT, *many, worth_a_build=0), rig(*SHORT, *many)
    (reason,) = re.findall(r"Running on \d+ CPU cores?, because the GPU was timed at .*", first)
    assert reason in second
    assert timing
    assert not launches


def test_until_mixed_fills_the_gpus(rig):
    run, said, launches = rig("--until-mixed", "--device", "gpu", "--max-minutes", 0.001, status=3, processors=2)
    assert all(each["blocks"] == each["resident"] for each in launches)
    assert run.config["chains"] == 2 * launches[0]["resident"]
    assert "The run has {0} chains, and {0} fill the hardware.".format(run.config["chains"]) in said


def test_the_tests_for_a_real_card_pass_here_too(environment):
    command = [sys.executable, "-m", "pytest", Path(__file__).parents[1] / "native/test_card.py", "-k", "not sanitizer"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=1500)
    assert re.search(r"= 4 passed, \d+ deselected", done.stdout), done.stdout


KERNEL = """
import jax, numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from msms_jax import kernel
from msms_jax.native import call
from support.small_maps import COUNTIES

with jax.default_device("cpu"):
    kernel.build_model(**COUNTIES.settings)
print(call.is_open("cuda"))
# A kernel's own handling of keys would need XLA's kernels, so a plain function stands for it.
chains = jax.jit(jax.vmap(lambda x: call.run(lambda execution, x: x.cumsum(), x)))
spread = NamedSharding(Mesh(jax.devices(), ("chain",)), PartitionSpec("chain"))
for place in (jax.devices()[1], spread):
    print(np.asarray(chains(jax.device_put(np.ones((8, 3), np.int32), place))).sum())
"""


@pytest.mark.parametrize("fault", ["none", "bindings"])
def test_a_users_program_runs_on_its_devices_or_else_on_the_host(environment, tmp_path, fault):
    (log := tmp_path / "log").touch()
    env = environment | {"RIG_FAULT": fault, "RIG_LOG": str(log)}
    done = subprocess.run([sys.executable, "-c", KERNEL], env=env, capture_output=True, text=True, timeout=400)
    assert done.stdout.split() == [str(fault == "none"), "48", "48"], done.stderr
    assert ("Sampling goes on in the CPU's native code" in done.stderr) == (fault != "none")
    launches = sorted((each["device"], each["blocks"]) for each in map(json.loads, log.read_text().splitlines()[-3:]))
    assert launches == [(0, 4), (1, 4), (1, 8)] * (fault == "none")
