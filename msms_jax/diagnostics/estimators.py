"""R-hat, errors and drift for many series at once. A ladder's layout has thousands, too many to take one by one.

Split R-hat and ESS follow Vehtari, Gelman, Simpson, Carpenter and Bürkner, and nested R-hat Margossian and others.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from msms_jax.diagnostics.reading import Digest

MAX_RHAT = 1.05
MIN_ESS = 100
MAX_DRIFT = 4.5  # standard errors
_FALSE_ALARM = 2e-5  # the chance that one series of warm groups fails. A run has hundreds.
_FEWEST_PAIRED_CHAINS = 32

Series = Float[np.ndarray, "*series chain draw"]
Each = Float[np.ndarray, "*series"]


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """No spread over no spread is no disagreement."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.abs(top) < 1e-300, 0, top / bottom)


def halves(values: Series) -> Series:
    half = values.shape[-1] // 2
    return np.concatenate([values[..., :half], values[..., -half:]], axis=-2)


def normal_scores(values: Series) -> Series:
    from scipy.special import ndtri  # both are slow to import
    from scipy.stats import rankdata

    ranks = rankdata(values.reshape(*values.shape[:-2], -1), axis=-1)
    return ndtri((ranks - 3 / 8) / (ranks.shape[-1] + 1 / 4)).reshape(values.shape)


def plain_rhat(values: Series, floor: float = 0) -> Each:
    within, between = values.var(axis=-1, ddof=1).mean(axis=-1), values.mean(axis=-1).var(axis=-1, ddof=1)
    rhat = np.sqrt(1 + _ratio(between - within / values.shape[-1], within + floor))
    return np.where(np.ptp(values, axis=(-2, -1)) == 0, 1, rhat)


def rank_rhat(values: Series) -> Each:
    """The larger of the rank-normalised split R-hats of the values and of their distances from the median."""
    split = halves(values)
    folded = np.abs(split - np.median(split, axis=(-2, -1), keepdims=True))
    # Values equally far from the median must tie, though centring has rounded them differently.
    folded = _ratio(folded, folded.max(axis=(-2, -1), keepdims=True)).astype(np.float32)
    return np.maximum(plain_rhat(normal_scores(split)), plain_rhat(normal_scores(folded)))


def variance_of_mean(values: Series) -> Each:
    """From the split chains' autocorrelations, summed by Geyer's initial monotone sequence."""
    split = halves(values)
    chains, length = split.shape[-2:]
    means = split.mean(axis=-1, keepdims=True)
    power = (np.abs(np.fft.rfft(split - means, 2 * length)) ** 2).mean(axis=-2)
    within = np.fft.irfft(power)[..., :length] / length
    total = within[..., :1] + means.var(axis=-2, ddof=1)
    covariance = total - within[..., :1] * length / (length - 1) + within
    covariance[..., :1] = total
    pairs = covariance[..., : length // 2 * 2].reshape(*total.shape[:-1], -1, 2).sum(axis=-1)
    summed = 2 * np.maximum(np.minimum.accumulate(pairs, axis=-1), 0).sum(axis=-1) - total[..., 0]
    return np.maximum(summed, total[..., 0] / 2) / (chains * length)


def mean_squares(means: Float[np.ndarray, "*series chain"], groups: int) -> tuple[Each, Each]:
    """Between and within groups, of which chain c is in c modulo `groups`. They are equal if starts are forgotten."""
    chains = means.shape[-1]
    centres = np.stack([means[..., group::groups].mean(axis=-1) for group in range(groups)], axis=-1)
    fitted = centres[..., np.arange(chains) % groups]
    return fitted.var(axis=-1) * chains / (groups - 1), ((means - fitted) ** 2).sum(axis=-1) / (chains - groups)


def _group_excess(between: Each, within: Each, chains: int, groups: int) -> Each:
    from scipy.special import fdtri  # slow to import

    return _ratio(between, within) / fdtri(groups - 1, chains - groups, 1 - _FALSE_ALARM)


def _rhat_excess(rhat: Each) -> Each:
    return (rhat**2 - 1) / (MAX_RHAT**2 - 1)


def drift(batches: Series, error: Each) -> Each:
    """By how many standard errors the first sixteenth or half of the draws differs from the rest."""
    chains, length = batches.shape[-2:]
    scores = [np.zeros(error.shape)]
    for early in {max(length // 16, 1), length // 2} - {0, length}:
        change = batches[..., :early].mean(axis=-1) - batches[..., early:].mean(axis=-1)
        # Few chains cannot show the change's spread, but they are long enough for their stretches to be independent.
        spread = (
            change.std(axis=-1, ddof=1) / np.sqrt(chains)
            if chains >= _FEWEST_PAIRED_CHAINS
            else error * length / np.sqrt(early * (length - early))
        )
        scores.append(np.abs(_ratio(change.mean(axis=-1), spread)))
    return np.max(scores, axis=0)


def _along_replicas(
    scores: Float[np.ndarray, "rung part chain point"], replica: Int[np.ndarray, "chain point rung"], groups: int
) -> tuple[Float[np.ndarray, "rung part"], Float[np.ndarray, "rung part"]]:
    """R-hat and its excess over the replicas' own paths. A rung answers for each as often as that one visits it.

    `scores` have mean 0 and variance at most 1 on every rung, so a replica may mix without crossing the ladder.
    """
    rungs, _, chains, _ = scores.shape
    rung_of = np.argsort(replica, axis=-1).transpose(2, 0, 1)
    paths = np.take_along_axis(scores, rung_of[:, None], axis=0)
    if groups:
        visits = np.stack([np.bincount(own.ravel(), minlength=rungs) / own.size for own in rung_of], axis=1)
        between, within = (visits @ squares for squares in mean_squares(paths.mean(axis=-1), groups))
        within = within / np.maximum(scores.var(axis=(-2, -1)), 1e-12)  # as if the variance were 1
        return np.sqrt(1 + between * groups / chains), _group_excess(between, within, chains, groups)
    paths, rung_of = halves(paths), halves(rung_of)
    offset = paths.mean(axis=-1) ** 2 - paths.var(axis=-1, ddof=1) / paths.shape[-1]
    owner = np.arange(rungs * 2 * chains).reshape(rungs, -1, 1)
    visits = np.bincount((owner * rungs + rung_of).ravel(), minlength=owner.size * rungs).reshape(-1, rungs).T
    share = visits @ offset.transpose(0, 2, 1).reshape(owner.size, -1) / rung_of[0].size
    rhat = 1 / np.sqrt(1 - np.clip(share, 0, 0.99))
    return rhat, _rhat_excess(rhat)


@dataclasses.dataclass(frozen=True)
class Assessment:
    """An excess says how far a spread is over its limit, which is 1. It falls about as 1 / length."""

    mean: Float[np.ndarray, "rung part"]
    error: Float[np.ndarray, "rung part"]
    ess: Float[np.ndarray, "rung part"]
    rhat: Float[np.ndarray, "rung part"]
    excess: Float[np.ndarray, "rung part"]
    replica_rhat: Float[np.ndarray, "rung part"]
    replica_excess: Float[np.ndarray, "rung part"]
    drift: Float[np.ndarray, "rung part"]
    constant: np.ndarray
    unusable: Int[np.ndarray, "rung part"]

    @staticmethod
    def joined(parts: list["Assessment"]) -> "Assessment":
        return Assessment(**{key: np.concatenate([vars(p)[key] for p in parts], axis=1) for key in vars(parts[0])})


def assess(
    data: Digest, groups: int = 0, replica: Int[np.ndarray, "chain point rung"] | None = None, floor: float = 0
) -> Assessment:
    """`floor` is added to the variance of yes-or-no series, so that a rare event need not be timed exactly."""
    chains, variance = data.spaced.shape[2], data.variance + floor
    if groups:
        between, within = mean_squares(data.batches.mean(axis=-1), groups)
        error = np.sqrt(np.maximum(between, within) / chains)
        spread = data.spaced.var(axis=-1, ddof=1).mean(axis=-1) if data.spaced.shape[-1] > 1 else 0
        rhat = np.sqrt(1 + _ratio(between * groups / chains, within + spread + floor))
        excess = _group_excess(between, within * variance / np.maximum(data.variance, 1e-300), chains, groups)
    else:
        error = np.sqrt(variance_of_mean(data.batches))
        rhat = plain_rhat(halves(data.spaced), floor) if floor else rank_rhat(data.spaced)
        excess = _rhat_excess(rhat)
    error = np.maximum(error, np.sqrt(data.variance / data.count))
    replica_rhat, replica_excess = np.ones(error.shape), np.zeros(error.shape)
    if replica is not None:
        scale = np.where(data.constant, np.inf, np.sqrt(variance))[..., None, None]
        replica_rhat, replica_excess = _along_replicas(data.spaced / scale, replica, groups)
    # A rare event has no normal error, and the layout's drift shows in its R-hat.
    drifts = np.zeros(error.shape) if floor else drift(data.batches, error)
    ess = np.minimum(_ratio(variance, error**2), data.count)
    is_blank = data.constant | (data.unusable > 0)
    judged = {"error": error, "ess": ess, "rhat": rhat, "excess": excess, "drift": drifts}
    judged |= {"replica_rhat": replica_rhat, "replica_excess": replica_excess}
    return Assessment(
        mean=np.where(data.unusable > 0, np.nan, data.mean),
        constant=data.constant & (data.unusable == 0),
        unusable=data.unusable,
        **{name: np.where(is_blank, np.nan, values) for name, values in judged.items()},
    )
