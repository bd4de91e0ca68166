"""How well `--hold` has kept each term's mean at that of the first rung."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from msms_jax.diagnostics.estimators import assess
from msms_jax.diagnostics.reading import digest_stored, group_count
from msms_jax.results.run import Run

ALLOWED_SHARE = 0.03
_ALLOWED_SPREAD = 0.1  # in standard deviations of a draw, for a mean that is near zero


class Holding(NamedTuple):
    terms: list[str]
    mean: Float[np.ndarray, "rung held"]
    gap: Float[np.ndarray, "rung held"]  # from the first rung's mean
    error: Float[np.ndarray, "rung held"]  # of the gap
    allowed: Float[np.ndarray, " held"]

    def is_off(self, errors: float) -> Bool[np.ndarray, "rung held"]:
        """By more than is allowed, and by more than so many errors."""
        return np.abs(self.gap) > np.maximum(self.allowed, errors * self.error)

    def described(self, rung: int, held: int) -> str:
        own, first = self.mean[[rung, 0], held]
        return f"{self.terms[held]} has the mean {own:.4g}, against {first:.4g} on the first rung"


def holding_of(run: Run) -> Holding | None:
    if not (held := run.config["hold"]) or run.draws < 4:
        return None
    data = digest_stored(run, "score_terms")
    mean, error = data.mean[:, held], np.nan_to_num(assess(data, group_count(run)).error[:, held])
    allowed = np.maximum(ALLOWED_SHARE * np.abs(mean[0]), _ALLOWED_SPREAD * np.sqrt(data.variance[0, held]))
    terms = [run.config["scores"][place]["term"] for place in held]
    return Holding(terms, mean, mean - mean[0], np.hypot(error, error[0]), allowed)
