"""A label for each node, from a table of ids and districts or from what such a table is made of."""

import itertools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from msms_jax import limits
from msms_jax.errors import InputError, counted, note, some
from msms_jax.files.atlas import read_last_plan
from msms_jax.files.choices import Choices
from msms_jax.files.ids import ABSENT, is_water, located, require_once, unknown_ids
from msms_jax.files.sheets import Rows, frame_rows
from msms_jax.files.values import first_column, loosely, name_of
from msms_jax.maps import columns
from msms_jax.maps.checked import Map
from msms_jax.maps.reading import blocks, plan_columns
from msms_jax.maps.reading.majority import is_no_district
from msms_jax.maps.reading.matching import find_ids, likely_ids

_WHOLE_NUMBER = re.compile(r"\d+\.0+|\d(\.\d+)?[eE]\+0\d")


def label_of(value: Any) -> str:
    """Districtr may put a label in a list of one."""
    label = name_of(next(iter(value), None) if isinstance(value, list) else value)
    return name_of(float(label)) if _WHOLE_NUMBER.fullmatch(label) else label


def _by_id(map_: Map, ids: list[str], names: list[str], labels: list[str], where: object) -> list[str]:
    node = located(names, ids, where)
    absent = np.flatnonzero(node == ABSENT)
    if map_.is_part and 0 < len(absent) < len(names):
        note(f"{where} has {counted(len(absent), 'id')} outside the part of {map_.name} that is sampled.")
    elif unknown := [names[row] for row in absent if not (is_water(names[row]) or is_no_district(labels[row]))]:
        raise unknown_ids(unknown, ids, where)
    elif len(absent):
        note(f"{where} lists water or unassigned ids that are not in the map: {some(names[row] for row in absent)}.")
    require_once([ids[own] for own in node if own != ABSENT], where)
    label_at = dict(zip(node.tolist(), labels, strict=True))
    return [label_at.get(own, "") for own in range(len(ids))]


def _is_a_plan(row: list[str], nodes: int) -> bool:
    """Whether a row has a district's number for each node, perhaps after a name and a number of its own."""
    labels = row[-nodes:]
    return 4 <= nodes <= len(row) <= nodes + 2 and all(label.isdecimal() and len(label) < 4 for label in labels)


def from_rows(map_: Map, rows: Rows, choices: Choices) -> list[str]:
    header, match, where = rows[0], find_ids(map_, rows, choices), choices.where
    if _is_a_plan(rows[-1], nodes := len(map_.ids)) and not (match and len(rows) - nodes in (0, 1)):
        raise InputError(
            f"The rows of {where} seem to be plans, with a column for each of the {nodes:,} nodes. Save one plan "
            "with a row for each node, and two columns: its id and its district."
        )
    id_place = match.place if match else likely_ids(rows, choices)
    people_place = blocks.people_place(map_, header, choices) if len(header) > 2 or choices.named else None
    if match and "people" in choices.named:
        raise InputError(f"{where} assigns whole nodes, so #people has no use. Remove it.")
    label_place = plan_columns.of_nodes(rows, [id_place, people_place], choices)
    if match:
        has_header = loosely(header[id_place]) not in match.key.spellings
    else:
        has_header = not header[id_place][:2].isdigit() and not any(map(str.isdigit, header[label_place][:1]))
    rows = [row for row in rows if row != header] if has_header else rows
    if not rows:
        raise InputError(f"{where} assigns no node. Save it again.")
    names, labels = [row[id_place] for row in rows], [label_of(row[label_place]) for row in rows]
    if match:
        return _by_id(map_, match.key.ids, names, labels, where)
    people = None if people_place is None else blocks.read_people(rows, people_place, names, where)
    return blocks.from_blocks(map_, names, labels, people, where) or _by_id(map_, map_.ids, names, labels, where)


def _shown_numbers(plan: Mapping[Any, Any]) -> dict[str, str]:
    """Districtr counts its districts from 0 in the file, and from 1 for its users."""
    if not plan.keys() & {"parts", "idColumn", "problem"}:
        return {}
    parts = plan["parts"] if isinstance(plan.get("parts"), list) else []
    return {str(number): str(number + 1) for number in range(limits.MAX_DISTRICTS)} | {
        name_of(part.get("id")): name_of(part["displayNumber"])
        for part in parts
        if isinstance(part, Mapping) and part.get("displayNumber") is not None
    }


def from_mapping(map_: Map, mapping: Mapping[Any, Any], where: object) -> list[str]:
    """From ids to districts, or a plan as Districtr saves it."""
    mapping, title = mapping["plan"] if isinstance(mapping.get("plan"), Mapping) else mapping, ""
    shown: dict[str, str] = {}
    key = first_column(["assignment"], [key for key, value in mapping.items() if isinstance(value, Mapping)])
    if key:
        id_column, shown = mapping.get("idColumn"), _shown_numbers(mapping)
        mapping, title = mapping[key], name_of(id_column.get("key") if isinstance(id_column, Mapping) else id_column)
    if several := [name for name, value in mapping.items() if isinstance(value, list | Mapping) and len(value) > 1]:
        raise InputError(f"{where} gives more than one district for {some(several)}. Give each id one.")
    rows = ([name_of(name), shown.get(label := label_of(value), label)] for name, value in mapping.items())
    return from_rows(map_, [[title, "district"], *rows], Choices(where))


def from_frame(map_: Map, frame: Any, choices: Choices) -> list[str]:
    """Polygons of districts, or of nodes that name their district."""
    from msms_jax.maps.reading.overlay import from_polygons

    where = choices.where
    rows = frame_rows(frame.drop(columns=frame.geometry.name))
    has_plan = "district" in choices.named or plan_columns.district_places(rows[0], list(range(len(rows[0]))))
    may_be_nodes = has_plan and 2 * len(frame) > len(map_.ids)
    if choices.named.keys() - {"district"} or (
        may_be_nodes and (match := find_ids(map_, rows, choices)) and not match.key.is_counter
    ):
        return from_rows(map_, rows, choices)
    has_area = frame.geom_type.isin(["Polygon", "MultiPolygon", "GeometryCollection"]).to_numpy()
    if not has_area.any():
        raise InputError(f"{where} has no polygons. Export it again.")
    if not has_area.all():
        note(f"{where} has {counted((~has_area).sum(), 'feature')} with no polygon, such as labels. They are left out.")
        frame, rows = frame[has_area], [rows[0], *itertools.compress(rows[1:], has_area)]
    place = plan_columns.of_polygons(rows, choices) if len(rows) > 1 else None
    if place is None:
        labels = [str(number) for number in range(1, len(frame) + 1)]
        note(f"{where} is laid over the map. No column names its districts, so they are numbered from 1 in its order.")
    else:
        labels = [label_of(row[place]) for row in rows[1:]]
        note(f"{where} is laid over the map.")
    return from_polygons(map_, frame, labels, where)


def from_atlas(map_: Map, path: Path, encoding: str | None) -> list[str]:
    """The file's last plan. Its keys are paths through the columns that its header names."""
    levels, district_of = read_last_plan(path, encoding)
    paths = list(zip(*(map_.ids if level == "id" else columns.names(map_, level) for level in levels), strict=True))
    keys = [next((node[:n] for n in range(len(node), 0, -1) if node[:n] in district_of), None) for node in paths]
    unused = district_of.keys() - set(keys)
    if (unused and not map_.is_part) or not paths:
        raise InputError(
            f"{path} names units that {map_.name} lacks: {some(map(list, sorted(unused)))}. Use its own graph."
        )
    return [district_of[key] if key else "" for key in keys]
