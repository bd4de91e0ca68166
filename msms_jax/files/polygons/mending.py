"""Mending polygons that were drawn on top of others, or a hair apart. Needs the `geo` extra."""

import dataclasses

import numpy as np
import shapely
from jaxtyping import Bool

from msms_jax.errors import counted, note, some
from msms_jax.files.polygons.contacts import SLIVER_SHARE, Projection, find_contacts
from msms_jax.files.polygons.coverage import ROUNDING, Coverage, named_pairs, note_faults, percent
from msms_jax.files.polygons.shapes import Shapes, length_unit, projection, valid_polygons

# Of the median polygon's width. Rounding to six decimals of a degree moves a border less than this on most precincts.
_DEFAULT_SNAP = 1e-4
# Snapping moves both ends of a border, on both sides, so a length is only known to this many snapping distances.
_SLACK = 4


def _measured(shapes: Shapes, project: Projection, is_cut: Bool[np.ndarray, " node"]) -> Coverage:
    flat = project(shapes)
    return Coverage(shapes, flat, find_contacts(shapes, flat, project), is_cut, np.zeros(len(shapes)))


def _without_covered_parts(coverage: Coverage, project: Projection, ids: list[str], where: object) -> Coverage:
    """A polygon that lies mostly on larger ones was drawn on top, as an enclave is whose hole was never cut."""
    contacts, shapes, areas = coverage.contacts, coverage.shapes.copy(), shapely.area(coverage.flat)
    upper, lower = np.take_along_axis(contacts.pairs, areas[contacts.pairs].argsort(axis=1), axis=1).T
    covered = np.bincount(upper, contacts.overlap, len(areas))
    made = []
    for pair in np.flatnonzero((covered[upper] > 0.5) & (contacts.overlap > ROUNDING)):
        rest = shapely.difference(shapes[lower[pair]], coverage.shapes[upper[pair]])
        if rest.area > SLIVER_SHARE * coverage.shapes[lower[pair]].area:  # else they are two copies of one polygon
            shapes[lower[pair]] = rest
            made.append(pair)
    if not made:
        return coverage
    worst = made[contacts.overlap[made].argmax()]
    note(
        f"{where} draws {counted(len(set(upper[made])), 'polygon')} on top of others: "
        f"{some(ids[node] for node in np.unique(upper[made]))}. The overlap of {ids[upper[worst]]!r} with "
        f"{ids[lower[worst]]!r} is {percent(contacts.overlap[worst])} of the smaller. "
        "Each is cut out of those beneath."
    )
    return _measured(valid_polygons(shapes), project, np.isin(np.arange(len(shapes)), lower[made]))


def _snapped(
    coverage: Coverage, project: Projection, snap: float, unit: str, ids: list[str], where: object
) -> Coverage:
    """Snapped copies only show which borders are shared. Areas and perimeters stay those of the file."""
    nodes, distance = coverage.unmatched(), snap * coverage.file_units()
    shapes = coverage.shapes[nodes]
    near = shapely.STRtree(shapes).query(shapely.box(*(shapely.bounds(shapes) + distance * np.array([-1, -1, 1, 1])).T))
    is_faulty = ~shapely.is_empty(shapely.coverage_invalid_edges(shapes, gap_width=distance))
    chosen = np.unique(near[1, is_faulty[near[0]]])
    if not len(chosen):
        return coverage
    cleaned = valid_polygons(shapely.coverage_clean(shapes[chosen], snapping_distance=distance))
    found = find_contacts(cleaned, project(cleaned), project)
    found = dataclasses.replace(found, pairs=nodes[chosen][found.pairs])
    pairs = np.concatenate([coverage.contacts.pairs, found.pairs])
    before, after = coverage.contacts.of(pairs), found.of(pairs)
    # Cleaning gives a deep overlap to one side, which would make a border of a corner.
    is_closed = (after.lengths > before.lengths + _SLACK * snap) & (before.depth <= snap)
    # A corner that was drawn twice makes a short overlap, or a border as long as a coordinate's last digit.
    shortest = np.where(before.depth > 0, _SLACK * snap, ROUNDING * coverage.width())
    lengths = np.where(before.lengths > shortest, before.lengths, 0)
    if is_closed.any():
        new = int(np.count_nonzero(is_closed & (lengths == 0)))
        note(
            f"Gaps narrower than {snap:.2g}{unit} are closed along {counted(is_closed.sum(), 'border')} of {where}, "
            f"which makes {counted(new, 'more pair')} of neighbours: {named_pairs(before.pairs[is_closed], ids)}. "
            "--snap sets that width."
        )
    contacts = dataclasses.replace(before, lengths=np.where(is_closed, after.lengths, lengths))
    slack = contacts.by_node(_SLACK * snap * (is_closed | (before.depth > 0)), len(ids))
    return dataclasses.replace(coverage, contacts=contacts, slack=slack)


def mended(shapes: Shapes, crs: str | None, snap: float | None, ids: list[str], where: object) -> Coverage:
    """`snap` is in the units that are measured."""
    project, unit = projection(shapes, crs, where), f" {length_unit(crs)}" if crs else ""
    coverage = _measured(shapes, project, np.zeros(len(shapes), bool))
    coverage = _without_covered_parts(coverage, project, ids, where)
    snap = _DEFAULT_SNAP * coverage.width() if snap is None else snap
    coverage = _snapped(coverage, project, snap, unit, ids, where) if snap else coverage
    note_faults(coverage, snap, unit, ids, where)
    return coverage
