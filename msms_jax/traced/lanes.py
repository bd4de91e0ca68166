"""Operations whose rule under `vmap` is written by hand. A lane is one chain of a batch."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Shaped, UInt32

from msms_jax.errors import InputError


@custom_vmap
def any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag itself, or under `vmap` one flag for the whole batch."""
    return flag


@any_lane.def_vmap
def _(size: int, batched: list[bool], flags: Bool[Array, " lane"]) -> tuple[Bool[Array, ""], bool]:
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


@custom_vmap
def write_lane_by_lane(array: Array, start: Array, values: Array, mask: Array) -> Array:
    """A scatter spelt as loops over the leading lane axes, because a fused CPU kernel cannot scatter."""

    def lanes_from(lane: tuple[Array, ...], array: Array) -> Array:
        if len(lane) < start.ndim:
            return lax.while_loop(
                lambda state: state[0] < start.shape[len(lane)],
                lambda state: (state[0] + 1, lanes_from((*lane, state[0]), state[1])),
                (jnp.uint32(0), array),
            )[1]

        def own(batch: Array) -> Array:
            rest = batch.shape[len(lane) :]
            corner: tuple[Any, ...] = (*lane, *(np.uint32(0) for _ in rest))
            return lax.dynamic_slice(batch, corner, (1,) * len(lane) + rest, allow_negative_indices=False)

        corner: tuple[Any, ...] = (*lane, own(start).reshape(()), *(np.uint32(0) for _ in array.shape[len(lane) + 1 :]))
        kept = lax.dynamic_slice(array, corner, own(values).shape, allow_negative_indices=False)
        merged = lax.select(own(mask).reshape(()), own(values), kept)
        return lax.dynamic_update_slice(array, merged, corner, allow_negative_indices=False)

    return lanes_from((), array)


@write_lane_by_lane.def_vmap
def _(size: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
    full = (x if is_batched else lax.broadcast(x, (size,)) for x, is_batched in zip(arguments, batched, strict=True))
    return write_lane_by_lane(*full), True


@custom_vmap
def refuse_lanes(value: Array) -> Array:
    """The value itself. Under `vmap` it raises, because sequential code would crash the compiler."""
    return value


@refuse_lanes.def_vmap
def _(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    raise InputError('A sequential kernel cannot run under vmap. Use lax.map, or execution="lockstep".')
