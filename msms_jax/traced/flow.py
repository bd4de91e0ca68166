"""Variables, arrays, branches and loops for one chain, traced to pure JAX for each `Execution`.

with program(Execution.NATIVE):
    total = Var(0)

    @each(0, n)
    def add_up(i):
        @when(values[i] > 0)
        def add_positive():
            total.value += values[i]
"""

import contextlib
import contextvars
import dataclasses
import enum
import functools
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jaxtyping import Array, Bool, Int32, Shaped

from msms_jax.traced import lanes, ordering

Int = Int32[Array, ""]
Flag = Bool[Array, ""]
Block = Callable[[], None]
T = TypeVar("T")


class Execution(enum.Enum):
    # Real branches, for the printer.
    NATIVE = enum.auto()
    # Real branches, with what XLA needs to update arrays in place.
    SEQUENTIAL = enum.auto()
    # For `vmap` in XLA. A branch only masks writes, and a loop runs until every chain is done,
    # so JAX never selects over a whole array.
    LOCKSTEP = enum.auto()


@dataclasses.dataclass
class _Scope:
    execution: Execution
    mask: Flag | None = None
    cells: list["_Cell"] = dataclasses.field(default_factory=list)
    written: set["_Cell"] = dataclasses.field(default_factory=set)
    read: set["_Cell"] = dataclasses.field(default_factory=set)

    @property
    def lockstep(self) -> bool:
        return self.execution is Execution.LOCKSTEP

    def after(self, reads: list[Array], value: Array) -> Array:
        return value if self.execution is Execution.NATIVE else ordering.after(reads, value)


_scope: contextvars.ContextVar[_Scope] = contextvars.ContextVar("scope")


@contextlib.contextmanager
def _entered(scope: _Scope) -> Iterator[None]:
    token = _scope.set(scope)
    try:
        yield
    finally:
        _scope.reset(token)


@contextlib.contextmanager
def program(execution: Execution) -> Iterator[None]:
    """Open the scope in which variables and buffers live."""
    with _entered(_Scope(execution)):
        Var(0)  # the first cell is the `meter`
        yield


def meter() -> "Var[Int]":
    """The work that has been counted. A unit is some tens of nanoseconds of a CPU, but no clock is read."""
    return cast(Var[Int], _scope.get().cells[0])


def spend(work: Int | int) -> None:
    meter().value += work


@contextlib.contextmanager
def only_reading() -> Iterator[None]:
    """Refuse a change to any variable or buffer that exists already."""
    before = [(cell, cell.content) for cell in _scope.get().cells]
    yield
    if any(cell.content is not content for cell, content in before):
        raise TypeError("This block may change only the variables that it makes itself.")


def in_lockstep() -> bool:
    return _scope.get().lockstep


def _strong(value: Any) -> Array:
    dtype = {int: jnp.int32, float: jnp.float32}.get(type(value)) or jnp.result_type(value)
    return lax.convert_element_type(value, dtype)


def _place(index: Any) -> Array:
    """Unsigned, because XLA then clamps an index with one instruction instead of five."""
    return lax.convert_element_type(index, jnp.uint32)


class _Cell:
    def __init__(self, content: Any) -> None:
        self.content = jax.tree.map(_strong, content)
        self.reads: list[Array] = []  # since the last write, which must wait for them
        _scope.get().cells.append(self)

    def _store(self, content: Any) -> None:
        self.content, self.reads = content, []
        _scope.get().written.add(self)


class Var(_Cell, Generic[T]):
    """A mutable scalar, or a small pytree that is replaced whole."""

    @property
    def value(self) -> T:
        return self.content

    @value.setter
    def value(self, value: Any) -> None:
        self.set(value)

    def set(self, value: Any) -> None:
        """Assignment as an expression, for a lambda."""
        mask = _scope.get().mask

        def merged(new: Any, old: Array) -> Array:
            new = lax.convert_element_type(new, old.dtype)
            new = new if new.shape == old.shape else jnp.broadcast_to(new, old.shape)
            return new if mask is None else lax.select(mask, new, old)

        self._store(jax.tree.map(merged, value, self.content))


Scalar = Var[Array]


IN_RANGE = "in_range"  # the name under which such reads are traced
_are_in_range = contextvars.ContextVar("are_in_range", default=False)


@contextlib.contextmanager
def in_range(is_proven: bool = True) -> Iterator[None]:
    """Promise that no read strays, whatever the plan, so native code need not clamp. Writes are always clamped."""
    token = _are_in_range.set(is_proven)
    try:
        yield
    finally:
        _are_in_range.reset(token)


def item(array: Shaped[Array, "n *rest"], index: Any) -> Shaped[Array, "*rest"]:
    """`array[index]` without the handling of negative indices. Indices are clamped."""
    rest = array.shape[1:]
    start: tuple[Any, ...] = (_place(index), *(np.uint32(0) for _ in rest))
    with jax.named_scope(IN_RANGE) if _are_in_range.get() else contextlib.nullcontext():
        return lax.squeeze(lax.dynamic_slice(array, start, (1, *rest), allow_negative_indices=False), (0,))


@functools.cache
def _span_reader(size: int) -> Callable[[Array, Array], Array]:
    return lambda array, start: lax.dynamic_slice(array, (start,), (size,), allow_negative_indices=False)


class Buffer(_Cell):
    """A mutable array, updated in place along its first axis."""

    def _load(self, reader: Callable[[Array, Array], Array], index: Any) -> Array:
        scope = _scope.get()
        value = (reader if scope.execution is Execution.NATIVE else ordering.pinned(reader))(
            self.content, _place(index)
        )
        self.reads.append(value)
        scope.read.add(self)
        return value

    def __getitem__(self, index: Any) -> Array:
        return self._load(item, index)

    def __setitem__(self, index: Any, value: Any) -> None:
        value = lax.convert_element_type(value, self.content.dtype)
        self.put_span(index, lax.broadcast(value, (1,)))

    def span(self, start: Any, size: int) -> Array:
        return self._load(_span_reader(size), start)

    def put_span(self, start: Any, values: Array) -> None:
        scope = _scope.get()
        start = scope.after(self.reads, _place(start))
        if scope.lockstep:
            self._store(lanes.scatter(self.content, start, values, _masked(True)))
        else:
            self._store(lanes.write(self.content, start, values))

    @property
    def array(self) -> Array:
        """The whole content. Meant for small buffers, or for the end of a program."""
        _scope.get().read.add(self)
        return self.content

    def fill(self, value: Any) -> None:
        self.put_span(0, jnp.full(self.content.shape, value, self.content.dtype))

    def overwrite(self, values: Any) -> None:
        """Replace the whole content, in masked chains too. Meant for scratch space."""
        self._store(jnp.broadcast_to(lax.convert_element_type(values, self.content.dtype), self.content.shape))


class Table:
    """A read-only array with the indexing of a `Buffer`."""

    def __init__(self, array: Array) -> None:
        self.array = array

    def __getitem__(self, index: Any) -> Array:
        return item(self.array, index)


def scratch(size: int) -> Buffer:
    return Buffer(jnp.zeros(max(size, 1), jnp.int32))


class Stack:
    """A list of integers with a proven capacity."""

    def __init__(self, space: int | Buffer) -> None:
        self.items = space if isinstance(space, Buffer) else scratch(space)
        self.size: Scalar = Var(0)

    def clear(self) -> None:
        self.size.value = 0

    def push(self, value: Any) -> None:
        self.items[self.size.value] = value
        self.size.value += 1

    def pop(self) -> Int:
        self.size.value -= 1
        return self.items[self.size.value]

    def drain(self, body: Callable[[Int], None]) -> None:
        """Pop until empty. The body may push."""
        repeat(lambda: self.size.value > 0)(functools.wraps(body)(lambda: body(self.pop())))


# For the printer alone, since `lax.while_loop` would trace each body again. Its operands are the constants and inputs
# of `body`, whose results replace those at the places `carried`. The first of them says whether to go on.
LOOP = Primitive("loop")
LOOP.multiple_results = True
LOOP.def_abstract_eval(lambda *operands, body, carried: [operands[place] for place in carried])


def _repeated(execution: Execution, body: Any, inputs: list[Array], carried: list[int]) -> list[Array]:
    if execution is Execution.NATIVE:
        places = tuple(len(body.consts) + place for place in carried)
        return LOOP.bind(*body.consts, *inputs, body=body.jaxpr, carried=places)

    def step(carry: list[Array]) -> list[Array]:
        present = dict(zip(carried, carry, strict=True))
        return jaxpr_as_fun(body)(*(present.get(place, first) for place, first in enumerate(inputs)))

    def test(carry: list[Array]) -> Flag:
        return lanes.any_lane(carry[0]) if execution is Execution.LOCKSTEP else carry[0]

    return lax.while_loop(test, step, [inputs[place] for place in carried])


def _loop(name: str, go: Flag, body: Callable[[], Flag]) -> None:
    """Run `body` for as long as it returns true. It is traced once, and the arrays that it changes are the carry."""
    outer = _scope.get()
    cells = list(outer.cells)
    saved = [(cell.content, cell.reads) for cell in cells]
    inner = _Scope(outer.execution, cells=list(cells))
    (inputs, structure), carried = jax.tree.flatten([go, *(cell.content for cell in cells)]), [0]

    def traced(*before: Array) -> list[Array]:
        active, *contents = jax.tree.unflatten(structure, before)
        for cell, content in zip(cells, contents, strict=True):
            cell.content, cell.reads = content, []
        inner.mask = active if outer.lockstep else None
        with _entered(inner):
            after = jax.tree.leaves([body(), *(cell.content for cell in cells)])
        carried.extend(place for place in range(1, len(after)) if after[place] is not before[place])
        return [after[place] for place in carried]

    jaxpr = jax.make_jaxpr(traced)(*inputs)
    for cell, (content, reads) in zip(cells, saved, strict=True):
        cell.content, cell.reads = content, reads
    inputs[0] = outer.after([read for cell in cells if cell in inner.written for read in cell.reads], go)
    with jax.named_scope(name.strip("<>")):
        for place, last in zip(carried, _repeated(outer.execution, jaxpr, inputs, carried), strict=True):
            inputs[place] = last
    finished, *contents = jax.tree.unflatten(structure, inputs)
    for cell, content in zip(cells, contents, strict=True):
        if cell in inner.written:
            cell._store(content)
        elif cell in inner.read:
            cell.reads = [*cell.reads, finished]
            outer.read.add(cell)


def _masked(flag: Any) -> Flag:
    mask = _scope.get().mask
    return _strong(flag) if mask is None else mask & flag


def _name(body: Callable[..., None]) -> str:
    return getattr(getattr(body, "func", body), "__name__", "")


def repeat(condition: Callable[[], Flag]) -> Callable[[Block], None]:
    """Run the decorated block while `condition()` holds."""

    def run(body: Block) -> None:
        def turn() -> Flag:
            body()
            return _masked(condition())

        _loop(_name(body), _masked(condition()), turn)

    return run


def each(start: Any, stop: Any) -> Callable[[Callable[[Int], None]], None]:
    """Run the decorated block for each index from `start` to `stop - 1`."""

    def run(body: Callable[[Int], None]) -> None:
        index: Scalar = Var(start)

        def turn() -> Flag:
            body(index.value)
            index.value += 1
            return _masked(index.value < stop)

        _loop(_name(body), _masked(index.value < stop), turn)
        _scope.get().cells.remove(index)

    return run


def _branch(go: Flag, body: Block) -> None:
    """A loop of at most one turn updates arrays in place, where `lax.cond` copies them."""

    def once() -> Any:
        body()
        return np.False_

    _loop(_name(body), go, once)


def when(condition: Any) -> Callable[[Block], None]:
    """Run the decorated block if `condition` holds. A Python bool decides at trace time."""

    def run(body: Block) -> None:
        scope = _scope.get()
        if isinstance(condition, bool):
            if condition:
                body()
        elif scope.lockstep:
            outer_mask, scope.mask = scope.mask, _masked(condition)
            body()
            scope.mask = outer_mask
        else:
            _branch(_strong(condition), body)

    return run


def seldom(condition: Any) -> Callable[[Block], None]:
    """Like `when`, for a costly block: chains in lockstep skip it if none of them needs it."""

    def run(body: Block) -> None:
        when(condition)(body) if isinstance(condition, bool) else _branch(_masked(condition), body)

    return run
