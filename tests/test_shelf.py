"""Programs kept on disk are found again, and never mistaken for one another."""

import dataclasses

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from small_maps import COUNTIES

from msms_jax import kernel
from msms_jax.moves.schedule import Kind, Schedule
from msms_jax.run import shelf


@pytest.fixture
def fetch(tmp_path, monkeypatch):
    """Returns a program's result for the argument, and whether it had to be traced."""
    monkeypatch.setattr(shelf, "_folder", tmp_path)

    def fetched(argument, name="sum"):
        traces = []

        def total(tree):
            traces.append(name)
            return kernel.Parameters(sum(leaf.sum() for leaf in jax.tree.leaves(tree)))

        program = shelf.compiled(jax.jit(total), name, (argument,), jax.devices()[0])
        return program(argument).gamma.item(), bool(traces)

    yield fetched
    jax.config.update("jax_enable_compilation_cache", True)
    compilation_cache.reset_cache()


def test_a_program_is_traced_once_for_each_name_and_shape(fetch):
    assert fetch(np.arange(3)) == (3, True)
    assert fetch(np.arange(3) + 1) == (6, False)
    assert fetch(np.arange(4)) == (6, True)
    assert fetch(np.arange(3), "other") == (3, True)


def test_static_fields_tell_programs_apart(fetch):
    model = dataclasses.replace(kernel.build_model(**COUNTIES.settings), source=None)
    schedule = Schedule.of({Kind.FLIP: 0.5}, redraws_links=False, counts_trees=True, lockstep=False)
    variants = [
        model,
        dataclasses.replace(model, links="split"),
        dataclasses.replace(model, districts=4),
        schedule,
        dataclasses.replace(schedule, kinds=frozenset({Kind.FLIP})),
        dataclasses.replace(schedule, counts_trees=False),
    ]
    assert [fetch(variant)[1] for variant in variants * 2] == [True] * 6 + [False] * 6


def test_other_source_or_a_damaged_file_compiles_again(fetch, tmp_path, monkeypatch):
    fetch(np.arange(3))
    (path,) = tmp_path.glob("*.program")
    path.write_bytes(path.read_bytes()[:-9])
    assert [fetch(np.arange(3)) for _ in range(2)] == [(3, True), (3, False)]
    monkeypatch.setattr(shelf, "_surroundings", lambda: "another release")
    assert fetch(np.arange(3)) == (3, True)
