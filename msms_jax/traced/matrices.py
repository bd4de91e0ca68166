"""Entries and rows of a chain's tables, at a cost that does not grow with the number of rows."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int32, Shaped

from msms_jax.traced.flow import Int, in_lockstep, item
from msms_jax.traced.names import Pair


def entry(matrix: Shaped[Array, "n n"], row: Int, column: Int) -> Shaped[Array, ""]:
    return item(item(matrix, row), column)


def entries_touching(symmetric: Int32[Array, "n n"], pair: Pair) -> Int32[Array, "2 n"]:
    """The pair's two rows. The entry that they have in common is zero in the second, so that a sum counts it once."""
    row, column = (lax.broadcasted_iota(jnp.int32, (2, len(symmetric)), axis) for axis in range(2))
    # One read, so that a matrix that is worked out from others is only worked out here.
    return jnp.where((row == 1) & (column == pair[0]), 0, jnp.take(symmetric, jnp.stack(pair), axis=0, mode="clip"))


def _with_line(array: Shaped[Array, "*shape"], axis: int, place: Int, line: Array) -> Shaped[Array, "*shape"]:
    line = jnp.expand_dims(line, axis)
    if not in_lockstep():
        return lax.dynamic_update_slice_in_dim(
            array, line, place.astype(jnp.uint32), axis, allow_negative_indices=False
        )
    # The mask on writes goes over the whole array anyway.
    return jnp.where(lax.broadcasted_iota(jnp.int32, array.shape, axis) == place, line, array)


def with_row(array: Shaped[Array, "n *rest"], place: Int, row: Shaped[Array, "*rest"]) -> Shaped[Array, "n *rest"]:
    return _with_line(array, 0, place, row)


def with_row_and_column(matrix: Shaped[Array, "n n"], place: Int, row: Shaped[Array, " n"]) -> Shaped[Array, "n n"]:
    return with_row(_with_line(matrix, 1, place, row), place, row)
