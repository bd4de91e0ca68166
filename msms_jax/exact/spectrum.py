"""The spectral gap and autocorrelation times of a reversible chain with one closed class."""

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Float
from scipy.sparse.linalg import ArpackNoConvergence, cg, eigsh

from msms_jax.errors import InputError

MOST_DENSE = 5000  # plans, above which the methods are iterative
_MOST_ITERATIONS = 20_000
_TOO_SLOW = "This chain has too many plans, and mixes too slowly, for an exact answer. Use a smaller map."


def _generator(matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """One less the matrix, made symmetric. By detailed balance, that needs no division by a tiny probability."""
    return (scipy.sparse.eye_array(matrix.shape[0]) - matrix.multiply(matrix.T).sqrt()).tocsr()


def spectral_gap(matrix: scipy.sparse.csr_array) -> float:
    generator = _generator(matrix)
    if (plans := matrix.shape[0]) == 1:
        return 1.0
    if plans <= MOST_DENSE:
        return max(float(scipy.linalg.eigvalsh(generator.toarray(), subset_by_index=(1, 1))[0]), 0.0)
    start = np.random.default_rng(0).random(plans)
    try:
        # Shifted, because the solver's tolerance is relative and the least eigenvalue is 0.
        shifted = scipy.sparse.eye_array(plans) - generator
        largest = eigsh(shifted, 2, which="LA", v0=start, ncv=40, maxiter=_MOST_ITERATIONS // 40)[0]
    except ArpackNoConvergence:
        raise InputError(_TOO_SLOW) from None
    return max(1 - float(largest.min()), 0.0)


def autocorrelation_time(
    matrix: scipy.sparse.csr_array, target: Float[np.ndarray, " plan"], values: Float[np.ndarray, " plan"]
) -> float:
    """The sum of the autocovariances comes from Poisson's equation."""
    generator, root = _generator(matrix), np.sqrt(target)
    centred = root * (values - target @ values)
    if len(target) <= MOST_DENSE:
        solved = np.linalg.solve(generator.toarray() + np.outer(root, root), centred)
    else:
        scaling = scipy.sparse.diags_array(1 / generator.diagonal())
        solved, failed = cg(generator, centred, rtol=1e-9, maxiter=_MOST_ITERATIONS, M=scaling)
        if failed:
            raise InputError(_TOO_SLOW)
    return float(2 * (centred @ solved) / (centred @ centred) - 1)
