"""The verdict as a run that goes on until it has mixed needs it: what is slowest, and by how much."""

import numpy as np

from msms_jax.diagnostics.convergence import RungDiagnosis, can_be_judged, shortfall_of, verdict_from
from msms_jax.diagnostics.evidence import Evidence, stored_evidence
from msms_jax.diagnostics.exact_answer import ExactAnswer
from msms_jax.diagnostics.holding import holding_of
from msms_jax.diagnostics.trapping import has_enough_starts, lacks_a_move
from msms_jax.diagnostics.warming import warming_of
from msms_jax.results.run import Run
from msms_jax.run.driver import Driver
from msms_jax.run.lengths import MOST_SHORTFALL, Finding, Look
from msms_jax.run.scouting import scouted
from msms_jax.run.scouts import Scouts
from msms_jax.store.scouted import write_scouted
from msms_jax.words.advice import what_to_change

_LIKELY_OFF = 2.5  # errors
_COLD_EXCESS = 10  # an R-hat of about 1.4
_SETTLED_ESS = 1000  # of each chain about its own mean, or half of its draws


def _described(run: Run, evidence: Evidence) -> str:
    found = evidence.found
    if found.constant.all():
        return "every statistic is constant"
    row, part = place = divmod(int(evidence.shortfalls.argmax()), found.ess.shape[1])
    which = f" for {evidence.parts[part]}" if evidence.parts else ""
    where = f" at gamma {run.gammas[evidence.rungs[row]]:.3g}" if len(run.gammas) > 1 else ""
    rhat = f"R-hat {found.rhat[place]:.3f} against {found.rhat_limit[place]:.3f}"
    return f"{evidence.name}{which}{where}, {rhat}, ESS {found.ess[place]:,.0f}"


def _may_pass(rung: RungDiagnosis) -> bool:
    return {found.passed for found in rung.estimates.values() if not found.constant} == {True}


def look_at(run: Run, driver: Driver | None = None) -> Look:
    """With its `driver`, scouts are sent out if the run may end here with a pass, and what they find is stored."""
    if not can_be_judged(run):
        return Look(Finding.SHORT, MOST_SHORTFALL, "too few draws to judge")
    evidence = stored_evidence(run)
    if any(each.found.unusable.any() for each in evidence):
        return Look(Finding.HOPELESS, MOST_SHORTFALL)
    verdict, shortfall = verdict_from(run, evidence), shortfall_of(evidence)
    passing = [place for place, rung in enumerate(verdict.rungs) if _may_pass(rung) and run.chains > 1]
    if passing and lacks_a_move(run) and not ExactAnswer.of(run):
        return Look(Finding.HOPELESS, MOST_SHORTFALL)
    if driver and passing and not has_enough_starts(run) and not ExactAnswer.of(run):
        write_scouted(run.path, scouted(run, evidence, passing, Scouts(driver, passing)))
        verdict = verdict_from(run, evidence)
    excess = max(np.nan_to_num(each.found.excess).max() for each in evidence)
    drifts = any(each.drifts.any() for each in evidence) or warming_of(run).problems
    is_trapped = any(rung.trapped for rung in verdict.rungs)
    if shortfall < 1 and verdict.mixed:
        finding = Finding.PASSED
    elif drifts or excess >= (1 if verdict.nested else _COLD_EXCESS) or shortfall < 1:  # the last is a stuck chain
        finding = Finding.COLD
    else:
        finding = Finding.SHORT
    slowest = _described(run, max(evidence, key=lambda each: each.shortfalls.max()))
    if (held := holding_of(run)) and len(off := np.argwhere(held.is_off(0 if shortfall < 1 else _LIKELY_OFF))):
        # The weights are tuned again only if more draws are unlikely to close the gap.
        finding = Finding.COLD if held.is_off(_LIKELY_OFF).any() else max(finding, Finding.SHORT)
        shortfall, slowest = max(shortfall, 1.5), f"{held.described(*off[-1])}, at gamma {run.gammas[off[-1, 0]]:.3g}"
    advice = " ".join(what_to_change(run, verdict))
    own_ess = np.fmin.reduce(np.concatenate([each.found.own_ess.ravel() for each in evidence]))
    is_settled = bool(own_ess >= min(_SETTLED_ESS, run.draws / 2))
    return Look(finding, min(shortfall, MOST_SHORTFALL), slowest, verdict.nested, is_trapped, advice, is_settled)
