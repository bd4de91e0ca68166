"""Random numbers: Threefry to derive a state for each step, and xoshiro128++ (Blackman and Vigna) inside it."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import threefry_2x32
from jaxtyping import Array, Float32, UInt32

from msms_jax.traced.flow import Flag, Int, Scalar, Var, item, repeat, when

Word = UInt32[Array, ""]
# The words of a Threefry key. They give the bits of `jax.random`'s default keys, whatever JAX's settings are.
Key = UInt32[Array, "2"]

GOLDEN_TURN = np.uint32(0x9E3779B9)
_MIXERS = np.uint32(0x21F0AAAD), np.uint32(0x735A2D97)  # from the search for hashes by Chris Wellons and TheIronBorn
_BAND_BITS = 8
_BAND_LOGS = np.array([-np.inf, *np.log(np.arange(1, 2**_BAND_BITS + 1) / 2**_BAND_BITS)], np.float32)


def key_of(seed: int) -> UInt32[np.ndarray, "2"]:
    return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)


def _hashed(key: Key, counters: UInt32[Array, " n"]) -> UInt32[Array, " 2*n"]:
    return threefry_2x32((key[0], key[1]), jnp.concatenate([jnp.zeros_like(counters), counters]))


def folded(key: Key, *numbers: Any) -> Key:
    for number in numbers:
        key = _hashed(key, lax.convert_element_type(number, jnp.uint32)[None])
    return key


def words(key: Key, count: int) -> UInt32[Array, " count"]:
    return lax.bitwise_xor(*_hashed(key, lax.iota(jnp.uint32, count)).reshape(2, count))


def _uniform(word: UInt32[Array, "*n"]) -> Float32[Array, "*n"]:
    return (word.astype(jnp.float32) + 0.5) * 2.0**-32


def log_uniform(word: UInt32[Array, "*n"]) -> Float32[Array, "*n"]:
    return jnp.log(_uniform(word))


def _rotated(word: Word, places: int) -> Word:
    return lax.shift_left(word, np.uint32(places)) | lax.shift_right_logical(word, np.uint32(32 - places))


class Random:
    def __init__(self, state: UInt32[Array, "4"]) -> None:
        a, b, c, d = state
        # The generator must not start from all zeros.
        self._state: Var[tuple[Word, Word, Word, Word]] = Var((a | np.uint32(1), b, c, d))

    def bits(self) -> Word:
        a, b, c, d = self._state.value
        c, d = c ^ a, d ^ b
        self._state.value = (a ^ d, b ^ c, c ^ (b << np.uint32(9)), _rotated(d, 11))
        return _rotated(a + (d ^ b), 7) + a

    def try_below(self, bound: Int | int) -> tuple[Int, Flag]:
        """An integer below `bound`, exactly uniform given that the flag is true. The method is Lemire's."""
        word, size = self.bits(), lax.convert_element_type(bound, jnp.uint32)
        low = word * size
        fair: Scalar = Var(True)

        @when(low < size)
        def divide_seldom() -> None:
            fair.value = low >= lax.rem(np.uint32(0) - size, size)

        return lax.mulhi(word, size).astype(jnp.int32), fair.value

    def by_index(self) -> Callable[[Int, Int], Int]:
        """A function that gives each index a number of its own below a small bound, in whatever order it is asked.

        Each chance is off by under 2^-32, which is far less than float32 rounds a ratio by.
        """
        first, second = self.bits(), self.bits()

        def nearly_below(index: Int, bound: Int) -> Int:
            word = first + index.astype(jnp.uint32) * GOLDEN_TURN
            word = (word ^ lax.shift_right_logical(word, np.uint32(16))) * _MIXERS[0] + second
            word = (word ^ lax.shift_right_logical(word, np.uint32(15))) * _MIXERS[1]
            return lax.mulhi(word, bound.astype(jnp.uint32)).astype(jnp.int32)

        return nearly_below

    def below(self, bound: Int | int) -> Int:
        """An exactly uniform integer below `bound`, which must be positive."""
        result: Scalar = Var(-1)

        @repeat(lambda: result.value < 0)
        def draw_until_fair() -> None:
            value, fair = self.try_below(bound)
            result.value = jnp.where(fair, value, -1)

        return result.value

    def log_uniform(self) -> Float32[Array, ""]:
        return log_uniform(self.bits())

    def passes(self, log_chance: Float32[Array, ""]) -> Flag:
        """`log_uniform() <= log_chance`. The word's leading bits nearly always settle it, with no log to wait for."""
        word = self.bits()
        band = lax.shift_right_logical(word, np.uint32(32 - _BAND_BITS))
        low, high = (item(jnp.asarray(logs), band) for logs in (_BAND_LOGS[:-1], _BAND_LOGS[1:]))
        passes: Scalar = Var(log_chance > high)
        when((log_chance > low) & ~passes.value)(lambda: passes.set(log_uniform(word) <= log_chance))
        return passes.value

    def uniform(self) -> Float32[Array, ""]:
        return _uniform(self.bits())
