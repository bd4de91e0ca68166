"""Plans from a column, an assignment file, an Atlas file or an array."""

import dataclasses
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from msms_jax.errors import InputError, some, suggestion
from msms_jax.files.raw import positions
from msms_jax.files.tables import read_rows
from msms_jax.files.text import parse_json, read_text
from msms_jax.files.values import first_column, is_missing, loosely, match_column, name_of
from msms_jax.maps import columns
from msms_jax.maps.map import Map

_DISTRICT_COLUMNS = ("district", "assignment", "plan", "CD")


@dataclasses.dataclass(frozen=True)
class Plan:
    name: str
    districts: Int[np.ndarray, " node"]
    labels: list[str]  # the user's name for each district


def read_plan(map_: Map, source: Any, encoding: str | None = None) -> Plan:
    """A string names a column if the map has one, and otherwise a file."""
    if isinstance(source, str) and match_column(source, map_.columns):
        return _plan(source, columns.names(map_, source))
    if isinstance(source, str | Path):
        path = Path(source)
        if not path.exists() and not path.suffix:
            raise InputError(
                f"{str(source)!r} is no file, and no column of {map_.name}. {suggestion(str(source), map_.columns)}"
            )
        text = read_text(path, encoding).lstrip()
        if ".jsonl" in path.suffixes or re.match(r'"[^\n]*"\s*\n\s*\{', text):
            return _plan(path.name, _from_atlas(map_, text, path))
        if text.startswith("{"):
            return _plan(path.name, _from_mapping(map_, parse_json(text, path), path))
        return _plan(path.name, _from_rows(map_, read_rows(path, encoding), path))
    if isinstance(source, Mapping):
        return _plan("the plan", _from_mapping(map_, source, "The plan"))
    if np.ndim(source) != 1 or len(source) != len(map_.ids):
        raise InputError(
            f"A plan needs one district for each of the {len(map_.ids):,} nodes, not shape {np.shape(source)}."
        )
    return _plan("the plan", _by_id(map_.ids, map_.ids, [name_of(x) for x in np.asarray(source).tolist()], "The plan"))


def _plan(name: str, labels: list[str]) -> Plan:
    spelling = {loosely(label): label for label in labels}
    order = sorted(spelling, key=lambda key: (not key.isdigit(), len(key) if key.isdigit() else 0, key))
    number = {key: place for place, key in enumerate(order)}
    return Plan(name, np.array([number[loosely(label)] for label in labels]), [spelling[key] for key in order])


def _from_mapping(map_: Map, mapping: Mapping[Any, Any], where: object) -> list[str]:
    return _by_id(map_.ids, [name_of(key) for key in mapping], [name_of(x) for x in mapping.values()], where)


def _from_rows(map_: Map, rows: list[list[str]], path: Path) -> list[str]:
    """The ids may be the map's own, or those of the column that the header names."""
    header, best = rows[0], (-1, 0, map_.ids)
    for place, title in enumerate(header):
        cells = {loosely(row[place]) for row in rows}
        column = match_column(title, map_.columns)
        for ids in (map_.ids, [name_of(cell) for cell in map_.columns[column]] if column else []):
            matches = len(cells & set(map(loosely, ids))) if len(set(ids)) == len(map_.ids) else -1
            if matches > best[0]:
                best = (matches, place, ids)
    _, id_place, ids = best
    others = [place for place in range(len(header)) if place != id_place and (header[place] or len(header) == 2)]
    named = first_column(_DISTRICT_COLUMNS, [header[place] for place in others])
    if len(others) > 1 and named is None:
        raise InputError(
            f"{path} has the columns {some(header)}. Keep only the id and the district, or title one 'district'."
        )
    label_place = header.index(named) if named else others[0]
    if loosely(header[id_place]) not in set(map(loosely, ids)):
        rows = [row for row in rows if row != header]
    return _by_id(ids, [row[id_place] for row in rows], [row[label_place] for row in rows], path)


def _by_id(ids: list[str], names: list[str], labels: list[str], where: object) -> list[str]:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(f"{where} lists {some(repeated)} more than once. Keep one row for each id.")
    result = [""] * len(ids)
    for node, label in zip(positions(names, ids, where), labels, strict=True):
        result[node] = label
    missing = [name for name, label in zip(ids, result, strict=True) if is_missing(label)]
    if missing:
        raise InputError(f"{where} gives no district for {some(missing)}. Assign every node.")
    return result


def _from_atlas(map_: Map, text: str, path: Path) -> list[str]:
    """The file's last plan. Its keys are paths through the columns that its header names."""
    lines = [line for line in text.split("\n") if line.strip()]
    if len(lines) < 4:
        raise InputError(f"{path} holds no plan. An Atlas file needs three header lines and then a plan.")
    try:
        levels = parse_json(lines[2], f"Line 3 of {path}")["levels in graph"]
        entries = parse_json(lines[-1], f"The last line of {path}")["districting"]
        district_of = {
            tuple(map(name_of, parse_json(key, f"The key {key} in {path}"))): name_of(district)
            for entry in entries
            for key, district in entry.items()
        }
        names = [map_.ids if level == "id" else columns.names(map_, level) for level in levels]
    except (KeyError, TypeError, AttributeError):
        raise InputError(f"{path} lacks Atlas's 'levels in graph' or 'districting'. Write the file again.") from None
    paths: Sequence[tuple[str, ...]] = list(zip(*names, strict=True))
    keys = [next((node[:n] for n in range(len(node), 0, -1) if node[:n] in district_of), None) for node in paths]
    unused = district_of.keys() - set(keys)
    if unused:
        raise InputError(
            f"{path} names units that {map_.name} lacks: {some(map(list, sorted(unused)))}. Use its own graph."
        )
    return _by_id(map_.ids, map_.ids, [district_of[key] if key else "" for key in keys], path)


def require_comparable(plans: list[Plan], districts: int) -> None:
    for plan in plans:
        if len(plan.labels) != districts:
            raise InputError(
                f"The plan {plan.name!r} has {len(plan.labels)} districts, not {districts}. Compare like with like."
            )


def distinct_names(names: list[str]) -> list[str]:
    return [name if names.count(name) == 1 else f"{name} ({place + 1})" for place, name in enumerate(names)]
