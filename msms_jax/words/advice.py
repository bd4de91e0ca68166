"""What to tell the user under a verdict: why it failed, and what to run next."""

import shlex
from collections.abc import Sequence

from msms_jax.diagnostics.convergence import Diagnosis, RungDiagnosis
from msms_jax.diagnostics.obstacles import DETOURS, is_frozen_by_gamma, lacks_detours, obstacles
from msms_jax.diagnostics.trapping import UNSCOUTED, too_few_starts, unreachable_plans
from msms_jax.results.run import Run


def remarks(diagnosis: Diagnosis) -> list[str]:
    def located(rung: RungDiagnosis, texts: Sequence[str]) -> list[str]:
        return [f"At gamma {rung.gamma:.3g}: {text}" if len(diagnosis.rungs) > 1 else text for text in texts]

    failing = [rung for rung in diagnosis.rungs if not rung.mixed]
    problems = [text for rung in failing[:1] for text in located(rung, rung.problems)]
    unsettled = [text for rung in diagnosis.rungs if rung.mixed for text in located(rung, rung.unsettled)]
    opening = "Some measures that were worked out after sampling are not settled, so no plan is placed on them."
    notes = dict.fromkeys(note for rung in diagnosis.rungs for note in rung.notes)
    return [*problems, *([" ".join([opening, *unsettled])] if unsettled else []), *notes]


def measures_on_their_own(rung: RungDiagnosis) -> list[str]:
    """For a rung that has not mixed. A constant neither passes nor fails."""
    varied = {name: found.passed for name, found in rung.estimates.items() if not found.constant}
    passed, failed = ([name for name in varied if varied[name] == wanted] for wanted in (True, False))
    return [
        f"These measures failed on their own: {', '.join(failed)}." if failed else "No measure failed on its own.",
        f"These passed on their own: {', '.join(passed)}." if passed else "None passed on its own.",
        "A measure can pass while the chains miss the plans that would change it, so none of them is an answer.",
    ]


def what_to_change(run: Run, diagnosis: Diagnosis) -> list[str]:
    """Where the first rung that fails is slow, and what a new run could do about it."""
    position = next((place for place, rung in enumerate(diagnosis.rungs) if not rung.mixed), None)
    if position is None or not diagnosis.rungs[position].estimates:
        return []
    if diagnosis.rungs[position].trapped and unreachable_plans(run):  # which has named its own remedy
        return []
    rung, lines = diagnosis.rungs[position], []
    if rung.slow_places:
        lines.append(f"The map is slowest around {', '.join(rung.slow_places)}.")
    if any(is_frozen_by_gamma(run, place) for place in range(len(run.gammas))):
        return [*lines, f"Merge-split freezes as gamma grows. In a new run, try {DETOURS}."]
    if rung.trapped and lacks_detours(run, position):
        lines.append(f"Detours pass through illegal plans, and so can leave a trap. In a new run, try {DETOURS}.")
    if rung.trapped or rung.slow_places:
        remedies = "; or ".join(each.remedy for each in obstacles(run, position))
        lines.append(f"If a longer run does not help, change the target: {remedies}.")
    return lines


def next_steps(run: Run, diagnosis: Diagnosis, folder: str) -> list[str]:
    """What to run next, if the run is unfinished or has not mixed."""
    config, lines = run.config, []
    functions = [key for key in ("constraints", "statistics") if config[key]]
    functions += ["scores"] * any("function" in score for score in config["scores"])

    def resume(**settings: object) -> str:
        if functions:
            given = (f"{key}={value}" for key, value in (settings | dict.fromkeys(functions, "...")).items())
            return f"msms_jax.resume({', '.join([repr(folder), *given])})"
        flags = (f"--{key.replace('_', '-')} {value}".removesuffix(" True") for key, value in settings.items())
        return " ".join(["msms-jax resume", shlex.quote(folder), *flags])

    if run.steps < config["steps"]:
        lines.append(f"The run is unfinished, at {run.steps:,} of {config['steps']:,} steps. To finish: {resume()}")
    if diagnosis.mixed:
        is_slow = any(
            found.ess > 0 and not found.passed for rung in diagnosis.rungs for found in rung.estimates.values()
        )
        return lines + [f"To settle the other measures, double the run: {resume(steps=run.steps)}"] * is_slow
    if any("NaN or infinite" in problem for rung in diagnosis.rungs for problem in rung.problems):
        return [*lines, "A longer run cannot mend a NaN. Mend its function or columns, and sample again."]
    if {problem for rung in diagnosis.rungs for problem in rung.problems} == {cause := too_few_starts(run)}:
        return lines or [f"To try them: {resume()}"] * cause.startswith(UNSCOUTED)
    if run.chains == 1:
        lines.append("Next: repeat the `msms-jax sample` command with --chains 4 --until-mixed and a new --out.")
    elif not any(rung.trapped for rung in diagnosis.rungs):
        lines = [
            *(lines if not config["until_mixed"] else []),
            f"To go on until it has mixed: {resume(until_mixed=True)}",
        ]
    return [*lines, *what_to_change(run, diagnosis)]
