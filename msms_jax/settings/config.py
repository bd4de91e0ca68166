"""Settings from a TOML file and from overrides, with validation errors put in plain words."""

import dataclasses
import functools
import os
import re
import tomllib
from collections.abc import Callable, Collection, Mapping, Set
from pathlib import Path
from typing import Any

import numpy as np

from msms_jax import limits
from msms_jax.errors import InputError, note
from msms_jax.files.text import read_text
from msms_jax.files.typed import file_of
from msms_jax.problem.scoring import as_limit, as_score
from msms_jax.problem.strict import Strict
from msms_jax.problem.target import one_or_many, plan_and_labels, validated
from msms_jax.settings.places import FILE_KEYS, PLAN_LIST_KEYS, RULE_KEYS, with_plan, without_folders
from msms_jax.settings.sampling import Settings

# tomllib needs time and memory in the square of the number of a key's parts.
_KEY_PART = r"""\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(f"(?:{_KEY_PART}){{{limits.MAX_JSON_NESTING}}}")


def _as_tables(key: str, value: Any) -> Any:
    if key == "freeze":
        return plan_and_labels(value)
    return [(as_score if key == "scores" else as_limit)(item) for item in one_or_many(value)]


def beside(config: Path, value: Any) -> Any:
    """A file that a config names is first looked for in its folder."""
    if isinstance(value, list):
        return [beside(config, item) for item in value]
    is_there = isinstance(value, str) and os.path.isfile(file_of(config.parent / value))
    return str(config.parent / value) if is_there else value


def read_config(path: Path) -> dict[str, Any]:
    text = read_text(path).replace("\u00a0", " ")
    if _DEEP_KEY.search(text):
        raise InputError(
            f"{path} has a key of over {limits.MAX_JSON_NESTING} dotted parts. No setting has such a name."
        )
    try:
        table = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. Text needs straight quotes, and numbers none.") from None
    values = {key.strip().lower().replace("-", "_"): value for key, value in table.items()}
    if len(values) < len(table):
        raise InputError(f"{path} gives one key in two spellings. Keep one.")
    beside_config = functools.partial(beside, path)
    values |= {key: with_plan(_as_tables(key, values[key]), beside_config) for key in RULE_KEYS if key in values}
    return {key: beside_config(value) if key in FILE_KEYS else value for key, value in values.items()}


def _without_rivals(table: Mapping[str, Any], given: Mapping[str, Any], *rivals: Collection[str]) -> dict[str, Any]:
    """A flag also overrides the file's other ways to say the same thing."""
    replaced = {key for keys in (("tolerance", "bounds"), *rivals) if given.keys() & set(keys) for key in keys}
    return {key: value for key, value in table.items() if key not in replaced}


@dataclasses.dataclass(frozen=True)
class Borrower:
    """A command that takes only some of the settings of `sample`, and can borrow them from its files."""

    name: str
    foreign: Collection[str]  # keys that mean nothing to it
    remedy: str
    # Keys that it has too, but which are a run's if the file was written for `sample`.
    ambiguous: Collection[str]
    is_for_sample: Callable[[Set[str]], bool]
    rivals: Collection[str] = ()

    def read(self, config: str | Path | None, given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """What it takes of the file, and the settings that were given besides."""
        given = {key: value for key, value in given.items() if value is not None}
        for key in [key for key in given if key in self.foreign]:
            raise InputError(f"--{key.replace('_', '-')} is for `sample`. {self.remedy}")
        table = {} if config is None else read_config(Path(config))
        unused = [key for key in table if key in self.foreign]
        unused += [key for key in self.ambiguous if key in table and self.is_for_sample(table.keys())]
        if said := [key for key in unused if key not in given]:
            note(f"{self.name} does not use {', '.join(said)} of {config}, which are for `sample`.")
        return _without_rivals({key: table[key] for key in table if key not in unused}, given, self.rivals), given


def taken_from(values: dict[str, Any], kind: type[Strict]) -> dict[str, Any]:
    return {key: values.pop(key) for key in kind.model_fields if key in values}


def stated(config: str | Path | None, overrides: Mapping[str, Any]) -> dict[str, Any]:
    values = {} if config is None else read_config(Path(config))
    overrides = {
        key: value for key, value in overrides.items() if value is not None or key not in Settings.model_fields
    }
    return _without_rivals(values, overrides) | overrides


def resolve(config: str | Path | None, overrides: Mapping[str, Any]) -> Settings:
    values = stated(config, overrides)
    if np.array(values.get("like", ()), object).size:
        # Until its plan has been read, these stand in, so that the rest can be checked.
        values |= {"districts": limits.MAX_DISTRICTS} if values.keys().isdisjoint(("districts", "seats")) else {}
        values |= {"tolerance": 0.5} if values.keys().isdisjoint(("tolerance", "bounds")) else {}
    return validated(Settings, values, "" if config is None else f" (in {config} or its overrides)")


def resolve_run(config: str | Path | None, overrides: Mapping[str, Any]) -> Settings:
    """For `sample`, which goes on until it has mixed unless it is given a length."""
    settings = resolve(config, overrides)
    has_length = settings.model_fields_set & {"steps", "until_mixed"}
    return settings if has_length else resolve(config, {**overrides, "until_mixed": True})


def as_json(settings: Settings) -> dict[str, Any]:
    """Files, functions, arrays and other objects are recorded by name only."""

    def plain(value: Any) -> Any:
        if isinstance(value, Strict):
            return {key: plain(item) for key, item in value if item is not None}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, dict):
            return {str(key): plain(item) for key, item in value.items()}
        if isinstance(value, Path):
            return str(value)
        if value is None or isinstance(value, str | int | float):
            return value
        return f"<{getattr(value, '__name__', type(value).__name__)}>"

    result = {key: plain(value) for key, value in settings}
    result["within"] = result["within"] if isinstance(settings.within, str | Path | None) else "<plan>"
    for key in PLAN_LIST_KEYS:
        result[key] = [plan if isinstance(plan, str) else "<plan>" for plan in result[key]]
    for key in RULE_KEYS:
        result[key] = with_plan(result[key], lambda plan: plan if isinstance(plan, str) else "<plan>")
    return without_folders(result)
