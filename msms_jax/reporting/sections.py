"""The report's tables and figures, section by section."""

from collections.abc import Sequence

import numpy as np

from msms_jax.phrases import percent, sentence_case, series
from msms_jax.problem.kinds import wins_in
from msms_jax.reporting import charts, tables
from msms_jax.reporting.appendix import appendix
from msms_jax.reporting.description import favoured, first_party, share_title
from msms_jax.reporting.ensemble import NUMBERED, Ensemble
from msms_jax.reporting.map_sections import map_sections
from msms_jax.reporting.parts import Section
from msms_jax.results.numbering import plain_labels
from msms_jax.statistics.measures import RANKED, SHAPES, Topic, effective_label
from msms_jax.words.stating import plainly


def _group_meanings(ensemble: Ensemble, topic: Topic) -> list[str]:
    group, names = ensemble.measurer.groups[topic], ensemble.names
    part, total = names.column(group.part), names.column(group.total)
    return [
        f"A district's share is the group's part of its total ({part} over {total}).",
        *(
            f"{effective_label(asked)} are those in which the share is over {percent(asked.target)}, and "
            f"{first_party(ensemble, asked.elections)} won {wins_in(asked.elections, asked.wins, names)}."
            for asked in ensemble.recorded.effective
            if asked.group == topic.whose
        ),
    ]


def _opening(ensemble: Ensemble, topic: Topic) -> tuple[str, list[str]]:
    names, measurer = ensemble.names, ensemble.measurer
    if topic == SHAPES:
        return "Compactness, splits and balance", []
    if topic.kind == "group":
        return f"Group {names.topic(topic)}", [" ".join(_group_meanings(ensemble, topic))]
    first, second = (favoured(ensemble, topic, is_low) for is_low in (False, True))
    signs = (
        f"Seats are those won by {first}. In the other measures, a value above zero favours {first}, and one below "
        f"zero favours {second}. Where voters live can give every plan such a lean, so read it against the "
        "sampled plans."
    )
    if topic.kind == "election":
        return f"Election {names.topic(topic)}", [signs]
    elections = series(map(names.topic, measurer.elections))
    means = f"Each measure, and each district's share, is worked out for {elections}, and then averaged."
    return "Average over elections", [f"{means} {signs}"]


def _add_shares(section: Section, ensemble: Ensemble, topic: Topic) -> None:
    orders = {RANKED: ("Rank", "from lowest to highest share", plain_labels(ensemble.run))}
    if ensemble.numbering:
        like = ensemble.numbering.like
        orders[NUMBERED] = ("District", f"numbered to match {ensemble.names.plan(like.name)}", like.labels)
    share = share_title(ensemble, topic)
    for label, (title, order, parts) in orders.items():
        key, caption = topic.key(label), ensemble.said(f"The {share} in each district, {order}") + "."
        marked = dict(zip((each.name for each in ensemble.compared), ensemble.marked[key], strict=True))
        drawn = charts.share_boxes(ensemble.measures[key], marked, sentence_case(share), (title, order), parts)
        lower = " The lower panel shows the same about the median." * (len(drawn.figure.axes) > 1)
        boxes = f"{caption} Boxes span the middle 50% of plans, and lines 98%.{lower}"
        section.add(key, boxes, drawn, ensemble.suffix)
        section.tables.append(tables.shares(ensemble, title, topic, label, parts, caption))


def _add_histogram(section: Section, ensembles: Sequence[Ensemble], topic: Topic, label: str) -> None:
    first, key = ensembles[0], topic.key(label)
    samples = [charts.Sample(each.title * bool(each.number), each.suffix, each.measures[key]) for each in ensembles]
    if len(np.unique(np.concatenate([first.marked[key], *(each.values.ravel() for each in samples)]))) > 1:
        marked = dict(zip(first.plan_names, first.marked[key], strict=True))
        gains = f". Further right is better for {favoured(first, topic, False)}." if topic.is_partisan else ""
        drawn = charts.histogram(samples, marked, first.names.label(label))
        section.add(key, first.names.measure(topic, label) + gains, drawn)


def _topic_section(ensembles: Sequence[Ensemble], topic: Topic) -> Section:
    first = ensembles[0]
    section, labels = Section(*_opening(first, topic), is_result=True), first.labels[topic]
    rows = [
        tables.row(each, each.said(each.names.label(label)), topic, label) for label in labels for each in ensembles
    ]
    section.tables.append(tables.beside_ensembles(ensembles, "Measure", rows))
    if topic == SHAPES:
        section.cautions = list(map(plainly, first.measurer.compactness.cautions))
    else:
        for each in ensembles:
            _add_shares(section, each, topic)
    for label in labels if topic in first.leading else [topic.headline]:
        _add_histogram(section, ensembles, topic, label)
    return section


def all_sections(ensembles: Sequence[Ensemble], notes: Sequence[str] = ()) -> list[Section]:
    first = ensembles[0]
    return [
        *map_sections(ensembles),
        *(_topic_section(ensembles, topic) for topic in first.topics),
        *(
            tables.districts(first.measurer, first.names, each.plan, name)
            for each, name in zip(first.compared, first.plan_names, strict=True)
        ),
        *appendix(ensembles, notes),
    ]
