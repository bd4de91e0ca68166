"""The one place where a user's file becomes text: unpacking, size limits and encodings."""

import codecs
import gzip
import json
import re
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from msms_jax import limits
from msms_jax.errors import InputError, some, suggestion

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def existing(path: Path) -> Path:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file inside it.")
    if not path.is_file():
        neighbours = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(
            f"There is no file {path}. {suggestion(path.name, neighbours) if neighbours else 'Check the path.'}"
        )
    return path


def zip_members(path: Path) -> list[str]:
    """The files in an archive, without the extras that macOS adds."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]
    except zipfile.BadZipFile as error:
        raise InputError(f"{path} is a damaged zip file ({error}). Copy or download it again.") from None
    if sum(member.file_size for member in members) > limits.MAX_UNPACKED_BYTES:
        raise _too_large(path)
    return [member.filename for member in members if not Path(member.filename).name.startswith(".")]


def starts_with(path: Path, magic: bytes) -> bool:
    with existing(path).open("rb") as file:
        return file.read(len(magic)) == magic


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path} unpacks to more than the limit of {limits.MAX_UNPACKED_BYTES / 2**30:g} GiB. Drop unused columns."
    )


def _bounded(path: Path, file: IO[bytes] | gzip.GzipFile) -> bytes:
    # Measured before it is kept, so that an oversized file never fills the memory.
    size = 0
    while block := file.read(2**24):
        size += len(block)
        if size > limits.MAX_UNPACKED_BYTES:
            raise _too_large(path)
    file.seek(0)
    return file.read()


def read_bytes(path: Path) -> bytes:
    try:
        if starts_with(path, b"PK\x03\x04"):
            members = zip_members(path)
            if "[Content_Types].xml" in members or "mimetype" in members:
                raise InputError(f"{path} is a spreadsheet workbook. Save the sheet as CSV.")
            if len(members) != 1:
                raise InputError(f"{path} holds {len(members)} files ({some(members)}). Unpack it and name one.")
            with zipfile.ZipFile(path) as archive, archive.open(members[0]) as member:
                return _bounded(path, member)
        if starts_with(path, b"\x1f\x8b"):
            with gzip.open(path) as file:
                return _bounded(path, file)
        if path.stat().st_size > limits.MAX_UNPACKED_BYTES:
            raise _too_large(path)
        return path.read_bytes()
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"{path} cannot be read ({error}). Check its permissions, or copy it again.") from None


def _guessed(path: Path, data: bytes) -> str:
    """The encoding of text that does not say."""
    if b"\0" in data[:2]:
        return "utf-16-le" if data[0] else "utf-16-be"
    try:
        data.decode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if re.search(rb"\xc3[\x80-\xbf]", data):  # an accented letter in UTF-8
            raise InputError(
                f"Line {line} of {path} is not UTF-8, though other text is. Retype it, or use --encoding."
            ) from None
        warnings.warn(
            f"{path} is not UTF-8 (line {line}), so it is read as Windows-1252. --encoding names another.", stacklevel=2
        )
        return "cp1252"
    return "utf-8"


def read_text(path: Path, encoding: str | None = None) -> str:
    data = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding) or _guessed(path, data)
    try:
        text = data.decode(encoding).lstrip("\ufeff").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding. Try utf-8, cp1252 or mac-roman.") from None
    except UnicodeError:
        raise InputError(
            f"{path} is not text in {encoding}. Save it as UTF-8, or name another with --encoding."
        ) from None
    if not text.strip():
        raise InputError(f"{path} is empty. Save it again.")
    return text


def parse_json(text: str, where: object) -> Any:
    too_deep = InputError(f"{where} nests deeper than the limit of {limits.MAX_JSON_NESTING} levels. It is not a map.")
    if re.match(rf"(\s*[\[{{]){{{limits.MAX_JSON_NESTING}}}", text):
        raise too_deep
    try:
        return json.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"{where} is not valid JSON: {error}. Mend that place, or save the file again.") from None
