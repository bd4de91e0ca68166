"""Traces and printed programs are found again, and never when they could be stale."""

import dataclasses
import functools
import gc
import subprocess
import sys
import weakref

import equinox as eqx
import jax
import numpy as np
import pytest

from msms_jax import kernel
from msms_jax.native import call, program, source_cache

from support.small_maps import COUNTIES


def total(execution, tree):
    return [sum(leaf.sum().astype(np.float32) for leaf in jax.tree.leaves(tree))]


@pytest.fixture
def enabled(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(source_cache, "_is_enabled", True)


def as_a_new_process(function, argument):
    call._program.cache_clear()
    call.run.clear_cache()
    return call.run(function, argument)[0].item()


def test_a_program_is_traced_once_for_each_shape_and_source(enabled, monkeypatch):
    traces, key, flat = [], source_cache.key, program.Program._flat
    monkeypatch.setattr(source_cache, "key", lambda function, arguments: key(call.is_open, arguments))
    monkeypatch.setattr(program.Program, "_flat", lambda *given: traces.append(1) or flat(*given))

    def fetch(argument):
        traces.clear()
        return as_a_new_process(total, argument), bool(traces)

    assert fetch(np.arange(3)) == (3, True)
    assert fetch(np.arange(3) + 1) == (6, False)
    assert fetch(np.arange(4)) == (6, True)
    assert fetch(np.arange(4.0)) == (6, True)
    monkeypatch.setattr(source_cache, "_surroundings", lambda: "another release")
    assert fetch(np.arange(3)) == (3, True)


@pytest.fixture(scope="module")
def shapes():
    model = dataclasses.replace(kernel.build_model(**COUNTIES.settings), source=None)
    return jax.eval_shape(lambda: model)


def test_static_fields_tell_programs_apart(enabled, shapes):
    variants = [shapes, dataclasses.replace(shapes, links="split"), dataclasses.replace(shapes, districts=4)]
    calls = [(call.is_open, variant) for variant in variants]
    calls += [(call.close, shapes), *((functools.partial(call.close, n), shapes) for n in (1, 1.0, True, "1"))]
    keys = [source_cache.key(*each) for each in calls * 2]
    assert None not in keys
    assert len(set(keys)) == len(calls)


def test_no_call_with_a_users_code_is_kept_on_disk(enabled, shapes):
    class Own(eqx.Module):
        pass

    disguised = functools.wraps(call.is_open)(lambda plan: True)
    assert source_cache.key(total, shapes) is None
    assert source_cache.key(functools.partial(call.close, total), shapes) is None
    for field, value in [("constraints", total), ("constraints", disguised), ("terms", Own())]:
        assert source_cache.key(call.is_open, dataclasses.replace(shapes, **{field: (value,)})) is None


def test_a_new_process_sees_a_changed_closure(enabled):
    offset = 1

    def shifted(execution, x):
        return [x + offset]

    assert as_a_new_process(shifted, np.int32(1)) == 2
    offset = 5
    assert as_a_new_process(shifted, np.int32(1)) == 6


def test_a_printed_program_lets_its_trace_go():
    each = call.program_of(total, np.zeros((7, 3), np.int32))
    assert each.results
    trace = weakref.ref(each._jaxpr)
    assert each.printed
    gc.collect()
    assert trace() is None


WITHOUT_THE_READER = """
import sys
sys.modules["msms_jax.native.printing.jaxprs"] = None  # so that importing it fails
import jax, numpy as np
import msms_jax.api, msms_jax.kernel
from msms_jax.native import call
print(jax.vmap(lambda x: call.run(lambda execution, x: x * x, x))(np.arange(3)))
"""


@pytest.mark.parametrize("fuse", ["0", "1"])
@pytest.mark.slow
def test_xla_works_when_the_reader_of_traces_does_not(monkeypatch, fuse):
    monkeypatch.setenv("MSMS_JAX_FUSE", fuse)
    done = subprocess.run([sys.executable, "-c", WITHOUT_THE_READER], capture_output=True, text=True, check=True)
    assert done.stdout == "[0 1 4]\n"
    assert ("could not be printed (ModuleNotFoundError" in done.stderr) == (fuse == "1")
