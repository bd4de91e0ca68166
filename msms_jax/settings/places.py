"""How a run's record names files, so that what is handed on holds no folder's name or host's."""

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from msms_jax.files.typed import file_of

MAP_FILE_KEYS = ("graph", "edges", "add_edges", "remove_edges", "join", "crosswalk")
PLAN_LIST_KEYS = ("initial", "compare", "splits_like", "like")
PLAN_KEYS = (*PLAN_LIST_KEYS, "within")
FILE_KEYS = (*MAP_FILE_KEYS, *PLAN_KEYS)
# Settings that are tables, or lists of them, whose key `plan` may name a file.
RULE_KEYS = ("freeze", "scores", "limits")
_PLACE_KEYS = ("out", "coordinator", "processes", "process_id")


def with_plan(value: Any, changed: Callable[[Any], Any]) -> Any:
    if isinstance(value, list):
        return [with_plan(item, changed) for item in value]
    return {**value, "plan": changed(value["plan"])} if isinstance(value, dict) and "plan" in value else value


def _is_file(source: str) -> bool:
    """Otherwise it names a column, which may have a slash in its title."""
    return os.path.isabs(source) or os.path.exists(file_of(source)) or bool(Path(source).suffix)


def without_folders(config: Mapping[str, Any]) -> dict[str, Any]:
    """Files by their names alone, and nothing of where the run was made."""

    def named(key: str, value: Any) -> Any:
        if isinstance(value, list):
            return [item if isinstance(item, list) else named(key, item) for item in value]
        if not isinstance(value, str) or (key in PLAN_KEYS and not _is_file(value)):
            return value
        file = file_of(value)
        return Path(file).name + value[len(file) :]

    rules = {key: with_plan(config[key], lambda plan: named("compare", plan)) for key in RULE_KEYS if key in config}
    files = {key: named(key, config[key]) for key in FILE_KEYS if key in config}
    return {**config, **files, **rules, **{key: None for key in _PLACE_KEYS if key in config}}


def without_places(notes: Iterable[str], sources: Iterable[Any]) -> list[str]:
    """Notes name a file by the path that was given, and its companions by the same with another suffix."""
    files = [file_of(source) for source in sources if isinstance(source, str | Path) and _is_file(str(source))]
    stems = {os.path.splitext(spelling)[0] for file in files for spelling in (file, str(Path(file)))}
    notes = list(notes)
    for stem in sorted(stems, key=len, reverse=True):
        notes = [text.replace(stem, Path(stem).name) for text in notes]
    return notes


def by_name(hashes: Mapping[str, str]) -> dict[str, str]:
    from msms_jax.maps.plans import distinct_names  # which loads pandas, and settings are read before that

    return dict(zip(distinct_names([Path(path).name for path in hashes]), hashes.values(), strict=True))
