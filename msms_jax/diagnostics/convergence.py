"""The verdict on a run: which rungs show no sign of poor mixing, and why the others do."""

import dataclasses
import warnings
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from msms_jax.store.result import Run

MAX_RHAT = 1.05
MIN_ESS = 100
_MOST_VALUES = 500_000
_UNWATCHED = ("populations", "log_links")

Draws = Float[np.ndarray, "chain draw"]


@dataclasses.dataclass(frozen=True)
class Estimate:
    """R-hat and ESS are NaN where they say nothing: for a constant, or with fewer than four draws."""

    mean: float
    error: float
    rhat: float
    ess: float
    constant: bool


@dataclasses.dataclass(frozen=True)
class RungDiagnosis:
    gamma: float
    beta: float
    estimates: dict[str, Estimate]
    problems: list[str]
    notes: list[str]

    @property
    def mixed(self) -> bool:
        return not self.problems


@dataclasses.dataclass(frozen=True)
class Diagnosis:
    rungs: list[RungDiagnosis]

    @property
    def mixed(self) -> bool:
        return all(rung.mixed for rung in self.rungs)

    @property
    def verdict(self) -> str:
        if self.mixed:
            return (
                f"No sign of poor mixing: R-hat is under {MAX_RHAT} and ESS is at least {MIN_ESS} wherever they apply."
            )
        failed = ", ".join(f"{rung.gamma:.3g}" for rung in self.rungs if not rung.mixed)
        where = "This run has" if len(self.rungs) == 1 else f"The rungs at gamma {failed} have"
        return f"WARNING: {where} not mixed. Do not use these draws as a sample of the target."


def estimate(values: Draws) -> Estimate:
    from arviz_stats.base import array_stats  # slow to import

    mean, constant = float(values.mean()) if values.size else np.nan, bool(values.size and np.ptp(values) == 0)
    if constant or values.shape[1] < 4:
        return Estimate(mean, np.nan, np.nan, np.nan, constant)
    values = values[:, :: max(1, min(values.size // _MOST_VALUES, values.shape[1] // 1000))].astype(float)
    compared = values if len(values) > 1 or values.shape[1] < 8 else values[:, values.shape[1] % 2 :].reshape(2, -1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # chains that are each constant divide by zero
        # Folding about the median can make a two-valued statistic constant, and that R-hat NaN.
        rhat = np.fmax(*(array_stats.rhat(compared, method=method) for method in ("z_scale", "folded")))
        return Estimate(mean, float(array_stats.mcse(values)), float(rhat), float(array_stats.ess(values)), False)


def worst(values: Float[np.ndarray, "chain draw part"]) -> Estimate:
    """The largest R-hat and the smallest ESS over the parts of a statistic."""
    parts = [part for part in map(estimate, np.moveaxis(values, -1, 0)) if not part.constant]
    if not parts:
        return Estimate(np.nan, np.nan, np.nan, np.nan, True)
    return Estimate(np.nan, np.nan, max(part.rhat for part in parts), min(part.ess for part in parts), False)


def thinned_plans(run: Run, rung: int, most_cells: float) -> tuple[np.ndarray, slice]:
    """Evenly spaced draws of as many chains as fit, and which draws they are."""
    room = max(8, int(most_cells // run.record["nodes"]))
    chains = min(run.chains, max(2, room // min(max(run.draws, 1), 50)))
    draws = slice(0, run.draws, max(1, -(-run.draws * chains // room)))
    return run.plans(rung=rung, chains=slice(chains), draws=draws), draws


def _boundary_fingerprints(run: Run, rung: int) -> Float[np.ndarray, "chain draw 4"]:
    """Random sums over the cut edges. They tell apart plans that the other statistics happen not to."""
    tail, head = run.map.edges.T
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (len(tail), 4))
    plans = thinned_plans(run, rung, min(2e7, 2e4 * run.record["nodes"]))[0]
    return np.stack([(chain[:, tail] != chain[:, head]).astype(np.float32) @ signs for chain in plans])


def _diagnose_rung(run: Run, rung: int, extra: Mapping[str, np.ndarray]) -> RungDiagnosis:
    gamma, beta = float(run.gammas[rung]), float(run.betas[rung])
    if run.draws < 4:
        return RungDiagnosis(gamma, beta, {}, [f"{run.draws} draws a chain are too few to judge. Raise --steps."], [])
    series = {name: run.statistic(name, rung=rung) for name in run.statistics if name not in _UNWATCHED} | dict(extra)
    if rung in run.kept_rungs:
        series["boundaries"] = _boundary_fingerprints(run, rung)
    estimates = {name: estimate(values) if values.ndim == 2 else worst(values) for name, values in series.items()}
    apart = [f"{name} ({found.rhat:.2f})" for name, found in estimates.items() if found.rhat >= MAX_RHAT]
    scarce = [f"{name} ({found.ess:.0f})" for name, found in estimates.items() if found.ess < MIN_ESS]
    constant = [name for name, found in estimates.items() if found.constant]
    stuck = int((run.plan_changes(rung=rung) == 0).sum())
    problems, notes = [], []
    if apart:
        problems.append(f"Chains disagree. R-hat is {MAX_RHAT} or more for {', '.join(apart)}.")
    if scarce:
        problems.append(f"Too few effective samples. ESS is under {MIN_ESS} for {', '.join(scarce)}.")
    if stuck and len(run.gammas) == 1:
        problems.append(f"{stuck} of {run.chains} chains are stuck: no move changed their plan.")
    if len(constant) == len(estimates):
        problems.append("Every statistic is constant, so the chains are stuck or the map has one plan.")
    if run.chains == 1:
        problems.append("One chain cannot show that other starts agree. Use --chains 4 or more.")
    if constant:
        notes.append(f"Constant, so R-hat and ESS say nothing: {', '.join(constant)}.")
    if run.record["distinct_starts"] == 1 < run.chains:
        notes.append("All chains share one start, so their agreement is weak evidence.")
    if stuck and len(run.gammas) > 1:
        notes.append(f"In {stuck} of {run.chains} ladders only swaps changed this rung's plan.")
    return RungDiagnosis(gamma, beta, estimates, problems, notes)


def diagnose(run: Run) -> Diagnosis:
    """R-hat and ESS for every statistic on every rung. They can show that a run has not mixed, never that it has."""
    return diagnose_with(run, {})


def diagnose_with(run: Run, extra: Mapping[int, Mapping[str, np.ndarray]]) -> Diagnosis:
    """`extra` holds, by rung, statistics that were worked out after sampling."""
    return Diagnosis([_diagnose_rung(run, rung, extra.get(rung, {})) for rung in range(len(run.gammas))])
