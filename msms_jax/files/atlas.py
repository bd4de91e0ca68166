"""The last plan of an Atlas file, which is read as a stream since it may hold millions."""

import json
from pathlib import Path

from msms_jax.errors import InputError
from msms_jax.files.packing import read_blocks, read_bytes, read_head
from msms_jax.files.text import decoded, parse_json
from msms_jax.files.values import name_of

_HEADER_LINES = 3


def _header_and_last_line(path: Path) -> bytes:
    if not json.detect_encoding(read_head(path)).startswith("utf-8"):
        return read_bytes(path)  # bytes cannot be cut into lines
    kept: list[bytes] = []
    unfinished = b""
    for block in read_blocks(path):
        *lines, unfinished = (unfinished + block).replace(b"\r", b"\n").split(b"\n")
        kept += filter(bytes.strip, lines)
        del kept[10 * _HEADER_LINES : -2]  # with room for comments and a code fence
    return b"\n".join([*kept, unfinished])


def read_last_plan(path: Path, encoding: str | None) -> tuple[list[str], dict[tuple[str, ...], str]]:
    """The columns of the levels, and the district of each unit by its path through them."""
    text = decoded(_header_and_last_line(path), path, encoding)
    lines = [line for line in text.split("\n") if line.strip() and not line.startswith("//")]
    if len(lines) <= _HEADER_LINES:
        raise InputError(f"{path} holds no plan. An Atlas file needs three header lines and then a plan.")
    try:
        levels = [name_of(level) for level in parse_json(lines[2], f"Line 3 of {path}")["levels in graph"]]
        entries = parse_json(lines[-1], f"The last line of {path}")["districting"]
        return levels, {
            tuple(map(name_of, parse_json(key, f"The key {key} in {path}"))): name_of(district)
            for entry in entries
            for key, district in entry.items()
        }
    except (KeyError, TypeError, AttributeError):
        raise InputError(
            f"{path} is not an Atlas, the one form of JSON lines that is read: it lacks 'levels in graph' or "
            "'districting'. Save one plan as a table of ids and districts."
        ) from None
