"""The seats of the districts, and the regions in which they lie."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from msms_jax.errors import InputError, counted, some
from msms_jax.files.values import loosely
from msms_jax.maps import columns
from msms_jax.maps.checked import Map
from msms_jax.maps.merging import FREE
from msms_jax.maps.plans import Plan
from msms_jax.maps.units import Groups, components, numbered

Seats = Int[np.ndarray, " district"]
People = Int[np.ndarray, " district"]


def seated(plan: Plan, population: Int[np.ndarray, " node"], seats: Seats, low: People, high: People) -> Plan:
    """Renumbered so that district i has `seats[i]`. Unless it fits as it is, more people get more seats."""
    people = np.bincount(plan.districts, population, len(plan.labels))
    if len(people) != len(seats) or ((low <= people) & (people <= high)).all():
        return plan
    due = np.sort(seats)[people.argsort(kind="stable").argsort()]
    old = np.argsort(due, kind="stable")[seats.argsort(kind="stable").argsort()]
    return Plan(plan.name, old.argsort()[plan.districts], [plan.labels[district] for district in old])


@dataclasses.dataclass(frozen=True)
class Regions:
    """The frozen districts, and the connected parts of the rest or of each region of --within. Each keeps its
    districts. By default it is one.
    """

    region: Groups
    districts: list[Int[np.ndarray, " own"]]
    frozen: Groups  # each node's frozen district, or FREE
    labels: dict[int, str]  # the user's names for the frozen districts
    names: Sequence[str] = ()  # of each region, with --within

    @staticmethod
    def whole(nodes: int, districts: int) -> "Regions":
        return Regions(np.zeros(nodes, int), [np.arange(districts)], np.full(nodes, FREE), {})


def frozen_regions(map_: Map, plan: Plan, labels: Sequence[str], population: Int[np.ndarray, " node"]) -> Regions:
    number = {loosely(label): district for district, label in enumerate(plan.labels)}
    if unknown := [label for label in labels if loosely(label) not in number]:
        raise InputError(f"The plan of --freeze has no district {some(unknown)}. Choose from {some(plan.labels, 15)}.")
    chosen = {number[loosely(label)]: plan.labels[number[loosely(label)]] for label in labels}
    frozen = np.where(np.isin(plan.districts, list(chosen)), plan.districts, FREE)
    region = numbered(np.where(frozen == FREE, len(plan.labels) + components(map_.edges, frozen), frozen))
    # A district of the plan that is not connected counts in the region that has most of it.
    shares = np.zeros((len(plan.labels), region.max() + 1))
    np.add.at(shares, (plan.districts, region), population + 1e-9)
    districts = [np.flatnonzero(shares.argmax(axis=1) == each) for each in range(region.max() + 1)]
    if (cut_off := np.array([not len(own) for own in districts])[region]).any():
        raise InputError(
            f"--freeze cuts {columns.named(map_, cut_off)} off from the rest of their district. Freeze that district "
            "too, or join them to it with --add-edges."
        )
    if max(map(len, districts)) < 2:
        raise InputError(
            f"--freeze leaves {counted(len(plan.labels) - len(chosen), 'district')} and no two that touch, so nothing "
            "can be redrawn. Freeze fewer."
        )
    return Regions(region, districts, frozen, chosen)
