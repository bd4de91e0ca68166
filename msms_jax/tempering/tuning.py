"""Placing rungs so that all neighbours reject swaps equally often. Host code.

The method is that of Syed, Bouchard-Côté, Deligiannidis and Doucet's non-reversible parallel tempering.
"""

import math

import numpy as np
from jaxtyping import Float

# The ladder is retuned at these shares of the warm-up. The last quarter settles on the final rungs.
_ROUND_ENDS = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4)
_WARMUP_SWAPS, _WARMUP_SWAPS_OF_MANY, _MANY_LADDERS = 128, 16, 32
# Between rungs, in standard deviations of the log density's change. One swap in five is then accepted, which gives
# nearly as many round trips for the work as one in two, with half the replicas that must each mix.
_SPACING = 1.8


def fewest_warmup_swaps(ladders: int) -> int:
    """Of each ladder. Their counts are pooled."""
    return _WARMUP_SWAPS if ladders < _MANY_LADDERS else _WARMUP_SWAPS_OF_MANY


def tuning_steps(warmup: int, swap_every: int) -> list[int]:
    """A round needs two swaps, since each is offered to only half of the neighbours."""
    return [step for share in _ROUND_ENDS if (step := int(warmup * share)) >= 4 * swap_every]


def equalised(
    values: Float[np.ndarray, "rung *term"], rejection: Float[np.ndarray, " rung-1"]
) -> Float[np.ndarray, "rung *term"]:
    """New values of parameters along the ladder. The end points stay."""
    barrier = np.concatenate([[0], np.cumsum(np.maximum(rejection, 0.01))])
    places = np.linspace(0, barrier[-1], len(values))
    return np.apply_along_axis(lambda own: np.interp(places, barrier, own), 0, values)


def rungs_for(distance: float) -> int:
    return max(2, math.ceil(distance / _SPACING) + 1)


def suggested_rungs(rejection: Float[np.ndarray, " rung-1"]) -> int:
    """A rate near one hides how far apart two rungs are, so each is turned into the distance that would give it."""
    from scipy.special import erfinv  # slow to import

    return rungs_for(2 * erfinv(np.minimum(rejection, 0.999)).sum())
