"""The questions that are asked of a plan, and the measures on which each one's test rests."""

from typing import NamedTuple

import numpy as np

from msms_jax.errors import InputError, suggestion
from msms_jax.settings.recorded import Recorded
from msms_jax.statistics.measures import RANKED, SHAPES, Measurer, Topic

PARTIES = "parties"


class Question(NamedTuple):
    name: str  # "parties", "group NAME" or "shapes"
    measures: list[str]  # by their names as statistics
    is_index: bool = True  # of ranked shares. Otherwise it has one measure, which the user chose.


def primary_question(measurer: Measurer, primary: str | None) -> Question | None:
    """A measure is known by its name as a statistic or as a column of measures.csv."""
    if primary is None:
        return None
    any_plan = np.arange(len(measurer.map.ids))[None] % measurer.districts
    by_name: dict[str, Question] = {}
    by_alias: dict[str, Question] = {}
    for topic, labels in measurer.by_topic(any_plan)[0].items():
        name = {"group": topic.name, "shapes": "shapes"}.get(topic.kind, PARTIES)
        for label in labels:
            own = Question(name, [topic.statistic(label)], is_index=False)
            by_name[topic.statistic(label)] = by_alias[topic.key(label)] = own
            if name == PARTIES:  # With no election named, it is of the first topic: the average, if there is one.
                by_alias.setdefault(SHAPES.statistic(label), own)
    if found := by_name.get(primary) or by_alias.get(primary):
        return found
    raise InputError(f"--primary {primary!r} is no measure with one value a plan. {suggestion(primary, by_name, 3)}")


def questions(recorded: Recorded, primary: Question | None) -> list[Question]:
    """A primary measure takes the place of its own question's index, or of all if it is of no party or group."""
    shares = {PARTIES: [Topic("election", name) for name in recorded.elections]}
    shares |= {topic.name: [topic] for topic in map(Topic.of_group, recorded.groups)}
    found = {name: Question(name, [each.statistic(RANKED) for each in own]) for name, own in shares.items() if own}
    if primary is None:
        return list(found.values())
    return list((found | {primary.name: primary}).values()) if primary.name in found else [primary]
