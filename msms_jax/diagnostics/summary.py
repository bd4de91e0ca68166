"""A run in words: what was sampled, how it went, and whether to trust it."""

import shlex
from collections.abc import Mapping
from typing import Any

import numpy as np

from msms_jax.diagnostics.convergence import Diagnosis, RungDiagnosis, can_be_judged
from msms_jax.diagnostics.mixing import Mixing, outcome_shares
from msms_jax.diagnostics.reading import group_count
from msms_jax.store.result import Run
from msms_jax.tempering.tuning import suggested_rungs

_HIERARCHY_NOTES = {
    "built": "The built levels are part of the measure: tau counts trees that respect them. Each seed has its own.",
    "dynamic": (
        "The built levels move, so a plan's weight is summed over the hierarchies that fit it. "
        "Gamma 1 is therefore not uniform on plans."
    ),
}


def number(value: float, spec: str) -> str:
    return "-" if np.isnan(value) else format(value, spec)


def _options(term: Mapping[str, Any]) -> str:
    return " ".join(f"{key}={value}" for key, value in term.items())


def _limit(term: str, **options: Any) -> str:
    bounds = [
        f"{words} {options.pop(key):g}" for key, words in (("min", "at least"), ("max", "at most")) if key in options
    ]
    return f"the measure {term}{f' ({_options(options)})' * bool(options)} is {' and '.join(bounds)}"


def score_terms(run: Run) -> list[str]:
    return [_options(score) for score in run.config["scores"]]


def hierarchy_notes(run: Run) -> list[str]:
    return [_HIERARCHY_NOTES[run.config["hierarchy"]]] if run.config["hierarchy"] in _HIERARCHY_NOTES else []


def rules(run: Run) -> list[str]:
    """What makes a plan legal. A run from an older version lacks the newer keys."""
    config, (low, high) = run.config, run.record["population_bounds"]
    seats, freeze, levels = config.get("seats"), config.get("freeze"), config["levels"]
    size = f"{low:,} to {high:,} people" + (f" for each seat, with {', '.join(map(str, seats))} seats" if seats else "")
    units = f"{levels[0]} units" if levels and not config.get("subdivide") else "top-level units"
    found = {
        f"{run.districts} connected districts of {size}": True,
        f"each district is connected inside every unit of {', '.join(levels) or 'the hierarchy'}": len(run.units),
        "two districts share at most one unit a level": len(run.units) and not config["share_several_units"],
        f"inside a unit too large for one district, {config.get('subdivide')} units count as top-level": config.get(
            "subdivide"
        ),
        f"at most {config['max_split_units']} {units} are split": config["max_split_units"] is not None,
        f"none of the {units} is in more than {config['max_districts_per_unit']} districts": (
            config["max_districts_per_unit"] is not None
        ),
        f"nodes with the same {config.get('keep_together')} are in one district": config.get("keep_together"),
        f"the constraints {', '.join(config['constraints'])} hold": config["constraints"],
    }
    frozen = [f"the districts {', '.join(freeze['labels'])} of {freeze['plan']} are kept as they are"] if freeze else []
    limits = [_limit(**limit) for limit in config.get("limits", ())]
    return [*(rule for rule, applies in found.items() if applies), *frozen, *limits]


def describe_target(run: Run) -> list[str]:
    def values(array: np.ndarray) -> str:
        return f"{array[0]:g}" if np.ptp(array) == 0 else f"{array[0]:g} to {array[-1]:g}"

    terms = score_terms(run)
    return [
        f"Target: exp(-beta J) tau^(1 - gamma) L^(1 - link_gamma), with gamma {values(run.gammas)}, "
        f"link_gamma {values(run.link_gammas)} and {run.config['links']} links.",
        f"J is the sum of: {'; '.join(terms)}. Beta is {values(run.betas)}." if terms else "J is zero.",
        f"Legal plans: {'; '.join(rules(run))}.",
        *hierarchy_notes(run),
    ]


def describe_ladder(run: Run) -> str:
    rejection, trips = 1 - run.swap_rates, run.round_trips
    idle = (
        f" {(trips == 0).sum()} of {run.chains} ladders made none, so tempering did not help them."
        if not trips.all()
        else ""
    )
    return (
        f"Swap rates {run.swap_rates.min():.2f} to {run.swap_rates.max():.2f}. Communication barrier "
        f"{rejection.sum():.1f}, which suggests {suggested_rungs(rejection)} rungs. Round trips: {trips.sum():,}.{idle}"
    )


def describe_moves(run: Run, rung: int) -> list[str]:
    lines = []
    for kind, shares in outcome_shares(run, rung).items():
        changed, same = shares.pop("changed", 0), shares.pop("same_plan", 0)
        causes = ", ".join(f"{cause.replace('_', ' ')} {share:.1%}" for cause, share in shares.items())
        lines.append(f"{kind}: accepted {changed + same:.1%}, plan changed {changed:.2%}. Stays: {causes or 'none'}.")
    return lines


def describe_detours(run: Run) -> list[str]:
    turns, outside = np.sum([run.detour_turns(rung=rung) for rung in range(len(run.gammas))], axis=0)
    if not turns:
        return []
    return [f"Detours made {turns:,} moves, and spent {outside / turns:.1%} of them on illegal plans. None is stored."]


def _mixing_lines(run: Run) -> list[str]:
    if run.draws < 4:
        return []
    mixing, lines = Mixing(run), []
    for name in run.config["elections"] if run.chains > 1 else ():
        seats, shares = mixing.seat_variation(name), mixing.share_variation(name)
        lines.append(
            f"{name}: largest total variation between chains {seats.values[-1]:.1%} in seats (order "
            f"{number(seats.order(), '.2f')}), "
            f"{shares.values[-1]:.1%} in vote shares (order {number(shares.order(), '.2f')})."
        )
    if run.chains >= 2 * run.record["distinct_starts"]:
        distance = mixing.variation_from_start("cut_edges").values[-1]
        lines.append(f"Cut edges across chains from one start: total variation {distance:.1%} at the end.")
        if run.record["distinct_starts"] > 1 and not group_count(run):  # with which the table gives it
            lines.append(f"Nested R-hat of cut edges: {number(mixing.nested_rhat('cut_edges'), '.3f')}.")
    survival = mixing.district_survival()
    gone = survival.proposals[survival.values <= 0.5]
    lines.append(
        f"Half of the districts change within {gone[0]:,} proposals."
        if len(gone)
        else f"{survival.values[-1]:.0%} of the districts never changed."
    )
    return lines


def _statistics_table(run: Run, rung: RungDiagnosis) -> list[str]:
    rows = [f"{'statistic':<20}{'mean':>12}{'error':>9}{'R-hat':>8}{'ESS':>9}{'proposals/ESS':>15}{'ESS/CPU-s':>11}"]
    for name, found in rung.estimates.items():
        rows.append(
            f"{name:<20}{number(found.mean, '.6g'):>12}{number(found.error, '.2g'):>9}{number(found.rhat, '.3f'):>8}"
            f"{number(found.ess, ',.0f'):>9}{number(run.chains * run.steps / found.ess, ',.0f'):>15}"
            f"{number(found.ess / max(run.cpu_seconds, 1e-9), '.3g'):>11}"
        )
    return rows


def headline_statistics(run: Run) -> list[str]:
    return ["cut_edges", *(f"seats_{election}" for election in run.config["elections"])]


def ladder_rows(run: Run, diagnosis: Diagnosis) -> list[list[str]]:
    """A header and a row for each rung. Rungs that have not mixed show no means."""
    names = headline_statistics(run)
    rows = [["gamma", "swap up", "changed", "worst R-hat", "least ESS", *names, "verdict"]]
    for position, rung in enumerate(diagnosis.rungs):
        found = [each for each in rung.estimates.values() if not np.isnan(each.rhat)]
        rows.append(
            [
                f"{rung.gamma:.4f}" + (f" (beta {rung.beta:.3g})" if np.ptp(run.betas) else ""),
                number(np.append(run.swap_rates, np.nan)[position], ".2f"),
                f"{run.plan_changes(rung=position).mean() / max(run.steps, 1):.2%}",
                number(max((each.rhat for each in found), default=np.nan), ".3f"),
                number(min((each.ess for each in found), default=np.nan), ",.0f"),
                *(f"{rung.estimates[name].mean:.2f}" if rung.mixed else "-" for name in names),
                "ok" if rung.mixed else "NOT MIXED",
            ]
        )
    return rows


def remarks(diagnosis: Diagnosis) -> list[str]:
    if len(diagnosis.rungs) == 1:
        return diagnosis.rungs[0].problems + diagnosis.rungs[0].notes
    first_failure = [rung for rung in diagnosis.rungs if not rung.mixed][:1]
    notes = dict.fromkeys(note for rung in diagnosis.rungs for note in rung.notes)
    problems = [f"At gamma {rung.gamma:.3g}: {problem}" for rung in first_failure for problem in rung.problems]
    return [*problems, *notes]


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
        return lines
    if any("NaN or infinite" in problem for rung in diagnosis.rungs for problem in rung.problems):
        return [*lines, "A longer run cannot mend a NaN. Mend its function or columns, and sample again."]
    if run.chains == 1:
        lines.append("Next: repeat the `msms-jax sample` command with --chains 4 --until-mixed and a new --out.")
    elif diagnosis.recorded_pass:  # so --until-mixed would stop at once
        lines.append(f"Only the report's own measures fail. To double the run: {resume(steps=run.steps)}")
    else:
        lines = [
            *(lines if not config["until_mixed"] else []),
            f"To go on until it has mixed: {resume(until_mixed=True)}",
        ]
    if run.gammas.max() > 0.2 and not config["detours"] and config["hierarchy"] != "dynamic":
        lines.append("Merge-split freezes as gamma grows. In a new run, try --detours 0.02.")
    return lines


def summarise(run: Run, diagnosis: Diagnosis) -> str:
    proposals, config = run.chains * len(run.gammas) * run.steps, run.config
    lines = [
        f"{run.path}: {run.chains} {'chains' if len(run.gammas) == 1 else 'ladders'}, {run.draws:,} draws each, "
        f"{proposals / max(run.cpu_seconds, 1e-9):,.0f} proposals a CPU-second.",
        *[f"It chose --warmup {config['warmup']} --steps {config['steps']} --thin {config['thin']}."]
        * config["until_mixed"],
        *describe_target(run),
        "",
    ]
    if len(run.gammas) > 1:
        rows = ladder_rows(run, diagnosis)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["  ".join(map(str.rjust, row, widths)) for row in rows] + [
            "",
            describe_ladder(run),
            *describe_detours(run),
            "",
        ]
    elif can_be_judged(run):
        lines += [
            *_statistics_table(run, diagnosis.rungs[0]),
            "",
            *describe_moves(run, 0),
            *describe_detours(run),
            *_mixing_lines(run),
            "",
        ]
    closing = [*remarks(diagnosis), *next_steps(run, diagnosis, str(run.path))]
    return "\n".join([*lines, diagnosis.verdict, *(f"  {line}" for line in closing)])
