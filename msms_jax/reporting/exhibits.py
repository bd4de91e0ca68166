"""A page's figures as files: each as PNG and SVG, with its numbers as CSV."""

import contextlib
import csv
import io
import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from msms_jax.exporting.single import as_text
from msms_jax.reporting.parts import Picture, Section

_INDEX = "figures.csv"
_TABLES = ("figures", "answers", "measures", "districts")  # which share the folder


def named_pictures(sections: Iterable[Section]) -> dict[str, Picture]:
    """In the order of the page."""
    named: dict[str, Picture] = {}
    for picture in (picture for section in sections for picture in section.pictures):
        name, copy = picture.name, 1
        while name in named or name in _TABLES:
            name = f"{picture.name}_{(copy := copy + 1)}"
        named[name] = picture
    return named


def as_png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=max(figure.dpi, 150), pil_kwargs={"compress_level": 3})
    figure.set_layout_engine(None)  # laying out is half of the work, and once is enough
    return image.getvalue()


def write_table(table: pd.DataFrame, path: Path) -> None:
    texts = table.select_dtypes(exclude=["number", "bool"]).columns
    safe = table.assign(**{key: table[key].map(as_text, na_action="ignore") for key in texts})
    safe.rename(columns=as_text).to_csv(path, index=False)


def write_answers(answers: pd.DataFrame, path: Path) -> None:
    write_table(answers.assign(outlier=answers["outlier"].map({True: "true", False: "false"})), path)


def _remove_stale(folder: Path) -> None:
    """Only what an earlier report wrote. Reports with no index numbered their files."""
    stale = list(folder.glob("[0-9][0-9]*_*.png"))
    with contextlib.suppress(FileNotFoundError), (folder / _INDEX).open(newline="", encoding="utf-8") as file:
        names = [name for row in csv.DictReader(file) if re.fullmatch(r"\w+", name := row.get("name") or "")]
        stale += [folder / f"{name}.{suffix}" for name in names for suffix in ("png", "svg", "csv")]
    for path in stale:
        path.unlink(missing_ok=True)


def write_exhibits(sections: Iterable[Section], folder: Path) -> list[bytes]:
    """Gives each picture's PNG, in order."""
    pictures, images = named_pictures(sections), []
    folder.mkdir(parents=True, exist_ok=True)
    _remove_stale(folder)
    index = [(number, name, each.caption) for number, (name, each) in enumerate(pictures.items(), start=1)]
    write_table(pd.DataFrame(index, columns=["figure", "name", "caption"]), folder / _INDEX)
    for name, picture in pictures.items():
        figure, numbers = picture.drawn
        images.append(as_png(figure))
        (folder / f"{name}.png").write_bytes(images[-1])
        figure.savefig(folder / f"{name}.svg", metadata={"Date": None, "Title": picture.caption})
        write_table(numbers, folder / f"{name}.csv")
    return images
