"""Plans that are given by census block, or by any unit finer than the map's nodes."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from msms_jax.errors import InputError, counted, note, some
from msms_jax.files.choices import Choices, narrowed, with_choices
from msms_jax.files.ids import ABSENT, counts_rows, is_water, located, require_once, titles_row_numbers
from msms_jax.files.packing import zip_members
from msms_jax.files.sheets import Rows
from msms_jax.files.tables import read_rows
from msms_jax.files.values import first_column, is_missing, is_number, loosely, match_column, parse_numbers
from msms_jax.maps import columns
from msms_jax.maps.checked import Map
from msms_jax.maps.reading.majority import by_majority, is_no_district
from msms_jax.maps.reading.matching import Match, census_key, find_ids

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
# Before the title of a crosswalk's column that may turn out to be the population.
_SPARE = "spare "


def people_place(map_: Map, header: list[str], choices: Choices) -> int | None:
    if (named := choices.place("people", header)) is not None:
        return named
    title = first_column([*filter(None, [map_.population_column]), *_PEOPLE_COLUMNS], header)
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


def _block_place(rows: Rows, places: list[int], choices: Choices) -> int:
    """Blocks have the most distinct values, and the longest."""
    header = rows[0]
    if (named := choices.place("block", header)) is not None:
        return named
    distinct = {place: len({row[place] for row in rows}) for place in places}
    most = [place for place in places if distinct[place] == max(distinct.values())]
    tests = (
        lambda place: not (titles_row_numbers(header[place]) and counts_rows([row[place] for row in rows[1:]])),
        lambda place: "." not in rows[-1][place] or not is_number(rows[-1][place]),
    )
    place = max(narrowed(most, tests), key=lambda place: (len(rows[-1][place]), -place))
    if others := [header[other] for other in most if other != place]:
        note(
            f"The blocks of {choices.where} are read from its column {header[place]!r}, not {some(others)}. "
            f"{choices.how_to_name(block=others[0])}."
        )
    return place


def _node_match(map_: Map, rows: Rows, places: list[int], choices: Choices) -> Match:
    """Its place is one in `rows`."""
    named = choices.place("id", rows[0])
    places = places if named is None else [named]
    match = find_ids(map_, [[row[place] for place in places] for row in rows], choices, repeats=True)
    if match is None:
        raise InputError(
            f"No column of {choices.where} names the nodes of {map_.name}, whose ids look like {some(map_.ids[:2])}. "
            "A crosswalk needs a column of blocks and a column of nodes."
        )
    own, header = places[match.place], rows[0]
    rivals = [
        header[place]
        for place in places
        if place != own
        and len(set(map(loosely, {row[place] for row in rows})) & match.key.spellings) >= match.nodes
        and any(loosely(row[place]) != loosely(row[own]) for row in rows[1:])
    ]
    if rivals and not match.is_titled:
        raise choices.doubt("the nodes", [header[own], *rivals], id=header[own])
    if rivals:
        note(f"The nodes of {choices.where} are read from its column {header[own]!r}, not {some(rivals)}.")
    return dataclasses.replace(match, place=own)


def read_crosswalk(map_: Map, source: Path, encoding: str | None) -> pd.DataFrame:
    path, choices = with_choices(source, "people", "block", "id")
    precincts = [member for member in zip_members(path) if member.upper().endswith("_VTD.TXT")]
    rows = read_rows(path, encoding, precincts[0] if len(precincts) == 1 else None)
    if [title.upper() for title in rows[0]] == _CENSUS_PRECINCTS:
        rows = [["BLOCKID", "precinct"], *([block, code and block.zfill(15)[:5] + code] for block, _, code in rows[1:])]
    header, people = rows[0], people_place(map_, rows[0], choices)
    places = [place for place, title in enumerate(header) if place != people and (title or len(header) == 2)]
    block_place = _block_place(rows, [place for place in places if place != choices.place("id", header)], choices)
    match = _node_match(map_, rows, [place for place in places if place != block_place], choices)
    node_place = match.place
    if loosely(header[node_place]) not in match.key.spellings:
        rows = [row for row in rows if row != header]
    blocks, names = [row[block_place] for row in rows], [row[node_place] for row in rows]
    require_once(blocks, path)
    table = pd.DataFrame({"block": pd.Series(blocks, dtype=object), "node": located(names, match.key.ids, path)})
    if people is not None and (counts := read_people(rows, people, blocks, path)) is not None:
        table["people"] = counts
    for place, title in enumerate(header):
        is_spare = place not in (block_place, node_place) and "people" not in choices.named
        if is_spare and title and is_number(rows[-1][place]) and match_column(title, map_.columns):
            table[_SPARE + title] = pd.Series([row[place] for row in rows], dtype=object)
    unknown = {names[row] for row in np.flatnonzero(table["node"] == ABSENT)}
    strangers = sorted(name for name in unknown if not is_missing(name) and not is_water(name))
    if strangers and not map_.is_part:
        note(f"{path} puts blocks in {counted(len(strangers), 'node')} that the map lacks: {some(strangers)}.")
    return table[table["node"] != ABSENT].reset_index(drop=True)


def weighed_by(map_: Map, population: str) -> Map:
    """The crosswalk's people are in the population's column, if it has that too."""
    if map_.crosswalk is None:
        return map_
    spare = [title for title in map_.crosswalk if title.startswith(_SPARE)]
    table = map_.crosswalk.drop(columns=spare)
    if title := match_column(_SPARE + population, spare):
        cells = [[cell] for cell in map_.crosswalk[title]]
        if (people := read_people(cells, 0, table["block"].tolist(), "the crosswalk")) is not None:
            table["people"] = people
    return dataclasses.replace(map_, crosswalk=table)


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
    outside = [blocks[row] for row in np.flatnonzero(~known) if not is_no_district(labels[row])]
    if outside and not map_.is_part:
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
