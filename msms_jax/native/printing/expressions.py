"""Operations that need no statement: each element of the result is an expression in elements of the operands."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from msms_jax.native.printing.graph import Operation
from msms_jax.native.printing.values import Clamp, Index, Shape, Value, c_type, flat, literal, shifted
from msms_jax.native.printing.writer import Writer
from msms_jax.traced import gpu

At = Callable[[Index], str]

_INFIX = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">=", "and": "&", "or": "|", "xor": "^"}
# Each is the function `op_NAME` of prelude.h.
_CALLED = (
    "abs add ceil div exp floor is_finite le_to log log1p lt_to max min mul mulhi neg not population_count "
    "rem shift_left shift_right_arithmetic shift_right_logical sign sqrt sub"
)
_SPECIAL = ("round", "select_n", "convert_element_type", "bitcast_convert_type")
ELEMENTWISE = {*_INFIX, *_CALLED.split(), *gpu.PRIMITIVES, *_SPECIAL}


def element(name: str, operands: Sequence[str], dtype: Any, **params: Any) -> str:
    kind, listed = c_type(dtype), ", ".join(operands)
    if name in _INFIX:
        return f"{kind}({operands[0]} {_INFIX[name]} {operands[1]})"
    if name == "select_n":
        which, *earlier, text = operands
        for number, case in reversed(list(enumerate(earlier))):
            text = f"pick<{kind}>({which} == {number}, {case}, {text})"
        return text
    if name == "round":
        to_even = params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
        return f"round_{'to_even' if to_even else 'outward'}({listed})"
    casts = {"convert_element_type": f"converted<{kind}>", "bitcast_convert_type": f"same_bits<{kind}>"}
    return f"{casts.get(name, f'op_{name}')}({listed})"


def _elementwise(node: Operation, *operands: Value) -> At:
    # An operand may be a scalar, or have axes of size one.
    return lambda index: element(
        node.name, [x.at(index[: len(x.shape)]) for x in operands], node.outs[0].dtype, **node.params
    )


def _broadcast(node: Operation, x: Value) -> At:
    axes = list(zip(node.params["broadcast_dimensions"], x.shape, strict=True))
    return lambda index: x.at([index[axis] if size != 1 else "0" for axis, size in axes])


def _reshaped(index: Index, new: Shape, old: Shape) -> Index:
    if [size for size in new if size != 1] == [size for size in old if size != 1]:
        rest = (i for i, size in zip(index, new, strict=True) if size != 1)
        return [next(rest) if size != 1 else "0" for size in old]
    return [f"u32({flat(index, new)}) / {math.prod(old[axis + 1 :])} % {size}" for axis, size in enumerate(old)]


def _reshape(node: Operation, x: Value) -> At:
    return lambda index: x.at(_reshaped(index, node.outs[0].shape, x.shape))


def _transpose(node: Operation, x: Value) -> At:
    return lambda index: x.at([index[axis] for axis in np.argsort(node.params["permutation"])])


def _reverse(node: Operation, x: Value) -> At:
    axes = node.params["dimensions"]
    return lambda index: x.at([f"{x.shape[d] - 1} - ({i})" if d in axes else i for d, i in enumerate(index)])


def _iota(node: Operation) -> At:
    axis, kind = node.params["dimension"], c_type(node.outs[0].dtype)
    return lambda index: f"{kind}({index[axis] if node.outs[0].shape[axis] != 1 else 0})"


def _slice(node: Operation, x: Value) -> At:
    strides, corner = node.params["strides"] or [1] * len(x.shape), node.params["start_indices"]

    def at(index: Index) -> str:
        steps = zip(index, strides, node.outs[0].shape, strict=True)
        return x.at(shifted(["0" if size == 1 else f"({i}) * {stride}" for i, stride, size in steps], corner))

    return at


def corner_of(clamp: Clamp, starts: Sequence[str], whole: Shape, part: Shape) -> list[str]:
    """XLA moves a window that sticks out back inside."""
    return [clamp(start, n - m) for start, n, m in zip(starts, whole, part, strict=True)]


def _own(index: Index, shape: Shape) -> list[str]:
    """An axis of size one may be asked for any index, since it broadcasts."""
    return [i if size != 1 else "0" for i, size in zip(index, shape, strict=True)]


def _dynamic_slice(clamp: Clamp, node: Operation, x: Value, *starts: Value) -> At:
    shape = node.outs[0].shape
    corner = corner_of(clamp, [start.only for start in starts], x.shape, shape)
    return lambda index: x.at(shifted(_own(index, shape), corner))


def _concatenate(node: Operation, *parts: Value) -> At:
    axis, shape = node.params["dimension"], node.outs[0].shape

    def at(index: Index) -> str:
        index, cases, end = _own(index, shape), [], 0
        for part in (part for part in parts if part.size):
            own = part.at([f"{i} - {end}" if d == axis else i for d, i in enumerate(index)])
            end += part.shape[axis]
            cases.append(own if end == shape[axis] else f"{index[axis]} < {end} ? {own}")
        return f"({' : '.join(cases)})"

    return at


def _pad(node: Operation, x: Value, filler: Value) -> At:
    def at(index: Index) -> str:
        if not x.size:
            return filler.only
        source, tests = [], ["true"]
        axes = zip(_own(index, node.outs[0].shape), node.params["padding_config"], x.shape, strict=True)
        for i, (before, _, between), size in axes:
            offset, pitch = f"i32({i} - {before})", between + 1
            source.append(f"{offset} / {pitch}")
            tests += [f"{offset} >= 0", f"{offset} % {pitch} == 0", f"{offset} / {pitch} < {size}"]
        return f"({' && '.join(tests)} ? {x.at(source)} : {filler.only})"

    return at


def located(
    clamp: Clamp, index: Index, indices: Value, whole: Shape, window: Shape, numbers: Sequence[Sequence[int]]
) -> tuple[list[str], str]:
    """For gathers and scatters: the place in the whole that matches `index`, and whether its window fits unmoved."""
    window_axes, collapsed, indexed, batched, batched_in_indices = numbers
    outer = [i for axis, i in enumerate(index) if axis not in window_axes]
    offsets = (index[axis] for axis in window_axes)
    place, fits = [], ["true"]
    for axis, (size, width) in enumerate(zip(whole, window, strict=True)):
        if axis in batched:
            place.append(outer[batched_in_indices[batched.index(axis)]])
            continue
        place.append("0" if axis in collapsed else next(offsets))
        if axis in indexed:
            start = indices.at([*outer, str(indexed.index(axis))])
            place[-1] += f" + {clamp(start, size - width)}"
            fits.append(f"within({start}, {size - width})")
    return place, " && ".join(fits)


def _gather(clamp: Clamp, node: Operation, x: Value, indices: Value) -> At:
    params, out = node.params, node.outs[0]

    def at(index: Index) -> str:
        index = _own(index, out.shape)
        place, fits = located(clamp, index, indices, x.shape, params["slice_sizes"], params["dimension_numbers"])
        if params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return x.at(place)
        return f"pick<{c_type(out.dtype)}>({fits}, {x.at(place)}, {literal(params['fill_value'], out.dtype)})"

    return at


_INDEXING: dict[str, Callable[..., At]] = {"dynamic_slice": _dynamic_slice, "gather": _gather}
RULES: dict[str, Callable[..., At]] = {
    **_INDEXING,
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "squeeze": _reshape,
    "transpose": _transpose,
}
_KEEP_ORDER = {*ELEMENTWISE, "reshape", "squeeze", "broadcast_in_dim"}
_COMPUTE = {*ELEMENTWISE, "concatenate", "gather", "pad"}


def expression(writer: Writer, node: Operation, operands: Sequence[Value]) -> Value:
    (out,), none = node.outs, frozenset[Any]()
    if node.name in ("reshape", "squeeze") and operands[0].home:
        return Value.stored(operands[0].home, out.shape)
    elsewhere = (x.reads_elsewhere if node.name in _KEEP_ORDER and x.size == out.size else x.reads for x in operands)
    rule = RULES[node.name]
    return Value(
        out.shape,
        out.dtype,
        rule(writer.clamp(node, reads=True), node, *operands) if node.name in _INDEXING else rule(node, *operands),
        reads=none.union(*(x.reads for x in operands)),
        reads_elsewhere=none.union(*elsewhere),
        costly=node.name in _COMPUTE or any(x.costly for x in operands),
    )
