"""Whether the mean over many chains had stopped moving early enough. R-hat cannot see a bias that all chains share."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from msms_jax.diagnostics.estimators import drift_limit, mean_squares
from msms_jax.diagnostics.reading import group_count
from msms_jax.results.run import Run
from msms_jax.store.history import STEPS, read_history

# Stretches of the whole run, warm-up included, as shares of its steps.
_EARLY, _LATE = (0.25, 0.5), (0.65, 1.0)
_UNWATCHED = (
    "Many short chains cannot pass on a few late draws alone, and this run has no record of its warm-up. "
    "Sample for as many steps again."
)


def _in_errors(
    values: Float[np.ndarray, "bin rung part"], weights: Float[np.ndarray, " bin"], groups: int, size: np.ndarray
) -> Float[np.ndarray, "rung part"]:
    """Their weighted sum, with its sign. Bins of chains that have forgotten their starts are independent.

    The error comes from bins that share a start, or else a group that lags far behind would widen it, and so hide.
    """
    by_bin = np.moveaxis(values, 0, -1)
    variance = mean_squares(by_bin, groups)[1] if 0 < groups < len(values) else by_bin.var(axis=-1, ddof=1)
    rounding = 1e-6 * size / len(values) + 1e-300
    return by_bin @ weights / np.maximum(np.sqrt(variance * (weights @ weights)), rounding)


class Warming(NamedTuple):
    """It holds for every rung, since swaps pass one rung's bias on to the others."""

    problems: list[str]
    drifting: list[str]  # statistics


def warming_of(run: Run) -> Warming:
    history, warmup = read_history(run.path), run.config["warmup"]
    end, steps = warmup + run.steps, history.pop(STEPS)
    early, late = ((low * end <= steps) & (steps <= high * end) for low, high in (_EARLY, _LATE))
    if not (early.any() and late.any()):
        has_early_draws = warmup + run.config["thin"] <= max(_EARLY[1] * end, 1)
        return Warming([_UNWATCHED] if group_count(run) and not has_early_draws else [], [])
    # Tuning moves the inner rungs, and their means with them.
    rungs = [0, len(run.gammas) - 1] if run.config["rungs"] else list(range(len(run.gammas)))
    rungs = rungs[:1] if run.config["hold"] else rungs
    groups, moved, apart = group_count(run), {}, {}
    for name, means in history.items():
        before, after = (means[stretch].mean(axis=0)[:, rungs] for stretch in (early, late))
        size, bins = np.abs(after).mean(axis=0), len(before)
        moved[name] = _in_errors(after - before, np.full(bins, 1 / bins), groups, size)
        if groups:  # Every other start may be ragged. Then only half of the chains drift, and the halves show it best.
            is_odd = np.arange(bins) % groups % 2 == 1
            apart[name] = _in_errors(before, is_odd / is_odd.sum() - ~is_odd / (~is_odd).sum(), groups, size)
    tests = (
        ("Since the run's second quarter, the mean over all chains has moved for", moved, ("down ", "up ")),
        ("In the run's second quarter, chains from alternate starts still differed for", apart, ("", "")),
    )
    found = Warming([], [])
    for opening, scores, directions in tests:
        failing = {}
        for name, errors in scores.items():
            row, part = np.unravel_index(np.abs(errors).argmax(), errors.shape)
            if abs(worst := float(errors[row, part])) >= drift_limit(errors.size):
                where = f" at gamma {run.gammas[rungs[row]]:.3g}" if len(rungs) > 1 else ""
                failing[name] = f"{name} ({directions[worst > 0]}{abs(worst):.0f} errors{where})"
        found.problems.extend(
            [f"The warm-up was too short. {opening} {', '.join(failing.values())}."] if failing else []
        )
        found.drifting.extend(failing)
    return found
