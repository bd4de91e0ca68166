"""What the speed rests on, read from the compiled program."""

import re
import subprocess
import sys

import jax
import numpy as np
import pytest

from msms_jax import kernel
from msms_jax.maps.synthetic import grid
from msms_jax.measure.chain import blank_state
from msms_jax.traced import ordering

from support.engines import EVERYTHING, prepared

SIDE = 32
TARGET = {"population": "population", "levels": "level1,level2", "districts": 3, "tolerance": 0.1}


def lowered(chains=5, **settings):
    engine, shared, own = prepared(graph=grid(SIDE, (8, 4)), **TARGET, chains=chains, **settings)
    return engine.ladders_program.lower(shared, own)


@pytest.mark.parametrize(
    ("change", "builds_again"),
    [
        ({"gamma": [0.1, 0.15], "link_gamma": 1, "beta": 0.5, "flips": 0.2, "scores": "cut_edges=3"}, False),
        ({"tolerance": 0.2, "max_split_units": 3, "max_districts_per_unit": 2, "limits": "cut_edges,max=400"}, False),
        ({"seed": 9, "warmup": 7, "steps": 90, "thin": 3, "swap_every": 4, "elections": "a=party_a,party_b"}, False),
        ({"districts": 4}, True),
        ({"detours": 0.1}, True),
        ({"gamma": [0, 0.1, 0.2]}, True),
    ],
)
def test_the_manual_knows_what_makes_a_run_build_again(change, builds_again):
    def program(**settings):
        usual = {"gamma": [0, 0.2], "flips": 0.1, "scores": "cut_edges=1", "limits": "cut_edges,max=500"}
        engine, shared, own = prepared(graph=grid(SIDE, (8, 4)), **TARGET | usual | settings)
        return engine.program(own[-1], shared[2])

    assert (program(**change) is not program()) == builds_again


@pytest.mark.slow
def test_a_ladder_with_its_swaps_and_draws_is_one_native_call():
    text = lowered(**EVERYTHING).compile().as_text()
    assert (text.count(" custom-call("), text.count(" while(")) == (1, 0)


def copies_in_steps(text):
    """The copies of every chain's whole buffer inside the loop over steps."""
    bodies = {
        re.match(r"(?:ENTRY )?%([\w.-]+)", block)[1]: block for block in re.findall(r"(?ms)^(?:ENTRY )?%.*?^}", text)
    }
    copies, loops = [], []

    def visit(name, in_step):
        for line in bodies[name].splitlines()[1:]:
            size = re.search(r"= \w+\[5,(?:1,)?(\d+)\]\S* copy\(", line)
            copies.extend([line] * bool(in_step and size and int(size[1]) >= SIDE**2))
            loops.extend([line] * (in_step and " while(" in line))
            for callee in re.findall(r"(?:body|to_apply)=%([\w.-]+)", line):
                visit(callee, in_step or bool(re.search(r'op_name="[^"]*\bstep_at_length\)*/while"', line)))

    visit(re.search(r"ENTRY %([\w.-]+)", text)[1], False)
    assert len(loops) > 10
    return copies


@pytest.mark.parametrize("settings", [{}, {"gamma": 0.5, "flips": 0.3}], ids=str)
@pytest.mark.slow
def test_a_lockstep_step_copies_no_whole_buffer(settings):
    assert copies_in_steps(lowered(execution="lockstep", **settings).compile().as_text()) == []


@pytest.mark.slow
def test_that_check_notices_when_the_ordering_is_lost(monkeypatch):
    monkeypatch.setattr(ordering, "after", lambda reads, value: value)
    assert copies_in_steps(lowered(execution="lockstep", thin=100).compile().as_text())


@pytest.mark.parametrize(("execution", "platform"), [("lockstep", "cuda"), ("auto", "tpu")])
@pytest.mark.slow
def test_the_portable_path_lowers_without_a_callback(monkeypatch, execution, platform):
    monkeypatch.setattr(ordering, "on_cpu", lambda: False)
    monkeypatch.setattr(ordering, "pinned", lambda read: read)
    model = kernel.build_model(grid(SIDE, (8, 4)), **TARGET)
    state, step = blank_state(model, np.zeros(SIDE**2, np.int32), None), kernel.merge_split(model, execution=execution)
    plans = jax.vmap(lambda seed, gamma: step(jax.random.key(seed), state, kernel.Parameters(gamma))[0].assignment)
    text = jax.export.export(jax.jit(plans), platforms=[platform])(np.arange(8), np.zeros(8, np.float32)).mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call" not in text, "a host callback is a custom call"


def test_import_changes_no_jax_setting():
    program = "import jax; before = dict(jax.config.values); from msms_jax import *; assert before == jax.config.values"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
