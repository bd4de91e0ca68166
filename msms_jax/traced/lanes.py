"""Operations whose rule under `vmap` is written by hand. A lane is one chain of a batch."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Shaped, UInt32


@custom_vmap
def any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag itself, or under `vmap` one flag for the whole batch."""
    return flag


@any_lane.def_vmap
def any_of_batch(size: int, batched: list[bool], flags: Bool[Array, " lane"]) -> tuple[Bool[Array, ""], bool]:
    return any_lane(jnp.any(flags)), False


def write(
    array: Shaped[Array, "n *rest"], start: UInt32[Array, ""], values: Shaped[Array, "span *rest"]
) -> Shaped[Array, "n *rest"]:
    corner: tuple[Any, ...] = (start, *(np.uint32(0) for _ in array.shape[1:]))
    return lax.dynamic_update_slice(array, values, corner, allow_negative_indices=False)


def scatter(
    array: Shaped[Array, "n *rest"],
    start: UInt32[Array, ""],
    values: Shaped[Array, "span *rest"],
    mask: Bool[Array, ""],
) -> Shaped[Array, "n *rest"]:
    # A masked chain writes out of range, and the write is dropped.
    start = lax.select(mask, start, np.uint32(len(array)))
    window = lax.ScatterDimensionNumbers(tuple(range(array.ndim)), (), (0,))
    return lax.scatter(array, start[None], values, window, unique_indices=True, mode="drop")
