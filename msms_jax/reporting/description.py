"""Sentences that describe where a plan falls on each measure. None of them is a test."""

from collections.abc import Iterator, Mapping

import numpy as np

from msms_jax.phrases import ordinal, percent, series, spans
from msms_jax.problem.kinds import wins_in
from msms_jax.reporting.ensemble import NUMBERED, Ensemble
from msms_jax.reporting.placement import Placement, Standing
from msms_jax.statistics.measures import RANKED, SHAPES, Topic, effective_label
from msms_jax.words.wording import middle, shown

_MOST_SPELLED_RANKS = 3


def _outcome(ensemble: Ensemble, topic: Topic, label: str, value: str) -> str:
    """What a plan does, as the rest of a sentence."""
    run, names, seats = ensemble.run, ensemble.names, ensemble.measurer.seats.sum()
    whose = names.whose(topic)
    for asked in ensemble.recorded.effective:
        if (asked.group, effective_label(asked)) == (topic.whose, label):
            wins = wins_in(asked.elections, asked.wins, names)
            return (
                f"has {value} of the {run.districts} districts in which the {whose} share is over "
                f"{percent(asked.target)} and {first_party(ensemble, asked.elections)} won {wins}"
            )
    return {
        "election": f"gives {whose} {value} of the {seats} seats in the election {names.topic(topic)}",
        "average": f"gives {first_party(ensemble)} {value} of the {seats} seats, on average over the elections",
        "group": f"has a {whose} majority in {value} of the {run.districts} districts",
        "shapes": f"has {value} cut edges, which measure the length of its boundaries",
    }[topic.kind]


def first_party(ensemble: Ensemble, elections: list[str] | None = None) -> str:
    return _party(ensemble, 0, elections)


def _party(ensemble: Ensemble, side: int, elections: list[str] | None) -> str:
    chosen = [each for name, each in ensemble.recorded.elections.items() if elections is None or name in elections]
    parties = list(dict.fromkeys(ensemble.names.column(each[side]) for each in chosen))
    return parties[0] if len(parties) == 1 else f"the {('first', 'second')[side]} party ({', '.join(parties)})"


def favoured(ensemble: Ensemble, topic: Topic, is_low: bool) -> str:
    """The party that gains by a low, or a high, value of any partisan measure."""
    return _party(ensemble, int(is_low), [topic.name] if topic.kind == "election" else None)


def direction(ensemble: Ensemble, topic: Topic, is_low: bool) -> str:
    """What an unusual value is."""
    return f"favourable to {favoured(ensemble, topic, is_low)}" if topic.is_partisan else "low" if is_low else "high"


def spoken(ensemble: Ensemble) -> list[tuple[Topic, str]]:
    """The measures that get sentences of their own."""
    effective = {(asked.group, effective_label(asked)) for asked in ensemble.recorded.effective}
    return [
        (topic, label)
        for topic in [topic for topic in ensemble.leading if topic != SHAPES] or [SHAPES]
        for label in ensemble.labels[topic]
        if label == topic.headline or (topic.whose, label) in effective
    ]


def across_rungs(ensemble: Ensemble, standings: Mapping[int, str]) -> str:
    """`standings` says what a plan is on each rung where that is known."""
    run, usable, said = ensemble.run, list(standings), list(standings.values())
    if len(usable) < 2:
        return ""
    varied = "the preference for compact districts" if np.ptp(run.gammas) else "the other preferences"
    where = f"{len(usable)} strengths of {varied} that gave an answer"
    if len(set(said)) == 1:
        return f" The same holds under all {where}."
    tally = ", ".join(f"{each} under {said.count(each)}" for each in dict.fromkeys(said))
    return f" This depends on the rules. Of the {where}, it is {tally}."


def _standings(ensemble: Ensemble, key: str, plan: int) -> dict[int, str]:
    rungs = ensemble.diagnosis.rungs
    mixed = [rung for rung, measures in ensemble.on_rungs.items() if rungs[rung].mixed and key in measures]
    return {rung: place.standing.value for rung in mixed if (place := ensemble.placements(key, None, rung)[plan])}


def _point(ensemble: Ensemble, topic: Topic, label: str, plan: int) -> str:
    key, flag = topic.key(label), ensemble.compared[plan].flag
    values, place = ensemble.measures[key], ensemble.placements(key)[plan]
    value, (median, span) = shown(ensemble.marked[key][plan], values, label), middle(values, label)
    opening = f"It {_outcome(ensemble, topic, label, value + flag)}."
    if place is None:
        return f"{opening} This measure has not settled among the sampled plans, so it is not compared with them."
    tail, beyond = place.tail, f"{value} or {'fewer' if place.is_low else 'more'}"
    if place.is_constant:
        return f"{opening} Every sampled plan has {median}."
    how_many = (
        f"Of {tail.draws:,} sampled plans, {tail.count:,.0f} had {beyond}, so with 95% confidence "
        f"{tail.described} of all plans drawn this way do"
        if tail.is_rare
        else f"Of all the sampled plans, {tail.described} have {beyond}"
    )
    gains = f", in favour of {favoured(ensemble, topic, place.is_low)}" if topic.is_partisan and value != median else ""
    return (
        f"{opening} The typical sampled plan has {median}, and the middle 95% have {span}. {how_many}. "
        f"So it is {place.standing.value}{gains * (place.standing != Standing.INSIDE)}."
        f"{across_rungs(ensemble, _standings(ensemble, key, plan))}"
    )


def _listed(ensemble: Ensemble, opening: str, measures: list[tuple[Topic, str]]) -> list[str]:
    by_topic: dict[Topic, list[str]] = {}
    for topic, label in measures:
        named = ensemble.names.label(label)
        by_topic.setdefault(topic, []).append(named[0].lower() + named[1:])
    by_labels: dict[str, list[str]] = {}  # elections mostly agree, and their list is then given once
    for topic, labels in by_topic.items():
        by_labels.setdefault(", ".join(labels), []).append(ensemble.names.topic(topic))
    parts = [f"{labels} ({series(topics)})" if any(topics) else labels for labels, topics in by_labels.items()]
    return [f"{opening}: {'; '.join(parts)}."] if parts else []


def _unusual_parts(ensemble: Ensemble, key: str, plan: int) -> dict[int, Placement]:
    every = {part: ensemble.placements(key, part)[plan] for part in range(ensemble.run.districts)}
    return {part: place for part, place in every.items() if place and place.standing == Standing.OUTSIDE}


def _unusual_ranks(ensemble: Ensemble, topic: Topic, plan: int) -> Iterator[str]:
    """A few are spelled out with their values, and more are listed."""
    unusual, districts = _unusual_parts(ensemble, topic.key(RANKED), plan), ensemble.ranked_districts(topic, plan)
    count, values = ensemble.run.districts, ensemble.measures[topic.key(RANKED)]
    for is_low, side in ((True, "low"), (False, "high")):
        ranks = [part + 1 for part, place in unusual.items() if place.is_low == is_low]
        if ranks and len(unusual) > _MOST_SPELLED_RANKS:
            named, many = series(districts[rank - 1] for rank in ranks), "s" * (len(ranks) > 1)
            yield f"unusually {side} in district{many} {named} (rank{many} {spans(ranks)} of {count}, from the lowest)"
            continue
        for rank in ranks:
            end = f"{ordinal(count + 1 - rank)}highest" if 2 * rank > count else f"{ordinal(rank)}lowest"
            place, span = unusual[rank - 1], middle(values[..., rank - 1], RANKED)[1]
            yield (
                f"unusually {side} in district {districts[rank - 1]}, where it is {end}, at {place.value:.1%} against "
                f"{span} in the middle 95% of plans ({place.tail.count:,.0f} of {place.tail.draws:,} go as far)"
            )


def _unusual_districts(ensemble: Ensemble, topic: Topic, plan: int) -> Iterator[str]:
    if ensemble.numbering:
        like, unusual = ensemble.numbering.like, _unusual_parts(ensemble, topic.key(NUMBERED), plan)
        for is_low, side in ((True, "low"), (False, "high")):
            if labels := [like.labels[part] for part, place in unusual.items() if place.is_low == is_low]:
                which = f"district{'s' * (len(labels) > 1)} {series(labels)}"
                yield f"unusually {side} in {which}, numbered to match {ensemble.names.plan(like.name)}"


def _share_point(ensemble: Ensemble, topic: Topic, plan: int) -> list[str]:
    clauses = [*_unusual_ranks(ensemble, topic, plan), *_unusual_districts(ensemble, topic, plan)]
    return [f"The {share_title(ensemble, topic)} is {'; '.join(clauses)}."] if clauses else []


def share_title(ensemble: Ensemble, topic: Topic) -> str:
    names = ensemble.names
    if topic.kind == "average":
        return f"average vote share of {first_party(ensemble)}"
    return names.share(topic) + f" in {names.topic(topic)}" * (topic.kind == "election")


def _places(ensemble: Ensemble, plan: int) -> dict[tuple[Topic, str], Placement | None]:
    measures = [(topic, label) for topic in ensemble.topics for label in ensemble.labels[topic]]
    return {(topic, label): ensemble.placements(topic.key(label))[plan] for topic, label in measures}


def _unusual(ensemble: Ensemble, places: Mapping[tuple[Topic, str], Placement | None]) -> list[str]:
    by_opening: dict[str, list[tuple[Topic, str]]] = {}
    for (topic, label), place in places.items():
        if topic != SHAPES and place and place.standing == Standing.OUTSIDE:
            by_opening.setdefault(f"Unusually {direction(ensemble, topic, place.is_low)}", []).append((topic, label))
    return [point for opening, measures in by_opening.items() for point in _listed(ensemble, opening, measures)]


def of_plan(ensemble: Ensemble, plan: int) -> list[str]:
    places, shared = _places(ensemble, plan), [topic for topic in ensemble.topics if topic != SHAPES]
    unplaced = [measure for measure, place in places.items() if place is None]
    unplaced += [(topic, RANKED) for topic in shared if not ensemble.is_settled(topic.key(RANKED))]
    return [
        *(_point(ensemble, topic, label, plan) for topic, label in spoken(ensemble)),
        *_unusual(ensemble, places),
        *(point for topic in shared for point in _share_point(ensemble, topic, plan)),
        *_listed(ensemble, "Not settled among the sampled plans, and so not compared", unplaced),
    ]


def of_typical_plan(ensemble: Ensemble) -> list[str]:
    points, measures = [], spoken(ensemble)
    unsettled = [(topic, label) for topic, label in measures if not ensemble.is_settled(topic.key(label))]
    for topic, label in [measure for measure in measures if measure not in unsettled]:
        median, span = middle(ensemble.measures[topic.key(label)], label)
        outcome = _outcome(ensemble, topic, label, median)
        points.append(f"The typical sampled plan {outcome}. The middle 95% have {span}.")
    return points + _listed(ensemble, "Not settled among the sampled plans", unsettled)
