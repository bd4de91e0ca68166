"""What a run does for a GPU, with the CPU standing in. tests/gpu_rig has the same on NVIDIA's own tools."""

import threading
import types

import jax
import pytest

import msms_jax
from msms_jax import InputError
from msms_jax.engine import engine, placement, stepping, workers
from msms_jax.native import call
from msms_jax.run import budget, driver
from msms_jax.run.lengths import with_defaults
from msms_jax.settings.config import resolve
from msms_jax.store import arrays

from support.engines import prepared
from support.runs import assert_same
from support.small_maps import TOWNS

LADDERS = {"gamma": [0, 0.5], "chains": 3, "warmup": 50, "steps": 200, "thin": 10}


@pytest.fixture(scope="module")
def on_cpu(tmp_path_factory):
    return TOWNS.sample(tmp_path_factory.mktemp("cpu") / "run", **LADDERS)


@pytest.fixture
def as_gpu(monkeypatch):
    """The run's engine passes for a GPU's."""

    def placed(cpu, ladders, rungs, steps):
        cpu.workers.on_cpu, cpu.block = False, len(ladders)
        return placement.Placement(cpu, "it is a test")

    monkeypatch.setattr(driver, "placed", placed)


@pytest.mark.slow
def test_a_gpu_goes_on_while_a_commit_is_written(tmp_path, on_cpu, as_gpu, monkeypatch):
    advanced, overlaps, advance, append = threading.Event(), [], engine.Engine.advance, arrays.append_draws

    def append_later(folder, first, new):
        if not overlaps:
            overlaps.append(advanced.wait(30))
        append(folder, first, new)

    def advance_and_tell(self, ladders, rungs, start, *rest):
        if start >= 70:
            advanced.set()
        return advance(self, ladders, rungs, start, *rest)

    monkeypatch.setattr(driver, "COMMIT_SECONDS", 0)
    monkeypatch.setattr(stepping.Chunks, "learn", lambda self, *_: setattr(self, "steps", 20))
    monkeypatch.setattr(engine.Engine, "advance", advance_and_tell)
    monkeypatch.setattr(arrays, "append_draws", append_later)
    assert_same(TOWNS.sample(tmp_path / "run", **LADDERS), on_cpu)
    assert overlaps == [True]


def test_a_commit_that_fails_in_the_background_ends_the_run_and_loses_nothing(tmp_path, on_cpu, as_gpu, monkeypatch):
    def append_some(folder, first, new, append=arrays.append_draws):
        if first >= 6:
            raise OSError(28, "No space left on device")
        append(folder, first, new)

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        patch.setattr(driver, "COMMIT_SECONDS", 0)
        patch.setattr(stepping.Chunks, "learn", lambda self, *_: setattr(self, "steps", 20))
        patch.setattr(arrays, "append_draws", append_some)
        TOWNS.sample(tmp_path / "run", **LADDERS)
    assert msms_jax.load(tmp_path / "run").draws == 6
    assert_same(msms_jax.resume(tmp_path / "run", progress=False), on_cpu)


def test_a_device_that_fails_leaves_the_run_to_the_cpu(tmp_path, on_cpu, as_gpu, monkeypatch):
    def fail_on_gpu(self, ladders, rungs, start, *rest, advance=engine.Engine.advance):
        if start > 60 and not self.workers.on_cpu:
            raise jax.errors.JaxRuntimeError("CUDA_ERROR_ILLEGAL_ADDRESS")
        return advance(self, ladders, rungs, start, *rest)

    monkeypatch.setattr(stepping.Chunks, "learn", lambda self, *_: setattr(self, "steps", 20))
    monkeypatch.setattr(engine.Engine, "advance", fail_on_gpu)
    monkeypatch.setattr(placement, "platform_of", lambda device: "cuda")
    monkeypatch.setattr(call, "_closed", set())
    monkeypatch.setattr(workers.Workers, "kind", property(lambda self: "cpu" if self.on_cpu else "a card"))
    with pytest.warns(RuntimeWarning, match="ILLEGAL_ADDRESS.* the CPU's native code"):
        assert_same(run := TOWNS.sample(tmp_path / "run", **LADDERS), on_cpu)
    assert run.record["device"] == "a card, then cpu"


@pytest.mark.parametrize("closed", [set(), {"cpu"}], ids=str)
def test_no_kernel_runs_without_its_trial(monkeypatch, closed):
    cpu, shared, own = prepared(**TOWNS.settings, **LADDERS, detours=0)
    monkeypatch.setattr(call, "_closed", closed)
    monkeypatch.setattr(placement, "accelerators", jax.devices)
    monkeypatch.setattr(placement, "platform_of", lambda device: "cuda")
    monkeypatch.setattr(engine.Engine, "runs_on_cuda", True)
    monkeypatch.setattr(engine.Engine, "passes_trial", lambda *_: False)
    assert placement._on_gpus(cpu, own[-1], shared[2], "") == (cpu, placement.UNUSABLE_KERNEL, None)


def test_a_run_says_where_it_runs_and_a_missing_gpu_is_refused(tmp_path, capsys):
    if jax.default_backend() != "cpu":
        pytest.skip("needs a machine without a GPU")
    TOWNS.sample(tmp_path / "run", **LADDERS, progress=True)
    assert "Running on 1 CPU core, because JAX found no GPU." in capsys.readouterr().err
    with pytest.raises(InputError, match=r"JAX found no GPU.*\[cuda13\]"):
        TOWNS.sample(tmp_path / "none", device="gpu", cores=None)
    with pytest.raises(InputError, match="JAX found no GPU"):
        msms_jax.check(**TOWNS.settings, device="gpu")
    with pytest.raises(InputError, match="--cores applies to a CPU"):
        TOWNS.sample(tmp_path / "none", device="gpu")
    assert not (tmp_path / "none").exists()


@pytest.mark.parametrize(
    ("chains", "steps", "gpu_rate", "takes_gpu", "reason", "timings"),
    [
        (1, 1e9, 9000, False, "2 chains cannot make up", 0),
        (500, 50, 9000, False, "will end before", 2),
        (500, 1e9, 900, False, "the GPU was timed at 900 proposals a second and the CPU at 1,000", 2),
        (500, 1e9, 9000, True, "the GPU was timed at 9,000", 2),
    ],
)
def test_auto_takes_a_gpu_only_if_it_is_faster(
    tmp_path, monkeypatch, chains, steps, gpu_rate, takes_gpu, reason, timings
):
    cpu, shared, own = prepared(**TOWNS.settings, gamma=[0, 0.5], detours=0, chains=chains)
    cpu.machine, gpu, timed = cpu.machine.model_copy(update={"cores": None}), object(), []
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(placement, "accelerators", lambda: [types.SimpleNamespace(device_kind="made up")])
    monkeypatch.setattr(placement, "available_cores", lambda: 2)
    monkeypatch.setattr(placement, "_on_gpus", lambda *given: placement.Placement(gpu, given[-1]))
    monkeypatch.setattr(placement, "rate", lambda engine, *_: timed.append(1) or (gpu_rate if engine is gpu else 1000))
    for _ in range(2):
        found = placement.placed(cpu, own[-1], shared[2], steps)
        assert (found.engine is gpu) == takes_gpu
        assert reason in found.reason
    assert len(timed) == timings, "a pair of timings is kept"


@pytest.mark.parametrize(("hosts", "reason"), [(2, "give --device gpu"), (1, "timed")])
def test_auto_leaves_a_gpu_that_it_cannot_time(monkeypatch, hosts, reason):
    cpu, shared, own = prepared(**TOWNS.settings, gamma=[0, 0.5], chains=500)
    cpu.machine = cpu.machine.model_copy(update={"cores": None})
    monkeypatch.setattr(placement, "accelerators", lambda: [object()])
    monkeypatch.setattr(placement, "available_cores", lambda: 2)
    monkeypatch.setattr(placement, "platform_of", lambda device: "cuda")
    monkeypatch.setattr(placement, "_by_timing", lambda *_: placement.Placement(None, "timed"))
    monkeypatch.setattr(jax, "process_count", lambda: hosts)
    assert reason in placement.placed(cpu, own[-1], shared[2], 1e9).reason


@pytest.mark.parametrize(
    ("given", "thin"),
    [
        ({"chains": 256}, 1),
        ({"chains": 4096}, 1024),
        ({"chains": 200, "gamma": [0, 0.5]}, 100),
        ({"chains": 128, "gamma": [0, 0.5, 1], "steps": 400}, 6),
        ({"chains": 128, "gamma": [0, 0.5, 1], "steps": 400, "starts": 8}, 96),
        ({"chains": 512, "starts": 512, "steps": 400}, 6),
        ({"chains": 4096, "steps": 40}, 10),
        ({"chains": 999, "thin": 1}, 1),
    ],
)
def test_many_chains_are_thinned_by_default(given, thin):
    assert with_defaults(resolve(None, TOWNS.settings | given)).thin == thin


@pytest.mark.parametrize(
    ("replicas", "advice"),
    [
        (0.5, "Even one chain .* larger nodes"),
        (2.5, "Even one ladder .* about 2 rungs"),
        (10, "Lower --chains to about"),
    ],
)
def test_the_advice_on_memory_names_what_would_fit(monkeypatch, replicas, advice):
    cpu = prepared(**TOWNS.settings, gamma=[0, 0.3, 0.5], detours=0, chains=99)[0]
    one = 4 * budget.state_bytes(cpu.model) + budget.working_bytes(cpu.model, True)
    monkeypatch.setattr(budget.psutil, "virtual_memory", lambda: types.SimpleNamespace(available=int(replicas * one)))
    with pytest.raises(InputError, match=advice) as refusal:
        budget.require_memory(cpu.model, cpu.machine)
    assert ("--chains" in str(refusal.value)) == (replicas > 3)
