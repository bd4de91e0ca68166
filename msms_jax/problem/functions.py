"""A user's functions, traced once when a problem is posed."""

import hashlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from msms_jax.errors import InputError
from msms_jax.moves.own import Proposal


class Frozen:
    """What a function computed when this was made. Two are equal only if they compute the same.

    Compiled programs are found again by the identity of the functions in them, which stays the same when a global or
    a closure that one reads has changed.
    """

    def __init__(self, function: Callable[..., Any], role: str, nodes: int, *first_arguments: Any) -> None:
        """The function's last argument is a plan."""
        self.__name__ = getattr(function, "__name__", repr(function))
        shapes = (*first_arguments, jax.ShapeDtypeStruct((nodes,), jnp.int32))
        try:
            with jax.enable_x64(False):
                traced = eqx.filter_closure_convert(lambda *arguments: function(*arguments), *shapes)
                self._traced = jax.tree.map(lambda x: np.array(x) if eqx.is_array(x) else x, traced)
                lowered = jax.jit(lambda *arguments: self(*arguments)).lower(*shapes)
        except Exception as error:  # whatever the user's code raises
            raise InputError(
                f"The {role} {self.__name__} cannot be traced by JAX on a plan of {nodes:,} nodes: {error}"
            ) from error
        self.digest = hashlib.sha256(lowered.as_text().encode()).hexdigest()

    def __call__(self, *arguments: Any) -> Any:
        return self._traced(*arguments)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"<{self.__name__} {self.digest}>"


def frozen_proposal(propose: Callable[..., Any], nodes: int) -> Proposal:
    def checked(key: Any, plan: Any) -> tuple[Any, Any]:
        results = propose(key, plan)
        if not isinstance(results, tuple | list) or list(map(jnp.shape, results)) != [(nodes,), ()]:
            raise ValueError("it must return a plan, and the log of the reverse over the forward chance")
        if not jnp.issubdtype(jnp.result_type(results[0]), jnp.integer):
            raise ValueError("the plan that it returns must hold integers")
        return jnp.asarray(results[0], jnp.int32), jnp.asarray(results[1], jnp.float32)

    checked.__name__ = getattr(propose, "__name__", repr(propose))
    return Proposal(Frozen(checked, "proposal", nodes, jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))))
