"""The opening of the report: where each plan falls, how sure that is, and what it was compared with."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from msms_jax.diagnostics import summary
from msms_jax.errors import counted
from msms_jax.reporting.compared import FLAG, unchecked_rules
from msms_jax.reporting.ensemble import SHAPES, Ensemble, Topic
from msms_jax.reporting.placement import TAIL, Placement, Standing

_MOST_FAULTS = 4


@dataclasses.dataclass(frozen=True)
class Finding:
    headline: str
    points: list[str]
    warning: str = ""


def shown(value: float, values: np.ndarray, label: str = "") -> str:
    """In the form that suits a measure with these values."""
    if values.dtype.kind == "i":
        return f"{value:,.0f}"
    if label == "Seats":  # averaged over elections
        return f"{round(value, 2):g}"
    return f"{value:.1%}" if "share" in label.lower() else f"{value:z.3f}"


def middle(values: np.ndarray, label: str) -> tuple[str, str]:
    """The median, and the middle 95%."""
    quantiles = np.quantile(values, [TAIL, 0.5, 1 - TAIL], method="inverted_cdf")
    low, median, high = (shown(value, values, label) for value in quantiles)
    return median, low if low == high else f"{low} to {high}"


def _outcome(ensemble: Ensemble, topic: Topic, value: str) -> str:
    """What a plan does, as the rest of a sentence."""
    run = ensemble.run
    seats = sum(run.config.get("seats", ())) or run.districts
    parties = ", ".join(dict.fromkeys(election.whose for election in ensemble.elections))
    return {
        "election": f"gives {topic.whose} {value} of the {seats} seats in the election {topic.name}",
        "average": f"gives the first party ({parties}) {value} of the {seats} seats, on average over the elections",
        "group": f"has a {topic.whose} majority in {value} of the {run.districts} districts",
        "shapes": f"has {value} cut edges, which measure the length of its boundaries",
    }[topic.kind]


def _spoken(ensemble: Ensemble) -> list[Topic]:
    return [topic for topic in ensemble.leading if topic != SHAPES] or [SHAPES]


def _across_rungs(ensemble: Ensemble, key: str, plan: int) -> str:
    run, rungs = ensemble.run, ensemble.diagnosis.rungs
    usable = [rung for rung, measures in ensemble.on_rungs.items() if rungs[rung].mixed and key in measures]
    standings = [place.standing for rung in usable if (place := ensemble.placements(key, None, rung)[plan])]
    if len(standings) < 2:
        return ""
    name, along = ("gamma", run.gammas[usable]) if np.ptp(run.gammas) else ("beta", run.betas[usable])
    where = f"{len(usable)} targets that mixed, with {name} from {along.min():.3g} to {along.max():.3g}"
    if len(set(standings)) == 1:
        return f" The same holds under all {where}."
    tally = ", ".join(f"{each.value} under {standings.count(each)}" for each in Standing if each in standings)
    return f" This depends on the target. Of the {where}, it is {tally}."


def _point(ensemble: Ensemble, topic: Topic, plan: int) -> str:
    key, flag = topic.key(topic.headline), ensemble.compared[plan].flag
    values, place = ensemble.measures[key], ensemble.placements(key)[plan]
    value, (median, span) = shown(ensemble.marked[key][plan], values, topic.headline), middle(values, topic.headline)
    opening = f"It {_outcome(ensemble, topic, value + flag)}."
    if place is None:
        return opening
    tail, beyond = place.tail, f"{value} or {'fewer' if place.is_low else 'more'}"
    if np.isnan(tail.ess):
        return f"{opening} Every sampled plan has {median}."
    how_many = (
        f"Of {tail.draws:,} sampled plans, {tail.count:,.0f} had {beyond}, so with 95% confidence "
        f"{tail.described} of all plans drawn this way do"
        if tail.is_rare
        else f"{tail.described} of them have {beyond}"
    )
    return (
        f"{opening} The typical sampled plan has {median}, and the middle 95% have {span}. {how_many}. "
        f"On this measure it is {place.standing.value}.{_across_rungs(ensemble, key, plan)}"
    )


def _listed(opening: str, places: Mapping[tuple[Topic, str], Placement]) -> list[str]:
    by_topic: dict[str, list[str]] = {}
    for topic, label in places:
        by_topic.setdefault(topic.name, []).append(label[0].lower() + label[1:])
    parts = [", ".join(labels) + f" ({name})" * bool(name) for name, labels in by_topic.items()]
    return [f"{opening}: {'; '.join(parts)}."] if parts else []


def _finding(ensemble: Ensemble, plan: int) -> Finding:
    compared = ensemble.compared[plan]
    places = {
        (topic, label): place
        for topic in ensemble.leading
        for label in ensemble.labels[topic]
        if (place := ensemble.placements(topic.key(label))[plan])
    }
    outliers, unsettled = (
        {measure: place for measure, place in places.items() if place.standing == standing}
        for standing in (Standing.OUTLIER, Standing.UNSETTLED)
    )
    headline = f"{compared.name} is an outlier on {len(outliers) or 'none'} of {counted(len(places), 'measure')}"
    points = [
        *(_point(ensemble, topic, plan) for topic in _spoken(ensemble)),
        *_listed("Unusually low", {measure: place for measure, place in outliers.items() if place.is_low}),
        *_listed("Unusually high", {measure: place for measure, place in outliers.items() if not place.is_low}),
        *_listed("Too close to call until the run is longer", unsettled),
    ]
    faults = compared.faults[:_MOST_FAULTS]
    faults += [f"and {len(compared.faults) - _MOST_FAULTS} more"] * (len(compared.faults) > _MOST_FAULTS)
    warning = f"{FLAG} This plan breaks the run's rules, so it could never have been sampled: {'; '.join(faults)}."
    return Finding(headline, points, warning if faults else "")


def findings(ensemble: Ensemble) -> list[Finding]:
    if ensemble.compared:
        return [_finding(ensemble, plan) for plan in range(len(ensemble.compared))]
    points = []
    for topic in _spoken(ensemble):
        median, span = middle(ensemble.measures[topic.key(topic.headline)], topic.headline)
        points.append(f"The typical sampled plan {_outcome(ensemble, topic, median)}. The middle 95% have {span}.")
    return [Finding("No plan was given to compare", [*points, "To place one among these plans, add --compare."])]


def certainty(ensemble: Ensemble) -> list[str]:
    run, estimates = ensemble.run, ensemble.diagnosis.rungs[ensemble.rung].estimates
    fewest = min((found.ess for found in estimates.values() if found.ess > 0), default=np.nan)
    lines = [
        f"This rests on {ensemble.count:,} of the {run.chains * run.draws:,} plans drawn by "
        f"{counted(run.chains, 'chain')}, evenly spaced. Plans in a chain resemble each other, so for the slowest "
        f"measure they are worth about {summary.number(fewest, ',.0f')} independent ones."
    ]
    if ensemble.compared:
        lines.append(
            f"A plan is called an outlier when fewer than {TAIL:.1%} of plans go as far in the same direction, even "
            "allowing for sampling error. By chance alone, a plan is an outlier on up to one measure in twenty. After "
            "± comes one standard error, and “under” and “over” give a 95% bound. Both allow for that resemblance."
        )
    return lines


def target(ensemble: Ensemble) -> list[str]:
    run, rung = ensemble.run, ensemble.rung
    gamma, link_gamma, beta = (values[rung] for values in (run.gammas, run.link_gammas, run.betas))
    if gamma == 1:
        weight = "No plan is favoured for being compact" if link_gamma == 1 else "Plans are weighted by links alone"
    else:
        strength = "" if gamma == 0 else ", but less than at gamma 0"
        weight = f"Plans with more spanning trees are drawn more often, which favours compact districts{strength}"
    terms = summary.score_terms(run)
    score = f"Plans are penalised by beta times this score: {'; '.join(terms)}" if terms else "There is no score"
    lines = [
        f"The plans were drawn at gamma {gamma:g}, link_gamma {link_gamma:g} and beta {beta:g}. {weight}. {score}. "
        "Other rules or weights could give another answer.",
        *summary.hierarchy_notes(run),
    ]
    if ensemble.compared and (unchecked := unchecked_rules(run)):
        lines.append(f"Compared plans were not checked against {', or '.join(unchecked)}.")
    return lines
