"""The sampler's parts as pure JAX functions of one chain, for your own `jit`, `vmap` and `scan`.

`build_model` and `init` run on the host and check their input. See docs/guides/jax.md.
"""

from collections.abc import Callable
from typing import Any

from msms_jax.kernel.building import build_model, init
from msms_jax.kernel.forests import Forest, draw_forest, wilson_tree
from msms_jax.kernel.plans import is_legal, log_density, log_link_count, log_tree_count, score_terms, state_of
from msms_jax.kernel.steps import Info, kernel_maker, metropolis, redraw_links, swap
from msms_jax.measure.chain import State
from msms_jax.measure.model import Model, Outcome, Parameters
from msms_jax.moves.registry import REGISTRY as _MOVES

__all__ = [
    "Forest",
    "Info",
    "Model",
    "Outcome",
    "Parameters",
    "State",
    "build_model",
    "draw_forest",
    "init",
    "is_legal",
    "log_density",
    "log_link_count",
    "log_tree_count",
    "metropolis",
    "redraw_links",
    "score_terms",
    "state_of",
    "swap",
    "wilson_tree",
]
__all__ += list(_MOVES)
globals().update({name: kernel_maker(name) for name in _MOVES})
del kernel_maker


def __getattr__(name: str) -> Callable[..., Any]:
    """Tells a type checker that there are more names than it can see."""
    raise AttributeError(f"module 'msms_jax.kernel' has no attribute {name!r}")
