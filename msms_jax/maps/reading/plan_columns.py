"""Which column of a plan's file holds the districts."""

import functools
import re
from collections.abc import Callable

from msms_jax.errors import InputError, note, some
from msms_jax.files.choices import Choices, narrowed
from msms_jax.files.ids import counts_rows, titles_row_numbers
from msms_jax.files.sheets import Rows
from msms_jax.files.values import is_missing, loosely, match_column, wording
from msms_jax.maps.units import numbered

_DISTRICT_COLUMNS = ("district", "assignment", "plan", "CD", "districtr")
# Programs that draw plans add these beside the columns that the map came with.
_DRAWN_COLUMNS = ("assignment", "districtr")
_LIKE_A_DISTRICT = re.compile(r"(?i).*dist.*|cd\d*(fp)?(\d\d)?|sld[ul](st)?(\d\d)?")
# Polygons may have no better column than one of these.
_NAME_COLUMNS = ("id", "name", "label", "GEOID")
_FRACTION = re.compile(r"-?\d*\.\d*[1-9]\d*")


def _titled(header: list[str], names: tuple[str, ...], places: list[int]) -> list[int]:
    titles = (match_column(name, (header[place] for place in places)) for name in names)
    return [header.index(title) for title in titles if title]


def district_places(header: list[str], places: list[int]) -> list[int]:
    """The columns whose titles suggest districts, the likeliest first."""
    similar = [place for place in places if _LIKE_A_DISTRICT.fullmatch(header[place])]
    return list(dict.fromkeys(_titled(header, _DISTRICT_COLUMNS, places) + similar))


class _Columns:
    def __init__(self, header: list[str], body: Rows, choices: Choices) -> None:
        self.header, self.choices = header, choices
        self.cells: Callable[[int], list[str]] = functools.cache(lambda place: [row[place] for row in body])

    def values(self, place: int) -> set[str]:
        return {cell for cell in set(self.cells(place)) if not is_missing(cell)}

    def could_label(self, place: int) -> bool:
        """It is no constant, and no measurement."""
        values = self.values(place)
        return len(values) > 1 and not any(map(_FRACTION.fullmatch, values))

    def counts_rows(self, place: int) -> bool:
        return titles_row_numbers(self.header[place]) and counts_rows(self.cells(place))

    def only(self, left: list[int], considered: list[int]) -> int:
        """Columns that group the rows alike hold one plan, and the first of numbers gives its labels."""
        header = self.header
        if not any(wording(header[place]) in _DRAWN_COLUMNS for place in left):
            left = narrowed(left, [lambda place: wording(header[place]) == "district"])
        if len(left) > 1 and len({numbered([*map(loosely, self.cells(place))]).tobytes() for place in left}) > 1:
            raise self.choices.doubt("the plan", (header[place] for place in left), district=header[left[-1]])
        left = narrowed(left, [lambda place: all(map(str.isdigit, self.values(place)))])
        others = [header[place] for place in considered if place != left[0]]
        rivals = f", not {some(others)}. {self.choices.how_to_name(district='COLUMN')}" if others else ""
        note(f"The districts of {self.choices.where} are read from its column {header[left[0]]!r}{rivals}.")
        return left[0]


def of_nodes(rows: Rows, taken: list[int | None], choices: Choices) -> int:
    """In a table with a row for each node or block. `taken` are the columns that have other roles."""
    header = rows[0]
    if (named := choices.place("district", header)) is not None:
        return named
    others = [place for place, title in enumerate(header) if place not in taken and (title or len(header) == 2)]
    if len(others) == 1:
        return others[0]
    table, titled = _Columns(header, rows[1:], choices), district_places(header, others)

    def could_be(place: int) -> bool:
        return table.could_label(place) and not table.counts_rows(place)

    left = list(filter(could_be, titled)) or list(filter(could_be, others)) or titled[:1]
    if not left:
        raise InputError(
            f"{choices.where} has the columns {some(header)}. Keep only the id and the district, "
            "or title one 'district'."
        )
    left = narrowed(left, [lambda place: len(table.values(place)) < len(rows) - 1])
    return table.only(left, titled)


def of_polygons(rows: Rows, choices: Choices) -> int | None:
    """Where a district is one polygon or a few. None if no column tells them apart."""
    header, count = rows[0], len(rows) - 1
    if (named := choices.place("district", header)) is not None:
        return named
    table, places = _Columns(header, rows[1:], choices), list(range(len(header)))
    titled, names = district_places(header, places), _titled(header, _NAME_COLUMNS, places)

    def is_distinct(place: int) -> bool:
        return len(table.values(place)) == count

    def is_short(place: int) -> bool:
        """Districts count from 1, while their people, which may stand beside them as DIST_POP, run to thousands."""
        return all(not value.isdigit() or int(value) < 1000 for value in table.values(place))

    if left := list(filter(table.could_label, titled)):
        return table.only(narrowed(left, [is_short]), titled)
    if left := list(filter(table.could_label, names)):
        return table.only(narrowed(left, [is_distinct, lambda place: not table.counts_rows(place)]), titled + names)
    left = [place for place in places if table.could_label(place) and not table.counts_rows(place)]
    left = left if len(header) == 1 else [place for place in left if is_distinct(place) and is_short(place)]
    return table.only(left, titled) if len(left) == 1 else None
