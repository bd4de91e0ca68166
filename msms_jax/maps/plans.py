"""Plans from a column, a file or an array."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from msms_jax.errors import InputError, note, some, suggestion
from msms_jax.files.choices import Choices, with_choices
from msms_jax.files.kinds import Kind, is_ben_ensemble, kind_of
from msms_jax.files.packing import fitting_in_memory
from msms_jax.files.sources import has_shapes, read_document
from msms_jax.files.tables import read_rows
from msms_jax.files.values import is_missing, loosely, match_column, name_of
from msms_jax.maps import columns
from msms_jax.maps.checked import Map
from msms_jax.maps.reading import plan_tables
from msms_jax.maps.reading.majority import UNASSIGNED, filled, without_non_districts


@dataclasses.dataclass(frozen=True)
class Plan:
    name: str
    districts: Int[np.ndarray, " node"]
    labels: list[str]  # the user's name for each district


def read_plan(map_: Map, source: Any, encoding: str | None = None) -> Plan:
    """A string names a column if the map has one, and otherwise a file."""
    column = match_column(source, map_.columns) if isinstance(source, str) else None
    if column and (column.casefold() == source.casefold() or not os.path.isfile(source)):
        labels = [plan_tables.label_of(cell) for cell in columns.texts(map_, column)]
        return _plan(map_, source, without_non_districts(map_, labels, f"Column {column!r} of {map_.name}"))
    if isinstance(source, str | Path):
        path, choices = with_choices(source, "district", "id", "people")
        if not path.exists() and not path.suffix:
            raise InputError(
                f"{str(source)!r} is no file, and no column of {map_.name}. {suggestion(str(source), map_.columns, 5)}"
            )
        name = path.name + (f"#{choices.named['district']}" if "district" in choices.named else "")
        with fitting_in_memory(path):
            labels = _from_file(map_, path, choices, encoding)
        return _plan(map_, name, without_non_districts(map_, labels, path))
    if isinstance(source, Mapping):
        map_ = dataclasses.replace(map_, has_chosen_ids=True)  # in Python a mapping is from the nodes themselves
    if isinstance(source, Mapping) or has_shapes(source):
        return _plan(
            map_, "the plan", without_non_districts(map_, _from_object(map_, source, Choices("The plan")), "The plan")
        )
    return _plan(map_, "the plan", _from_array(map_, source, "The plan"))


def _from_file(map_: Map, path: Path, choices: Choices, encoding: str | None) -> list[str]:
    if is_ben_ensemble(path):
        raise InputError(
            f"{path} is an ensemble in the BEN format, which is not read. Save one plan as a table of ids and "
            "districts, as `msms-jax export --format assignment` does."
        )
    kind = kind_of(path)
    if kind is Kind.ATLAS:
        choices.refuse_any("is an Atlas")
        return plan_tables.from_atlas(map_, path, encoding)
    if kind is Kind.TABLE:
        return plan_tables.from_rows(map_, read_rows(path, encoding), choices)
    return _from_object(map_, read_document(path, encoding), choices)


def _from_object(map_: Map, source: Any, choices: Choices) -> list[str]:
    if has_shapes(source):
        return plan_tables.from_frame(map_, source, choices)
    choices.refuse_any("is JSON without polygons")
    where = choices.where
    if isinstance(source, Mapping):
        return plan_tables.from_mapping(map_, source, where)
    if not isinstance(source, list) or any(isinstance(item, list | dict) for item in source):
        raise InputError(f"{where} is no plan. Write an object from ids to districts, or a table of them.")
    return _from_array(map_, source, where)


def _from_array(map_: Map, source: Any, where: object) -> list[str]:
    if np.ndim(source) != 1 or len(source) != len(map_.ids):
        raise InputError(
            f"{where} needs one district for each of the {len(map_.ids):,} nodes, not shape {np.shape(source)}."
        )
    labels = [name_of(label) for label in np.asarray(source).tolist()]
    if missing := [name for name, label in zip(map_.ids, labels, strict=True) if is_missing(label)]:
        raise InputError(f"{where} gives no district for {some(missing)}. Assign every node.")
    return labels


def _plan(map_: Map, name: str, labels: list[str]) -> Plan:
    spelling = {loosely(label): label for label in labels if label}
    if others := sorted(set(labels) - {"", *spelling.values()}):
        usual = (spelling[loosely(label)] for label in others)
        note(f"The plan {name!r} spells districts in two ways: {some(others)} is read as {some(usual)}.")
    order = sorted(spelling, key=lambda key: (not key.isdigit(), len(key) if key.isdigit() else 0, key))
    number = {key: place for place, key in enumerate(order)}
    districts = np.array([number.get(loosely(label), UNASSIGNED) for label in labels])
    return Plan(name, filled(map_, districts), [spelling[key] for key in order])


def require_comparable(plans: list[Plan], districts: int) -> None:
    for plan in plans:
        if len(plan.labels) != districts:
            raise InputError(
                f"The plan {plan.name!r} has {len(plan.labels)} districts, not {districts}: "
                f"{some(plan.labels[::-1])}. Compare like with like."
            )


def distinct_names(names: list[str]) -> list[str]:
    return [name if names.count(name) == 1 else f"{name} ({place + 1})" for place, name in enumerate(names)]
