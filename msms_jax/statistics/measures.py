"""Every measure of a plan that a report tabulates, for any batch of plans."""

import dataclasses
import re
import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np

from msms_jax.maps import columns
from msms_jax.maps.checked import Map
from msms_jax.maps.units import read_levels
from msms_jax.settings.recorded import Effective, Recorded
from msms_jax.statistics.compactness import Compactness
from msms_jax.statistics.partisan import partisan_measures
from msms_jax.statistics.tallies import (
    DECIMALS,
    ByDistrict,
    Election,
    Group,
    Plans,
    Splits,
    district_totals,
    is_effective,
)

RANKED, DEVIATION = "Ranked shares", "Largest population deviation"
Measures = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Topic:
    """Measures that are shown together. All but the shapes have a share in each district."""

    kind: Literal["election", "average", "group", "shapes"]
    name: str = ""
    whose: str = ""  # the party or group that the shares belong to

    @staticmethod
    def of_group(name: str) -> "Topic":
        return Topic("group", f"group {name}", name)

    def key(self, label: str) -> str:
        return f"{label} ({self.name})" if self.name else label

    def statistic(self, label: str) -> str:
        """A measure's name in the form that a run gives its statistics, such as seats_PRES20."""
        stem = "shares" if label == RANKED else re.sub(r"\W+", "_", label.lower())
        return f"{stem}_{self.whose if self.kind == 'group' else self.name}" if self.name else stem

    @property
    def is_partisan(self) -> bool:
        """If so, a higher value of any of its measures is better for the first party."""
        return self.kind in ("election", "average")

    @property
    def headline(self) -> str:
        """The label of the measure that the answer puts into words."""
        return {"group": "Majority districts", "shapes": "Cut edges"}.get(self.kind, "Seats")


SHAPES = Topic("shapes")
AVERAGE = Topic("average", "average over elections", "the first party")


def effective_label(asked: Effective) -> str:
    return "Effective districts" + f", {asked.name}" * (asked.name != asked.group)


class Measurer:
    def __init__(
        self,
        map_: Map,
        districts: int,
        recorded: Recorded,
        seats: Sequence[int],
        levels: Sequence[str],
        subdivide: str | None,
    ) -> None:
        self.map, self.districts, self.effective = map_, districts, recorded.effective
        self.seats = np.array(seats or [1] * districts)
        self.elections = {
            Topic("election", name, parties[0]): Election(map_, parties, seats)
            for name, parties in recorded.elections.items()
        }
        self.groups = {Topic.of_group(name): Group(map_, *pair) for name, pair in recorded.groups.items()}
        self.average = AVERAGE if len(self.elections) > 1 else None
        self.topics = [*([AVERAGE] if self.average else []), *self.elections, *self.groups, SHAPES]
        own = read_levels(map_, list(levels))
        self.splits = dict(zip(own.columns, map(Splits, own.units), strict=True))
        others = [name for name in (subdivide, *recorded.splits) if name and name not in self.splits]
        self.splits |= {name: Splits.of_column(map_, name) for name in others}
        self.compactness = Compactness(map_, districts)

    def _is_effective(self, asked: Effective, plans: Plans) -> np.ndarray:
        (group,) = (group for topic, group in self.groups.items() if topic.whose == asked.group)
        elections = (each for topic, each in self.elections.items() if topic.name in asked.elections)
        votes = (election.totals(plans, self.districts) for election in elections)
        return is_effective(group.shares(plans, self.districts), asked.target, votes, asked.wins or 1)

    def _populations(self, plans: Plans) -> tuple[ByDistrict, ByDistrict]:
        """Each district's people, and how far they are above the ideal for its seats, as a share of that."""
        people = columns.population(self.map, str(self.map.population_column))
        population = district_totals(plans, people, self.districts)
        return population, population * self.seats.sum() / (people.sum() * self.seats) - 1

    def by_share(self, plans: Plans) -> tuple[dict[Topic, Measures], dict[Topic, ByDistrict]]:
        """The measures of the elections and groups, and each district's shares."""
        found: dict[Topic, Measures] = {}
        shares: dict[Topic, ByDistrict] = {}
        for topic, election in self.elections.items():
            found[topic], shares[topic] = partisan_measures(election, plans, self.districts)
        if self.average:
            each = list(found.values())
            found[AVERAGE] = {label: np.mean([own[label] for own in each], axis=0) for label in each[0]}
            with warnings.catch_warnings(action="ignore"):  # of a district with no votes in any election
                shares[AVERAGE] = np.nanmean(list(shares.values()), axis=0)
        for topic, group in self.groups.items():
            shares[topic] = group.shares(plans, self.districts)
            found[topic] = {topic.headline: group.majorities(shares[topic])}
            for asked in [asked for asked in self.effective if asked.group == topic.whose]:
                found[topic][effective_label(asked)] = self._is_effective(asked, plans).sum(axis=-1)
            found[topic]["Highest share"] = shares[topic].max(axis=-1)
        return found, shares

    def by_topic(self, plans: Plans) -> tuple[dict[Topic, Measures], dict[Topic, ByDistrict]]:
        """The same, with the shapes, splits and balance."""
        found, shares = self.by_share(plans)
        with np.errstate(divide="ignore", invalid="ignore"):
            found[SHAPES] = self.compactness.measures(plans)
        for column, splits in self.splits.items():
            labels = (f"Split {column} units", f"Pieces of {column} units")
            found[SHAPES] |= dict(zip(labels, splits.counts(plans, self.districts), strict=True))
        found[SHAPES][DEVIATION] = np.abs(self._populations(plans)[1]).max(axis=-1)
        return {topic: found[topic] for topic in self.topics}, shares

    @staticmethod
    def keyed(found: dict[Topic, Measures], shares: dict[Topic, ByDistrict]) -> Measures:
        """One value a plan, but for the ranked shares."""
        keyed = {topic.key(label): values for topic, own in found.items() for label, values in own.items()}
        keyed |= {topic.key(RANKED): np.sort(own) for topic, own in shares.items()}
        return {key: values.round(DECIMALS) for key, values in keyed.items()}

    def by_district(self, plans: Plans) -> dict[str, ByDistrict]:
        """The columns of a table of districts. docs/reference/export.md lists them."""
        population, deviation = self._populations(plans)
        table = {"population": population.astype(np.int64), "deviation": deviation}
        if self.seats.max() > 1:
            table["seats"] = np.broadcast_to(self.seats, population.shape)
        for topic, group in self.groups.items():
            table[f"count_{topic.whose}"], table[f"total_{topic.whose}"] = group.totals(plans, self.districts)
            table[f"share_{topic.whose}"] = group.shares(plans, self.districts)
        for topic, election in self.elections.items():
            first, second = election.totals(plans, self.districts)
            own = {"first": first, "second": second, "share": election.shares(first, second), "won": first > second}
            table |= {f"{kind}_{topic.name}": values for kind, values in own.items()}
        table |= {f"effective_{asked.name}": self._is_effective(asked, plans) for asked in self.effective}
        with np.errstate(divide="ignore", invalid="ignore"):
            shapes = self.compactness.by_district(plans)
        return table | {name.lower().replace("-", "_").replace(" ", "_"): values for name, values in shapes.items()}
