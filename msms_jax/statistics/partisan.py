"""The partisan measures of a plan. docs/reference/measures.md defines them.

Swapping the parties negates each signed one. A district with no votes has the share NaN, and is left out.
"""

import numpy as np
from jaxtyping import Float

from msms_jax.statistics.tallies import DECIMALS, ByDistrict, Election, Plans

PerPlan = Float[np.ndarray, "*plan"]
BySeat = Float[np.ndarray, "*plan seat"]


def efficiency_gap(first: ByDistrict, second: ByDistrict) -> PerPlan:
    """The second party's wasted votes less the first's, as a share of all."""
    total = first + second
    return (second - first + np.sign(first - second) * total / 2).sum(axis=-1) / total.sum(axis=-1)


def mean_median(shares: BySeat) -> PerPlan:
    median = np.nanmedian if np.isnan(shares).any() else np.median  # which is far quicker
    return median(shares, axis=-1) - np.nanmean(shares, axis=-1)


def partisan_bias(shares: BySeat) -> PerPlan:
    """The share of seats beyond one half, once a uniform swing has made the mean vote share one half. A tie splits."""
    margins = (shares - np.nanmean(shares, axis=-1, keepdims=True)).round(DECIMALS)
    return np.nanmean(np.sign(margins), axis=-1) / 2


def declination(shares: BySeat) -> PerPlan:
    """Warrington's angle, with the opposite sign. A tie is on neither side, and if one side is empty it is ±1."""
    margins, seats = np.nan_to_num(2 * shares - 1).round(DECIMALS), np.isfinite(shares).sum(axis=-1)
    is_won, is_lost = margins > 0, margins < 0

    def angle(side: np.ndarray) -> PerPlan:
        return np.arctan2(seats * (np.abs(margins) * side).sum(axis=-1), side.sum(axis=-1) ** 2)

    wins, loses = is_won.any(axis=-1), is_lost.any(axis=-1)
    return np.where(wins & loses, 2 / np.pi * (angle(is_lost) - angle(is_won)), wins.astype(float) - loses)


def partisan_measures(election: Election, plans: Plans, districts: int) -> tuple[dict[str, PerPlan], ByDistrict]:
    """The measures, of which positive values favour the first party, and its shares."""
    first, second = election.totals(plans, districts)
    shares = election.shares(first, second)
    by_seat = election.by_seat(shares)
    measures = {
        "Seats": election.seats(first, second),
        "Efficiency gap": efficiency_gap(first, second),
        "Mean-median": mean_median(by_seat),
        "Partisan bias": partisan_bias(by_seat),
        "Declination": declination(by_seat),
    }
    return measures, shares
