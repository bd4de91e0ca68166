"""Refusing a map that is over the limits, by counting its rows or objects without parsing them."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from msms_jax import limits
from msms_jax.errors import InputError
from msms_jax.files.packing import read_blocks
from msms_jax.files.text import skimmed

_IS_JSON_MARK = np.isin(np.arange(256), list(b'"[]{}'))
_TABLE_PADDING = b" \t,;|\0"
_MOST_NAMED_LISTS = 64


def check_size(nodes: int, edges: int, where: object) -> None:
    for count, most, what in ((nodes, limits.MAX_NODES, "nodes"), (edges, limits.MAX_EDGES, "edges")):
        if count > most:
            raise InputError(f"{where} has {count:,} {what}, and the limit is {most:,}. Use coarser units.")


def has_more_lines(path: Path, most: int, member: str | None = None) -> bool:
    return sum(block.count(b"\n") or block.count(b"\r") for block in read_blocks(path, member)) > most


def count_rows(blocks: Iterable[bytes]) -> int:
    """The rows of delimited text that are not empty. A line break between quotes ends none."""
    rows, quotes, after_break = 0, 0, True
    for block in blocks:
        codes = np.frombuffer(block.translate(None, _TABLE_PADDING), np.uint8)
        if len(codes):
            is_quote = codes == ord('"')
            is_outside = (np.cumsum(is_quote, dtype=np.uint8) & 1) == quotes % 2
            is_break = ((codes == ord("\n")) | (codes == ord("\r"))) & is_outside
            rows += int(np.count_nonzero(np.append(after_break, is_break[:-1]) & ~is_break))
            quotes, after_break = quotes + int(np.count_nonzero(is_quote)), bool(is_break[-1])
    return rows


def _without_escapes(blocks: Iterable[bytes]) -> Iterator[bytes]:
    held = b""
    for block in blocks:
        block = (held + block).replace(b"\0", b"").replace(b"\\\\", b"").replace(b'\\"', b"")
        held = b"\\" if block.endswith(b"\\") else b""
        yield block


def count_json_items(blocks: Iterable[bytes]) -> tuple[dict[str, int], int]:
    """The objects in the first few lists of a JSON object, by key, and how many lists and objects it holds."""
    keys: list[str] = []
    items = np.zeros(_MOST_NAMED_LISTS + 2, int)
    depth, quotes, lists, before = 0, 0, 0, b""
    for block in _without_escapes(blocks):
        codes = np.frombuffer(block, np.uint8)
        places = np.flatnonzero(_IS_JSON_MARK[codes])
        is_quote = codes[places] == ord('"')
        places = places[~is_quote & ((np.cumsum(is_quote, dtype=np.uint8) & 1) == quotes % 2)]
        is_object = codes[places] == ord("{")
        opens = is_object | (codes[places] == ord("["))
        depths = depth + np.cumsum(np.where(opens, 1, -1))
        starts_list = opens & (depths == 2)
        for place in places[starts_list][: _MOST_NAMED_LISTS - len(keys)]:
            key = re.search(r'"(\w+)"\s*:\s*$', skimmed((before + block[:place])[-200:]))
            keys.append(key[1].lower() if key else "")
        owner = np.minimum(lists + np.cumsum(starts_list), len(items) - 1)
        is_adjacency = np.array([key == "adjacency" for key in ["", *keys, ""]])  # a list of lists
        is_item = is_object & (depths == 3 + is_adjacency[np.minimum(owner, len(keys) + 1)])
        items += np.bincount(owner[is_item], minlength=len(items))
        depth, lists = depths[-1] if len(depths) else depth, lists + int(starts_list.sum())
        quotes, before = quotes + int(is_quote.sum()), (before + block[-200:])[-200:]
    return dict(zip(keys, items[1:].tolist(), strict=False)), lists


def check_json_size(path: Path, member: str | None = None) -> None:
    items, lists = count_json_items(read_blocks(path, member))
    # A file of neighbours has a list for each node, and one for the border.
    nodes = items.get("nodes") or items.get("features") or lists - 1
    check_size(nodes, items.get("edges") or items.get("links") or items.get("adjacency", 0) // 2, path)
