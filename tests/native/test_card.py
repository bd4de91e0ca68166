"""The kernels on a real GPU: `make test-card`. Without one, all are skipped."""

import os
import shutil
import subprocess
import sys

import pytest

import msms_jax

from support.gpus import EVEN_LADDER, LADDER, PLAIN, assert_same_bits
from support.small_maps import COUNTIES

COMMAND = """
import sys
from msms_jax import cli
from msms_jax.native import cuda
cuda.LAUNCH_SECONDS = float(sys.argv.pop(1))
cli.main()
"""


@pytest.fixture(scope="module")
def environment(_compilation_cache):
    """JAX takes most of a card's memory when it starts, so this process leaves the card to its children."""
    shared = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "JAX_PLATFORMS": "cuda,cpu"}
    look = [sys.executable, "-c", "import jax; jax.devices('cuda')"]
    if subprocess.run(look, env=os.environ | shared, capture_output=True, timeout=120).returncode:
        pytest.skip("needs an NVIDIA GPU, and the extra [cuda13] or [cuda]")
    return os.environ | shared


@pytest.fixture
def sample(environment, tmp_path):
    def run(device, flags, launch_seconds=0.25, under=()):
        words = [launch_seconds, "sample", *COUNTIES.flags(tmp_path), *flags, "--device", device, "--out"]
        command = [*under, sys.executable, "-c", COMMAND, *map(str, words), tmp_path / device]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=1800)
        assert done.returncode == 0, done.stdout + done.stderr
        assert "Native code is off" not in done.stderr
        result = msms_jax.load(tmp_path / device)
        assert ("cpu" in result.record["device"]) == (device == "cpu"), done.stderr
        return result

    return run


@pytest.mark.parametrize(
    ("flags", "launch_seconds"),
    [(PLAIN, 0.25), (LADDER, 0.25), (LADDER, 0.0001), (EVEN_LADDER, 0.25)],
    ids=["chains", "ladders with every move", "ladders that pause often", "long ladders with even work"],
)
def test_the_card_gives_the_cpus_bits(sample, flags, launch_seconds):
    assert_same_bits(sample("gpu", flags, launch_seconds), sample("cpu", flags))


@pytest.mark.skipif(not shutil.which("compute-sanitizer"), reason="needs NVIDIA's compute-sanitizer")
@pytest.mark.parametrize("tool", ["memcheck", "racecheck", "synccheck"])
def test_the_sanitizer_finds_no_fault_in_a_ladder(sample, tool):
    under = ["compute-sanitizer", "--tool", tool, "--error-exitcode", "9", "--report-api-errors", "no"]
    assert_same_bits(sample("gpu", LADDER, under=under), sample("cpu", LADDER))
