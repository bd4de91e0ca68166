"""Telling longitudes and latitudes from other coordinates, where a file does not say."""

import numpy as np
from jaxtyping import Float

# A made-up map starts near 0, 0. On the globe that is open sea, for this many degrees in each direction.
_OPEN_SEA = 4


def fit_degrees(points: Float[np.ndarray, "point 2"]) -> bool:
    return bool(len(points) and (np.abs(points) <= (360, 90)).all())


def are_degrees(points: Float[np.ndarray, "point 2"]) -> bool:
    """They fit, keep away from 0, 0, and are not the whole and half numbers of a grid."""
    if not fit_degrees(points) or not (points % 0.5).any():
        return False
    return bool((points.min(axis=0) > _OPEN_SEA).any() or (points.max(axis=0) < -_OPEN_SEA).any())
