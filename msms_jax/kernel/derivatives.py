"""The sampler has no derivative. Asking for one is an error, where JAX would otherwise give zero."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from msms_jax.errors import InputError
from msms_jax.native import call

Tree = TypeVar("Tree")


@jax.custom_jvp
def _constant(x: Array) -> Array:
    return x


@_constant.defjvp
def _refuse(*_: Any) -> NoReturn:
    raise InputError(
        "Only kernel.log_density has a derivative, and only in its parameters. To hold a model, a state or a kernel's "
        "parameters fixed, pass them through jax.lax.stop_gradient."
    )


def without_derivative(tree: Tree) -> Tree:
    return jax.tree.map(
        lambda x: _constant(x) if isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.floating) else x, tree
    )


def run(function: Callable[..., Any], *arguments: Any) -> Any:
    return call.run(function, *without_derivative(arguments))
