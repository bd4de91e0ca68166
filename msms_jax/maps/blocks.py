"""Plans that are given by census block, or by any unit finer than the map's nodes."""

import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from msms_jax.errors import InputError, counted, note, some
from msms_jax.files.ids import ABSENT, is_water, located
from msms_jax.files.packing import zip_members
from msms_jax.files.sheets import Rows
from msms_jax.files.tables import read_rows
from msms_jax.files.values import first_column, is_missing, loosely, parse_numbers
from msms_jax.maps import columns
from msms_jax.maps.checked import Map
from msms_jax.maps.majority import by_majority, is_no_district
from msms_jax.maps.matching import census_key, find_ids

_PEOPLE_COLUMNS = (
    "population",
    "people",
    "pop",
    "POP20",
    "POP10",
    "POP100",
    "TOTPOP",
    "TOTPOP20",
    "P1_001N",
    "P0010001",
)
# The header of the Census Bureau's table of precincts, whose codes start again in each county.
_CENSUS_PRECINCTS = ["BLOCKID", "COUNTYFP", "DISTRICT"]


def people_place(map_: Map, header: list[str]) -> int | None:
    title = first_column([*_PEOPLE_COLUMNS, *filter(None, [map_.population_column])], header)
    return None if title is None else header.index(title)


def read_people(rows: Rows, place: int, blocks: list[str], where: object) -> Float[np.ndarray, " block"] | None:
    """None if the column counts no one."""
    cells = pd.Series([row[place] for row in rows], dtype=object)
    people = parse_numbers(cells, blocks, f"The population in {where}", counts=True)
    if blank := [blocks[row] for row in np.flatnonzero(np.isnan(people))]:
        note(f"The population in {where} is blank, and read as 0, at {counted(len(blank), 'block')}: {some(blank)}.")
    if (people < 0).any():
        raise InputError(f"The population in {where} is negative at {blocks[people.argmin()]!r}. Mend it.")
    return np.nan_to_num(people) if (people > 0).any() else None


def require_once(names: list[str], where: object) -> None:
    if len(set(names)) < len(names):
        repeated = [name for name, count in Counter(names).items() if count > 1]
        raise InputError(f"{where} lists {some(repeated)} more than once. Keep one row for each id.")


def read_crosswalk(map_: Map, path: Path, encoding: str | None) -> pd.DataFrame:
    precincts = [member for member in zip_members(path) if member.upper().endswith("_VTD.TXT")]
    rows = read_rows(path, encoding, precincts[0] if len(precincts) == 1 else None)
    if [title.upper() for title in rows[0]] == _CENSUS_PRECINCTS:
        rows = [["BLOCKID", "precinct"], *([block, code and block.zfill(15)[:5] + code] for block, _, code in rows[1:])]
    header, people = rows[0], people_place(map_, rows[0])
    places = [place for place, title in enumerate(header) if place != people and (title or len(header) == 2)]
    # Blocks have the most distinct values, and the longest.
    block_place = max(places, key=lambda place: (len({row[place] for row in rows}), len(rows[-1][place]), -place))
    places.remove(block_place)
    match = find_ids(map_, [[row[place] for place in places] for row in rows], path, repeats=True)
    if match is None:
        raise InputError(
            f"No column of {path} names the nodes of {map_.name}, whose ids look like {some(map_.ids[:2])}. "
            "A crosswalk needs a column of blocks and a column of nodes."
        )
    node_place = places[match.place]
    if loosely(header[node_place]) not in match.key.spellings:
        rows = [row for row in rows if row != header]
    blocks, names = [row[block_place] for row in rows], [row[node_place] for row in rows]
    require_once(blocks, path)
    table = pd.DataFrame({"block": pd.Series(blocks, dtype=object), "node": located(names, match.key.ids, path)})
    if people is not None and (counts := read_people(rows, people, blocks, path)) is not None:
        table["people"] = counts
    unknown = {names[row] for row in np.flatnonzero(table["node"] == ABSENT)}
    if strangers := sorted(name for name in unknown if not is_missing(name) and not is_water(name)):
        note(f"{path} puts blocks in {counted(len(strangers), 'node')} that the map lacks: {some(strangers)}.")
    return table[table["node"] != ABSENT].reset_index(drop=True)


def _by_prefix(map_: Map, blocks: list[str]) -> Int[np.ndarray, " block"]:
    key = census_key(map_)
    place = {} if key.is_counter else {name: node for node, name in enumerate(key.ids)}
    lengths = sorted({len(name) for name in place}, reverse=True)

    def node_of(block: str) -> int:
        return next((place[block[:n]] for n in lengths if n < len(block) and block[:n] in place), ABSENT)

    # A spreadsheet may have taken the state's leading zero from either side.
    spellings = [blocks]
    if re.fullmatch(r"\d{14}|0\d{14}", blocks[-1]):
        spellings.append([block.zfill(15) if len(block) == 14 else block.removeprefix("0") for block in blocks])
    found = (np.array([node_of(block) for block in spelling]) for spelling in spellings)
    return max(found, key=lambda node: np.count_nonzero(node != ABSENT))


def from_blocks(
    map_: Map, blocks: list[str], labels: list[str], people: Float[np.ndarray, " block"] | None, where: object
) -> list[str] | None:
    """Each node's label. None if the ids are not those of blocks."""
    node = np.full(len(blocks), ABSENT)
    if map_.crosswalk is not None:
        row = located(blocks, map_.crosswalk["block"].tolist(), where)
        node = np.where(row == ABSENT, ABSENT, map_.crosswalk["node"].to_numpy()[row])
        if people is None and "people" in map_.crosswalk:
            people = map_.crosswalk["people"].to_numpy()[row]
        _require_listed(map_.crosswalk.drop(index=row[row != ABSENT]) if (row != ABSENT).any() else None, where)
    else:
        node = _by_prefix(map_, blocks)
    known = node != ABSENT
    inhabitants = columns.people(map_)
    bare = ~np.isin(np.arange(len(map_.ids)), node) & (True if inhabitants is None else inhabitants > 0)
    # A precinct's id may equal a tract's by chance, so a match of some nodes proves nothing.
    if not known.any() or (bare.any() and not known.all() and map_.crosswalk is None):
        if len(blocks) > len(map_.ids) and re.fullmatch(r"\d{14,15}", blocks[-1]):
            raise InputError(
                f"{where} is a plan by census block, such as {blocks[-1]!r}, and the nodes of {map_.name} are coarser. "
                + (
                    "Their ids do not begin the blocks' ids, so say which node each block lies in with --crosswalk."
                    if map_.crosswalk is None
                    else "The crosswalk has none of its blocks. Use one for the same state and census."
                )
            )
        return None
    require_once(blocks, where)
    if outside := [blocks[row] for row in np.flatnonzero(~known) if not is_no_district(labels[row])]:
        note(f"{where} assigns {counted(len(outside), 'block')} in no node of {map_.name}: {some(outside)}.")
    is_unassigned = known & np.array([is_no_district(label) and not is_water(label) for label in labels])
    unassigned = pd.DataFrame({"block": blocks, **({} if people is None else {"people": people})})[is_unassigned]
    _require_listed(unassigned, where)
    note(f"{where} is read by block, through {'the ids' if map_.crosswalk is None else 'the crosswalk'}.")
    sizes = {**({} if people is None else {"people": people[known]}), "blocks": np.ones(known.sum())}
    return by_majority(map_, node[known], [labels[row] for row in np.flatnonzero(known)], sizes, where)


def _require_listed(unlisted: pd.DataFrame | None, where: object) -> None:
    if unlisted is None or unlisted.empty:
        return
    if "people" in unlisted and (inhabited := unlisted["block"][unlisted["people"] > 0].tolist()):
        raise InputError(f"{where} gives no district for the blocks {some(inhabited)}. Assign all where people live.")
    note(f"{where} leaves out {counted(len(unlisted), 'block')}: {some(unlisted['block'])}.")
