"""The one place where a user's file becomes bytes: archives, compression and the limit on size."""

import contextlib
import os
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from xopen import xopen

from msms_jax import limits
from msms_jax.errors import InputError, note, some, suggestion

_BLOCK_BYTES = 2**22
_PAPERWORK = re.compile(r"(?i)\.|.*(read_?me|licen[cs]e|metadata)|.*\.(pdf|md|html?|docx?)$")
# What comes along with data, and is never the data.
_EXTRAS = re.compile(r"(?i).*\.(zip|7z|rar|tar|xml|qmd|qml|lyrx?|prj|cpg|shx|sb[nx]|qix|png|jpe?g|svg|rtf|log|ini|db)$")
_TABLE_SUFFIXES = ((".csv", ".tsv", ".tab", ".psv"), (".dbf",), (".txt", ".dat"))


def existing(path: Path) -> Path:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file inside it.")
    if not path.is_file():
        neighbours = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(
            f"There is no file {path}. {suggestion(path.name, neighbours) if neighbours else 'Check the path.'}"
        )
    return path


@contextlib.contextmanager
def reading(path: object, form: str, remedy: str = "Copy or download it again.") -> Iterator[None]:
    """Around a library's reader, since each has exceptions of its own for a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path} cannot be read as {form} ({error}). {remedy}") from None


@contextlib.contextmanager
def fitting_in_memory(path: object) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(
            f"{path} is too large to read in the memory that is free. Drop unused columns, or use a machine with more."
        ) from None
    except RecursionError:
        raise InputError(
            f"{path} nests deeper than the limit of {limits.MAX_JSON_NESTING} levels. Check that it is the right file."
        ) from None


def starts_with(path: Path, magic: bytes) -> bool:
    with reading(path, "a file", "Check its permissions."), existing(path).open("rb") as file:
        return re.match(magic, file.read(16)) is not None


def _check_unpacked(path: Path, size: int) -> None:
    if size > limits.MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path} unpacks to more than the limit of {limits.MAX_UNPACKED_BYTES / 2**30:g} GiB. Drop unused columns."
        )


def zip_members(path: Path) -> list[str]:
    """The data files in a zip file, without its paperwork and the extras that macOS adds."""
    if not starts_with(path, rb"PK\x03\x04"):
        return []
    with reading(path, "a zip file"), zipfile.ZipFile(path) as archive:
        members = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]
    _check_unpacked(path, sum(member.file_size for member in members))
    names = [member.filename for member in members]
    return [name for name in names if not _PAPERWORK.match(Path(name).name)] or names


def _data_members(path: Path) -> list[str]:
    members = zip_members(path)
    return [member for member in members if not _EXTRAS.match(member)] or members


def table_member(path: Path) -> str | None:
    """The only table in a zip file. Beside a CSV, a dBASE file is part of a shapefile and a text file is a guide."""
    members = _data_members(path)
    for suffixes in _TABLE_SUFFIXES:
        if tables := [member for member in members if member.lower().endswith(suffixes)]:
            if len(tables) > 1:
                raise InputError(f"{path} holds {len(tables)} tables ({some(tables)}). Unpack it and name one.")
            return tables[0]
    return None


def note_member(path: Path, member: str | None) -> None:
    if len(zip_members(path)) > 1:
        note(f"Of the files in {path}, {member or _data_members(path)[0]!r} is read.")


def is_workbook(path: Path) -> bool:
    return starts_with(path, rb"\xd0\xcf\x11\xe0") or bool({"[Content_Types].xml", "mimetype"} & {*zip_members(path)})


def is_parquet(path: Path) -> bool:
    return starts_with(path, rb"PAR1[\x00-\x1f]")


@contextlib.contextmanager
def _unpacked(path: Path, member: str | None) -> Iterator[IO[bytes]]:
    members = [member] if member else _data_members(path)
    if len(members) > 1 and not any(name.lower().endswith("json") for name in members):
        members = [table] if (table := table_member(path)) else members
    if len(members) > 1:
        raise InputError(f"{path} holds {len(members)} files ({some(members)}). Unpack it and name one.")
    if members and members[0].lower().endswith((".xlsx", ".xls", ".ods", ".parquet", ".zip")):
        raise InputError(f"{path} holds {members[0]!r}, which cannot be read inside a zip file. Unpack it.")
    _check_unpacked(path, path.stat().st_size)
    # Opened by number, since xopen would trust a name, and a browser may unpack a download that keeps its .gz.
    with (
        reading(path, "compressed data"),
        open(os.open(path, os.O_RDONLY), "rb") as file,
        xopen(zipfile.ZipFile(file).open(members[0]) if members else file, "rb", threads=0) as content,
    ):
        yield content


def read_head(path: Path, member: str | None = None) -> bytes:
    with _unpacked(path, member) as file:
        return file.read(2**16)


def read_blocks(path: Path, member: str | None = None) -> Iterator[bytes]:
    size = 0
    with _unpacked(path, member) as file:
        while block := file.read(_BLOCK_BYTES):
            size += len(block)
            _check_unpacked(path, size)
            yield block


def read_bytes(path: Path, member: str | None = None) -> bytes:
    # Measured before it is kept, so that an oversized file never fills the memory.
    size = sum(map(len, read_blocks(path, member)))
    with _unpacked(path, member) as file:
        return file.read(size)
