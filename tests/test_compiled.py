"""What the speed rests on, read from the compiled program."""

import re
import subprocess
import sys

import jax
import numpy as np
import pytest

from msms_jax import kernel
from msms_jax.maps.synthetic import grid
from msms_jax.measure.chain import Working, blank_state
from msms_jax.moves.schedule import Kind, Schedule, advance
from msms_jax.run.engine import rung_parameters
from msms_jax.run.starts import blank_ladders
from msms_jax.tempering.ladder import run_ladder
from msms_jax.traced import fusion


@pytest.fixture(scope="module")
def model():
    target = {"population": "population", "levels": "level1,level2", "districts": 3, "tolerance": 0.1}
    return kernel.build_model(grid(32, (8, 4)), **target)


def state_of(model):
    return blank_state(model, np.zeros(32 * 32, np.int32), None)


def compiled_step(model):
    schedule = Schedule.of({Kind.FLIP: 0.4, Kind.BURST: 0.2}, redraws_links=False, counts_trees=True, lockstep=False)
    arguments = (model, schedule, Working.of(model, state_of(model)), kernel.Parameters(), jax.random.key(0), 0, 1)
    return fusion.jit(lambda *given: advance(*given)).lower(*arguments).compile().as_text()


def loops_and_copies(text):
    """The loops outside any native kernel, and the copies of per-vertex arrays inside a loop."""
    bodies = {
        re.match(r"(?:ENTRY )?%([\w.-]+)", block)[1]: block for block in re.findall(r"(?ms)^(?:ENTRY )?%.*?^}", text)
    }
    loops, copies = [], []

    def visit(name, native, in_loop):
        for line in bodies[name].splitlines()[1:]:
            is_loop, is_kernel = " while(" in line, "xla_cpu_small_call" in line and " call(" in line
            size = re.search(r"= \w+\[(\d+)\]\S* copy\(", line)
            loops.extend([line] * (is_loop and not native))
            copies.extend([line] * bool(in_loop and size and int(size[1]) >= 32 * 32))
            for callee in re.findall(r"(?:body|to_apply)=%([\w.-]+)", line):
                visit(callee, native or is_kernel, in_loop or is_loop)

    visit(re.search(r"ENTRY %([\w.-]+)", text)[1], False, False)
    assert text.count(" while(") > 50
    return loops, copies


def test_the_step_is_one_native_kernel_that_copies_no_large_array(model):
    assert loops_and_copies(compiled_step(model)) == ([], [])


def test_a_ladder_swaps_without_leaving_its_kernel(model):
    schedule = Schedule.of({}, redraws_links=False, counts_trees=True, lockstep=False)
    rungs = rung_parameters(np.array([0, 0.5, 1]), np.ones(3), None)
    ladder = jax.tree.map(lambda values: values[0], blank_ladders(model, 3))
    arguments = (model, schedule, rungs, 5, 0, np.array([10, 20], np.int32), jax.random.key(0), ladder)
    loops, _ = loops_and_copies(fusion.jit(run_ladder).lower(*arguments).compile().as_text())
    assert len(loops) <= 2, "at most the scan over draws, and the energies of the replicas at a draw"


def test_that_check_notices_when_fusion_is_lost(model, monkeypatch):
    monkeypatch.setenv("MSMS_JAX_FUSE", "0")
    monkeypatch.setattr(fusion, "after", lambda reads, value: value)
    loops, copies = loops_and_copies(compiled_step(model))
    assert loops
    assert copies


def test_lockstep_lowers_for_cuda_without_a_callback(model, monkeypatch):
    monkeypatch.setattr(fusion, "on_cpu", lambda: False)
    monkeypatch.setattr(fusion, "pinned", lambda read: read)

    def plans(seeds, gammas):
        def one(seed, gamma):
            return kernel.merge_split(model)(jax.random.key(seed), state_of(model), kernel.Parameters(gamma))[
                0
            ].assignment

        return jax.vmap(one)(seeds, gammas)

    text = jax.export.export(jax.jit(plans), platforms=["cuda"])(np.arange(8), np.zeros(8, np.float32)).mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call" not in text, "a host callback is a custom call"


def test_import_changes_no_jax_setting():
    program = "import jax; before = dict(jax.config.values); from msms_jax import *; assert before == jax.config.values"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
