"""Everything that leans on XLA behaviour that is not a stable interface.

None of it affects results. If XLA ignores these hints the sampler is slower and still exact;
`tests/test_compiled.py` reads the compiled program so that such a loss is noticed.
"""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]

Carry = tuple[Array, Any]

# A native kernel cannot call XLA's thread pool.
_CPU_OPTIONS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# These halve the time to compile, and slow only long sequential runs.
_QUICK_OPTIONS = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def available() -> bool:
    return on_cpu() and set_xla_metadata is not None and os.environ.get("MSMS_JAX_FUSE") != "0"


def jit(function: Callable[..., Any], quick: bool = False) -> Any:
    """`jax.jit` for a program with fused blocks."""
    return jax.jit(function, compiler_options=(_CPU_OPTIONS | (_QUICK_OPTIONS if quick else {})) if on_cpu() else None)


def _hinted(function: Callable[..., Any], **hints: str) -> Callable[..., Any]:
    """A call to `function` that carries the hints, while the operations inside it do not."""
    if not available():
        return function

    @jax.jit
    def kernel(*arguments: Any) -> Any:
        with set_xla_metadata(**dict.fromkeys(hints)):
            return function(*arguments)

    def call(*arguments: Any) -> Any:
        with set_xla_metadata(**hints):
            return kernel(*arguments)

    return call


def as_one_kernel(step: Callable[[Carry], Carry], carry: Carry, test: Callable[[Array], Array]) -> Carry:
    """Run `while test(flag): flag, rest = step(flag, rest)` as one native CPU function. It must not scatter or sort."""
    closed, shapes = jax.make_jaxpr(step, return_shape=True)(carry)

    def loop(captured: list[Array], start: Carry) -> Carry:
        def body(state: Carry) -> Carry:
            results = jax.core.eval_jaxpr(closed.jaxpr, captured, *jax.tree.leaves(state))
            return jax.tree.unflatten(jax.tree.structure(shapes), results)

        go = after(jax.tree.leaves((captured, start)), start[0])
        return lax.while_loop(lambda state: test(state[0]), body, (go, start[1]))

    # Some XLA versions abort on a kernel that never reads an argument. So the loop reads them all,
    # and any that might be constant is disguised, lest XLA put its value in the argument's place.
    never = after(jax.tree.leaves((closed.consts, carry)), jnp.bool_(False))

    def disguised(array: Array) -> Array:
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            return array
        corner = lax.slice(array, (0,) * array.ndim, (1,) * array.ndim)
        corner = lax.select(never, (corner == 0).astype(array.dtype), corner)
        return lax.dynamic_update_slice(array, corner, (0,) * array.ndim) if array.ndim else corner

    # Disguising a large table would copy it. Those that are traced come from the model.
    captured = [x if x.size > 256 and isinstance(x, jax.core.Tracer) else disguised(x) for x in closed.consts]
    return _hinted(loop, xla_cpu_small_call="true", inlineable="false")(captured, jax.tree.map(disguised, carry))


@functools.cache
def pinned(read: Callable[..., Array]) -> Callable[..., Array]:
    """Stop XLA from repeating `read` later, which would keep the old array alive across a write."""
    return _hinted(read, inlineable="false")


def after(reads: Sequence[Array], value: Array) -> Array:
    """Return `value`, made to depend on `reads`.

    XLA copies a whole array before a write unless every earlier read of it feeds that write.
    """
    if not reads:
        return value
    if not on_cpu():
        return lax.optimization_barrier((value, list(reads)))[0]
    # The CPU compiler drops barriers too early. This zero is opaque to XLA, and LLVM folds it away.
    words = [_first_word(read) for read in reads]
    zero = lax.shift_right_logical(functools.reduce(lax.add, words) & 1, jnp.int32(1))
    return value ^ zero.astype(value.dtype)


def _first_word(array: Array) -> Array:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    if array.ndim:
        array = lax.reshape(lax.slice(array, (0,) * array.ndim, (1,) * array.ndim), ())
    return lax.convert_element_type(array, jnp.int32)
