"""What a page is made of."""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

MANY_DISTRICTS = 20  # beyond which figures take the page's width, and tables by rank show only some rows
INCHES, WIDE_INCHES = 5.4, 9.0


class Drawn(NamedTuple):
    figure: Figure
    numbers: pd.DataFrame  # all that the figure shows


@dataclasses.dataclass(frozen=True)
class Cell:
    text: str
    detail: str = ""
    stands_out: bool = False


@dataclasses.dataclass(frozen=True)
class Table:
    rows: Sequence[Sequence[str | Cell]]  # the first holds the titles
    caption: str = ""
    is_numeric: bool = False  # beyond its first column

    @property
    def text(self) -> str:
        cells = (cell for row in self.rows for cell in row)
        return "; ".join(cell if isinstance(cell, str) else f"{cell.text}; {cell.detail}" for cell in cells)


@dataclasses.dataclass(frozen=True)
class Picture:
    name: str  # of its files
    caption: str
    drawn: Drawn

    @property
    def is_wide(self) -> bool:
        return self.drawn.figure.get_figwidth() > INCHES


@dataclasses.dataclass
class Section:
    title: str
    paragraphs: list[str] = dataclasses.field(default_factory=list)
    tables: list[Table] = dataclasses.field(default_factory=list)
    pictures: list[Picture] = dataclasses.field(default_factory=list)
    is_result: bool = False
    cautions: list[str] = dataclasses.field(default_factory=list)
    points: list[str] = dataclasses.field(default_factory=list)
    is_technical: bool = False  # and so in the appendix

    def add(self, name: str, caption: str, drawn: Drawn | None, suffix: str = "") -> None:
        if drawn is not None:
            self.pictures.append(Picture(re.sub(r"[\W_]+", "_", name.lower()).strip("_")[:80] + suffix, caption, drawn))
