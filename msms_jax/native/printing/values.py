"""Arrays as C expressions. An array takes memory only once it must; until then it is a rule for its elements."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

# The names are those of prelude.h.
C_TYPES = {
    np.dtype(bool): "bool",
    **{np.dtype(f"int{bits}"): f"i{bits}" for bits in (8, 16, 32, 64)},
    **{np.dtype(f"uint{bits}"): f"u{bits}" for bits in (8, 16, 32, 64)},
    **{np.dtype(f"float{bits}"): f"f{bits}" for bits in (32, 64)},
}

Shape = tuple[int, ...]
Index = Sequence[str]  # a C expression for each axis
Clamp = Callable[[str, int], str]  # from an index and its greatest value to an index that is in range


def c_type(dtype: Any) -> str:
    return C_TYPES[dtype]


def literal(value: Any, dtype: Any) -> str:
    number, kind = np.asarray(value).astype(dtype).reshape(()), c_type(dtype)
    if dtype.kind != "f":
        return f"{kind}({int(number) % 2**64}ull)" if number < 0 or number >= 2**31 else f"{kind}({int(number)})"
    if np.isfinite(number):
        return f"{kind}({float(number).hex()})"
    return f"same_bits<{kind}>(u{8 * dtype.itemsize}({number.view(f'u{dtype.itemsize}')}ull))"


def flat(index: Index, shape: Shape) -> str:
    strides = (math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
    parts = zip(index, strides, shape, strict=True)
    terms = [f"({i})" + f" * {stride}" * (stride != 1) for i, stride, size in parts if size != 1 and i != "0"]
    return " + ".join(terms) or "0"


def shifted(index: Index, corner: Iterable[object]) -> list[str]:
    return [i if start in (0, "0") else f"{i} + {start}" for i, start in zip(index, corner, strict=True)]


@dataclasses.dataclass(frozen=True, eq=False)
class Memory:
    """A C array. One in the chain's scratch space has a `span` of the elements of its type."""

    name: str
    dtype: Any
    writable: bool = True
    span: range | None = None
    space: str = ""  # the struct that holds the span

    @property
    def is_local(self) -> bool:
        """Whether it is a variable, which no other thread sees."""
        return self.writable and self.span is None


@dataclasses.dataclass(frozen=True)
class Value:
    shape: Shape
    dtype: Any
    at: Callable[[Index], str]
    home: Memory | None = None  # holds exactly this array
    reads: frozenset[Memory] = frozenset()
    reads_elsewhere: frozenset[Memory] = frozenset()  # those read at other places than the element's own
    costly: bool = False  # whether `at` computes, and so should not be repeated

    @staticmethod
    def stored(home: Memory, shape: Shape) -> "Value":
        return Value(shape, home.dtype, lambda index: f"{home.name}[{flat(index, shape)}]", home, frozenset([home]))

    @staticmethod
    def uniform(text: str, shape: Shape, dtype: Any) -> "Value":
        return Value(shape, dtype, lambda index: text)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def only(self) -> str:
        """The one element."""
        return self.at(["0"] * len(self.shape))

    @property
    def is_uniform(self) -> bool:
        return not self.reads and self.at(["any"] * len(self.shape)) == self.only
