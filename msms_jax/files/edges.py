"""Edges from a table, or from a GAL file or a JSON object that lists each node's neighbours."""

import dataclasses
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from msms_jax.errors import InputError, counted, note, some
from msms_jax.files.choices import Choices, with_choices
from msms_jax.files.ids import is_water, positions
from msms_jax.files.kinds import Kind, kind_of
from msms_jax.files.naming import end_places
from msms_jax.files.raw import LENGTH_COLUMNS
from msms_jax.files.sheets import Rows
from msms_jax.files.sizes import check_json_size, check_size
from msms_jax.files.tables import check_edge_rows, read_rows
from msms_jax.files.text import parse_json, read_text
from msms_jax.files.values import first_column, is_number, name_of, parse_numbers

# Dave's Redistricting gives the outside of the state a node of its own.
_BORDER_NODES = ("OUT_OF_STATE", "OUT_OF_BOUNDS")


@dataclasses.dataclass(frozen=True)
class EdgeList:
    where: object
    ends: list[str]  # of all edges in turn
    columns: pd.DataFrame
    titles: tuple[str, ...] = ()  # of the columns of the ends

    def pairs(self, ids: Sequence[str]) -> Int[np.ndarray, "edge 2"]:
        check_size(len(ids), len(self.ends) // 4, self.where)
        return positions(self.ends, ids, f"An edge in {self.where}").reshape(-1, 2)

    def lengths(self) -> Float[np.ndarray, " edge"] | None:
        column = first_column(LENGTH_COLUMNS, self.columns)
        if column is None:
            return None
        names = [f"{a}-{b}" for a, b in zip(self.ends[::2], self.ends[1::2], strict=True)]
        return parse_numbers(self.columns[column], names, f"Edge column {column!r} of {self.where}", counts=False)


def neighbour_lists(document: Any) -> dict[str, list[str]] | None:
    """Each node's neighbours, if that is what a JSON document holds."""
    if not isinstance(document, dict) or not all(isinstance(value, list) for value in document.values()):
        return None
    if any(isinstance(item, dict | list) for value in document.values() for item in value):
        return None
    lists = {
        name_of(node): [name_of(other) for other in others if other not in _BORDER_NODES]
        for node, others in document.items()
        if node not in _BORDER_NODES
    }
    return lists if any(others[0] in lists for others in lists.values() if others) else None


def from_neighbours(lists: dict[str, list[str]], ids: Sequence[str], where: object) -> EdgeList:
    known = set(ids)
    water = {node for node in lists if node not in known and is_water(node)}
    if water:
        note(f"{where} gives neighbours to water that is not in the map. It is left out: {some(sorted(water))}.")
    pairs = ((node, other) for node, others in lists.items() for other in others)
    return EdgeList(where, [end for pair in pairs if water.isdisjoint(pair) for end in pair], pd.DataFrame())


def _from_rows(rows: Rows, ids: Sequence[str], choices: Choices) -> EdgeList:
    """The header may be left out."""
    path, first = choices.where, rows[0]
    ends, has_header = end_places(rows, ids, choices)
    body = [row for row in rows if row != first] if has_header else rows
    titles = first if has_header else [f"column {place + 1}" for place in range(len(first))]
    others = {
        titles[place]: [row[place] for row in body] for place in range(len(first)) if place not in ends and first[place]
    }
    if (place := choices.place("length", titles)) is not None:
        others = {LENGTH_COLUMNS[0]: [row[place] for row in body]}
    length = first_column(LENGTH_COLUMNS, others)
    numeric = [title for title, cells in others.items() if cells and is_number(cells[0])]
    if numeric and not length:
        note(
            f"{path} has numbers in {some(numeric)}, which are not read. Title shared borders 'shared_perim', or "
            "name their column after the file, with #length=COLUMN."
        )
    # ArcGIS also lists polygons that only meet at a point.
    borders = others[length] if length and first_column(["NODE_COUNT"], others) else []
    if corners := sum(is_number(cell) and not cell.strip("0.,") for cell in borders):
        note(
            f"{path} has {counted(corners, 'row')} for polygons that meet only at a corner. They count as "
            f"neighbours. For rook adjacency, delete the rows whose {length!r} is 0."
        )
    ends_in_turn = [row[place] for row in body for place in ends]
    return EdgeList(path, ends_in_turn, pd.DataFrame(others, dtype=object), tuple(titles[place] for place in ends))


def _gal_lists(text: str, path: Path) -> dict[str, list[str]]:
    """After one line of header, each node has its id, the number of its neighbours, and their ids."""
    words, lists = iter(map(name_of, text.strip().partition("\n")[2].split())), {}
    for node in words:
        count = next(words, "")
        wanted = int(count) if count.isdecimal() and len(count) < 9 else None
        lists[node] = list(itertools.islice(words, wanted))
        if len(lists[node]) != wanted:
            raise InputError(
                f"{path} is not a whole GAL file: {node!r} is not followed by a number and as many neighbours. "
                "Write it again, with ids that have no spaces."
            )
    return lists


def check_edge_file(path: Path, member: str | None = None) -> None:
    if member or kind_of(path) is Kind.JSON:
        check_json_size(path, member)
    else:
        check_edge_rows(path)


def read_edges(source: Path, ids: Sequence[str], encoding: str | None, member: str | None = None) -> EdgeList:
    path, choices = with_choices(source, "length", "source", "target")
    check_edge_file(path, member)
    if ".gal" in map(str.lower, path.suffixes[-2:]):
        choices.refuse_any("is a GAL file")
        return from_neighbours(_gal_lists(read_text(path, encoding), path), ids, path)
    if not member and kind_of(path) is not Kind.JSON:
        return _from_rows(read_rows(path, encoding), ids, choices)
    choices.refuse_any("is JSON")
    where = f"{member} in {path}" if member else path
    lists = neighbour_lists(parse_json(read_text(path, encoding, member), where))
    if lists is None:
        raise InputError(f'{where} does not list neighbours. Write them as {{"a": ["b", "c"], "b": ["a"], ...}}.')
    return from_neighbours(lists, ids, where)
