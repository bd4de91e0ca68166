"""A label for each node, from a table of ids and districts or from what such a table is made of."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from msms_jax.errors import InputError, note, some
from msms_jax.files.atlas import read_last_plan
from msms_jax.files.ids import ABSENT, is_water, located, unknown_ids
from msms_jax.files.sheets import Rows, frame_rows
from msms_jax.files.values import first_column, loosely, name_of
from msms_jax.maps import blocks, columns
from msms_jax.maps.checked import Map
from msms_jax.maps.majority import is_no_district
from msms_jax.maps.matching import find_ids, likely_ids

_DISTRICT_COLUMNS = ("district", "assignment", "plan", "CD", "districtr")
_LIKE_A_DISTRICT = re.compile(r"(?i).*dist.*|cd\d*(fp)?(\d\d)?|sld[ul](st)?(\d\d)?")
# Polygons may have no better column than one of these.
_NAME_COLUMNS = ("id", "name", "label", "GEOID")
_WHOLE_NUMBER = re.compile(r"\d+\.0+|\d(\.\d+)?[eE]\+0\d")


def label_of(value: Any) -> str:
    """Districtr may put a label in a list of one."""
    label = name_of(next(iter(value), None) if isinstance(value, list) else value)
    return name_of(float(label)) if _WHOLE_NUMBER.fullmatch(label) else label


def _district_titles(titles: list[str]) -> list[str]:
    named = first_column(_DISTRICT_COLUMNS, titles)
    return [named] if named else [title for title in titles if _LIKE_A_DISTRICT.fullmatch(title)]


def _label_place(header: list[str], taken: list[int | None], where: object) -> int:
    others = [place for place, title in enumerate(header) if place not in taken and (title or len(header) == 2)]
    named = _district_titles([header[place] for place in others])
    if len(others) != 1 and len(named) != 1:
        raise InputError(
            f"{where} has the columns {some(header)}. Keep only the id and the district, or title one 'district'."
        )
    return others[0] if len(others) == 1 else header.index(named[0])


def _by_id(ids: list[str], names: list[str], labels: list[str], where: object) -> list[str]:
    node = located(names, ids, where)
    absent = np.flatnonzero(node == ABSENT)
    if unknown := [names[row] for row in absent if not (is_water(names[row]) or is_no_district(labels[row]))]:
        raise unknown_ids(unknown, ids, where)
    if len(absent):
        note(f"{where} lists water or unassigned ids that are not in the map: {some(names[row] for row in absent)}.")
    blocks.require_once([ids[own] for own in node if own != ABSENT], where)
    label_at = dict(zip(node.tolist(), labels, strict=True))
    return [label_at.get(own, "") for own in range(len(ids))]


def from_rows(map_: Map, rows: Rows, where: object) -> list[str]:
    header, match = rows[0], find_ids(map_, rows, where)
    id_place = match.place if match else likely_ids(rows)
    people_place = blocks.people_place(map_, header) if len(header) > 2 else None
    label_place = _label_place(header, [id_place, people_place], where)
    if match:
        has_header = loosely(header[id_place]) not in match.key.spellings
    else:
        has_header = not header[id_place][:2].isdigit() and not any(map(str.isdigit, header[label_place][:1]))
    rows = [row for row in rows if row != header] if has_header else rows
    if not rows:
        raise InputError(f"{where} assigns no node. Save it again.")
    names, labels = [row[id_place] for row in rows], [label_of(row[label_place]) for row in rows]
    if match:
        return _by_id(match.key.ids, names, labels, where)
    people = None if people_place is None else blocks.read_people(rows, people_place, names, where)
    return blocks.from_blocks(map_, names, labels, people, where) or _by_id(map_.ids, names, labels, where)


def from_mapping(map_: Map, mapping: Mapping[Any, Any], where: object) -> list[str]:
    """From ids to districts, or a plan as Districtr saves it."""
    mapping, title = mapping["plan"] if isinstance(mapping.get("plan"), Mapping) else mapping, ""
    key = first_column(["assignment"], [key for key, value in mapping.items() if isinstance(value, Mapping)])
    if key:
        id_column = mapping.get("idColumn")
        mapping, title = mapping[key], name_of(id_column.get("key") if isinstance(id_column, Mapping) else id_column)
    if several := [name for name, value in mapping.items() if isinstance(value, list | Mapping) and len(value) > 1]:
        raise InputError(f"{where} gives more than one district for {some(several)}. Give each id one.")
    return from_rows(map_, [[title, "district"], *([name_of(n), label_of(d)] for n, d in mapping.items())], where)


def from_frame(map_: Map, frame: Any, where: object) -> list[str]:
    """Polygons of districts, or of nodes that name their district."""
    from msms_jax.maps.overlay import from_polygons

    header, *body = rows = frame_rows(frame.drop(columns=frame.geometry.name))
    if not len(frame):
        raise InputError(f"{where} has no polygons. Export it again.")
    titles = _district_titles(header)
    if titles and 2 * len(body) > len(map_.ids) and (match := find_ids(map_, rows, where)) and not match.key.is_counter:
        return from_rows(map_, rows, where)
    distinct = [title for title, *cells in zip(*rows, strict=True) if len(set(cells) - {""}) == len(frame)]
    if len(titles) > 1 and set(titles).isdisjoint(distinct):
        raise InputError(f"{where} has the columns {some(titles)}. Title the one with the plan 'district'.")
    title = titles[0] if len(titles) == 1 else first_column([*titles, *_NAME_COLUMNS], distinct)
    title = title or (header[0] if len(header) == 1 else None)
    note(f"{where} is laid over the map, with a district for each {f'value of {title!r}' if title else 'polygon'}.")
    labels = [label_of(row[header.index(title)]) for row in body] if title else range(1, len(frame) + 1)
    return from_polygons(map_, frame, list(map(str, labels)), where)


def from_atlas(map_: Map, path: Path, encoding: str | None) -> list[str]:
    """The file's last plan. Its keys are paths through the columns that its header names."""
    levels, district_of = read_last_plan(path, encoding)
    paths = list(zip(*(map_.ids if level == "id" else columns.names(map_, level) for level in levels), strict=True))
    keys = [next((node[:n] for n in range(len(node), 0, -1) if node[:n] in district_of), None) for node in paths]
    unused = district_of.keys() - set(keys)
    if unused or not paths:
        raise InputError(
            f"{path} names units that {map_.name} lacks: {some(map(list, sorted(unused)))}. Use its own graph."
        )
    return [district_of[key] if key else "" for key in keys]
