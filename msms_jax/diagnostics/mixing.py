"""Instruments for the study of mixing rates. Times are in proposals a chain. See docs/diagnostics.md."""

import dataclasses
import functools
import warnings
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.distance import pdist

from msms_jax.diagnostics.convergence import estimate, thinned_plans
from msms_jax.errors import InputError, suggestion
from msms_jax.run.statistics import district_totals
from msms_jax.store.result import Run

SHARE_BIN = 0.002
_MOST_PAIRED_CHAINS = 128


@dataclasses.dataclass(frozen=True)
class Curve:
    proposals: Int[np.ndarray, " point"]
    values: Float[np.ndarray, " point"]

    def order(self, start: float | None = None) -> float:
        """The p of the best fit to proposals^-p from `start` on: by default, the last two decades."""
        used = (self.proposals >= (self.proposals[-1] / 100 if start is None else start)) & (self.values > 0)
        return (
            -float(np.polyfit(np.log(self.proposals[used]), np.log(self.values[used]), 1)[0])
            if used.sum() > 2
            else np.nan
        )


def _geometric(most: int, points: int = 40) -> Int[np.ndarray, " point"]:
    return np.unique(np.geomspace(1, most, points).round().astype(int))


def _growing_histograms(bins: Int[np.ndarray, "chain draw part"]) -> Iterator[Float[np.ndarray, "chain cell"]]:
    """Each chain's histograms of ever more draws, side by side, and scaled to sum to one in all."""
    bins = bins - bins.min(axis=(0, 1))
    widths = bins.max(axis=(0, 1)) + 1
    cells = bins + np.cumsum(widths) - widths
    counts, done = np.zeros((len(bins), widths.sum())), 0
    for stop in _geometric(bins.shape[1]):
        counts += [np.bincount(chain[done:stop].ravel(), minlength=widths.sum()) for chain in cells]
        done = stop
        yield counts / (stop * bins.shape[2])


def variation_curve(bins: Int[np.ndarray, "chain draw part"], spacing: int, pooled: bool = False) -> Curve:
    """The largest total variation, averaged over parts, between two chains or between one and all."""
    if len(bins) < 2:
        raise InputError("Total variation compares chains, and this run has one. Use --chains 2 or more.")
    values = [
        (np.abs(shares - shares.mean(axis=0)).sum(axis=1) if pooled else pdist(shares, "cityblock")).max() / 2
        for shares in _growing_histograms(bins[:_MOST_PAIRED_CHAINS].astype(int))
    ]
    return Curve(_geometric(bins.shape[1]) * spacing, np.array(values))


def share_bins(shares: Float[np.ndarray, "chain draw rank"]) -> Int[np.ndarray, "chain draw rank"]:
    return (shares / SHARE_BIN).astype(int)


class Mixing:
    """The diagnostics of one rung of a stored run."""

    def __init__(self, run: Run, gamma: float | None = None, *, rung: int | None = None) -> None:
        if run.draws < 4:
            raise InputError(f"{run.path} has {run.draws} draws a chain, and diagnostics need 4. Resume it.")
        self._run, self._rung, self._thin = run, run.rung(gamma, rung), run.config["thin"]

    def _series(self, name: str) -> np.ndarray:
        values = self._run.statistic(name, rung=self._rung)
        if values.ndim != 2:
            raise InputError(f"{name!r} has a value for each district. Choose a statistic with one value a draw.")
        return values

    def _election(self, kind: str, election: str) -> np.ndarray:
        if election not in self._run.config["elections"]:
            raise InputError(
                f"This run has no election {election!r}. {suggestion(election, self._run.config['elections'])}"
            )
        return self._run.statistic(f"{kind}_{election}", rung=self._rung)

    def seat_variation(self, election: str, *, pooled: bool = False) -> Curve:
        """The largest total variation between two chains' seat histograms, or between one and the pooled one."""
        return variation_curve(self._election("seats", election)[..., None], self._thin, pooled)

    def share_variation(self, election: str) -> Curve:
        """The same for rank-ordered vote shares in bins of 0.2%, averaged over the ranks."""
        return variation_curve(share_bins(self._election("shares", election)), self._thin)

    @functools.cached_property
    def _start_of_chain(self) -> Int[np.ndarray, " chain"]:
        return np.arange(self._run.chains) % self._run.record["distinct_starts"]

    def variation_from_start(self, name: str, start: int = 0, bins: int = 20) -> Curve:
        """At each step, the total variation between the chains from one start and all chains' later halves.

        With n chains it cannot fall much below the square root of `bins / (2 pi n)`.
        """
        values, chosen = self._series(name), self._start_of_chain == start
        if chosen.sum() < 2:
            raise InputError("This needs many chains from one start. Sample with --initial or --starts.")
        late = values[:, values.shape[1] // 2 :]
        edges = np.unique(np.quantile(late, np.linspace(0, 1, bins + 1)[:-1], method="lower"))
        cells = np.searchsorted(np.append(edges, np.nextafter(float(late.max()), np.inf)), values, side="right")

        def shares(sample: np.ndarray) -> np.ndarray:
            return np.bincount(sample.ravel(), minlength=len(edges) + 2) / sample.size

        reference, draws = shares(cells[:, values.shape[1] // 2 :]), _geometric(values.shape[1], 100)
        distances = [np.abs(shares(cells[chosen, draw - 1]) - reference).sum() / 2 for draw in draws]
        return Curve(self._run.config["warmup"] + draws * self._thin, np.array(distances))

    def autocorrelation_time(self, name: str) -> float:
        """Proposals for each effective sample. It cannot resolve times below the thinning."""
        values = self._series(name)
        return values.size * self._thin / estimate(values).ess

    def ess_per_second(self, name: str, *, cpu: bool = True) -> float:
        return estimate(self._series(name)).ess / (self._run.cpu_seconds if cpu else self._run.seconds)

    def nested_rhat(self, name: str) -> float:
        """R-hat for many short chains, grouped by their start."""
        from arviz_stats.base import array_stats  # slow to import

        starts = self._run.record["distinct_starts"]
        used = slice(self._run.chains // starts * starts)
        if not 2 <= starts <= self._run.chains / 2:
            raise InputError(
                "Nested R-hat needs two or more starts, each with two or more chains. Sample with --starts."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a constant statistic gives NaN
            values = self._series(name)[used].astype(float)
            return float(array_stats.rhat_nested(values, self._start_of_chain[used], method="z_scale"))

    def district_survival(self) -> Curve:
        """The share of districts that last, with exactly the same nodes, in every draw of a stretch."""
        plans, draws = thinned_plans(self._run, self._rung, 5e7)
        weights = np.random.default_rng(0).integers(0, 2**32, plans.shape[-1]).astype(float)  # sums stay exact
        marks = district_totals(plans, weights, self._run.districts)
        age = np.zeros(marks.shape, int)
        for draw in range(1, marks.shape[1]):
            same = marks[:, draw, :, None] == marks[:, draw - 1, None, :]
            age[:, draw] = (same * (age[:, draw - 1, None, :] + 1)).max(axis=-1)
        lags = _geometric(max(1, marks.shape[1] - 1))
        return Curve(lags * draws.step * self._thin, np.array([(age[:, lag:] >= lag).mean() for lag in lags]))

    def stays(self) -> dict[str, dict[str, float]]:
        """For each kind of move, the share of proposals that ended in each way."""
        return {
            kind: {cause: count / sum(counts.values()) for cause, count in counts.items() if count}
            for kind, counts in self._run.outcomes(rung=self._rung).items()
        }
