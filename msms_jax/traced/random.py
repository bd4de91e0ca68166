"""Cheap random bits inside a step: xoshiro128++ (Blackman and Vigna), seeded from a JAX key."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float32, PRNGKeyArray, UInt32

from msms_jax.traced.flow import Flag, Int, Scalar, Var, repeat

Word = UInt32[Array, ""]


def _rotated(word: Word, places: int) -> Word:
    return (word << np.uint32(places)) | (word >> np.uint32(32 - places))


class Random:
    def __init__(self, key: PRNGKeyArray) -> None:
        a, b, c, d = jax.random.bits(key, (4,), jnp.uint32)
        # The generator must not start from all zeros.
        self._state: Var[tuple[Word, Word, Word, Word]] = Var((a | np.uint32(1), b, c, d))

    def bits(self) -> Word:
        a, b, c, d = self._state.value
        c, d = c ^ a, d ^ b
        self._state.value = (a ^ d, b ^ c, c ^ (b << np.uint32(9)), _rotated(d, 11))
        return _rotated(a + (d ^ b), 7) + a

    def try_below(self, bound: Int | int) -> tuple[Int, Flag]:
        """An integer below `bound`, exactly uniform given that the flag is true."""
        word, size = self.bits(), lax.convert_element_type(bound, jnp.uint32)
        remainder = lax.rem(word, size)
        return remainder.astype(jnp.int32), word - remainder <= np.uint32(0) - size

    def below(self, bound: Int | int) -> Int:
        """An exactly uniform integer below `bound`, which must be positive."""
        result: Scalar = Var(-1)

        @repeat(lambda: result.value < 0)
        def _() -> None:
            value, fair = self.try_below(bound)
            result.value = jnp.where(fair, value, -1)

        return result.value

    def log_uniform(self) -> Float32[Array, ""]:
        return jnp.log((self.bits().astype(jnp.float32) + 0.5) * 2.0**-32)
