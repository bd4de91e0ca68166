"""The two kinds of function on a GPU: one that a whole warp runs, and one that leads a team of warps."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

from msms_jax.native.values import Index, Shape, Value, c_type
from msms_jax.native.writer import MOST_LOCAL, Writer

_SYNC = "Runner::sync();"
_FEWEST_SHUFFLED = 8  # terms, below which each lane adds them all up sooner


class WarpWriter(Writer):
    """All lanes run the scalar code alike, each in its own registers, and they divide the elements of an array.

    They meet before each store, so that none still needs the old content, and after any that differs between them.
    """

    lanes = 32
    _are_apart = _has_own_turns = False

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
        with self.braces(f"ACROSS({place}, {size})"):
            yield [
                "0" if length == 1 else f"i32({place} / {math.prod(shape[axis + 1 :])} % {length})"
                for axis, length in enumerate(shape)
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


class LeaderWriter(Writer):
    """One thread runs it, and returns whenever the team has turns to take.

    Its variables lie in shared memory, where they outlast a return and hold none of the team's registers.
    """

    def _declare(self, dtype: Any, name: str, text: str | None = None) -> None:
        self.say(f"static __shared__ {c_type(dtype)} {name};" + f" {name} = {text};" * (text is not None))
