"""The verdict on a run: which rungs show no sign of poor mixing, and why the others do."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from msms_jax.diagnostics.estimators import MAX_DRIFT, MAX_RHAT, MIN_ESS, Assessment, assess
from msms_jax.diagnostics.evidence import Evidence, stored_evidence
from msms_jax.diagnostics.reading import digest_of, group_count
from msms_jax.store.arrays import first_damage
from msms_jax.store.result import Run

CONSTANT = "Constant, so R-hat and ESS say nothing"


@dataclasses.dataclass(frozen=True)
class Estimate:
    """All but the mean are NaN for a constant, and all for a statistic with a NaN or too few draws.

    For a statistic with several parts there is no mean or error, and the rest are those of its worst parts.
    """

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
    nested: bool = False  # whether chains were compared by groups that share a start
    recorded_pass: bool = False  # whether it passes on the recorded statistics alone

    @property
    def mixed(self) -> bool:
        return all(rung.mixed for rung in self.rungs)

    @property
    def verdict(self) -> str:
        if self.mixed:
            agree = "nested R-hat is within its limit" if self.nested else f"R-hat is under {MAX_RHAT}"
            return f"No sign of poor mixing: {agree} and ESS is at least {MIN_ESS} wherever they apply."
        failed = [f"{rung.gamma:.3g}" for rung in self.rungs if not rung.mixed]
        where = "This run has" if len(failed) == len(self.rungs) else f"The rungs at gamma {', '.join(failed)} have"
        return f"WARNING: {where} not mixed. Do not use these draws as a sample of the target."


def _estimate(found: Assessment, row: int, has_parts: bool) -> Estimate:
    mean, error = (np.nan, np.nan) if has_parts else (found.mean[row, 0], found.error[row, 0])
    rhat, ess = np.fmax.reduce(np.fmax(found.rhat[row], found.replica_rhat[row])), np.fmin.reduce(found.ess[row])
    if found.unusable[row].any():
        rhat = ess = np.nan
    return Estimate(float(mean), float(error), float(rhat), float(ess), bool(found.constant[row].all()))


def estimate(values: Float[np.ndarray, "chain draw"], groups: int = 0) -> Estimate:
    if values.shape[1] < (1 if groups else 4):
        mean, constant = float(values.mean()) if values.size else np.nan, bool(values.size and np.ptp(values) == 0)
        return Estimate(mean, np.nan, np.nan, np.nan, constant)
    return _estimate(assess(digest_of(values[..., None], groups), groups), 0, has_parts=False)


def can_be_judged(run: Run) -> bool:
    return run.draws >= (1 if group_count(run) else 4)


def _named(evidence: Evidence, part: int, figure: str) -> str:
    return f"{evidence.name} ({figure}{f' for {evidence.parts[part]}' if evidence.parts else ''})"


def _failures(rows: Sequence[tuple[Evidence, int]], groups: int) -> list[str]:
    """A sentence for each test that fails, which names each statistic's worst part."""
    rhat = "Nested R-hat is over its limit" if groups else f"R-hat is {MAX_RHAT} or more"
    chains = "Groups of chains remember their starts" if groups else "Chains disagree"
    tests = [
        ("These are NaN or infinite in some draws, so they cannot be judged:", "unusable", "{:,} draws", "unusable", 1),
        (f"{chains}. {rhat} for", "rhat", "{:.3f}", "excess", 1),
        (f"Replicas have not mixed along their own paths. {rhat} for", "replica_rhat", "{:.3f}", "replica_excess", 1),
        (f"Too few effective samples. ESS is under {MIN_ESS} for", "ess", "{:.0f}", "scarcity", 1 + 1e-12),
        ("The warm-up was too short. Early and late draws differ for", "drift", "{:.0f} errors", "drift", MAX_DRIFT),
    ]
    problems = []
    for opening, shown, form, judged, limit in tests:
        failing = []
        for evidence, row in rows:
            found = evidence.found
            badness = np.nan_to_num(MIN_ESS / found.ess[row] if judged == "scarcity" else getattr(found, judged)[row])
            if badness[part := int(badness.argmax())] >= limit:
                failing.append(_named(evidence, part, form.format(getattr(found, shown)[row, part])))
        if failing:
            problems.append(f"{opening} {', '.join(failing)}.")
    return problems


def _diagnose_rung(run: Run, rung: int, evidence: Sequence[Evidence]) -> RungDiagnosis:
    gamma, beta, groups = float(run.gammas[rung]), float(run.betas[rung]), group_count(run)
    if not evidence:
        return RungDiagnosis(gamma, beta, {}, [f"{run.draws} draws a chain are too few to judge."], [])
    rows = [(each, each.rungs.index(rung)) for each in evidence if rung in each.rungs]
    estimates = {each.name: _estimate(each.found, row, bool(each.parts)) for each, row in rows}
    constant = [name for name, found in estimates.items() if found.constant]
    # A short chain of a group may well stay put.
    stuck = 0 if groups else int((run.plan_changes(rung=rung) == 0).sum())
    problems, notes = _failures(rows, groups), []
    if stuck and len(run.gammas) == 1:
        problems.append(f"{stuck} of {run.chains} chains are stuck: no move changed their plan.")
    if len(constant) == len(estimates):
        problems.append("Every statistic is constant, so the chains are stuck or the map has one plan.")
    if run.chains == 1:
        problems.append("One chain cannot show that other starts agree. Use --chains 4 or more.")
    if constant:
        notes.append(f"{CONSTANT}: {', '.join(constant)}.")
    if run.record["distinct_starts"] == 1 < run.chains:
        notes.append("All chains share one start, so their agreement is weak evidence.")
    if stuck and len(run.gammas) > 1:
        notes.append(f"In {stuck} of {run.chains} ladders only swaps changed this rung's plan.")
    if len(run.gammas) > 1 and not run.record["traces"]:
        notes.append(
            "This run began in an older format. Replicas' paths, and the layout of rungs without plans, are not judged."
        )
    return RungDiagnosis(gamma, beta, estimates, problems, notes)


def verdict_from(run: Run, evidence: Sequence[Evidence]) -> Diagnosis:
    return Diagnosis([_diagnose_rung(run, rung, evidence) for rung in range(len(run.gammas))], bool(group_count(run)))


def diagnose(run: Run) -> Diagnosis:
    """Judge each statistic and the layout, on every rung. This can show that a run has not mixed, never that it has."""
    return diagnose_with(run, [])


def diagnose_with(run: Run, later: Sequence[Evidence]) -> Diagnosis:
    """`later` is the evidence of measures that were worked out after sampling."""
    for name in ("plans", "populations", "_layout", "_replica"):  # the others are read whole below
        if name in ("plans", "populations", *run.record["traces"]) and (
            found := first_damage(run.path, name, run.draws)
        ):
            raise found[1]
    if not can_be_judged(run):
        return verdict_from(run, [])
    stored = stored_evidence(run)
    diagnosis = verdict_from(run, [*stored, *later])
    return dataclasses.replace(diagnosis, recorded_pass=verdict_from(run, stored).mixed)
