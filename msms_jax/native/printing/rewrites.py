"""Operations spelt with simpler ones, so that the printer need not know them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array


def _integer_pow(x: Array, *, y: int) -> Array:
    if y < 0:
        return 1 / _integer_pow(x, y=-y)
    if y < 2:
        return x if y else jnp.ones_like(x)
    half = _integer_pow(x * x, y=y // 2)
    return half * x if y % 2 else half


def _dot_general(left: Array, right: Array, *, dimension_numbers: Any, **params: Any) -> Array:
    summed, batch = dimension_numbers
    dtype = params["preferred_element_type"] or left.dtype
    sides = (left, right)
    free = [[d for d in range(x.ndim) if d not in (*summed[n], *batch[n])] for n, x in enumerate(sides)]
    # Both get the axes: batch, the left's own, the right's own, summed.
    left, right = (x.astype(dtype).transpose(*batch[n], *free[n], *summed[n]) for n, x in enumerate(sides))
    middle, end = len(batch[0]) + len(free[0]), len(batch[0]) + len(free[0]) + len(free[1])
    product = jnp.expand_dims(left, range(middle, end)) * jnp.expand_dims(right, range(len(batch[0]), middle))
    axes = tuple(range(end, product.ndim))
    return product.any(axes) if dtype == np.bool_ else lax.reduce_sum(product, axes)


def _split(x: Array, *, sizes: Sequence[int], axis: int) -> list[Array]:
    ends = np.cumsum(sizes)
    return [lax.slice_in_dim(x, int(end - size), int(end), axis=axis) for size, end in zip(sizes, ends, strict=True)]


def _tile(x: Array, *, reps: Sequence[int]) -> Array:
    spread = [size for pair in zip(reps, x.shape, strict=True) for size in pair]
    return lax.broadcast_in_dim(x, spread, range(1, 2 * x.ndim, 2)).reshape(np.multiply(reps, x.shape))


def _wide_iota(*, shape: Sequence[int]) -> list[Array]:
    """The high and low words of each element's place. No array here has 2^32 elements."""
    return [jnp.zeros(shape, np.uint32), lax.iota(np.uint32, math.prod(shape)).reshape(shape)]


REWRITES: dict[str, Callable[..., Any]] = {
    "integer_pow": _integer_pow,
    "dot_general": _dot_general,
    "split": _split,
    "tile": _tile,
    "iota_2x32_shape": _wide_iota,
    "square": lambda x: x * x,
    "clamp": lambda low, x, high: lax.min(lax.max(x, low), high),
    "rsqrt": lambda x, **_: 1 / lax.sqrt(x),
    "logistic": lambda x, **_: 1 / (1 + lax.exp(-x)),
    "empty": lambda *, shape, dtype, **_: jnp.zeros(shape, dtype),
    "stack": lambda *xs, axis: lax.concatenate([lax.expand_dims(x, (axis,)) for x in xs], axis),
    "unstack": lambda x, *, axis: [lax.index_in_dim(x, n, axis, keepdims=False) for n in range(x.shape[axis])],
}
