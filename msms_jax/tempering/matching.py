"""Moving a target's exponents until the ensemble's means are those wanted. Host code.

If a plan's weight is exp(-exponent * energy), a mean falls with the exponent at the rate of its covariance with that
energy. So the draws that show how far off a mean is also give Newton's step. `--hold`, `--like` and `--splits-like` all
take it.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

# Sums over draws of the products of their values, where the last value is 1.
Moments = Float[np.ndarray, "*rung value+1 value+1"]

_REACH = 3  # standard deviations of a draw, beyond which a slope is not trusted
_DAMPING = 0.02  # so that two energies that go together do not pull against each other without end


def with_draws(so_far: Moments | None, values: Float[np.ndarray, "chain draw *rung value"]) -> Moments:
    """Draws are added one at a time, so that rounding does not depend on how they were grouped."""
    values = np.concatenate([values, np.ones_like(values[..., :1])], axis=-1, dtype=float)
    products = (np.einsum("c...i,c...j->...ij", own, own) for own in np.ascontiguousarray(values.swapaxes(0, 1)))
    return sum(products, np.zeros(()) if so_far is None else so_far)


def means(moments: Moments) -> Float[np.ndarray, "*rung value"]:
    return moments[..., -1, :-1] / moments[..., -1, -1:]


def covariances(moments: Moments) -> Float[np.ndarray, "value value"]:
    return moments[:-1, :-1] / moments[-1, -1] - np.outer(means(moments), means(moments))


def stride(
    covariance: Float[np.ndarray, "value value"],
    measures: Sequence[int] | Int[np.ndarray, " measure"],
    energies: Sequence[int] | Int[np.ndarray, " measure"],
    excess: Float[np.ndarray, " measure"],
    least_variance: Float[np.ndarray, " measure"] | float,
) -> Float[np.ndarray, " measure"]:
    """How much to raise each energy's exponent, to take the `excess` off the mean of the measure that rises with it."""
    variance = np.maximum(covariance.diagonal()[measures], least_variance)
    slope = covariance[measures][:, energies]
    np.fill_diagonal(slope, (1 + _DAMPING) * np.maximum(slope.diagonal(), least_variance))
    return np.linalg.lstsq(slope, np.clip(excess, -_REACH * np.sqrt(variance), _REACH * np.sqrt(variance)))[0]


def holding(
    weights: Float[np.ndarray, "rung term"], beta: Float[np.ndarray, " rung"], held: Sequence[int], terms: Moments
) -> Float[np.ndarray, "rung term"]:
    """Weights that bring the means of the held terms nearer to the first rung's."""
    weights, excess = weights.copy(), (means(terms) - means(terms)[0])[:, held]
    # A short round may have seen a rung stand still.
    least = np.maximum(covariances(terms[0]).diagonal()[held], excess**2) / _REACH**2
    for rung in range(1, len(beta)):
        weights[rung, held] += stride(covariances(terms[rung]), held, held, excess[rung], least[rung]) / beta[rung]
    return weights
