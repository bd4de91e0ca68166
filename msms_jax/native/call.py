"""A function of one chain as a JAX primitive. Under `vmap` it is one native call, or else its form for XLA."""

import functools
import os
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from msms_jax.native import shelf
from msms_jax.native.build import BuildError
from msms_jax.native.graph import Block, block_of
from msms_jax.native.pieces import in_pieces
from msms_jax.native.printer import Printed, printed, unprintable
from msms_jax.native.target import target
from msms_jax.traced.flow import Execution

PLATFORMS = ("cpu", "cuda")
_FEWEST_IN_LOCKSTEP = 8  # on a CPU, where XLA runs fewer chains sooner in turn

_closed: set[str] = set()


def is_open(platform: str) -> bool:
    """Whether programs for the platform are printed and built."""
    return platform in PLATFORMS and platform not in _closed and os.environ.get("MSMS_JAX_FUSE") != "0"


def close(platform: str, cause: object) -> None:
    """Send all later programs for the platform through XLA."""
    _closed.add(platform)
    warnings.warn(
        f"Native code is off for {platform}, because {cause}. Sampling goes on through XLA: as exact, and far slower.",
        RuntimeWarning,
        stacklevel=2,
    )


class Program:
    """`function(execution, *arguments)` for one kind of arguments. Each form is worked out when it is first needed."""

    def __init__(self, function: Callable[..., Any], structure: Any, shapes: Sequence[Any]) -> None:
        self._function, self._structure, self.shapes = function, structure, shapes
        self._lock = threading.RLock()

    def __repr__(self) -> str:
        return getattr(self._function, "__name__", "program")

    def _flat(self, execution: Execution, *leaves: Array) -> Any:
        return self._function(execution, *jax.tree.unflatten(self._structure, leaves))

    @functools.cached_property
    def _traced(self) -> tuple[Block, Any]:
        jaxpr, results = jax.make_jaxpr(functools.partial(self._flat, Execution.NATIVE), return_shape=True)(
            *self.shapes
        )
        return block_of(jaxpr), results

    @functools.cached_property
    def printed(self) -> Printed | None:
        """None if some operation cannot be printed."""

        def print_now() -> Printed | None:
            block = self._traced[0]
            return None if unprintable(block.nodes) else printed(block)

        return shelf.fetch((self._function, self._structure, self.shapes), print_now)

    @functools.cached_property
    def results(self) -> Any:
        """One chain's results as shapes. A function that is shelved returns a list, and need not be traced for this."""
        with self._lock:
            if shelf.holds(self._function) and self.printed is not None:
                return [jax.ShapeDtypeStruct(tuple(shape), dtype) for shape, dtype in self.printed.results]
            return self._traced[1]

    def natively(self, platform: str, chains: int, arguments: Sequence[Array]) -> list[Array] | None:
        if self.printed is not None:
            return target(self.printed, platform)(chains, arguments)
        block = self._traced[0]
        warnings.warn(
            f"Native code cannot be printed for {', '.join(unprintable(block.nodes))}, so "
            f"{'that' if platform == 'cpu' else 'the whole step'} runs in XLA, which is slower. "
            "docs/scores.md lists the operations that can.",
            RuntimeWarning,
            stacklevel=2,
        )
        return _in_turn(in_pieces(block, {}), chains, arguments) if platform == "cpu" else None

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


# Every argument has a leading axis of `chains`, or of one if the chains share it.
_run_p = Primitive("msms_jax_chains")
_run_p.multiple_results = True
_run_p.def_impl(lambda *arguments, **params: jax.jit(functools.partial(_run_p.bind, **params))(*arguments))


@_run_p.def_abstract_eval
def _results(*arguments: Any, program: Program, chains: int) -> list[Any]:
    return [jax.core.ShapedArray((chains, *leaf.shape), leaf.dtype) for leaf in jax.tree.leaves(program.results)]


def _batched(arguments: Sequence[Array], axes: Sequence[int | None], *, chains: int, **params: Any) -> Any:
    size = next(x.shape[axis] for x, axis in zip(arguments, axes, strict=True) if axis is not None)

    def merged(x: Array, axis: int | None) -> Array:
        if axis is None and len(x) == 1:
            return x
        x = x[None] if axis is None else jnp.moveaxis(x, axis, 0)
        return jnp.broadcast_to(x, (size, chains, *x.shape[2:])).reshape(size * chains, *x.shape[2:])

    results = _run_p.bind(*map(merged, arguments, axes), chains=size * chains, **params)
    return [y.reshape(size, chains, *y.shape[1:]) for y in results], [0] * len(results)


def _lowered(platform: str, *arguments: Array, program: Program, chains: int) -> list[Array]:
    if is_open(platform):
        try:
            if (results := program.natively(platform, chains, arguments)) is not None:
                return results
        except BuildError as error:
            close(platform, error)
    return program.portably(platform, chains, arguments)


batching.primitive_batchers[_run_p] = _batched
for _platform in (*PLATFORMS, None):
    _rule = mlir.lower_fun(functools.partial(_lowered, _platform or "other"), multiple_results=True)
    mlir.register_lowering(_run_p, _rule, platform=_platform)

_program = functools.lru_cache(256)(Program)


def program_of(function: Callable[..., Any], *arguments: Any) -> Program:
    leaves, structure = jax.tree.flatten(arguments)
    return _program(function, structure, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in map(jax.typeof, leaves)))


@functools.partial(jax.jit, static_argnums=0)
def run(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(execution, *arguments)` for one chain: as native code if the device has it, and otherwise in XLA."""
    program = program_of(function, *arguments)
    leaves = (lax.stop_gradient(x)[None] for x in jax.tree.leaves(arguments))
    results = _run_p.bind(*leaves, program=program, chains=1)
    return jax.tree.unflatten(jax.tree.structure(program.results), [y[0] for y in results])


def forget() -> None:
    """Trace every function anew, and try again to build."""
    _closed.clear()
    _program.cache_clear()
    jax.clear_caches()
