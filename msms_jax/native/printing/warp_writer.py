"""The text of a function for a GPU, which a whole warp runs, and which can pause between two launches."""

import contextlib
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from msms_jax.native.printing.values import Index, Memory, Shape, Value, c_type
from msms_jax.native.printing.writer import MOST_LOCAL, Writer

_SYNC = "Runner::sync();"
_FEWEST_SHUFFLED = 8  # terms, below which each lane adds them all up sooner
_FIRST_PAUSE = 2  # after START and END

Shelf = dict[str, str]  # a place in scratch space for each variable


class WarpWriter(Writer):
    """All lanes run the scalar code alike, each in its own registers, and they divide the elements of an array.

    They meet before each store, so that none still needs the old content, and after any that differs between them.
    """

    lanes = 32

    def __init__(self, in_use: Callable[[], Iterable[Memory]], space: str = "work") -> None:
        super().__init__(in_use, checks_bounds=False, space=space)
        self._are_apart = self._has_own_turns = False
        self._cells: dict[str, list[tuple[Any, str]]] = {}  # of each variable, with their type
        self._pauses: list[int] = []

    def _declare(self, dtype: Any, name: str, size: int | None, text: str | None = None) -> None:
        """With no initial value, which a jump could not pass."""
        self._cells[name] = [(dtype, name)] if size is None else [(dtype, f"{name}[{n}]") for n in range(size)]
        self.say(f"{c_type(dtype)} {name}" + (f"; {name} = {text};" if size is None else f"[{size}];"))

    def poll(self) -> None:
        """A GPU's calls are cancelled between two launches."""

    def _sync(self) -> None:
        if self.lines[-1].strip() != _SYNC:
            self.say(_SYNC)

    def _is_common(self, value: Value) -> bool:
        return not self._are_apart and value.home is not None and not value.home.is_local

    @contextlib.contextmanager
    def _apart(self) -> Iterator[None]:
        self._sync()
        self._are_apart = True
        yield
        self._are_apart = False
        self._sync()

    @contextlib.contextmanager
    def _across(self, shape: Shape) -> Iterator[Index]:
        place, size = self._name("k"), math.prod(shape)
        with self.braces(f"{'ACROSS' if size > self.lanes else 'IN_A_LANE'}({place}, {size})"):
            strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
            yield [
                "0" if length == 1 else f"i32({place} / {stride}{f' % {length}' * (stride * length < size)})"
                for length, stride in zip(shape, strides, strict=True)
            ]

    @contextlib.contextmanager
    def across_lanes(self) -> Iterator[None]:
        self._has_own_turns = True
        with self._apart():
            yield
        self._has_own_turns = False

    def allocate(self, shape: Shape, dtype: Any, in_scratch: bool = False) -> Value:
        if self._has_own_turns and math.prod(shape) > MOST_LOCAL:
            raise NotImplementedError("Lanes that take turns of their own cannot share an array in scratch space.")
        return super().allocate(shape, dtype, in_scratch)

    def in_scratch(self, value: Value) -> Value:
        return value if value.home and not value.home.is_local else self.copy(value, in_scratch=True)

    @contextlib.contextmanager
    def in_order(self, result: Value) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if self._is_common(result):
                stack.enter_context(self._apart())
                stack.enter_context(self.braces("if (Runner::lane() == 0)"))
            yield

    @contextlib.contextmanager
    def terms(self, total: Value, shape: Shape, axes: Sequence[int], combined: str) -> Iterator[Index]:
        if self._is_common(total):
            reduced = tuple(shape[axis] for axis in axes)
            with self._apart(), self._across(total.shape) as kept, self.over(reduced) as summed:
                others = iter(kept)
                yield [summed[axes.index(axis)] if axis in axes else next(others) for axis in range(len(shape))]
        # The order of a sum of floats must be the CPU's.
        elif (
            total.size == 1 and total.dtype.kind != "f" and math.prod(shape) >= _FEWEST_SHUFFLED and not self._are_apart
        ):
            with self._across(shape) as index:
                yield index
            kind = c_type(total.dtype)
            self.say(f"{total.only} = Runner::combined({total.only}, []({kind} a, {kind} b) {{ return {combined}; }});")
        else:
            with self.over(shape) as index:
                yield index

    def assign(self, target: Value, source: Value) -> None:
        if target.home and source.home:  # in one dimension, so that no index is taken apart
            target, source = (Value.stored(home, (target.size,)) for home in (target.home, source.home))
        self.store(target, source)

    def store(self, target: Value, source: Value) -> None:
        if not (self._is_common(target) and target.size):
            super().store(target, source)
        elif target.size <= MOST_LOCAL:
            source = self.computed(source)
            self._sync()
            super().store(target, source)
        else:
            with self._apart(), self._across(target.shape) as index:
                self.say(f"{target.at(index)} = {source.at(index)};")

    def _variables_in(self, values: Iterable[Value]) -> list[tuple[Any, str]]:
        names = (name for value in values for name in re.findall(r"\bv\d+\b", value.at(["any"] * len(value.shape))))
        return [cell for name in dict.fromkeys(names) for cell in self._cells[name]]

    def is_in_registers(self, value: Value) -> bool:
        return value.size <= MOST_LOCAL and bool(self._variables_in([value]))

    def shelf_for(self, values: Iterable[Value]) -> Shelf:
        """Room for the variables that these values read, until the present operation ends."""
        cells, places = self._variables_in(values), Shelf()
        for dtype in dict.fromkeys(dtype for dtype, _ in cells):
            own = [cell for kind, cell in cells if kind == dtype]
            room = self.allocate((len(own),), dtype, in_scratch=True)
            places |= {cell: room.at([str(place)]) for place, cell in enumerate(own)}
        return places

    def put_away(self, shelf: Shelf) -> None:
        self._sync()
        self.say(" ".join(f"{place} = {cell};" for cell, place in shelf.items()))

    def take_back(self, shelf: Shelf) -> None:
        self.say(" ".join(f"{cell} = {place};" for cell, place in shelf.items()))

    def pause(self, put_away: Shelf, take_back: Shelf, only_if_late: bool) -> None:
        """Return, and go on from here at the next call."""
        self._pauses.append(place := _FIRST_PAUSE + len(self._pauses))
        with self.braces(f"if (is_late({self._space}->progress))" if only_if_late else ""):
            self.put_away(put_away)
            self.say(f"return {place};")
            self.say(f"pause{place}:;")
            self.take_back(take_back)

    def function(self, name: str, parameters: str, opening: Sequence[str]) -> list[str]:
        jumps = [f"  if (from == {place}) goto pause{place};" for place in self._pauses]
        return [f"FUNCTION u32 {name}({parameters}, u32 from) {{", *opening, *jumps, *self.lines, "  return END;\n}"]
