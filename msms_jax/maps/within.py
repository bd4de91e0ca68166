"""The regions of --within, and how many districts each gets."""

from fractions import Fraction

import numpy as np
from jaxtyping import Bool, Int

from msms_jax.errors import InputError, counted, note
from msms_jax.maps import columns
from msms_jax.maps.checked import Map
from msms_jax.maps.merging import FREE
from msms_jax.maps.plans import Plan
from msms_jax.maps.rules import tolerance_for
from msms_jax.maps.seating import Regions
from msms_jax.maps.units import Groups, components, group_of_parts, refined

ByRegion = Int[np.ndarray, " region"]


def apportioned(people: ByRegion, districts: int, least: ByRegion, most: ByRegion) -> ByRegion:
    """By equal proportions, which gives the least sum of squared deviations. A tie goes to the earlier region."""
    counts = least.copy()

    def claim(region: int) -> Fraction:
        return Fraction(int(people[region]) ** 2, int(counts[region] * (counts[region] + 1)))

    for _ in range(districts - counts.sum()):
        counts[max(np.flatnonzero(counts < most).tolist(), key=claim)] += 1
    return counts


def _names(map_: Map, plan: Plan, part: Groups, is_free: Bool[np.ndarray, " node"]) -> list[str]:
    label = group_of_parts(part, plan.districts)
    is_whole = np.bincount(label, group_of_parts(part, is_free.astype(int)))[label] <= 1
    return [
        f"region {plan.labels[own]!r}"
        if whole
        else f"the part of region {plan.labels[own]!r} around {map_.ids[node]!r}"
        for own, whole, node in zip(label, is_whole, np.unique(part, return_index=True)[1], strict=True)
    ]


def _wider_bounds(people: ByRegion, districts: int, ideal: Fraction) -> str:
    """A remedy, if wider bounds would do."""
    if len(people) > districts:
        return ""
    counts = apportioned(people, districts, np.ones_like(people), np.full_like(people, districts))
    low, high = int((people // counts).min()), int((-(-people // counts)).max())
    if (tolerance := tolerance_for(ideal, low, high)) >= 1:
        return ""
    return f" The regions' people would fit with --tolerance {tolerance:g}, or --bounds {low} {high}."


def divided_regions(
    map_: Map, regions: Regions, plan: Plan, population: Int[np.ndarray, " node"], low: int, high: int
) -> Regions:
    """Each free region is divided along the plan's borders, and its districts are shared among the connected parts."""
    part = components(map_.edges, refined(regions.region, plan.districts))
    part = refined(regions.region, np.where(is_free := regions.frozen == FREE, part, 0))
    people, outer = np.bincount(part, population).astype(int), group_of_parts(part, regions.region)
    names, districts = _names(map_, plan, part, is_free), [regions.districts[region] for region in outer]
    ideal = Fraction(int(people.sum()), sum(map(len, regions.districts)))
    least, most = np.maximum(-(-people // max(high, 1)), 1), people // low
    for region, shared in enumerate(regions.districts):
        if shared[0] in regions.labels:
            continue
        own, sizes = np.flatnonzero(outer == region), f"districts of {low:,} to {high:,}"
        wider = _wider_bounds(people[own], len(shared), ideal)
        if len(unfit := own[least[own] > most[own]]):
            worst = unfit[people[unfit].argmin()]
            others = f" Nor do those of {counted(len(unfit) - 1, 'other region')}." * (len(unfit) > 1)
            remedy = "Widen the bounds, change --districts, or join it to another region."
            if names[worst].startswith("the part"):
                remedy = (
                    f"It is cut off from the rest of its region. Join {columns.named(map_, part == worst)} to that "
                    "with --add-edges, or give them to a region beside them."
                )
            raise InputError(
                f"With --within, {names[worst]} has {counted(people[worst], 'person', 'people')}, who fill no whole "
                f"number of {sizes}.{others} {remedy}{wider}"
            )
        if not least[own].sum() <= len(shared) <= most[own].sum():
            held = " to ".join(dict.fromkeys(f"{each[own].sum():,}" for each in (least, most)))
            raise InputError(
                f"The {counted(len(own), 'region')} of --within can hold {held} {sizes} people, not {len(shared):,}. "
                f"Change --districts or the bounds.{wider}"
            )
        counts = apportioned(people[own], len(shared), least[own], most[own])
        for each, numbers in zip(own, np.split(shared, counts.cumsum()[:-1]), strict=True):
            districts[each] = numbers
        if least[own].sum() < len(shared) < most[own].sum() and len(open_ := own[least[own] < most[own]]) > 1:
            given = ", ".join(f"{len(districts[each])} for {names[each]}" for each in open_)
            note(f"Other numbers of districts would also fit --within. Equal proportions fixes them: {given}.")
    if max(map(len, districts)) < 2:
        raise InputError(
            "Each region of --within holds one district, so nothing can be redrawn. Use larger regions, or more "
            "--districts."
        )
    return Regions(part, districts, regions.frozen, regions.labels, names)
