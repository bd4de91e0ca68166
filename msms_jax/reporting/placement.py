"""Where a plan stands in the ensemble, and how sure that is."""

import dataclasses
import enum
import functools

import numpy as np
from jaxtyping import Float
from scipy.special import betaincinv

from msms_jax.diagnostics.convergence import estimate
from msms_jax.statistics.tallies import DECIMALS
from msms_jax.words.wording import TAIL

_FEWEST_EFFECTIVE_DRAWS = 5  # in a tail, for its error to mean much


class Standing(enum.Enum):
    """Only a description: of a page's many measures, most plans are outside the middle on some."""

    OUTSIDE = "outside the middle 95%"
    EDGE = "at the edge of the middle 95%"
    INSIDE = "inside the middle 95%"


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
    def rest(self) -> "Share":
        return dataclasses.replace(self, count=self.draws - self.count)

    @property
    def is_rare(self) -> bool:
        return not self.value * self.ess >= _FEWEST_EFFECTIVE_DRAWS

    @property
    def bound(self) -> float:
        """The one-sided 95% limit of Clopper and Pearson, for `ess` draws. With no hit it is about 3 / ess."""
        hits = self.value * self.ess
        return float(betaincinv(hits + 1, self.ess - hits, 0.95)) if self.value < 1 else 1.0

    @property
    def least(self) -> float:
        """The same limit from below."""
        return 1 - self.rest.bound

    @property
    def described(self) -> str:
        if self.is_rare:
            return f"under {_rounded_up(100 * self.bound)}%"
        return f"{self.value:.1%} ± {_rounded_up(100 * self.error)}%"

    @staticmethod
    def of(hits: Float[np.ndarray, "chain draw"], measure_ess: float, groups: int) -> "Share":
        """A tail is seldom visited, so its own ESS is not trusted to exceed that of the measure."""
        ess = float(np.fmin(estimate(hits, groups).ess, measure_ess)) if hits.min() < hits.max() else measure_ess
        return Share(float(hits.sum()), hits.size, float(np.sqrt(hits.var() / ess)), ess)


class Placement:
    """Where a plan's value stands in the ensemble. A house has hundreds, so each share is worked out when asked for."""

    def __init__(self, value: float, ensemble: Float[np.ndarray, "chain draw"], groups: int, ess: float) -> None:
        self.value, self._share = float(value), functools.partial(Share.of, measure_ess=ess, groups=groups)
        self.is_constant = bool(np.isnan(ess))  # whether the measure never varied
        self._equal = np.abs(ensemble - self.value) <= 2 * 10.0**-DECIMALS
        self._lower, self._higher = (ensemble < value) & ~self._equal, (ensemble > value) & ~self._equal
        self.is_low = bool(self._lower.sum() <= self._higher.sum())

    @staticmethod
    def of(value: float, ensemble: Float[np.ndarray, "chain draw"], groups: int = 0) -> "Placement":
        ensemble = np.atleast_2d(ensemble)
        return Placement(value, ensemble, groups, estimate(ensemble, groups).ess)

    @staticmethod
    def of_each(values: np.ndarray, ensemble: Float[np.ndarray, "chain draw"], groups: int) -> list["Placement | None"]:
        ess = estimate(ensemble, groups).ess
        return [Placement(value, ensemble, groups, ess) if np.isfinite(value) else None for value in values]

    @functools.cached_property
    def rank(self) -> Share:
        """The lower plans, and half of the equal ones."""
        return self._share(self._lower + self._equal / 2)

    @functools.cached_property
    def tail(self) -> Share:
        """The plans that go as far or farther, on the side where the value lies."""
        return self._share(self._equal | (self._lower if self.is_low else self._higher))

    @property
    def standing(self) -> Standing:
        if self.is_constant:
            return Standing.INSIDE if self._equal.any() else Standing.OUTSIDE
        if self.tail.bound < TAIL:
            return Standing.OUTSIDE
        return Standing.INSIDE if self.tail.least > TAIL else Standing.EDGE

    @property
    def interval(self) -> tuple[float, float]:
        """Of the percentile, at 95%. Far out, where an error means little, it is the bound."""
        rank, margin = self.rank, 1.96 * self.rank.error
        if rank.is_rare or rank.rest.is_rare:
            return 100 * rank.least, 100 * rank.bound
        return 100 * max(rank.value - margin, 0), 100 * min(rank.value + margin, 1)

    @property
    def percentile(self) -> float:
        return 100 * self.rank.value

    def __str__(self) -> str:
        if self.is_constant:
            return "no percentile: every sampled plan has the same value"
        lower, equal, higher = map(self._share, (self._lower, self._equal, self._higher))
        shares = {"lower": lower, "equal": equal, "higher": higher}
        far = higher if self.percentile > 50 else lower
        head = f"percentile {self.percentile:.1f} ± {_rounded_up(100 * self.rank.error)}"
        if far.is_rare and equal.is_rare:  # too far out for an error, so the interval's other end is given
            reach = 100 * dataclasses.replace(self.rank, count=far.count + equal.count / 2).bound
            shown = _rounded_up(reach)
            limit = f"over {100 - float(shown):g}" if far is higher else f"under {shown}"
            head = f"percentile {self.percentile:.1f} ({limit})"
        has_ties = equal.count and (far.is_rare or not equal.is_rare)
        lines = [
            f"{share.count:,.0f} of {share.draws:,} {name}: {share.described}"
            if share.is_rare
            else f"{share.described} {name}"
            for name, share in shares.items()
            if (share.count and has_ties and not share.rest.is_rare) or (share is far and share.is_rare)
        ]
        return "\n".join([head, *lines])


def _rounded_up(percent: float) -> str:
    """So that no error or bound is shown as smaller than it is, or as zero."""
    decimals = 1 if percent >= 0.1 else 3
    return f"{np.ceil(percent * 10**decimals) / 10**decimals:.{decimals}f}"
