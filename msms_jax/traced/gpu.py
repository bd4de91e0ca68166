"""What traced code may ask of a GPU. None of it changes a result. Elsewhere a chain has one lane, and never pauses."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from msms_jax.traced.flow import Buffer, Flag, Int, Var, only_reading, repeat

# The names under which such loops are traced.
SIDE_BY_SIDE, ACROSS_LANES, RUNS_LONG = "side_by_side", "across_lanes", "_at_length"
PRIMITIVES: list[str] = []
Body = TypeVar("Body", bound=Callable[..., None])


def _primitive(name: str, elsewhere: Callable[..., Array]) -> Callable[..., Array]:
    """The function `op_NAME` of prelude.h. Its result has the type of its first operand."""
    primitive = Primitive(name)
    primitive.def_impl(elsewhere)
    primitive.def_abstract_eval(lambda first, *others: first)
    batching.primitive_batchers[primitive] = lambda operands, axes: (jax.vmap(elsewhere, tuple(axes))(*operands), 0)
    mlir.register_lowering(primitive, mlir.lower_fun(elsewhere, multiple_results=False))
    PRIMITIVES.append(name)
    return primitive.bind


_lane_count = _primitive("lane_count", jnp.ones_like)
_lane_below = _primitive("lane_below", jnp.zeros_like)  # spare lanes repeat the last one's work
_votes = _primitive("lane_votes", lambda vote, voters: vote)
_rank = _primitive("lane_rank", jnp.zeros_like)  # among the lanes that voted yes. For any other it is out of range.
_total = _primitive("lane_total", lambda votes: votes)


def runs_long(body: Body) -> Body:
    """For the body of a loop or branch. On a GPU it has all the registers, and a launch may end between its turns."""
    body.__name__ += RUNS_LONG
    return body


def side_by_side() -> contextlib.AbstractContextManager[Any]:
    """Around a `scan`, this lets different warps take its turns at the same time. A program may have one.

    Turn n may read and write only row n of what is carried.
    """
    return jax.named_scope(SIDE_BY_SIDE)


def sift(start: Int | int, stop: Int, look: Callable[[Int], tuple[Flag, Sequence[Array]]], *into: Buffer) -> Int:
    """List in order the values of the indices that `look` keeps, and return their number. A warp takes 32 at once.

    `look` works on scalars, and changes only variables of its own. It may read `into` at its index, if `start` is 0.
    Each buffer needs a cell to spare.
    """
    first, kept = Var[Int](start), Var[Int](0)

    def take_round() -> None:
        left = stop - first.value
        with only_reading():
            is_kept, values = look(first.value + _lane_below(left))
        votes = _votes(is_kept.astype(jnp.int32), left)
        # With no branch, which a processor could not predict.
        for buffer, value in zip(into, values, strict=True):
            buffer[kept.value + _rank(votes)] = value
        kept.value += _total(votes)
        first.value += _lane_count(left)

    take_round.__name__ = ACROSS_LANES
    repeat(lambda: first.value < stop)(take_round)
    return kept.value
