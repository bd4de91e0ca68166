"""What the first page says of a run that is unfinished or has not mixed, and how long it may still need."""

from typing import NamedTuple

from msms_jax.diagnostics.trapping import UNSCOUTED, too_few_starts
from msms_jax.errors import counted
from msms_jax.reporting.ensemble import Ensemble
from msms_jax.results.run import Run
from msms_jax.run.lengths import MOST_SHORTFALL, Finding, expected_end
from msms_jax.run.looking import look_at
from msms_jax.store.checkpoint import Lengths

_FAILED = (
    "The computer draws plans in separate sequences, and checks that these agree with each other and show no trace "
    "of where they began. Until those checks pass, the plans are no fair sample, and nothing should be concluded "
    "from them."
)


class Notice(NamedTuple):
    headline: str
    text: str
    is_usable: bool  # whether the ensemble gives an answer all the same


def _time(run: Run, steps: int) -> str:
    """That so many more steps take, at the run's pace so far."""
    seconds = steps * run.seconds / max(run.steps, 1)
    sizes = {"day": 86_400, "hour": 3600, "minute": 60}
    name = next((name for name, size in sizes.items() if seconds >= 2 * size), "minute")
    return counted(max(seconds / sizes[name], 1), name)


def _time_to_mix(ensemble: Ensemble) -> str:
    run, rung = ensemble.run, ensemble.diagnosis.rungs[ensemble.rung]
    look, cause = look_at(run), too_few_starts(run)
    lacks_starts = rung.problems == [cause] and not cause.startswith(UNSCOUTED)
    if look.finding == Finding.HOPELESS or rung.trapped or lacks_starts or run.chains == 1:
        return "More time is unlikely to mend this. The appendix says what to change."
    now, is_cold = Lengths(run.config["warmup"], run.steps, run.config["thin"]), look.finding == Finding.COLD
    # Draws that still show their starts become warm-up, and even a first pass must be confirmed by a longer run.
    later = now._replace(warmup=now.end) if is_cold else now
    steps = max(
        expected_end(now, later, look._replace(finding=Finding.SHORT)) - now.end, run.config["steps"] - run.steps
    )
    if is_cold or look.shortfall >= MOST_SHORTFALL:
        return f"At its pace so far it needs at least {_time(run, steps)} more, and perhaps far longer."
    return f"At its pace so far it may need about {_time(run, steps)} more. That is a rough estimate."


def notices(ensemble: Ensemble) -> list[Notice]:
    run, sampling = ensemble.run, f"The sampling{f' of ensemble {ensemble.number}' * bool(ensemble.number)}"
    if not ensemble.mixed:
        return [Notice(f"{sampling} has not passed its checks", f"{_FAILED} {_time_to_mix(ensemble)}", False)]
    found, planned = [], run.config["steps"]
    if run.steps < planned:
        text = (
            f"It has passed its checks, but has done only {100 * run.steps // planned}% of what was planned. At its "
            f"pace so far the rest may need about {_time(run, planned - run.steps)}."
        )
        found.append(Notice(f"{sampling} is unfinished", text, True))
    if failed := sum(not rung.mixed for rung in ensemble.diagnosis.rungs):
        text = (
            f"It tried {len(run.gammas)} strengths of its preferences. The one shown here passed, but {failed} did "
            "not, and nothing is concluded from those."
        )
        found.append(Notice(f"{sampling} has passed its checks only in part", text, True))
    return found
