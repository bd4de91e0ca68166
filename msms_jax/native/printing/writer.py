"""The text of one C function, and the places of its arrays in a chain's scratch space."""

import contextlib
import itertools
import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from jax import lax

from msms_jax.native.printing.graph import Operation
from msms_jax.native.printing.values import Clamp, Index, Memory, Shape, Value, c_type, literal

MOST_LOCAL = 4  # elements of an array that is left to the compiler, which then keeps it in registers
_ALIGNMENT = 32
_STRAY_BYTES, _PROGRESS_BYTES = 24, 32  # see bounds.h and prelude.h


class Writer:
    """For one thread."""

    lanes = 1

    def __init__(self, in_use: Callable[[], Iterable[Memory]], checks_bounds: bool, space: str = "work") -> None:
        self.lines = [f"  using Runner = Lanes<{self.lanes}>;"]
        self.tables: list[str] = []
        self.held: list[Memory] = []  # allocated for the operations under way, and so not yet among those `in_use`
        self._in_use = in_use
        self._scratch: dict[Any, int] = {}  # elements, by type
        self._serial = itertools.count()
        self._depth, self._is_in_function = 1, False
        self._space = space
        self._checks_bounds = checks_bounds
        self._places: dict[str, int] = {}  # in the Python source, whose indices are checked

    def say(self, line: str) -> None:
        self.lines.append("  " * self._depth + line)

    @contextlib.contextmanager
    def braces(self, head: str, comment: str = "", end: str = "") -> Iterator[None]:
        self.say(f"{head} {{" + f"  // {comment}" * bool(comment))
        self._depth += 1
        yield
        self._depth -= 1
        self.say("}" + end)

    @contextlib.contextmanager
    def as_function(self) -> Iterator[None]:
        """Makes a function of its own, since a compiler's time grows faster than a function's length.

        Only the outermost does. Calls from within a move's own loop would cost a tenth of its speed.
        """
        is_nested, self._is_in_function = self._is_in_function, True
        with contextlib.nullcontext() if is_nested else self.braces("APART", end=" CALLED"):
            yield
        self._is_in_function = is_nested

    def _name(self, letter: str) -> str:
        return f"{letter}{next(self._serial)}"

    def _declare(self, dtype: Any, name: str, size: int | None, text: str | None = None) -> None:
        self.say(f"{c_type(dtype)} {name}" + (f" = {text};" if size is None else f"[{size}];"))

    def variable(self, dtype: Any, text: str) -> str:
        self._declare(dtype, name := self._name("v"), None, text)
        return name

    @contextlib.contextmanager
    def over(self, shape: Shape) -> Iterator[Index]:
        """Repeat what is said inside for each index."""
        index = [self._name("k") if size != 1 else "0" for size in shape]
        with contextlib.ExitStack() as loops:
            for i, size in zip(index, shape, strict=True):
                if size != 1:
                    loops.enter_context(self.braces(f"EACH({i}, {size})", end=";"))
            yield index

    def poll(self) -> None:
        self.say("if (IS_CANCELLED) return false;")

    def function(self, name: str, parameters: str, opening: Sequence[str]) -> list[str]:
        """It says whether it ran to its end."""
        return [f"FUNCTION bool {name}({parameters}) {{", *opening, *self.lines, "  return true;\n}"]

    def terms(
        self, total: Value, shape: Shape, axes: Sequence[int], combined: str
    ) -> contextlib.AbstractContextManager[Index]:
        """Like `over`, to reduce some axes into `total`. `combined` joins its parts `a` and `b`."""
        return self.over(shape)

    def in_order(self, result: Value) -> contextlib.AbstractContextManager[None]:
        """Around statements that write `result` in an order of their own."""
        return contextlib.nullcontext()

    def across_lanes(self) -> contextlib.AbstractContextManager[None]:
        """Around a loop in which each lane has a turn of its own."""
        return contextlib.nullcontext()

    def clamp(self, node: Operation, reads: bool) -> Clamp:
        """How this operation brings an index into range. One that names its own way to do so is not checked."""
        mode = node.params.get("mode")
        if node.is_in_range and not self._checks_bounds:
            return lambda index, most: index
        if not self._checks_bounds or mode in (lax.GatherScatterMode.CLIP, lax.GatherScatterMode.FILL_OR_DROP):
            return lambda index, most: f"clamped({index}, {most})" if most else "0"
        place = self._places.setdefault(f"{node.origin()} ({node.name})", len(self._places))
        return lambda index, most: (
            f"checked<{int(reads and not node.is_in_range)}>({index}, {most}, work->strays[{place}])"
        )

    def places_table(self) -> list[str]:
        names = ", ".join(map(json.dumps, self._places or [""]))
        return [f"static const char* const PLACES[] = {{{names}}};"] * self._checks_bounds

    @property
    def _strays(self) -> int:
        """An even number of them keeps the scratch space aligned."""
        return (len(self._places) // 2 + 1) * 2 * self._checks_bounds

    def constant(self, array: Any, shape: Shape, dtype: Any) -> Value:
        items = np.asarray(array).astype(dtype).ravel()
        if items.size == 1 or items.tobytes() == items[:1].tobytes() * items.size:
            return Value.uniform(literal(items[0] if items.size else 0, dtype), shape, dtype)
        # As bits, since a table's entries must be constant expressions and NaN has no literal.
        name, bits = f"{self._space}_table{next(self._serial)}", items.view(f"u{dtype.itemsize}")
        self.tables.append(f"TABLE {c_type(bits.dtype)} {name}[] = {{{', '.join(map('{}u'.format, bits))}}};")
        stored = Value.stored(Memory(name, bits.dtype, writable=False), shape)
        return Value(shape, dtype, lambda index: f"same_bits<{c_type(dtype)}>({stored.at(index)})")

    def allocate(self, shape: Shape, dtype: Any, in_scratch: bool = False) -> Value:
        size = math.prod(shape)
        if size <= MOST_LOCAL and not in_scratch:
            name = self._name("v")
            self._declare(dtype, name, max(size, 1))
            return Value.stored(Memory(name, dtype), shape)
        size += -size % (_ALIGNMENT // dtype.itemsize) if size else _ALIGNMENT // dtype.itemsize
        rivals = (memory for memory in (*self._in_use(), *self.held) if memory.space == self._space)
        taken = {memory.span for memory in rivals if memory.span and memory.dtype == dtype}
        start = 0
        for span in sorted(taken, key=lambda span: span.start):
            if span.start >= start + size:
                break
            start = max(start, span.stop)
        self._scratch[dtype] = max(self._scratch.get(dtype, 0), start + size)
        name = f"({self._space}->{c_type(dtype)}s + {start})"
        self.held.append(Memory(name, dtype, span=range(start, start + size), space=self._space))
        return Value.stored(self.held[-1], shape)

    def assign(self, target: Value, source: Value) -> None:
        whole = target.home.name if target.home and target.size > MOST_LOCAL else None
        if whole and source.home:
            self.say(f"copy_all<{target.size}>({whole}, {source.home.name});")
        elif whole and source.is_uniform:
            self.say(f"fill_all<{target.size}>({whole}, {source.only});")
        else:
            self.store(target, source)

    def store(self, target: Value, source: Value) -> None:
        """Element by element. `target` may be a window on its home."""
        if target.size:
            with self.over(target.shape) as index:
                self.say(f"{target.at(index)} = {source.at(index)};")

    def copy(self, value: Value, in_scratch: bool = False) -> Value:
        target = self.allocate(value.shape, value.dtype, in_scratch)
        self.assign(target, value)
        return target

    def computed(self, value: Value) -> Value:
        """The value as it is now, whatever is later written."""
        if value.size == 1:
            return Value.uniform(self.variable(value.dtype, value.only), value.shape, value.dtype)
        return self.copy(value)

    @property
    def scratch_bytes(self) -> int:
        arrays = sum(dtype.itemsize * size for dtype, size in self._scratch.items())
        return arrays + _STRAY_BYTES * self._strays + _PROGRESS_BYTES

    def scratch_type(self, more_fields: str = "") -> str:
        fields = "".join(f" {c_type(dtype)} {c_type(dtype)}s[{size}];" for dtype, size in self._scratch.items())
        fields += f" Stray strays[{self._strays}];" * self._checks_bounds
        return f"struct alignas(16) {self._space.title()} {{ Progress progress;{fields}{more_fields} }};"
