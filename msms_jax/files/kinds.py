"""What a file holds, told from its content where its name could mislead."""

import enum
import re
from pathlib import Path

from msms_jax.files.packing import existing, is_parquet, is_workbook, read_head, zip_members
from msms_jax.files.sheets import parquet_summary
from msms_jax.files.text import skimmed

_LAYER_SUFFIXES = (".shp", ".gpkg", ".fgb")


class Kind(enum.Enum):
    TABLE = enum.auto()
    JSON = enum.auto()
    ATLAS = enum.auto()
    LAYER = enum.auto()  # polygons in a binary format


def polygon_layers(path: Path) -> list[str]:
    return [member for member in zip_members(path) if member.lower().endswith(_LAYER_SUFFIXES)]


def shapes_and_neighbours(path: Path) -> tuple[str, str] | None:
    """The two members of a zip file as Dave's Redistricting publishes it."""
    members = zip_members(path)
    shapes = [member for member in members if member.lower().endswith(".geojson")]
    graphs = [member for member in members if member.lower().endswith(".json")]
    graphs = [member for member in graphs if "graph" in member.lower()] or graphs
    return (shapes[0], graphs[0]) if len(shapes) == len(graphs) == 1 else None


def is_ben_ensemble(path: Path) -> bool:
    """In its binary forms, or in its plain one, which has a line of JSON for each plan."""
    if zip_members(path):
        return False
    start = skimmed(read_head(path))
    is_lines = ".jsonl" in path.name.lower() or re.search(r'\}\s*\n\{|"sample"', start)
    is_plain = is_lines and re.match(r'\{\s*("sample"\s*:\s*\d+\s*,\s*)?"assignment"\s*:\s*\[', start)
    return bool(is_plain or re.match(r"[A-Z]+ BEN FILE|BENDL", start))


def kind_of(path: Path) -> Kind:
    if existing(path).suffix.lower() in _LAYER_SUFFIXES or polygon_layers(path):
        return Kind.LAYER
    if is_parquet(path):
        return Kind.LAYER if parquet_summary(path)[1] else Kind.TABLE
    if is_workbook(path):
        return Kind.TABLE
    if shapes_and_neighbours(path):
        return Kind.JSON
    start = skimmed(read_head(path))
    if ".jsonl" in path.name.lower() or re.match(r'"[^\n]*"\s*\n\s*\{', start):
        return Kind.ATLAS
    is_json = re.match(r'\{\s*["}/]|\[\s*[\[{"\]\d]', start) or re.search(r"(?i)json(\.(gz|bz2|xz|zip))?$", path.name)
    return Kind.JSON if is_json else Kind.TABLE
