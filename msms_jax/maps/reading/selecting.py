"""One county or city out of a larger map, by a column's value."""

import dataclasses
import re

import numpy as np
import pandas as pd
from jaxtyping import Bool

from msms_jax.errors import InputError, collecting_notes, counted, note, some, suggestion
from msms_jax.files.values import find_column, is_blank, match_column, name_of
from msms_jax.maps import columns
from msms_jax.maps.checked import Map, uniform
from msms_jax.maps.reading import rewiring
from msms_jax.maps.reading.roles import bare, with_census_unit

Nodes = Bool[np.ndarray, " node"]


def _meeting(map_: Map, condition: str) -> Nodes:
    column, _, listed = (part.strip() for part in str(condition).partition("="))
    if not column or not listed:
        raise InputError(f"--only {condition} needs a column and a value, as in --only county=Wake.")
    map_ = with_census_unit(map_, column)
    column = find_column(column, map_.columns, map_.name)
    cells = pd.Series(columns.as_written(map_, column), dtype=object)
    spelling = {cell: bare(cell) for cell in cells.unique() if cell}
    # A name may have a comma of its own.
    values = [listed] if bare(name_of(listed)) in spelling.values() else listed.split(",")
    wanted = {bare(name_of(value)): value.strip() for value in values}
    for key in sorted(wanted.keys() - set(spelling.values())):
        raise InputError(
            f"--only: no node of {map_.name} has {wanted[key]!r} in {column!r}. {suggestion(wanted[key], spelling, 3)}"
        )
    if (blank := (cells.map(is_blank) & ~cells.map(spelling).isin(wanted)).to_numpy(bool)).any():
        note(
            f"--only leaves out {counted(blank.sum(), 'node')} where {column!r} is blank: {columns.named(map_, blank)}."
        )
    if broken := [cell for cell in spelling if spelling[cell] not in wanted and re.search(r"[\n\t]", cell)]:
        note(f"--only leaves out these values of {column!r}, which have a tab or line break: {some(broken)}.")
    return cells.map(spelling).isin(wanted).to_numpy()


def _meeting_all(map_: Map, only: list[str]) -> Nodes:
    chosen = np.all([_meeting(map_, condition) for condition in only], axis=0)
    if chosen.sum() < 2:
        raise InputError(
            f"--only {' and '.join(only)} leaves {counted(chosen.sum(), 'node')} of {map_.name}, and a map needs two. "
            "To take several values of one column, separate them by commas."
        )
    return chosen


def worth_measuring(name: str, only: list[str], will_join: bool, ids: list[str], table: pd.DataFrame) -> Nodes:
    """Spares measuring a whole state's polygons, unless a column is yet to be joined."""
    titles = [match_column(condition.partition("=")[0].strip(), table) for condition in only]
    titles += [title for title in table if "geoid" in title.lower()]
    own = pd.DataFrame({title: uniform(table[title]) for title in titles if title}, index=range(len(ids)))
    try:
        with collecting_notes(quietly=True) as notes:
            chosen = _meeting_all(Map(name, ids, own, np.zeros((0, 2), int), None, None), only)
    except InputError:  # it is raised again if joining does not mend it
        return np.ones(len(ids), bool)
    if will_join and any((own[title].map(name_of) == "").any() for title in own):  # a join may fill blanks
        return np.ones(len(ids), bool)
    for text in notes:
        note(text)
    return chosen


def selected(map_: Map, only: list[str], is_done: bool) -> Map:
    """Borders with the nodes that are left out become outer boundary."""
    chosen = np.ones(len(map_.ids), bool) if is_done else _meeting_all(map_, only)
    note(f"The map is the {counted(chosen.sum(), 'node')} of {map_.name} with {' and '.join(only)}.")
    if chosen.all():
        return map_
    leaving = chosen[map_.edges].sum(axis=1) == 1
    map_ = rewiring.without_edges(map_, map_.edges[leaving])
    inside, place = chosen[map_.edges[:, 0]], chosen.cumsum() - 1
    ids, crosswalk, outlines, polygons = np.array(map_.ids, object)[chosen].tolist(), map_.crosswalk, None, None
    if crosswalk is not None:
        crosswalk = crosswalk[chosen[crosswalk["node"]]].reset_index(drop=True)
        crosswalk = crosswalk.assign(node=place[crosswalk["node"]])
    if map_.polygons is not None:
        from msms_jax.files.polygons import shapes

        polygons = dataclasses.replace(map_.polygons, source=map_.polygons.wkb()[chosen])
        outlines = shapes.outlines(shapes.in_plane(polygons, map_.name)[0])
    return dataclasses.replace(
        map_,
        ids=ids,
        columns=map_.columns[chosen].reset_index(drop=True),
        edges=place[map_.edges[inside]],
        lengths=None if map_.lengths is None else map_.lengths[inside],
        outlines=outlines,
        polygons=polygons,
        bridges=tuple(pair for pair in map_.bridges if set(pair) <= set(ids)),
        crosswalk=crosswalk,
    )
