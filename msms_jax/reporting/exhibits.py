"""A page's figures as files: each as PNG and SVG, with its numbers as CSV."""

import contextlib
import csv
import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from msms_jax.errors import InputError
from msms_jax.phrases import as_text
from msms_jax.reporting.parts import Picture, Section
from msms_jax.reporting.rendering import printable
from msms_jax.store.writer import own_files

_INDEX = "figures.csv"
_TABLES = ("figures", "answers", "measures", "districts")  # which share the folder
_STYLE = b"system-ui, sans-serif; color: #1c2630;"  # of base.html, by which a page is known away from its figures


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


def indexed(folder: Path) -> list[Path]:
    """The files that go with a folder's index of figures."""
    if not (folder / _INDEX).is_file():
        return []
    with (folder / _INDEX).open(newline="", encoding="utf-8", errors="replace") as file:
        names = [name for row in csv.DictReader(file) if re.fullmatch(r"\w+", name := row.get("name") or "")]
    pictures = [folder / f"{name}.{suffix}" for name in names for suffix in ("png", "svg", "csv")]
    return [*pictures, *(folder / f"{name}.csv" for name in _TABLES)]


@contextlib.contextmanager
def publishing(command: str, page: Path) -> Iterator[tuple[Path, Path]]:
    """Gives the places at which to write a page and its folder of figures."""
    if page.is_dir() or page.suffix == ".figures":
        raise InputError(f"{page} names a folder. Give --out the page's own name, such as {page / 'report.html'}.")
    folder = page.with_suffix(".figures")

    def unlisted() -> list[Path]:
        if not page.is_file():
            return []
        with page.open("rb") as file:
            return [page, *indexed(folder)] if _STYLE in file.read(4096) else []

    with own_files(command, page.parent, [folder.name, page.name], unlisted) as staging:
        yield staging / page.name, staging / folder.name


def write_exhibits(sections: Iterable[Section], folder: Path) -> list[bytes]:
    """Gives each picture's PNG, in order."""
    pictures, images = named_pictures(sections), []
    folder.mkdir()
    index = [(number, name, each.caption) for number, (name, each) in enumerate(pictures.items(), start=1)]
    write_table(pd.DataFrame(index, columns=["figure", "name", "caption"]), folder / _INDEX)
    for name, picture in pictures.items():
        figure, numbers = picture.drawn
        images.append(as_png(figure))
        (folder / f"{name}.png").write_bytes(images[-1])
        figure.savefig(svg := io.StringIO(), format="svg", metadata={"Date": None, "Title": picture.caption})
        (folder / f"{name}.svg").write_text(printable(svg.getvalue()), encoding="utf-8")
        write_table(numbers, folder / f"{name}.csv")
    return images
