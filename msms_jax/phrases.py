"""Numbers, lists and cells, as they are said and shown."""

from collections.abc import Iterable

import numpy as np

_ORDINALS = ("", "second-", "third-", "fourth-", "fifth-", "sixth-", "seventh-", "eighth-", "ninth-", "tenth-")


def sentence_case(text: str) -> str:
    return text[:1].upper() + text[1:]


def series(items: Iterable[str]) -> str:
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def percent(share: float) -> str:
    return f"{round(100 * share, 6):g}%"


def ordinal(place: int) -> str:
    """What goes before "highest" or "lowest", for a place from 1."""
    ending = "th" if place % 100 in (11, 12, 13) else {1: "st", 2: "nd", 3: "rd"}.get(place % 10, "th")
    return _ORDINALS[place - 1] if place <= len(_ORDINALS) else f"{place}{ending}-"


def spans(numbers: Iterable[int]) -> str:
    """Such as "2, 5 to 9 and 12"."""
    ordered = np.array(sorted(numbers))
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    return series(text for run in runs for text in ([f"{run[0]} to {run[-1]}"] if len(run) > 2 else map(str, run)))


def as_text(cell: str) -> str:
    """A leading apostrophe stops a spreadsheet from running a cell as a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
