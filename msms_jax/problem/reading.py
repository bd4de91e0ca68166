"""From settings to the map and its rules. Plans that the settings name become columns, so that a run holds them."""

import inspect
import math
from typing import Any

import numpy as np

from msms_jax.errors import InputError, caution
from msms_jax.maps import cautions, columns, counts
from msms_jax.maps.checked import Map
from msms_jax.maps.map import read_map
from msms_jax.maps.plans import Plan, read_plan
from msms_jax.maps.reading.islands import require_connected
from msms_jax.maps.reading.roles import is_census_unit, subdivided, with_census_unit, with_column, with_roles
from msms_jax.maps.rules import Rules, bounds_for
from msms_jax.maps.seating import Regions, frozen_regions, seated
from msms_jax.maps.units import read_levels, units_or_singletons
from msms_jax.maps.within import divided_regions
from msms_jax.problem.target import Target

_READING_KEYS = inspect.getfullargspec(read_map).kwonlyargs
_FROZEN, _WITHIN = "frozen", "within"


def _plan_column(role: int | str) -> str:
    return f"_plan_{role}"


def _with_copy(map_: Map, role: int | str, source: Any, encoding: str | None) -> Map:
    plan = read_plan(map_, source, encoding)
    return with_column(map_, _plan_column(role), [plan.labels[district] for district in plan.districts])


def copied_plan(map_: Map, role: int | str) -> Plan:
    """The plan of a score or limit, by its place among them all."""
    return read_plan(map_, columns.texts(map_, _plan_column(role)))


def _bounds(target: Target, total: int, seats: int = 1) -> tuple[int, int]:
    if target.bounds:
        return seats * target.bounds[0], seats * min(target.bounds[1], total)
    return bounds_for(seats * total, sum(target.seats) or target.districts, target.tolerance or 0)


def _require_sound_columns(target: Target, map_: Map) -> None:
    """Only as a map is read, so that a stored run goes on as it began."""
    terms = [*target.scores, *target.limits]
    counts.require_population(map_, target.population)
    counts.require_counts(
        map_,
        [parties for term in terms for parties in (term.elections or {}).values() if parties],
        [(term.group, term.total or target.population) for term in terms if term.group],
    )
    if any(term.kind.has_shapes for term in terms):
        cautions.sound_shapes(map_)


def _with_regions(map_: Map, source: Any, encoding: str | None) -> Map:
    try:
        return _with_copy(with_census_unit(map_, source) if is_census_unit(source) else map_, _WITHIN, source, encoding)
    except InputError as error:
        raise InputError(f"--within reads its regions as the districts of a plan. {error}") from None


def read_target_map(target: Target) -> Map:
    terms = [*target.scores, *target.limits]
    map_ = read_map(target.graph, **{key: getattr(target, key) for key in _READING_KEYS})
    map_ = with_roles(map_, target.population, target.levels, target.unit_columns)
    _require_sound_columns(target, map_)
    for text in cautions.about_shapes(map_):
        caution(text)
    for column in target.crossing:
        columns.note_blanks(map_, column, "In the weights of --crossing, the blanks count as one unit.")
    if target.subdivide is not None:
        population = columns.population(map_, target.population)
        most = _bounds(target, int(population.sum()), max(target.seats, default=1))[1]
        map_ = subdivided(map_, target.subdivide, population, most)
    for place, term in enumerate(terms):
        map_ = map_ if term.plan is None else _with_copy(map_, place, term.plan, target.encoding)
    map_ = map_ if target.within is None else _with_regions(map_, target.within, target.encoding)
    return map_ if target.freeze is None else _with_copy(map_, _FROZEN, target.freeze.plan, target.encoding)


def read_rules(target: Target, map_: Map) -> Rules:
    population = columns.population(map_, target.population)
    levels = read_levels(map_, target.levels if target.subdivide is None else map_.level_columns)
    require_connected(map_)
    low, high = _bounds(target, int(population.sum()))
    seats, regions = np.array(target.seats or [1] * target.districts), Regions.whole(len(map_.ids), target.districts)
    bounds = np.transpose([_bounds(target, int(population.sum()), own) for own in seats.tolist()])
    if target.freeze is not None:
        plan = seated(copied_plan(map_, _FROZEN), population, seats, *bounds)
        if len(plan.labels) != target.districts:
            raise InputError(
                f"The plan of --freeze has {len(plan.labels)} districts, not {target.districts}. --districts counts "
                "all of them, the frozen ones too."
            )
        regions = frozen_regions(map_, plan, target.freeze.labels, population)
    if target.within is not None:
        regions = divided_regions(map_, regions, copied_plan(map_, _WITHIN), population, low, high)
    most_links = sum(math.comb(len(own), 2) for own in regions.districts)
    if isinstance(target.links, int) and target.links > most_links:
        raise InputError(f"Only districts in one region can be linked, which makes {most_links} pairs. Lower --links.")
    together = None if target.keep_together is None else units_or_singletons(map_, target.keep_together)
    caps = (target.max_split_units, target.max_districts_per_unit, target.share_several_units)
    rules = Rules(
        map_,
        levels,
        population,
        target.districts,
        low,
        high,
        *caps,
        seats,
        bounds,
        regions,
        together,
        target.keep_together,
    )
    rules.require_feasible()
    return rules
