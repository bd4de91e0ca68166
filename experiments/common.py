"""What the experiments share: the public maps, their settings, and small helpers."""

import argparse
import contextlib
import os
import platform
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax

import msms_jax
from msms_jax.settings.config import as_json, resolve

SOURCES = "The maps are public, and not part of this repository. docs/explanation/benchmarks.md says where they are."


def parser(description: str | None, name: str) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(
        description=description, epilog=SOURCES, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    result.add_argument("--data", type=Path, help="the folder of public maps")
    result.add_argument("--out", type=Path, default=Path("runs") / name, help="the folder for runs and figures")
    result.add_argument("--cores", type=int, help="CPU cores to use")
    return result


def public_map(data: Path | None, name: str) -> Path:
    if data is None or not (data / name).is_file():
        raise SystemExit(f"This needs {name}. Name its folder with --data.\n\n{SOURCES}")
    return data / name


def north_carolina(data: Path | None) -> dict[str, Any]:
    """The paper's constraints."""
    return {
        "graph": public_map(data, "nc.json"),
        "population": "TOTPOP",
        "levels": ["county"],
        "districts": 13,
        "tolerance": 0.02,
        "max_split_units": 13,
        "max_districts_per_unit": 2,
        "elections": {"PRES12": ("PRES12D", "PRES12R")},
    }


def from_daves(data: Path | None, state: str) -> dict[str, Any]:
    """A state's precincts as Dave's Redistricting publishes them."""
    return {
        "graph": public_map(data, f"states/{state}.zip"),
        "population": "datasets.T_20_CENS.Total",
        "elections": {"PRES20": ("datasets.E_20_PRES.Dem", "datasets.E_20_PRES.Rep")},
    }


def sample_or_resume(folder: Path, **settings: Any) -> msms_jax.Run:
    """A long experiment that was stopped goes on where it was, and more steps extend it."""
    if not (folder / "run.json").exists():
        return msms_jax.sample(**settings, out=folder, progress=False)
    stored, wanted = msms_jax.load(folder).config, as_json(resolve(None, settings))
    changed = [key for key in settings if key not in ("graph", "steps", "cores") and wanted[key] != stored[key]]
    more = wanted["steps"] - stored["steps"]
    if changed or more < 0:
        raise SystemExit(f"{folder} was run with other {', '.join(changed) or 'steps'}. Choose another --out.")
    return msms_jax.resume(folder, more or None, cores=settings.get("cores"), progress=False)


def sample_until_mixed(folder: Path, **settings: Any) -> msms_jax.Run:
    if (folder / "run.json").exists():
        return msms_jax.resume(folder, **{key: settings.get(key) for key in ("cores", "max_minutes")})
    return msms_jax.sample(**settings | {"until_mixed": True}, out=folder)


@contextlib.contextmanager
def scratch_run(**settings: Any) -> Iterator[msms_jax.Run]:
    with tempfile.TemporaryDirectory() as folder:
        yield msms_jax.sample(**settings, out=Path(folder) / "run", progress=False)


def proposals(run: msms_jax.Run) -> int:
    return run.chains * len(run.gammas) * run.steps


def rate(**settings: Any) -> float:
    """Proposals a CPU-second, after warm-up."""
    with scratch_run(**settings) as run:
        return proposals(run) / run.cpu_seconds


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(titles: Iterable[str]) -> None:
    titles = list(titles)
    print()
    row(*titles)
    row(*["---"] * len(titles))


def describe_machine() -> None:
    device = jax.devices()[0].device_kind
    print(f"Python {platform.python_version()}, jax {jax.__version__}, {device}, {os.cpu_count()} cores")
