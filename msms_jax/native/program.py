"""A function of one chain for one kind of arguments, in each form in which it can run."""

import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from msms_jax.errors import InputError
from msms_jax.native import source_cache, switches
from msms_jax.native.printing.graph import Block
from msms_jax.native.source import BuildError, Printed
from msms_jax.native.target import target
from msms_jax.traced.flow import Execution

_FEWEST_IN_LOCKSTEP = 8  # on a CPU, where XLA runs fewer chains sooner in turn
Function = TypeVar("Function", bound=Callable[..., Any])


def first_argument_is_common(function: Function) -> Function:
    """Promise that all chains share it, after the execution. A GPU then need not work out each one's address in it."""
    function.has_common_argument = True  # type: ignore[attr-defined]
    return function


@contextlib.contextmanager
def _reading_a_trace() -> Iterator[None]:
    """A new release of JAX may break the reader or the printer anywhere. So they are imported only in here."""
    try:
        yield
    except (BuildError, InputError):
        raise
    except Exception as error:
        raise BuildError(f"a trace of jax {jax.__version__} could not be printed ({error!r})") from error


class Program:
    """`function(execution, *arguments)`. Each form is worked out when it is first needed."""

    def __init__(self, function: Callable[..., Any], structure: Any, shapes: Sequence[Any]) -> None:
        self._function, self._structure, self.shapes = function, structure, shapes
        self._lock = threading.RLock()
        has_common = hasattr(function, "has_common_argument")
        self._common = structure.children()[0].num_leaves if has_common else 0
        self._key = source_cache.key(function, jax.tree.unflatten(structure, shapes))
        self._printed: dict[str, Printed] = {}  # by platform
        self._jaxpr: Any = None
        self._results: Any = None
        self._block: Block | None = None  # kept only if it cannot be printed whole
        self.unprintable: list[str] = []

    def __repr__(self) -> str:
        return getattr(getattr(self._function, "func", self._function), "__name__", "program").strip("_<>")

    def _flat(self, execution: Execution, *leaves: Array) -> Any:
        return self._function(execution, *jax.tree.unflatten(self._structure, leaves))

    def _trace(self) -> None:
        trace = jax.make_jaxpr(functools.partial(self._flat, Execution.NATIVE), return_shape=True)
        self._jaxpr, self._results = trace(*self.shapes)

    def _found(self, platform: str) -> Printed | None:
        if self._key and platform not in self._printed and (printed := source_cache.find(self._key, platform)):
            self._printed[platform] = printed
        return self._printed.get(platform)

    @property
    def results(self) -> Any:
        """One chain's results as shapes."""
        with self._lock:
            if self._results is None and (printed := self._found("cpu")):
                self._results = [jax.ShapeDtypeStruct(tuple(shape), dtype) for shape, dtype in printed.results]
            if self._results is None:
                self._trace()
            return self._results

    def printed_for(self, platform: str) -> Printed | None:
        """None if some operation cannot be printed."""
        with self._lock:
            if not self._found(platform) and not self.unprintable:
                self._print(platform)
            return self._printed.get(platform)

    @property
    def printed(self) -> Printed | None:
        return self.printed_for("cpu")

    def _print(self, platform: str) -> None:
        if self._jaxpr is None:
            self._trace()
        # The trace is many times the size of the text, and JAX keeps thousands of programs.
        jaxpr, self._jaxpr = self._jaxpr, None
        with _reading_a_trace():
            from msms_jax.native.printing import jaxprs, printer

            block = jaxprs.block_of(jaxpr)
            if names := printer.unprintable(block.nodes):
                self._block, self.unprintable = block, names
                return
            printed = printer.printed(block, repr(self), switches.checks_bounds(), platform == "cuda", self._common)
        self._printed[platform] = printed
        if self._key and self._results == jax.tree.leaves(self._results):  # the cache keeps no other structure
            source_cache.keep(self._key, platform, printed)

    def natively(self, platform: str, chains: int, arguments: Sequence[Array]) -> list[Array] | None:
        assert all(len(x) == 1 for x in arguments[: self._common])
        if printed := self.printed_for(platform):
            return target(printed, platform)(chains, arguments)
        warnings.warn(
            f"Native code cannot be printed for {', '.join(self.unprintable)}, so "
            f"{'that runs in XLA' if platform == 'cpu' else 'the whole step runs on the CPU'}, which is slower. "
            "docs/reference/scores.md lists the operations that can.",
            RuntimeWarning,
            stacklevel=2,
        )
        if platform != "cpu":
            return None
        with _reading_a_trace():
            from msms_jax.native.pieces import in_pieces

            assert self._block
            return _in_turn(in_pieces(self._block, {}), chains, arguments)

    def portably(self, platform: str, chains: int, arguments: Sequence[Array]) -> list[Array]:
        in_turn = platform == "cpu" and chains < _FEWEST_IN_LOCKSTEP

        def one(leaves: Sequence[Array]) -> list[Array]:
            return jax.tree.leaves(self._flat(Execution.SEQUENTIAL if in_turn else Execution.LOCKSTEP, *leaves))

        if in_turn:
            return _in_turn(one, chains, arguments)
        axes = [None if len(x) == 1 else 0 for x in arguments]
        return jax.vmap(one, (axes,), axis_size=chains)([x[0] if len(x) == 1 else x for x in arguments])


def _in_turn(
    function: Callable[[Sequence[Array]], list[Array]], chains: int, arguments: Sequence[Array]
) -> list[Array]:
    return lax.map(lambda chain: function([x[chain if len(x) > 1 else 0] for x in arguments]), jnp.arange(chains))
