"""Which column names a map's nodes, and which two columns of a table are the ends of its edges."""

import re
from collections.abc import Sequence

import pandas as pd

from msms_jax.errors import InputError, note, some
from msms_jax.files.choices import Choices, narrowed
from msms_jax.files.ids import ID_COLUMNS, counts_rows, is_counter, is_saved_index, repeats, titles_row_numbers
from msms_jax.files.raw import LENGTH_COLUMNS
from msms_jax.files.sheets import Rows
from msms_jax.files.tables import END_COLUMNS
from msms_jax.files.values import first_column, loosely, match_column, name_of, wording

# Titles that differ in just these, such as src_OBJECTID and nbr_OBJECTID, are the two ends of an edge.
_END_MARKS = (
    ("src", "nbr"),
    ("src", "dst"),
    ("source", "target"),
    ("from", "to"),
    ("focal", "neighbor"),
    ("origin", "destination"),
    ("left", "right"),
    ("1", "2"),
    ("a", "b"),
    ("i", "j"),
)


def _usual_columns(table: pd.DataFrame) -> dict[str, list[str]]:
    titles = filter(None, (match_column(name, table) for name in ID_COLUMNS))
    return {title: [name_of(cell) for cell in table[title].tolist()] for title in titles}


def polygon_ids(table: pd.DataFrame, index: pd.Index, where: object) -> list[str]:
    """The first of the usual columns that tells all rows apart, or else the features' own ids or their numbers."""
    usual = _usual_columns(table)
    fit = [title for title, ids in usual.items() if len(set(ids) - {""}) == len(ids)]
    if all(is_counter(usual[title]) for title in fit):
        for title, ids in usual.items():
            # Most values differ, so it is no code of a larger unit: a row is there twice, and perhaps its people.
            if 2 * len(set(ids)) > len(ids) and (repeated := repeats(ids)):
                raise InputError(
                    f"{where} repeats the ids {some(repeated)} in {title!r}. Merge or remove those rows. If they are "
                    "different nodes, choose other ids with --id-column."
                )
    own = [name_of(value) for value in index]
    if not fit and len(set(own)) < len(own):
        note(f"The features of {where} repeat the ids {some(repeats(own))}, so they are numbered from 0 instead.")
        own = list(map(str, range(len(own))))
    ids = usual[fit[0]] if fit else own
    if others := [title for title, cells in usual.items() if cells != ids]:
        taken = f"the column {fit[0]!r}" if fit else "their row numbers" if counts_rows(ids) else "their own ids"
        faulty = [title for title in others if title not in fit]
        why = f" There are repeats or blanks in {some(faulty)}." if faulty else ""
        note(f"The nodes of {where} are named by {taken}, not {some(others)}.{why} --id-column chooses a column.")
    return ids


def _is_marked(end: str, title: str) -> bool:
    """Whether an end's title is a column's with a mark, as src_OBJECTID is."""
    marks, own = {mark for pair in _END_MARKS for mark in pair}, wording(title)
    return bool(own) and any(wording(end) in (mark + own, own + mark) for mark in marks)


def _two_graphs(where: object, readings: str) -> InputError:
    return InputError(
        f"The edges fit several columns of {where}, and would join different nodes: {readings}. "
        "Choose with --id-column."
    )


def require_one_graph(table: pd.DataFrame, ids: list[str], ends: list[str], where: object) -> None:
    """Edges that fit polygons' ids by number may mean another column of numbers."""
    named = set(ends)
    if not named or not is_counter(ids) or not named <= set(ids):
        return
    unique = {title: list(map(name_of, cells)) for title, cells in table.items() if cells.is_unique}
    fitting = [title for title, cells in unique.items() if named <= set(cells)]
    if rivals := [title for title in fitting if unique[title] != ids]:
        own = some([title for title in fitting if title not in rivals][:1]) or "the polygons' own numbers"
        raise _two_graphs(where, f"{own}, {some(rivals)}")


def column_of_edges(nodes: pd.DataFrame, first: str, ends: list[str], titles: Sequence[str], where: object) -> str:
    """The column of a node table whose values the edges use. `first` has a usual title, or else comes first."""
    named = set(ends)
    spellings, usual = set(map(loosely, named)), _usual_columns(nodes)
    fits_first = named <= set(nodes[first]) or spellings <= set(map(loosely, nodes[first]))
    # Respelling all of a wide table is slow, so a rival of a column that fits must hold an end as it is spelt.
    likely = [title for title in nodes if title != first and (not fits_first or nodes[title].isin(ends[:1]).any())]
    fitting = [first] * fits_first
    for title in (title for title in likely if nodes[title].is_unique):
        spelt = list(map(loosely, nodes[title]))
        # Columns that agree give one graph.
        if spellings <= set(spelt) and all(spelt != list(map(loosely, nodes[other])) for other in fitting):
            fitting.append(title)
    tests = (
        lambda title: any(_is_marked(end, title) for end in titles),
        lambda title: not (is_saved_index(title) and counts_rows(nodes[title].tolist())),
    )
    left = narrowed(fitting, tests) or [first]
    if len(left) > 1:
        raise _two_graphs(where, some(left))
    others = [title for title in dict.fromkeys([*fitting, *usual]) if not nodes[title].equals(nodes[left[0]])]
    if left[0] != first or others:
        rivals = f", not {some(others)}" if others else ", since the edges use it"
        note(f"The nodes are named by the column {left[0]!r} of {where}{rivals}. --id-column chooses another.")
    return left[0]


def _marked_pairs(header: list[str], places: list[int]) -> list[list[int]]:
    titles = {wording(header[place]): place for place in places}
    return [
        [place, titles[other]]
        for title, place in titles.items()
        for first, second in _END_MARKS
        for other in {re.sub(f"^{first}", second, title), re.sub(f"{first}$", second, title)}
        if other != title and other in titles
    ]


def _named_ends(header: list[str], choices: Choices) -> list[int] | None:
    named = [place for role in ("source", "target") if (place := choices.place(role, header)) is not None]
    if len(named) != len(set(named)) or len(named) == 1:
        raise InputError(f"Name two different columns of {choices.where} as its ends: #source=COLUMN#target=COLUMN.")
    usual = ([first_column([name], header) for name in pair] for pair in END_COLUMNS)
    return named or next(([header.index(title) for title in pair if title] for pair in usual if all(pair)), None)


def end_places(rows: Rows, ids: Sequence[str], choices: Choices) -> tuple[list[int], bool]:
    """The two columns of the ends, and whether the first row is a header."""
    first = rows[0]
    if ends := _named_ends(first, choices):
        return ends, True
    known, titled = set(map(loosely, ids)), [place for place, title in enumerate(first) if title]
    sample = rows[:: max(1, len(rows) // 1000)]
    share = {place: sum(loosely(row[place]) in known for row in sample) / len(sample) for place in titled}
    holding = [place for place in titled if share[place] >= 0.5]
    places = holding if len(holding) > 1 else titled if len(titled) > 1 else [0, 1]
    # A first edge with one wrong end is no header. pandas titles nameless columns 0 and 1.
    has_header = first[:3] == ["", "0", "1"] or not any(loosely(first[place]) in known for place in places[:2])
    if len(places) == 2:
        return places, has_header

    def cells(place: int) -> list[str]:
        return [row[place] for row in rows[has_header:]]

    def is_row_counter(place: int) -> bool:
        # The first end of a path counts the rows too, but it has no such title, and never passes the last node.
        is_suspect = (has_header and titles_row_numbers(first[place])) or loosely(rows[-1][place]) not in known
        return is_suspect and counts_rows(cells(place))

    marked = _marked_pairs(first, places) if has_header else []
    tests = (
        lambda place: len(marked) == 1 and place in marked[0],
        lambda place: place != choices.place("length", first) and not first_column(LENGTH_COLUMNS, [first[place]]),
        lambda place: not is_row_counter(place),
        lambda place: len(rows) < 4 or len(set(cells(place))) > 1,
        lambda place: len(set(cells(place))) >= 0.1 * min(len(ids), len(rows)),
        lambda place: share[place] >= 0.9 * max(share.values()),
    )
    left = narrowed(places, tests, needed=2)
    titles = {place: first[place] if has_header else f"column {place + 1}" for place in places}
    example = {"source": titles[left[0]], "target": titles[left[1]]}
    # Without a header, the ends come first by custom.
    if len(left) > 2 and has_header and len(holding) > 2:
        raise choices.doubt("an edge's ends", (titles[place] for place in left), **example)
    remedy = (
        choices.how_to_name(source="COLUMN", target="COLUMN") if has_header else "Title others 'source' and 'target'"
    )
    note(f"The ends of the edges in {choices.where} are {example['source']!r} and {example['target']!r}. {remedy}.")
    return left[:2], has_header
