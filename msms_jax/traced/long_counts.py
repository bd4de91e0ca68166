"""Counts that outgrow 32 bits, as a high and a low word along the last axis."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int32, Shaped

_LOW_BITS = 20
_LOW = 2**_LOW_BITS - 1


def added(count: Int32[Array, "*n 2"], more: Int32[Array, "*n"]) -> Int32[Array, "*n 2"]:
    low = count[..., 1] + (more & _LOW)
    return jnp.stack([count[..., 0] + (more >> _LOW_BITS) + (low >> _LOW_BITS), low & _LOW], axis=-1)


def values(count: Shaped[np.ndarray, "*n 2"]) -> Shaped[np.ndarray, "*n"]:
    """On the host."""
    return count @ np.array([2**_LOW_BITS, 1], np.int64)
