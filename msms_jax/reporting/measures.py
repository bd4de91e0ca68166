"""The measures by which a report compares plans with the ensemble."""

import contextlib
import dataclasses

import numpy as np
from jaxtyping import Float
from scipy.special import betaincinv

from msms_jax.diagnostics.convergence import estimate
from msms_jax.errors import InputError
from msms_jax.maps import columns
from msms_jax.maps.map import Map
from msms_jax.maps.units import Levels
from msms_jax.run.statistics import Election, Plans, district_totals

PerPlan = Float[np.ndarray, "*plan"]
_DECIMALS = 12  # beyond these, equal measures differ by the order of their sums
_FEWEST_EFFECTIVE_DRAWS = 5  # in a tail, for its error to mean much


def efficiency_gap(first: Float[np.ndarray, "*plan district"], second: Float[np.ndarray, "*plan district"]) -> PerPlan:
    """The second party's wasted votes less the first's, as a share of all. Positive favours the first."""
    total = first + second
    return (second - first + np.sign(first - second) * total / 2).sum(axis=-1) / total.sum(axis=-1)


def partisan_measures(election: Election, plans: Plans, districts: int) -> tuple[dict[str, PerPlan], np.ndarray]:
    """The measures, and the rank-ordered shares. Positive values favour the first party."""
    first, second = election.totals(plans, districts)
    shares = election.shares(first, second)
    measures = {
        "Seats": election.seats(first, second),
        "Efficiency gap": efficiency_gap(first, second).round(_DECIMALS),
        "Mean-median": (np.median(shares, axis=-1) - shares.mean(axis=-1)).round(_DECIMALS),
    }
    return measures, shares.round(_DECIMALS)


def shape_measures(map_: Map, levels: Levels, plans: Plans, districts: int) -> dict[str, PerPlan]:
    flat, (tail, head) = plans.reshape(-1, plans.shape[-1]), map_.edges.T
    cuts = [np.flatnonzero(plan[tail] != plan[head]) for plan in flat]
    measures = {"Cut edges": np.array([len(cut) for cut in cuts])}
    with contextlib.suppress(InputError):  # a map without lengths has cut edges alone
        area, outer = columns.shapes(map_)
        assert map_.lengths is not None
        inner = [
            np.bincount(plan[map_.edges[cut].ravel()], map_.lengths[cut].repeat(2), districts)
            for plan, cut in zip(flat, cuts, strict=True)
        ]
        perimeter = district_totals(flat, outer, districts) + inner
        roundness = 4 * np.pi * district_totals(flat, area, districts) / perimeter**2
        measures["Mean Polsby-Popper"] = roundness.mean(axis=-1).round(_DECIMALS)
    for column, units in zip(levels.columns, levels.units, strict=True):
        first_node = np.unique(units, return_index=True)[1][units]
        measures[f"Split {column} units"] = np.array([len(np.unique(units[plan != plan[first_node]])) for plan in flat])
    return {name: values.reshape(plans.shape[:-1]) for name, values in measures.items()}


@dataclasses.dataclass(frozen=True)
class Share:
    """A share of the draws, with its Monte Carlo error."""

    count: float
    draws: int
    error: float
    ess: float

    @property
    def value(self) -> float:
        return self.count / self.draws

    @property
    def is_rare(self) -> bool:
        return not self.value * self.ess >= _FEWEST_EFFECTIVE_DRAWS

    @property
    def bound(self) -> float:
        """The one-sided 95% limit of Clopper and Pearson, for `ess` draws. With no hit it is about 3 / ess."""
        hits = self.value * self.ess
        return float(betaincinv(hits + 1, self.ess - hits, 0.95)) if self.value < 1 else 1.0

    @staticmethod
    def of(hits: Float[np.ndarray, "chain draw"], measure_ess: float, groups: int) -> "Share":
        """A tail is seldom visited, so its own ESS is not trusted to exceed that of the measure."""
        found = estimate(hits, groups)
        ess = float(np.fmin(found.ess, measure_ess))
        return Share(float(hits.sum()), hits.size, float(np.sqrt(hits.var() / ess)), ess)


@dataclasses.dataclass(frozen=True)
class Placement:
    """Where a plan's value stands in the ensemble."""

    value: float
    lower: Share
    equal: Share
    higher: Share
    rank: Share  # the lower plans, and half of the equal ones

    @property
    def percentile(self) -> float:
        return 100 * self.rank.value

    @staticmethod
    def of(
        value: float, ensemble: Float[np.ndarray, "chain draw"], groups: int = 0, ess: float | None = None
    ) -> "Placement":
        ensemble = np.atleast_2d(ensemble)
        ess = estimate(ensemble, groups).ess if ess is None else ess
        equal = np.isclose(ensemble, value, rtol=0, atol=2 * 10.0**-_DECIMALS)
        lower, higher = (ensemble < value) & ~equal, (ensemble > value) & ~equal
        return Placement(
            float(value), *(Share.of(hits, ess, groups) for hits in (lower, equal, higher, lower + equal / 2))
        )

    def __str__(self) -> str:
        if np.isnan(self.rank.ess):
            return f"percentile {self.percentile:.1f}, with no error as the measure never varied"
        shares = {"lower": self.lower, "equal": self.equal, "higher": self.higher}
        far = self.higher if self.percentile > 50 else self.lower
        head = f"percentile {self.percentile:.1f} ± {_rounded_up(100 * self.rank.error)}"
        if far.is_rare and self.equal.is_rare:  # too far out for an error, so the interval's other end is given
            reach = 100 * dataclasses.replace(self.rank, count=far.count + self.equal.count / 2).bound
            shown = _rounded_up(reach)
            limit = f"over {100 - float(shown):g}" if far is self.higher else f"under {shown}"
            head = f"percentile {self.percentile:.1f} ({limit})"
        lines = [
            f"{share.count:,.0f} of {share.draws:,} {name}: under {_rounded_up(100 * share.bound)}%"
            if share.is_rare
            else f"{share.value:.1%} ± {_rounded_up(100 * share.error)}% {name}"
            for name, share in shares.items()
            if (share.count and self.equal.count and share.value < 1) or (share is far and share.is_rare)
        ]
        return "\n".join([head, *lines])


def _rounded_up(percent: float) -> str:
    """So that no error or bound is shown as smaller than it is, or as zero."""
    decimals = 1 if percent >= 0.1 else 3
    return f"{np.ceil(percent * 10**decimals) / 10**decimals:.{decimals}f}"
