"""The verdict as a run that goes on until it has mixed needs it: what is slowest, and by how much."""

import numpy as np

from msms_jax.diagnostics.convergence import can_be_judged, verdict_from
from msms_jax.diagnostics.estimators import MAX_DRIFT, MIN_ESS
from msms_jax.diagnostics.evidence import Evidence, stored_evidence
from msms_jax.diagnostics.reading import group_count
from msms_jax.run.lengths import MOST_SHORTFALL, Finding, Look
from msms_jax.store.result import Run

WANTED_ESS = 2 * MIN_ESS
_COLD_EXCESS = 10  # an R-hat of about 1.4


def _excess(evidence: Evidence) -> np.ndarray:
    return np.nan_to_num(np.fmax(evidence.found.excess, evidence.found.replica_excess))


def _shortfalls(evidence: Evidence) -> np.ndarray:
    return np.fmax(_excess(evidence), WANTED_ESS / evidence.found.ess)


def _described(run: Run, evidence: Evidence) -> str:
    found = evidence.found
    if found.constant.all():
        return "every statistic is constant"
    row, part = place = divmod(int(_shortfalls(evidence).argmax()), found.ess.shape[1])
    which = f" for {evidence.parts[part]}" if evidence.parts else ""
    where = f" at gamma {run.gammas[evidence.rungs[row]]:.3g}" if len(run.gammas) > 1 else ""
    rhat = max(found.rhat[place], found.replica_rhat[place])
    return f"{evidence.name}{which}{where}, R-hat {rhat:.3f}, ESS {found.ess[place]:,.0f}"


def look_at(run: Run) -> Look:
    if not can_be_judged(run):
        return Look(Finding.SHORT, MOST_SHORTFALL, "too few draws to judge")
    evidence, by_groups = stored_evidence(run), bool(group_count(run))
    if any(each.found.unusable.any() for each in evidence):
        return Look(Finding.HOPELESS, MOST_SHORTFALL)
    slowest = max(evidence, key=lambda each: _shortfalls(each).max())
    shortfall, excess = float(_shortfalls(slowest).max()), max(_excess(each).max() for each in evidence)
    drifts = any((each.found.drift >= MAX_DRIFT).any() for each in evidence)
    if shortfall < 1 and verdict_from(run, evidence).mixed:
        finding = Finding.PASSED
    elif drifts or excess >= (1 if by_groups else _COLD_EXCESS) or shortfall < 1:  # the last is a stuck chain
        finding = Finding.COLD
    else:
        finding = Finding.SHORT
    return Look(finding, min(shortfall, MOST_SHORTFALL), _described(run, slowest), by_groups)
