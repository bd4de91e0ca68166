"""Operations that need a loop of their own. Each takes the writer, the node and its operands, and gives its results."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from msms_jax.native.printing.expressions import corner_of, element, located
from msms_jax.native.printing.graph import Operation
from msms_jax.native.printing.values import Index, Value, literal, shifted
from msms_jax.native.printing.writer import Writer

_INT32 = np.dtype(np.int32)
_COMBINERS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or", "xor": "xor"}


def _neutral(combiner: str, dtype: Any) -> str:
    if dtype.kind in "fb":
        least, most = (-np.inf, np.inf) if dtype.kind == "f" else (0, 1)
    else:
        least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    return literal({"mul": 1, "max": least, "min": most, "and": -1}.get(combiner, 0), dtype)


def _combine(writer: Writer, combiner: str, target: str, addition: str, dtype: Any) -> None:
    writer.say(f"{target} = {element(combiner, [target, addition], dtype)};")


def _with(index: Index, axis: int, i: str) -> list[str]:
    return [*index[:axis], i, *index[axis + 1 :]]


def _lines(x: Value, axis: int) -> tuple[int, ...]:
    """The shape that has one index for each line along an axis."""
    return (*x.shape[:axis], 1, *x.shape[axis + 1 :])


def _reduce(writer: Writer, node: Operation, x: Value) -> list[Value]:
    combiner, (out,) = _COMBINERS[node.name.removeprefix("reduce_")], node.outs
    total = writer.computed(Value.uniform(_neutral(combiner, out.dtype), out.shape, out.dtype))
    if x.size:
        axes = node.params["axes"]
        with writer.terms(total, x.shape, axes, element(combiner, ["a", "b"], out.dtype)) as index:
            kept = [i for axis, i in enumerate(index) if axis not in axes]
            _combine(writer, combiner, total.at(kept), x.at(index), out.dtype)
    return [total]


def _accumulate(writer: Writer, node: Operation, x: Value) -> list[Value]:
    combiner, axis = _COMBINERS[node.name.removeprefix("cum")], node.params["axis"]
    result = writer.allocate(x.shape, x.dtype)
    with writer.in_order(result), writer.over(_lines(x, axis)) as line:
        total = writer.variable(x.dtype, _neutral(combiner, x.dtype))
        with writer.over((x.shape[axis],)) as (i,):
            index = _with(line, axis, f"{x.shape[axis] - 1} - {i}" if node.params["reverse"] else i)
            _combine(writer, combiner, total, x.at(index), x.dtype)
            writer.say(f"{result.at(index)} = {total};")
    return [result]


def _extreme_place(writer: Writer, node: Operation, x: Value) -> list[Value]:
    (axis,), (out,) = node.params["axes"], node.outs
    result, beats = writer.allocate(out.shape, out.dtype), ">" if node.name == "argmax" else "<"
    with writer.in_order(result), writer.over(_lines(x, axis)) as line:
        place, best = result.at([*line[:axis], *line[axis + 1 :]]), writer.variable(x.dtype, x.at(line))
        writer.say(f"{place} = 0;")
        with writer.over((x.shape[axis],)) as (i,):
            next_ = writer.variable(x.dtype, x.at(_with(line, axis, i)))
            first_nan = f"({next_} != {next_} && {best} == {best})"
            writer.say(f"if ({next_} {beats} {best} || {first_nan}) {best} = {next_}, {place} = {i};")
    return [result]


def _sort(writer: Writer, node: Operation, *operands: Value) -> list[Value]:
    axis, length = node.params["dimension"], operands[0].shape[node.params["dimension"]]
    results, order = [writer.allocate(x.shape, x.dtype) for x in operands], writer.allocate((length,), _INT32)
    assert order.home is not None
    with writer.in_order(results[0]), writer.over(_lines(operands[0], axis)) as line:
        precedes = "a < b"  # ties keep their order
        for key in reversed(operands[: node.params["num_keys"]]):
            a, b = (key.at(_with(line, axis, place)) for place in "ab")
            precedes = f"op_lt_to({a}, {b}) || (op_le_to({a}, {b}) && ({precedes}))"
        writer.say(f"sort_places({order.home.name}, {length}, [&](i32 a, i32 b) {{ return {precedes}; }});")
        with writer.over((length,)) as (i,):
            for result, x in zip(results, operands, strict=True):
                writer.say(f"{result.at(_with(line, axis, i))} = {x.at(_with(line, axis, order.at([i])))};")
    return results


def _threefry(writer: Writer, node: Operation, *words: Value) -> list[Value]:
    first, second = (writer.allocate(out.shape, out.dtype) for out in node.outs)
    with writer.in_order(first), writer.over(first.shape) as index:
        operands = ", ".join(x.at(index[: len(x.shape)]) for x in words)
        writer.say(f"threefry({operands}, {first.at(index)}, {second.at(index)});")
    return [first, second]


def _update_slice(writer: Writer, node: Operation, whole: Value, part: Value, *starts: Value) -> list[Value]:
    if part.size:
        corner = corner_of(writer.clamp(node, reads=False), [start.only for start in starts], whole.shape, part.shape)
        writer.store(dataclasses.replace(whole, shape=part.shape, at=lambda at: whole.at(shifted(at, corner))), part)
    return [whole]


def _scatter(writer: Writer, node: Operation, whole: Value, indices: Value, updates: Value) -> list[Value]:
    numbers, combiner = node.params["dimension_numbers"], node.name.partition("-")[2]
    widths, unit = (updates.shape[axis] for axis in numbers.update_window_dims), (*numbers[1], *numbers[3])
    window = tuple(1 if axis in unit else next(widths) for axis in range(len(whole.shape)))
    if not (updates.size and whole.size):
        return [whole]
    with writer.in_order(whole), writer.over(updates.shape) as index:
        place, fits = located(writer.clamp(node, reads=False), index, indices, whole.shape, window, numbers)
        with writer.braces("" if node.params["mode"] == lax.GatherScatterMode.CLIP else f"if ({fits})"):
            if combiner:
                _combine(writer, combiner, whole.at(place), updates.at(index), whole.dtype)
            else:
                writer.say(f"{whole.at(place)} = {updates.at(index)};")
    return [whole]


Statement = Callable[..., list[Value]]

# These overwrite their first operand.
IN_PLACE: dict[str, Statement] = {
    "dynamic_update_slice": _update_slice,
    **{f"scatter{suffix}": _scatter for suffix in ("", "-add", "-sub", "-mul", "-min", "-max")},
}
STATEMENTS: dict[str, Statement] = {
    **IN_PLACE,
    **{f"reduce_{name}": _reduce for name in _COMBINERS},
    **{f"cum{name}": _accumulate for name in ("sum", "prod", "max", "min")},
    "argmax": _extreme_place,
    "argmin": _extreme_place,
    "sort": _sort,
    "threefry2x32": _threefry,
}
