"""A warp as one chain: the CUDA source, run by threads that keep no step with each other, gives the CPU's bits."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from msms_jax.engine.engine import one_ladder
from msms_jax.native import call
from msms_jax.native.printing import warp_writer
from msms_jax.traced.flow import Execution, Var, item, program, scratch
from msms_jax.traced.gpu import sift
from msms_jax.traced.random import Random, key_of, words

from support.engines import EVERYTHING, prepared
from support.fake_gpu import needs_fibres, on_fake_gpu
from support.small_maps import TOWNS

pytestmark = needs_fibres


def odd_multiples(execution, factor, own):
    """In two rounds, of which the second is in place."""
    values, start, stop = own
    with program(execution):
        kept, places = scratch(len(values) + 1), scratch(len(values) + 1)
        count = sift(start, stop, lambda at: (item(values, at) % 2 == 1, (item(values, at), at)), kept, places)
        count = sift(0, count, lambda at: (kept[at] % factor == 0, (kept[at], places[at])), kept, places)
        return [jnp.where(jnp.arange(len(values) + 1) < count, own.array, -1) for own in (kept, places)]


@given(st.integers(0, 999), st.integers(0, 100), st.integers(0, 100), st.sampled_from([1, 3]), st.booleans())
@settings(max_examples=60)
def test_sifting_keeps_the_order_in_every_execution(seed, start, stop, factor, keeps_all):
    values = np.random.default_rng(seed).integers(0, 99, (2, 100), np.int32) | np.int32(keeps_all)
    arguments = np.int32(factor), (values, np.array([start, 0], np.int32), np.array([stop, 100], np.int32))
    for found in (on_fake_gpu(odd_multiples, *arguments), *(way(*arguments) for way in OTHER_WAYS)):
        for row, first, end, kept, places in zip(*arguments[1], *found, strict=True):
            expected = [place for place in range(first, end) if row[place] % 2 and row[place] % factor == 0]
            assert places[places >= 0].tolist() == expected
            assert kept[kept >= 0].tolist() == row[expected].tolist()


OTHER_WAYS = [
    jax.jit(jax.vmap(way, (None, 0)))
    for way in (functools.partial(call.run, odd_multiples), functools.partial(odd_multiples, Execution.LOCKSTEP))
]


def test_a_look_may_share_neither_a_variable_nor_an_array():
    def counting(execution, values):
        with program(execution):
            looks = Var(0)
            return sift(0, len(values), lambda at: (looks.set(looks.value + 1) or at > 0, ()))

    def sorting(execution, values):
        with program(execution):
            return sift(0, len(values), lambda at: (jnp.sort(values * at)[0] > 0, ()))

    with pytest.raises(TypeError, match="only the variables that it makes"):
        call.run(counting, np.arange(9))
    with pytest.raises(Exception, match="cannot share an array"):
        call.program_of(sorting, np.arange(9)).printed_for("cuda")


def test_numbers_by_index_are_uniform_and_unrelated():
    def numbers(state):
        with program(Execution.LOCKSTEP):
            return Random(state).by_index()(jnp.arange(700, 764), jnp.int32(6))

    found = np.asarray(jax.vmap(numbers)(words(key_of(3), 4 * 100_000).reshape(-1, 4)))
    is_value = (found[..., None] == np.arange(6)).reshape(len(found), -1).astype(np.float32)
    pairs = (is_value.T @ is_value).reshape(64, 6, 64, 6).swapaxes(1, 2)[np.triu_indices(64, 1)]
    chi_squares = ((pairs - len(found) / 36) ** 2).sum(axis=(1, 2)) / (len(found) / 36)
    assert abs(chi_squares.mean() - 35) < 1.5
    assert chi_squares.max() < 90


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"chains": 5, "stop": 90},
        {"chains": 1, "stop": 60, **EVERYTHING},
        {"chains": 1, "stop": 6, "gamma": [0.5, 1], "detours": 0.5, "even_work": True},
        {"chains": 1, "stop": 30, "gamma": np.linspace(0, 1, 25), "detours": 0},
    ],
    ids=["chains", "ladders with every move", "even work", "more replicas than warps"],
)
def test_the_sampler_gives_the_cpus_bits_wherever_it_pauses(settings):
    engine, shared, own = prepared(**TOWNS.settings, **settings)
    for pauses in (False, True):
        found = on_fake_gpu(one_ladder, shared, own, pauses)
        jax.tree.map(np.testing.assert_array_equal, found, engine.ladders_program(shared, own))


def test_lanes_that_do_not_meet_are_noticed(monkeypatch):
    def doubled(execution, _, values):
        return [(values * 2)[::-1].at[values[0]].add(1).cumsum()]

    values = np.arange(80, dtype=np.int32).reshape(2, 40)
    (expected,) = jax.vmap(functools.partial(doubled, None, None))(jnp.asarray(values))
    np.testing.assert_array_equal(on_fake_gpu(doubled, (), values)[0], expected)
    monkeypatch.setattr(warp_writer, "_SYNC", ";")
    assert (on_fake_gpu(functools.partial(doubled), (), values)[0] != expected).any()
