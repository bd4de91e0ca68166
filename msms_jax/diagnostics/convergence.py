"""The verdict on a run: which rungs show no sign of poor mixing, and why the others do."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from msms_jax.diagnostics import trapping
from msms_jax.diagnostics.estimators import MAX_RHAT, MIN_ESS, assess
from msms_jax.diagnostics.evidence import Evidence, Row, rows_of, stored_evidence
from msms_jax.diagnostics.exact_answer import ExactAnswer
from msms_jax.diagnostics.failures import failures, passes, worst_part
from msms_jax.diagnostics.holding import holding_of
from msms_jax.diagnostics.obstacles import slow_places
from msms_jax.diagnostics.reading import digest_of, group_count
from msms_jax.diagnostics.warming import Warming, warming_of
from msms_jax.results.run import Run
from msms_jax.store.arrays import first_damage
from msms_jax.store.checkpoint import Lengths
from msms_jax.store.folder import read_checkpoint

CONSTANT = "Constant, so R-hat and ESS say nothing"
_CLEARLY_OFF = 3  # errors
_UNHELD = "--hold has failed: {}. The warm-up was too short to tune its weight, or no weight gives that mean."
_UNCONFIRMED = "The run stopped before it had passed twice, and one pass among many looks may be luck."


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A statistic's `mean` with its standard `error`, its R-hat with the limit that applies, and its effective
    sample size. `passed` says whether it passed on its own, which does not make it right if the rung has not
    mixed.

    All figures but the mean are NaN for a `constant`, and all are NaN for a statistic with a NaN or too few
    draws. A statistic with several parts has no mean or error, and its other figures are those of its worst
    parts.
    """

    mean: float
    error: float
    rhat: float
    ess: float
    constant: bool
    rhat_limit: float = np.nan
    passed: bool = False


@dataclasses.dataclass(frozen=True)
class RungDiagnosis:
    """The verdict at one gamma. `estimates` has an `Estimate` for each statistic.

    `problems` says why it failed, and `notes` has remarks that do not fail it. `trapped` says whether there seem
    to be plans that a longer run would not reach. `slow_places` names units of the map, slowest first.
    `unsettled` has the tests that a report's own measures failed.
    """

    gamma: float
    beta: float
    estimates: dict[str, Estimate]
    problems: list[str]
    notes: list[str]
    trapped: bool = False
    slow_places: Sequence[str] = ()
    unsettled: Sequence[str] = ()

    @property
    def mixed(self) -> bool:
        """Whether it has no problem."""
        return not self.problems


@dataclasses.dataclass(frozen=True)
class Diagnosis:
    """Made by `diagnose`. `rungs` has a `RungDiagnosis` for each gamma, so a run at one gamma has one.

    `nested` says whether chains were compared by groups that share a start.
    """

    rungs: list[RungDiagnosis]
    nested: bool = False

    @property
    def mixed(self) -> bool:
        """Whether every rung passed."""
        return all(rung.mixed for rung in self.rungs)

    @property
    def verdict(self) -> str:
        """The verdict as a sentence."""
        if self.mixed:
            agree = "nested R-hat is within its limit" if self.nested else f"R-hat is under {MAX_RHAT}"
            return f"No sign of poor mixing: {agree} and ESS is at least {MIN_ESS} wherever they apply."
        failed = [f"{rung.gamma:.3g}" for rung in self.rungs if not rung.mixed]
        where = "This run has" if len(failed) == len(self.rungs) else f"The rungs at gamma {', '.join(failed)} have"
        return f"WARNING: {where} not mixed. Do not use these draws as a sample of the target."


def _estimate(evidence: Evidence, row: int) -> Estimate:
    found, part = evidence.found, worst_part(evidence, row)
    mean, error = (np.nan, np.nan) if evidence.parts else (found.mean[row, 0], found.error[row, 0])
    rhat, limit, ess = found.rhat[row, part], found.rhat_limit[row, part], np.fmin.reduce(found.ess[row])
    if found.unusable[row].any():
        rhat = limit = ess = np.nan
    is_constant = bool(found.constant[row].all())
    return Estimate(
        float(mean), float(error), float(rhat), float(ess), is_constant, float(limit), passes(evidence, row)
    )


def estimate(values: Float[np.ndarray, "chain draw"], groups: int = 0) -> Estimate:
    if values.shape[1] < (1 if groups else 4):
        mean, constant = float(values.mean()) if values.size else np.nan, bool(values.size and np.ptp(values) == 0)
        return Estimate(mean, np.nan, np.nan, np.nan, constant)
    return _estimate(Evidence("", [0], assess(digest_of(values[..., None], groups), groups)), 0)


def can_be_judged(run: Run) -> bool:
    return run.draws >= (1 if group_count(run) else 4)


def _constants(estimates: dict[str, Estimate]) -> list[str]:
    names = [name for name, found in estimates.items() if found.constant]
    return [f"{CONSTANT}: {', '.join(names)}."] if names else []


def _movement(run: Run, rung: int, estimates: dict[str, Estimate]) -> tuple[list[str], list[str]]:
    """Problems and notes on whether anything moved, and whether there is anything to compare."""
    on_ladder, is_constant = len(run.gammas) > 1, all(found.constant for found in estimates.values())
    # A short chain of a group may well stay put.
    stuck = 0 if group_count(run) else int((run.plan_changes(rung=rung) == 0).sum())
    problems = {
        f"{stuck} of {run.chains} chains are stuck: no move changed their plan.": stuck and not on_ladder,
        "Every statistic is constant, so the chains are stuck or the map has one plan.": is_constant,
        "One chain cannot show that other starts agree. Use --chains 4 or more.": run.chains == 1,
    }
    notes = {
        "All chains share one start, so their agreement is weak evidence.": (
            run.record["distinct_starts"] == 1 < run.chains
        ),
        f"In {stuck} of {run.chains} ladders only swaps changed this rung's plan.": stuck and on_ladder,
        "This run began in an older format. Replicas' paths, and the layout of rungs without plans, are not judged.": (
            on_ladder and not run.record["traces"]
        ),
    }
    return [text for text, applies in problems.items() if applies], [text for text, applies in notes.items() if applies]


def _diagnose_rung(run: Run, rung: int, rows: Sequence[Row], warming: Warming, unreachable: list[str]) -> RungDiagnosis:
    estimates = {each.name: _estimate(each, row) for each, row in rows}
    problems, notes = _movement(run, rung, estimates)
    problems = [*failures(rows, bool(group_count(run))), *warming.problems, *problems]
    notes = [*_constants(estimates), *notes]
    failed = warming.drifting
    traps = unreachable or (trapping.trapped_chains(run, rung, rows) + trapping.trapped_scouts(run, rung))
    # Enumeration takes a moment, and has nothing to add about a run that is only too short.
    if (traps or not problems) and (exact := ExactAnswer.of(run)):
        misses = exact.misses(rung, rows)
        if misses:
            problems.append(
                f"This map's plans can all be listed, and the run is wrong for {', '.join(misses.values())}."
            )
        failed = [*failed, *misses]
        traps = exact.traps(rung) if problems else []
    estimates |= {name: dataclasses.replace(estimates[name], passed=False) for name in failed}
    problems += traps
    places = slow_places(rows) if problems else []
    return RungDiagnosis(
        float(run.gammas[rung]), float(run.betas[rung]), estimates, problems, notes, bool(traps), places
    )


def verdict_from(run: Run, evidence: Sequence[Evidence]) -> Diagnosis:
    """What the draws show, whether or not the run has ended."""
    if evidence:
        warming, unreachable = warming_of(run), trapping.unreachable_plans(run)
        rungs = [
            _diagnose_rung(run, rung, rows_of(evidence, rung), warming, unreachable) for rung in range(len(run.gammas))
        ]
        if held := holding_of(run):
            for rung, term in np.argwhere(held.is_off(_CLEARLY_OFF)):
                rungs[rung].problems.append(_UNHELD.format(held.described(rung, term)))
    else:
        too_few = f"{run.draws} draws a chain are too few to judge."
        ladder = zip(run.gammas.tolist(), run.betas.tolist(), strict=True)
        rungs = [RungDiagnosis(gamma, beta, {}, [too_few], []) for gamma, beta in ladder]
    return Diagnosis(rungs, bool(group_count(run)))


def shortfall_of(evidence: Sequence[Evidence]) -> float:
    """A run that goes on until it has mixed needs this under 1."""
    return float(max(each.shortfalls.max() for each in evidence))


def _is_confirmed(run: Run, evidence: Sequence[Evidence], verdict: Diagnosis) -> bool:
    """Whether `--until-mixed` would stop here: at the end of a stretch, with a pass that follows a pass."""
    lengths = Lengths.stored(read_checkpoint(run.path, without="states."))
    has_passed = lengths is None or lengths.has_passed
    return has_passed and run.steps >= run.config["steps"] and verdict.mixed and shortfall_of(evidence) < 1


def diagnose(run: Run) -> Diagnosis:
    """Judge each statistic and the layout, on every rung. This can show that a run has not mixed, never that it has."""
    for name in ("plans", "populations", "_layout", "_replica"):  # the others are read whole below
        if name in ("plans", "populations", *run.record["traces"]) and (
            found := first_damage(run.path, name, run.draws)
        ):
            raise found[1]
    evidence = stored_evidence(run) if can_be_judged(run) else []
    verdict = verdict_from(run, evidence)
    if run.config["until_mixed"] and not _is_confirmed(run, evidence, verdict):
        unfinished = _UNCONFIRMED
    elif any(rung.mixed for rung in verdict.rungs) and not (trapping.has_enough_starts(run) or ExactAnswer.of(run)):
        unfinished = trapping.too_few_starts(run)
    else:
        return verdict
    rungs = [dataclasses.replace(rung, problems=rung.problems or [unfinished]) for rung in verdict.rungs]
    return Diagnosis(rungs, verdict.nested)


def diagnose_with(run: Run, later: Sequence[Evidence]) -> Diagnosis:
    """The same verdict. `later` is about measures worked out after sampling, each of which is judged on its own."""
    verdict, rungs = diagnose(run), []
    for position, rung in enumerate(verdict.rungs):
        rows = rows_of(later, position)
        estimates = rung.estimates | {each.name: _estimate(each, row) for each, row in rows}
        notes = [*_constants(estimates), *(note for note in rung.notes if not note.startswith(CONSTANT))]
        unsettled = failures(rows, verdict.nested)
        rungs.append(dataclasses.replace(rung, estimates=estimates, notes=notes, unsettled=unsettled))
    return dataclasses.replace(verdict, rungs=rungs)
