"""Instruments for the study of mixing rates. Times are in proposals a chain. See docs/reference/diagnostics.md."""

import dataclasses
import functools
import warnings
from collections.abc import Iterable
from typing import Self

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.distance import pdist

from msms_jax.diagnostics.convergence import RungDiagnosis, diagnose
from msms_jax.diagnostics.estimators import assess, relative_error_of_ess, variance_of_mean
from msms_jax.diagnostics.evidence import rows_of, stored_evidence
from msms_jax.diagnostics.reading import (
    Digest,
    blocks,
    digest,
    evenly,
    gathered,
    group_count,
    outcome_shares,
)
from msms_jax.diagnostics.series import LAYOUTS, Series, Statistic, series_of
from msms_jax.errors import InputError, suggestion
from msms_jax.results.run import Run
from msms_jax.statistics.tallies import district_totals
from msms_jax.store.arrays import Block

SHARE_BIN = 0.002
_MOST_PAIRED_CHAINS = 128
_MOST_VALUES, _MOST_PLANS, _MOST_CELLS = 2**17, 2**16, 5 * 10**7
_MOST_BATCHES, _FEWEST_BATCHES = 2**21, 8  # of all chains, and of each
_NEARLY_INDEPENDENT = 1.2  # batches for each effective sample
_CONTRADICTION = 3  # standard errors


@dataclasses.dataclass(frozen=True)
class Curve:
    """A figure, in `values`, at each of some numbers of `proposals` a chain."""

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


class Time(float):
    """A length of time, which also has a standard `error`."""

    error: float

    def __new__(cls, value: float, error: float = np.nan) -> Self:
        time = super().__new__(cls, value)
        time.error = error
        return time

    @property
    def value(self) -> float:
        return float(self)


def draws_a_sample(data: Digest, batches: Float[np.ndarray, "chain batch"], size: int, groups: int) -> Time:
    """The autocorrelation time of one series, in draws. `batches` are the means of `size` draws at a time.

    Short batches give the least error, but a weak, slow correlation can hide in their noise. So this doubles
    them until they are nearly independent and no longer ones contradict them. The verdict's own are the longest.
    """
    found = []
    while batches.shape[1] >= (_FEWEST_BATCHES if groups else 2 * data.batches.shape[-1]):
        if (spread := float(variance_of_mean(batches)) * batches.size) <= _NEARLY_INDEPENDENT * batches.var():
            time = max(spread * size / data.variance.item(), 1)
            own = dataclasses.replace(data, batches=batches[None, None])
            found.append(Time(time, time * relative_error_of_ess(own, 0).item()))
        batches, size = (batches[:, :-1:2] + batches[:, 1::2]) / 2, 2 * size
    time = data.count / assess(data, groups).ess.item()
    found.append(Time(time, time * relative_error_of_ess(data, groups).item()))
    return next(
        time
        for place, time in enumerate(found)
        if not any(longer - _CONTRADICTION * longer.error > time for longer in found[place + 1 :])
    )


def _geometric(most: int, points: int = 40) -> Int[np.ndarray, " point"]:
    return np.unique(np.geomspace(1, most, points).round().astype(int))


def _variation(parts: Iterable[Block], chains: int, draws: int, spacing: int, pooled: bool) -> Curve:
    if chains < 2:
        raise InputError("Total variation compares chains, and this run has one. Use --chains 2 or more.")
    stops = _geometric(draws)
    # For each part, the counts by chain, stretch between two stops, and bin from the part's lowest.
    counts: dict[int, np.ndarray] = {}
    lowest: dict[int, int] = {}
    for block in parts:
        stretch = np.searchsorted(stops, block.first + np.arange(block.values.shape[1]), side="right")
        rows = np.arange(len(block.values))[:, None] * len(stops) + stretch
        for part, bins in enumerate(np.moveaxis(block.values.astype(int), -1, 0)):
            old, low = counts.get(part, np.zeros((chains, len(stops), 1))), lowest.get(part, bins.min())
            room = (max(low - bins.min(), 0), max(bins.max() + 1 - low - old.shape[2], 0))
            counts[part], lowest[part] = np.pad(old, [(0, 0), (0, 0), room]) if any(room) else old, low - room[0]
            own = counts[part][block.chains]
            own += np.bincount((rows * own.shape[2] + bins - lowest[part]).ravel(), minlength=own.size).reshape(
                own.shape
            )
    histograms = np.concatenate(list(counts.values()), axis=2).cumsum(axis=1) / (stops[:, None] * len(counts))
    values = [
        (np.abs(shares - shares.mean(axis=0)).sum(axis=1) if pooled else pdist(shares, "cityblock")).max() / 2
        for shares in histograms.swapaxes(0, 1)
    ]
    return Curve(stops * spacing, np.array(values))


def variation_curve(bins: Int[np.ndarray, "chain draw part"], spacing: int, pooled: bool = False) -> Curve:
    """The largest total variation, averaged over parts, between two chains or between one and all."""
    bins = bins[:_MOST_PAIRED_CHAINS]
    return _variation([Block(slice(None), 0, bins)], len(bins), bins.shape[1], spacing, pooled)


def share_bins(shares: Float[np.ndarray, "chain draw rank"]) -> Int[np.ndarray, "chain draw rank"]:
    return (np.nan_to_num(shares) / SHARE_BIN).astype(int)


class Mixing:
    """Instruments for studying how fast a stored run mixes, at one gamma. See docs/reference/diagnostics.md."""

    def __init__(self, run: Run, gamma: float | None = None, *, rung: int | None = None) -> None:
        if run.draws < 4:
            raise InputError(f"{run.path} has {run.draws} draws a chain, and diagnostics need 4. Resume it.")
        self._run, self._rung, self._thin = run, run.rung(gamma, rung), run.config["thin"]

    def _single(self, statistic: Statistic) -> Series:
        """A layout that is named without a part stands for its slowest."""
        series = series_of(self._run, statistic, self._rung)
        if series.name in LAYOUTS:
            for evidence, row in rows_of(stored_evidence(self._run), self._rung):
                if evidence.name == series.name:
                    return series.part(evidence.parts[evidence.shortfalls[row].argmax()])
        if series.read(range(1), self._rung).ndim > 2:
            example = f", such as {f'{series.name} for {series.parts[0]}'!r}" if series.parts else ""
            raise InputError(f"{series.name!r} has several values a draw. Choose one with one value a draw{example}.")
        return series

    def _digest(self, series: Series, size: int) -> tuple[Digest, Float[np.ndarray, "chain batch"]]:
        """With the means of `size` draws at a time, from the same pass."""
        run = self._run
        sums = np.zeros((run.chains, run.draws // size + 1))

        def summed(block: Block) -> Block:
            batch = (block.first + np.arange(block.values.shape[1])) // size
            starts = np.flatnonzero(np.diff(batch, prepend=-1))
            sums[block.chains, batch[starts]] += np.add.reduceat(block.values.astype(float), starts, axis=1)
            return block._replace(values=block.values[..., None])

        data = digest(map(summed, series.blocks(range(run.draws), self._rung)), run.chains, run.draws, group_count(run))
        return data, sums[:, :-1] / size

    def _time(self, statistic: Statistic, unit: str) -> Time:
        run, series, scale = self._run, self._single(statistic), self._thin * self.step_in(unit)
        size = -(-run.chains * run.draws // _MOST_BATCHES)
        data, batches = self._digest(series, size)
        is_blank = data.constant.item() or data.unusable.item()
        draws = Time(np.nan) if is_blank else draws_a_sample(data, batches, size, group_count(run))
        if not self._diagnosis.mixed:
            warnings.warn(
                f"The run has not mixed, so an effective sample of {series.name} may take far more than "
                f"{draws * self._thin:,.0f} proposals, and no error means much. Resume it with --until-mixed.",
                stacklevel=3,
            )
        return Time(draws * scale, draws.error * scale)

    def step_in(self, unit: str) -> float:
        """One step of a chain in `elementary_moves` that were tried on this rung, or in `cpu_seconds` of its whole
        ladder. It turns a curve's `proposals` into that unit.
        """
        run = self._run
        tried = sum(own["tried"] for own in run.work(rung=self._rung).values())
        totals = {"steps": run.chains * run.steps, "elementary_moves": tried, "cpu_seconds": run.cpu_seconds}
        if unit not in totals:
            raise InputError(f"There is no unit {unit!r}. Choose one of {', '.join(totals)}.")
        if not totals[unit]:
            raise InputError(f"This run has counted no {unit}. Sample it again.")
        return totals[unit] / totals["steps"]

    @functools.cached_property
    def _diagnosis(self) -> RungDiagnosis:
        return diagnose(self._run).rungs[self._rung]

    def _election_variation(self, kind: str, election: str, pooled: bool) -> Curve:
        run, chains = self._run, min(self._run.chains, _MOST_PAIRED_CHAINS)
        if election not in run.config["elections"]:
            raise InputError(f"This run has no election {election!r}. {suggestion(election, run.config['elections'])}")
        binned = (
            block._replace(values=share_bins(block.values) if kind == "shares" else block.values[..., None])
            for block in blocks(run, f"{kind}_{election}", range(run.draws), self._rung, chains)
        )
        return _variation(binned, chains, run.draws, self._thin, pooled)

    def seat_variation(self, election: str, *, pooled: bool = False) -> Curve:
        """The largest total variation between two chains' seat histograms, or between one and the pooled one."""
        return self._election_variation("seats", election, pooled)

    def share_variation(self, election: str) -> Curve:
        """The same for rank-ordered vote shares in bins of 0.2%, averaged over the ranks."""
        return self._election_variation("shares", election, pooled=False)

    @functools.cached_property
    def _start_of_chain(self) -> Int[np.ndarray, " chain"]:
        return np.arange(self._run.chains) % self._run.record["distinct_starts"]

    def variation_from_start(self, name: Statistic, start: int = 0, bins: int = 20) -> Curve:
        """At each step, the total variation between the chains from one start and all chains' later halves.

        With n chains it cannot fall much below the square root of `bins / (2 pi n)`.
        """
        run, series, chosen = self._run, self._single(name), self._start_of_chain == start
        if chosen.sum() < 2:
            raise InputError("This needs many chains from one start. Sample with --initial or --starts.")
        gap = evenly(run.draws - run.draws // 2, max(8, _MOST_VALUES // run.chains)).step
        late = series.read(range(run.draws // 2, run.draws, gap), self._rung).astype(float)
        edges = np.unique(np.quantile(late, np.linspace(0, 1, bins + 1)[:-1], method="lower"))
        edges = np.append(edges, np.nextafter(float(late.max()), np.inf))

        def shares(sample: np.ndarray) -> np.ndarray:
            return np.bincount(np.searchsorted(edges, sample.ravel(), "right"), minlength=len(edges) + 1) / sample.size

        reference, draws = shares(late), _geometric(run.draws, 100)
        at_steps = (series.read(range(draw - 1, draw), self._rung)[chosen] for draw in draws)
        distances = [np.abs(shares(values) - reference).sum() / 2 for values in at_steps]
        return Curve(run.config["warmup"] + draws * self._thin, np.array(distances))

    def autocorrelation_time(self, name: Statistic, unit: str = "steps") -> Time:
        """The `steps`, `elementary_moves` or `cpu_seconds` for each effective sample, with an `error`. It cannot
        resolve times below the thinning.
        """
        return self._time(name, unit)

    def ess_per_second(self, name: Statistic, *, cpu: bool = True) -> float:
        """Effective samples for each second after warm-up, of CPU time or with `cpu=False` by the clock."""
        run, time = self._run, self._time(name, "steps")
        return run.chains * run.draws * self._thin / time / (run.cpu_seconds if cpu else run.seconds)

    def nested_rhat(self, name: Statistic) -> float:
        """R-hat for chains grouped by their start. For many short chains it is the verdict's own."""
        series = self._single(name)
        starts = self._run.record["distinct_starts"]
        if not 2 <= starts <= self._run.chains / 2:
            raise InputError(
                "Nested R-hat needs two or more starts, each with two or more chains. Sample with --starts."
            )
        if group_count(self._run) and series.name in self._diagnosis.estimates:
            return self._diagnosis.estimates[series.name].rhat
        return float(assess(self._digest(series, self._run.draws)[0], starts).rhat[0, 0])

    def district_survival(self) -> Curve:
        """The share of districts that last, with exactly the same nodes, in every draw of a stretch."""
        run, nodes = self._run, self._run.record["nodes"]
        room = max(8, min(_MOST_PLANS, _MOST_CELLS // nodes))
        chains = min(run.chains, max(2, room // min(run.draws, 50)))
        draws = evenly(run.draws, room // chains)
        weights = np.random.default_rng(0).integers(0, 2**32, nodes).astype(float)  # sums stay exact

        def marked(plans: np.ndarray) -> dict[str, np.ndarray]:
            return {"marks": district_totals(plans, weights, run.districts)}

        marks = gathered(
            blocks(run, "plans", draws, run.kept_rung(rung=self._rung), chains), chains, len(draws), marked
        )["marks"]
        age = np.zeros(marks.shape, int)
        for draw in range(1, marks.shape[1]):
            same = marks[:, draw, :, None] == marks[:, draw - 1, None, :]
            age[:, draw] = (same * (age[:, draw - 1, None, :] + 1)).max(axis=-1)
        lags = _geometric(max(1, marks.shape[1] - 1))
        return Curve(lags * draws.step * self._thin, np.array([(age[:, lag:] >= lag).mean() for lag in lags]))

    def stays(self) -> dict[str, dict[str, float]]:
        """For each kind of move, the share of proposals that ended in each way."""
        return outcome_shares(self._run, self._rung)
