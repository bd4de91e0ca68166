"""All that can be shown of the CUDA path with no GPU."""

import re
import sys
import types

import jax
import numpy as np
import pytest

from msms_jax import InputError
from msms_jax.engine import engine as engines
from msms_jax.engine import placement, workers
from msms_jax.maps.synthetic import synthetic_state
from msms_jax.native import build, call, cuda, target
from msms_jax.problem.batches import taken
from msms_jax.run import driver

from support.engines import EVERYTHING, prepared
from support.small_maps import TOWNS

needs_nvrtc = pytest.mark.skipif(sys.platform != "linux", reason="the extra [nvrtc] is for Linux")
STATE = {"population": "population", "levels": "county", "districts": 13, "tolerance": 0.02, "max_split_units": 13}


def printed(shared, own, platform="cuda"):
    return call.program_of(engines.one_ladder, shared, taken(own, 0)).printed_for(platform)


@pytest.fixture(scope="module")
def full_ladder():
    moves = EVERYTHING | {"gamma": np.linspace(0, 1, 12), "recuts": 0.2}
    return prepared(graph=synthetic_state(), **STATE, **moves, chains=70)


@needs_nvrtc
@pytest.mark.slow
@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_a_full_ladder_compiles_without_spills_to_a_warp_for_each_replica(full_ladder, architecture):
    """Its warps share one multiprocessor's 65,536 registers."""
    program = printed(*full_ladder[1:])
    code, log = cuda.compiled(program, architecture)
    assert code.startswith(b"\x7fELF")
    assert f"'chains' for '{architecture}'" in log
    assert program.team == 12
    assert 12 * cuda.WARP * int(re.search(r"Used (\d+) registers", log)[1]) <= 65_536, log
    assert set(re.findall(r"(\d+) bytes spill", log)) == {"0"}, log


@needs_nvrtc
@pytest.mark.slow
def test_a_chain_compiles_without_spills():
    code, log = cuda.compiled(printed(*prepared(graph=synthetic_state(), **STATE, recuts=0.5)[1:]), "sm_90")
    assert code.startswith(b"\x7fELF")
    assert "'chains' for 'sm_90'" in log
    assert set(re.findall(r"(\d+) bytes spill", log)) == {"0"}, log


@needs_nvrtc
def test_a_cuda_error_gives_its_cause():
    with pytest.raises(build.BuildError, match=r"NVRTC_ERROR_COMPILATION.*\"nonsense\" is undefined"):
        cuda.compiled(build.Printed("nonsense x;", 0, []), "sm_80")


@pytest.mark.slow
def test_any_number_of_steps_is_one_call(full_ladder, monkeypatch):
    engine, shared, own = full_ladder
    monkeypatch.setattr(cuda, "for_gpu", lambda program: cuda.launcher(program, [0] * 3, cuda.Kernel(0, 64, 1)))
    monkeypatch.setattr(target, "_registered", {})
    text = engine.ladders_program.trace(shared, own).lower(lowering_platforms=("cuda",)).as_text()
    # The steps at which to stop are an argument, and all but the call only changes a shape.
    operations = set(re.findall(r"stablehlo\.(\w+)", text))
    assert text.count("custom_call") == 1
    assert operations <= {"custom_call", "reshape", "broadcast_in_dim"}
    assert f"tensor<70x{printed(shared, own).scratch_bytes}xui8>" in text, "each chain has its own scratch space"


@pytest.fixture
def gpu_with(monkeypatch):
    """Makes the CPU pass for a GPU with so many bytes."""

    def pretend(limit):
        most_ladders = workers.Workers.most_ladders
        small = types.SimpleNamespace(devices=[types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": limit})])
        monkeypatch.setattr(workers.Workers, "most_ladders", lambda self, *given: most_ladders(small, *given))

        def on_gpu(engine, ladders, rungs, steps):
            engine.workers.on_cpu = False
            return placement.Placement(engine, "it is a test", engine.fit_devices(ladders, rungs))

        monkeypatch.setattr(driver, "placed", on_gpu)

    return pretend


@pytest.mark.parametrize("moves", [{}, {"gamma": 0.5}], ids=str)
@pytest.mark.parametrize("is_real", [True, False], ids=["real", "made up, of its size"])
@pytest.mark.slow
def test_16384_chains_on_north_carolina_fit_in_4_gb(request, is_real, moves):
    if is_real:
        state = {"graph": request.getfixturevalue("data") / "nc.json", "population": "TOTPOP"}
    else:
        state = {"graph": synthetic_state()}
    engine, shared, (*_, ladders) = prepared(**STATE | state | moves, max_districts_per_unit=2, chains=16_384)
    model_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(shared))
    assert model_bytes + 16_384 * engine.ladder_bytes(ladders, shared[2]) <= 4e9


def test_more_chains_than_fit_run_in_batches(tmp_path, gpu_with, monkeypatch):
    settings = {"chains": 23, "steps": 600}
    whole = TOWNS.sample(tmp_path / "whole", **settings)
    sizes, run = set(), engines.Engine._call
    monkeypatch.setattr(engines.Engine, "_call", lambda *given: sizes.add(len(given[3][0])) or run(*given))
    gpu_with(60_000)
    np.testing.assert_array_equal(TOWNS.sample(tmp_path / "batches", **settings).plans(), whole.plans())
    assert 1 < sizes.pop() < 12
    assert not sizes


def test_a_ladder_that_cannot_fit_is_refused(tmp_path, gpu_with):
    gpu_with(1000)
    with pytest.raises(InputError, match="none fits"):
        TOWNS.sample(tmp_path / "run")
