"""Printed code against XLA, operation by operation, on hostile values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from jax import lax

from msms_jax.native import call
from msms_jax.native.printing import expressions, graph, jaxprs, printer, rewrites, statements
from msms_jax.traced import gpu, random

from support.fake_gpu import needs_fibres, on_fake_gpu

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:msms_jax")
SHAPE = (3, 4)
FIXED_KEY = jax.random.key(7)
INTEGERS = ["int8", "int16", "int32", "uint8", "uint16", "uint32"]
# Later versions of JAX make a search one operation, which is not printed.
HAS_PLAIN_SEARCH = "le_to" in str(jax.make_jaxpr(jnp.searchsorted)(np.ones(3), 1.0))


def anything(dtype, shape=SHAPE):
    """Mostly the values at which something goes wrong. XLA flushes subnormal numbers to zero, so there are none."""
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return arrays.arrays(dtype, shape)
    if dtype.kind == "f":
        awkward = [np.nan, np.inf, -np.inf, 0, -0.0, 0.5, -2.5, 1, -1, 2**31, -(2**31), 2**32, 88.5]
        whole = st.floats(width=8 * dtype.itemsize, allow_subnormal=False)
        elements = st.sampled_from(awkward) | whole | st.floats(-20, 20, width=16)
    else:
        least, most = int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)
        awkward = [least, most, most - 1, 8, 16, 31, 32, 64, max(least, -1)]
        elements = st.sampled_from(awkward) | st.integers(max(least, -3), 6) | st.integers(least, most)
    return arrays.arrays(dtype, shape, elements=elements, fill=st.nothing())


def numbers(x, y):
    names = "add sub mul div max min eq ne lt le gt ge"
    return {
        **{name: getattr(lax, name)(x, y) for name in names.split()},
        "with a scalar": lax.add(x, y[0, 0]),
        "with a row": lax.sub(x, y[:1]),
        "neg": lax.neg(x),
        "sign": lax.sign(x),
        "abs": jnp.abs(x),
        "square": lax.square(x),
        "cube": lax.integer_pow(x, 3),
        "clamp": lax.clamp(y[0, 0], x, y[0, 1]),
        "casts": [lax.convert_element_type(x, dtype) for dtype in (*INTEGERS, "bool", "float32")],
        "extremes": [x.max(0), x.min(1), x.max(), lax.cummax(x, 1), lax.cummin(x, 0, reverse=True)],
        "places": [x.argmax(0), x.argmin(1), x.argmax()],
        "sorts": [jnp.sort(x, 0), jnp.argsort(x.ravel()), lax.sort((x, y), 1, num_keys=2)],
        "search": jnp.searchsorted(jnp.sort(x.ravel()), y) if HAS_PLAIN_SEARCH else (),
        "search right": jnp.searchsorted(jnp.sort(x.ravel()), y, "right") if HAS_PLAIN_SEARCH else (),
    }


def bits(x, y):
    names = "bitwise_and bitwise_or bitwise_xor"
    return {
        **{name: getattr(lax, name)(x, y) for name in names.split()},
        "not": ~x,
        "reductions": [lax.reduce_and(x, (0,)), lax.reduce_or(x, (1,)), lax.reduce_xor(x, (0, 1))],
    }


def flags(x, y):
    return bits(x, y), x == y, x < y, lax.max(x, y), x.astype(np.float32), x.sum(), x @ y.T, lax.select(x, y, ~y)


def integers(x, y):
    names = "rem shift_left shift_right_logical shift_right_arithmetic"
    return {
        **numbers(x, y),
        **bits(x, y),
        **{name: getattr(lax, name)(x, y) for name in names.split()},
        "ones": lax.population_count(x),
        "mulhi": lax.mulhi(x, y) if x.dtype.itemsize < 8 else (),
        "sums": [lax.reduce_sum(x, (0,)), lax.reduce_prod(x, (0, 1)), lax.cumsum(x, 1), lax.cumprod(x, 0)],
        "products": [x @ y.T, lax.dot_general(x, y, (((1,), (1,)), ((0,), (0,))))],
    }


def floats(x, y):
    even, outward = lax.RoundingMethod.TO_NEAREST_EVEN, lax.RoundingMethod.AWAY_FROM_ZERO
    return {
        **numbers(x, y),
        **{name: getattr(lax, name)(x) for name in ("floor", "ceil", "sqrt", "is_finite")},
        "round": [lax.round(x, even), lax.round(x, outward)],
        "bitcast": lax.bitcast_convert_type(jnp.where(x == x, x, 0), f"int{8 * x.dtype.itemsize}"),
        "constants": jnp.where(x > 0, np.array([[np.nan, -np.inf, -1.5, 7]], x.dtype), np.inf),
    }


def inexact(x):
    return lax.log(x), lax.log1p(x), lax.exp(x), lax.rsqrt(x), lax.logistic(x), x**-2, jnp.logaddexp(x, x[::-1])


def shapes(x, y):
    return {
        "views": [x.T, x.reshape(2, 6), x.T.reshape(6, 2), x[::-1, 1::2], x[None, 1:2, :, None].squeeze(0)],
        "broadcast": jnp.broadcast_to(x[:, None, :1], (3, 2, 4)),
        "iota": lax.broadcasted_iota(x.dtype, SHAPE, 1) + x,
        "joins": [jnp.concatenate([x, y[:0], y[:1]]), jnp.stack([x, y], 1), jnp.roll(x, 1, 1), jnp.tile(x, (2, 3))],
        "parts": [jnp.split(x, [1, 3], 1), jnp.unstack(x), x[:0].sum(0), lax.empty((2,), x.dtype).size + x],
        "pad": lax.pad(x, y[0, 0], [(1, -1, 0), (-2, 3, 2)]),
        "select": lax.select_n(jnp.clip(y, 0, 2), x, y, x + y),
        "barrier": lax.optimization_barrier(jnp.copy(x)),
    }


def indexing(x, at):
    row, column, rows = at[0, 0], at[0, 1], at[1]
    window = lax.ScatterDimensionNumbers((1, 2), (), (0, 1))
    results = {
        "slice": lax.dynamic_slice(x, (row, column), (2, 2), allow_negative_indices=False),
        "update": lax.dynamic_update_slice(x, x[:2, :3][::-1], (row, column), allow_negative_indices=False),
        "batched": [jnp.take_along_axis(x, at, 1), jax.vmap(lambda a, i: a.at[i].add(a))(x, at)],
        "windows": lax.scatter_add(x, at[:, :2], jnp.ones((3, 2, 2), x.dtype), window),
    }
    for mode in ("clip", "fill"):
        updates = [
            getattr(x.at[rows, at[2]], name)(x[0], mode=mode) for name in ("add", "subtract", "mul", "min", "max")
        ]
        results[mode] = [
            x.at[rows].get(mode=mode),
            x.at[at, at].get(mode=mode),
            x.at[:, row].set(7, mode=mode),
            updates,
        ]
    return results


def control(x, at):
    def step(carry, row):
        return (carry[1] + row, carry[0]), carry[0] * 2

    def swap_and_turn(state):
        count, a, b = state
        return count + 1, b[::-1] + a, a.at[0].add(b[1])

    return {
        "scan": [lax.scan(step, (x[0], at[0]), x, reverse=reverse) for reverse in (False, True)],
        "no turn": lax.scan(step, (x[0], at[0]), x[:0]),
        "switch": lax.switch(at[0, 0], [lambda: x, lambda: x.at[1].set(at[2]), lambda: -x]),
        "while": [lax.while_loop(lambda state: state[0] < at[0, 1] % 5, swap_and_turn, (0, x, at)), x],
    }


def keys(x, y):
    return random.folded(x[0, :2], y[0, 0], 7), random.words(x[1, :2], 9)


def randomness(x, y):
    key, jr = jax.random.wrap_key_data(x[0, :2], impl="threefry2x32"), jax.random
    many, place = jr.split(jr.fold_in(key, y[0, 0]), (2, 3)), (y[0] % 2).astype(int)
    odds = (y[1] % 7 + 1).astype(np.float32)
    last, carried = lax.scan(lambda key, _: tuple(jr.split(key)), jr.clone(key), length=3)
    moved = [many[place], many[place[0]], many.T.reshape(6)[::-1], many.at[place[1], 1].set(last), carried]
    moved += [jnp.where(place[2], key, jr.key(y[2, 0])), jnp.concatenate([many, many]), jr.fold_in(FIXED_KEY, x[1, 1])]
    return {
        "keys": [jr.key_data(each) for each in moved],
        "bits": [jr.bits(key, (3,), dtype) for dtype in ("uint8", "uint32")],
        "many": jax.vmap(lambda key, n: jr.randint(jr.fold_in(key, n), (2,), -3, 1000))(many[0], y[:, 0]),
        "draws": [jr.uniform(key), jr.bernoulli(key, 0.3, (4,)), jr.permutation(key, x[1]), jr.choice(key, 9, (2,))],
        "weighted": [jr.choice(key, 4, (5,), p=odds), jr.categorical(key, odds)] if HAS_PLAIN_SEARCH else (),
    }


CASES = [
    (flags, "bool", "bool"),
    *((integers, dtype, dtype) for dtype in (*INTEGERS, "int64", "uint64")),
    *((floats, dtype, dtype) for dtype in ("float32", "float64")),
    (shapes, "int32", "int32"),
    *((indexing, "int32", dtype) for dtype in ("int32", "uint32", "int8")),
    (control, "int32", "int32"),
    (keys, "uint32", "uint32"),
    (randomness, "uint32", "uint32"),
]


@functools.cache
def both_ways(function):
    return jax.jit(functools.partial(call.run, lambda execution, *given: function(*given))), jax.jit(function)


def compare(function, *arguments, same=np.testing.assert_array_equal):
    with jax.enable_x64(any(x.dtype.itemsize == 8 for x in arguments)):
        found, expected = (way(*arguments) for way in both_ways(function))
    for (path, ours), theirs in zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True):
        assert ours.dtype == theirs.dtype
        same(ours, theirs, err_msg=jax.tree_util.keystr(path))


@pytest.mark.parametrize(("function", "first", "second"), CASES)
@given(data=st.data())
@settings(max_examples=40)
def test_operations_equal_xlas(function, first, second, data):
    compare(function, data.draw(anything(first)), data.draw(anything(second)))


@functools.cache
def as_kernel(function):
    return lambda execution, common, own: function(*own)


def compare_with_a_warp(function, *arguments):
    with jax.enable_x64(any(x.dtype.itemsize == 8 for x in arguments)):
        found = on_fake_gpu(as_kernel(function), (), [x[None] for x in arguments])
        expected = jax.tree.leaves(both_ways(function)[0](*arguments))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours[0], theirs)


@needs_fibres
@pytest.mark.slow
@pytest.mark.parametrize(("function", "first", "second"), CASES)
def test_a_warp_divides_each_operation_without_changing_it(function, first, second):
    generator = np.random.default_rng(0)
    for _ in range(3):
        compare_with_a_warp(function, *(generator.integers(-9, 9, SHAPE).astype(dtype) for dtype in (first, second)))


@pytest.mark.parametrize(("dtype", "error"), [("float32", 1e-6), ("float64", 1e-13)])
@given(data=st.data())
def test_logs_and_powers_are_close_to_xlas(dtype, error, data):
    close = functools.partial(np.testing.assert_allclose, rtol=error, atol=10 * float(np.finfo(dtype).tiny))
    compare(inexact, data.draw(anything(dtype)), same=close)


def test_log_is_within_one_rounding_of_the_truth():
    x = np.random.default_rng(0).integers(2**23, 0x7F800000, 100_000, np.int32).view(np.float32)
    np.testing.assert_array_max_ulp(both_ways(lax.log)[0](x), np.log(x.astype(float)).astype(np.float32), 1)


def test_the_cases_cover_every_operation(monkeypatch):
    seen, translate = set(), jaxprs._translate
    monkeypatch.setattr(jaxprs, "_translate", lambda *given: seen.add(given[0].primitive.name) or translate(*given))
    for function, *dtypes in [*(case for case in CASES if "64" not in case[1]), (inexact, "float32")]:
        jaxprs.block_of(jax.make_jaxpr(function)(*(np.zeros(SHAPE, dtype) for dtype in dtypes)))
    known = {*expressions.RULES, *statements.STATEMENTS, *rewrites.REWRITES, *jaxprs.AS_LOOPS}
    assert known - seen <= (set() if HAS_PLAIN_SEARCH else {"lt_to", "le_to"}) | {*gpu.PRIMITIVES}  # see test_warps.py


def test_keys_give_jaxs_own_bits():
    key = jax.random.fold_in(jax.random.key(5), 77)
    np.testing.assert_array_equal(random.words(random.folded(random.key_of(5), 77), 4), jax.random.bits(key, (4,)))


STEPS = {
    "add": lambda a, b: a + b,
    "view": lambda a, b: a[::-1],
    "alias": lambda a, b: a.reshape(2, 3).reshape(6),
    "set": lambda a, b: a.at[b[0] % 6].set(b[1] + 1),
    "paste": lambda a, b: lax.dynamic_update_slice(a, b[1:5], (b[5] % 3,)),
    "sum": lambda a, b: a - b.sum(),
}
PLACE = st.integers(0, 3)
PROGRAMS = st.recursive(
    st.lists(st.tuples(st.sampled_from(sorted(STEPS)), PLACE, PLACE, PLACE), min_size=2, max_size=6),
    lambda inner: st.lists(st.tuples(st.sampled_from(["loop", "branch"]), PLACE, PLACE, inner), min_size=1, max_size=3),
    max_leaves=5,
)


def interpreted(program, arrays):
    """Loops carry two of four arrays, and read the others, so that old and new contents are alive together."""
    arrays = list(arrays)
    for name, first, second, rest in program:
        if name in STEPS:
            arrays[rest] = STEPS[name](arrays[first], arrays[second])
            continue

        def turn(state, rest=rest, name=name, outside=tuple(arrays)):
            after = interpreted(rest, [*state[2:], *outside[2:]])
            return name == "loop" and state[1] < 2, state[1] + 1, after[1], after[0] + after[2] * (name == "loop")

        start = (arrays[first][0] % 4 > 0, 0, arrays[first], arrays[second])
        arrays[second], arrays[3 - first] = lax.while_loop(lambda state: state[0], turn, start)[2:]
    return arrays


@pytest.mark.slow
@given(st.lists(PROGRAMS, min_size=6, max_size=6))
@settings(max_examples=12)
def test_updates_in_place_never_spoil_an_array_that_is_still_needed(programs):
    x = np.random.default_rng(0).integers(0, 100, (4, 6), np.int32)
    compare(lambda x: interpreted([step for program in programs for step in program], x * 3), x)


def test_a_loop_carries_only_what_a_result_or_its_test_depends_on():
    def turn(state):
        count, total, step, idle, idler = state
        return count + 1, total + step, step + 1, idler + total, lax.fori_loop(0, count, lambda _, y: y + idle, idler)

    def summed(x):
        return lax.while_loop(lambda state: state[0] < 9, turn, tuple(x))[1]

    x = np.arange(5, dtype=np.int32)
    nodes = graph.walk(jaxprs.block_of(jax.make_jaxpr(summed)(x)).nodes)
    assert [len(node.outs) for node in nodes if isinstance(node, graph.Loop)] == [3]
    compare(summed, x)


def awkward(x):
    def turn(count, total):
        return jnp.linalg.det(lax.fori_loop(0, count, lambda _, y: y + 1, x)) + total.astype(jnp.float16)

    return lax.fori_loop(0, 3, turn, jnp.sin(x).sum())


def test_an_unknown_operation_is_named_and_runs_in_xla():
    x = np.random.default_rng(0).normal(size=(5, 4, 4)).astype(np.float32)
    with pytest.raises(NotImplementedError, match=r"convert_element_type on float16.* lu.* sin"):
        printer.printed(jaxprs.block_of(jax.make_jaxpr(awkward)(x[0])))
    with pytest.warns(RuntimeWarning, match="cannot be printed for .*sin"):
        lowered = jax.jit(jax.vmap(both_ways(awkward)[0])).lower(x)
    assert "@msms_jax_" in lowered.as_text(), "the inner loop is still native"
    np.testing.assert_allclose(lowered.compile()(x), jax.vmap(awkward)(x), rtol=1e-3)


def test_an_unknown_operation_on_keys_runs_in_xla():
    def same_keys(seeds):
        return jax.random.key(seeds[0]) == jax.vmap(jax.random.key)(seeds)

    with pytest.warns(RuntimeWarning, match="cannot be printed for eq on keys"):
        assert both_ways(same_keys)[0](np.array([1, 2, 1])).tolist() == [True, False, True]


def test_nested_vmap_with_shared_arguments_is_one_call():
    def nested(function):
        return jax.jit(jax.vmap(jax.vmap(function, (None, 0)), (2, None)))

    x, y = np.arange(24, dtype=np.int32).reshape(3, 4, 2), np.arange(60, dtype=np.int32).reshape(5, 3, 4)
    native, plain = map(nested, both_ways(control))
    jax.tree.map(np.testing.assert_array_equal, native(x, y), plain(x, y))
    assert native.lower(x, y).as_text().count("custom_call") == 1
