"""The operations of `jax.random` on Threefry keys, spelt for arrays whose last axis holds each key's two words."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.random import threefry_prng_impl as threefry
from jaxtyping import Array

# These only move elements about, so they can move each of the two words alone.
MOVES = {
    *("broadcast_in_dim", "concatenate", "dynamic_slice", "dynamic_update_slice", "gather", "reshape", "rev"),
    *("scatter", "select_n", "slice", "squeeze", "transpose"),
}


@functools.cache
def is_key(dtype: Any) -> bool:
    return str(dtype) == f"key<{threefry.tag}>"


def words_of(keys: Array) -> Array:
    with jax.ensure_compile_time_eval():
        return jax.random.key_data(keys)


def _for_each(function: Callable[..., Array], signature: str, *operands: Array) -> Array:
    with jax.numpy_rank_promotion("allow"):
        return jnp.vectorize(function, signature=signature)(*operands)


def _split(keys: Array, *, shape: Sequence[int]) -> Array:
    pairs = _for_each(lambda key: threefry.split(key, shape).ravel(), "(2)->(n)", keys)
    return pairs.reshape(*keys.shape[:-1], *shape, 2)


def _bits(keys: Array, *, bit_width: int, shape: Sequence[int]) -> Array:
    bits = _for_each(lambda key: threefry.random_bits(key, bit_width, shape).ravel(), "(2)->(n)", keys)
    return bits.reshape((*keys.shape[:-1], *shape))


RULES: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(("random_wrap", "random_unwrap", "random_clone"), lambda words, **_: words),
    "random_seed": lambda seeds, **_: _for_each(threefry.seed, "()->(2)", seeds),
    "random_fold_in": functools.partial(_for_each, threefry.fold_in, "(2),()->(2)"),
    "random_split": _split,
    "random_bits": _bits,
}


def moved(move: Callable[..., Array], are_keys: Sequence[bool], *operands: Array) -> Array:
    def word(place: int) -> Array:
        return move(*(x[..., place] if is_key else x for x, is_key in zip(operands, are_keys, strict=True)))

    return jnp.stack([word(0), word(1)], axis=-1)


def on_words(function: Callable[..., Sequence[Array]], are_keys: Sequence[bool], *operands: Array) -> list[Array]:
    wrap = functools.partial(jax.random.wrap_key_data, impl=threefry)
    results = function(*(wrap(x) if is_key else x for x, is_key in zip(operands, are_keys, strict=True)))
    return [jax.random.key_data(y) if is_key(y.dtype) else y for y in results]
