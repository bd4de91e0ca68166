"""What run.json says about a run: enough to repeat it, and nothing that ties it to one machine's folders."""

import contextlib
import datetime
import hashlib
import importlib.metadata
import os
import platform
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax

from msms_jax.files.typed import file_of
from msms_jax.maps.checked import Map
from msms_jax.problem.posing import Problem
from msms_jax.problem.strict import Strict
from msms_jax.settings.places import FILE_KEYS, MAP_FILE_KEYS, PLAN_KEYS, RULE_KEYS, by_name, without_places
from msms_jax.settings.sampling import Settings
from msms_jax.store.writer import file_hash

_PACKAGES = ("msms-jax", "jax", "jaxlib", "numpy", "scipy", "zarr", "ziglang")
_SHAPEFILE_PARTS = (".dbf", ".shx", ".prj", ".cpg")


def _given(settings: Settings, keys: Iterable[str]) -> list[str | Path]:
    values = [getattr(settings, key, None) for key in keys]
    items = [item for value in values for item in (value if isinstance(value, list) else [value])]
    items = [getattr(item, "plan", None) if isinstance(item, Strict) else item for item in items]
    return [item for item in items if isinstance(item, str | Path)]


def _hashes(settings: Settings, keys: Iterable[str]) -> dict[str, str]:
    paths = [Path(file_of(item)) for item in _given(settings, keys)]
    paths += [path.with_suffix(part) for path in paths if path.suffix == ".shp" for part in _SHAPEFILE_PARTS]
    paths += [path.with_suffix(".cpg") for path in paths if path.suffix == ".dbf"]
    return by_name({os.path.abspath(path): file_hash(path) for path in paths if os.path.isfile(path)})


def input_hashes(settings: Settings) -> dict[str, dict[str, str]]:
    return {
        "input_sha256": _hashes(settings, MAP_FILE_KEYS),
        "plan_sha256": _hashes(settings, (*PLAN_KEYS, *RULE_KEYS)),
    }


def sources(settings: Settings, map_: Map) -> list[Any]:
    """All that a note may name by its path. A map that was read beforehand knows its own files."""
    return [*_given(settings, (*FILE_KEYS, *RULE_KEYS)), map_.name, map_.edge_source]


def of_problem(settings: Settings, problem: Problem, notes: Iterable[str]) -> dict[str, Any]:
    """What the record of every command holds."""
    return {
        **surroundings(),
        "notes": without_places(notes, sources(settings, problem.map)),
        "population_bounds": [problem.rules.low, problem.rules.high],
        "map_name": Path(problem.map.name).name,
        "map_sha256": problem.map.digest,
        **input_hashes(settings),
    }


def surroundings() -> dict[str, Any]:
    """When, and with what, draws are being made. The source's hash tells apart checkouts of one version."""
    versions = {"python": platform.python_version()}
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    files = sorted(path for path in Path(__file__).parents[1].rglob("*") if path.suffix in (".py", ".h"))
    source = b"".join(path.read_bytes() for path in files)
    return {
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "versions": versions,
        "source_sha256": hashlib.sha256(source).hexdigest(),
        "platform": f"{platform.system()} {platform.machine()}",
        "device": jax.local_devices()[0].device_kind,
    }
