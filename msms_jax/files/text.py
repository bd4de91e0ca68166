"""The one place where a user's bytes become text or JSON."""

import json
import re
from pathlib import Path
from typing import Any

import rapidjson

from msms_jax.errors import InputError, note
from msms_jax.files.packing import read_bytes

# What surrounds text that was copied from a README.
_FENCED = re.compile(r"\s*```\w*[ \t]*\n(.*\n)```\s*", re.DOTALL)
_BLANKS_AND_MARKS = b" \t\r\n\0\x1a\xef\xbb\xbf\xfe\xff"
_ACCENT_IN_UTF8 = re.compile(rb"\xc3[\x80-\xbf]")


def decoded(data: bytes, path: Path, encoding: str | None = None) -> str:
    from bs4.dammit import UnicodeDammit  # which is slow to load, and a bad flag is refused without it

    if not data.strip(_BLANKS_AND_MARKS):
        raise InputError(f"{path} is empty. Save it again.")
    # After a byte-order mark, the first that fits is taken. Latin-1 fits any bytes, so nothing is left to statistics.
    expected = encoding or json.detect_encoding(data)
    found = UnicodeDammit(data, user_encodings=[expected, "cp1252", "latin-1"])
    if len(found.tried_encodings) > 1:
        line = data.decode(json.detect_encoding(data), "replace").partition("\ufffd")[0].count("\n") + 1
        is_usable = found.original_encoding == "cp1252" or path.suffix.lower() == ".toml"  # it has no --encoding
        if encoding:
            raise InputError(f"{path} is not text in {encoding!r}. Try --encoding utf-8, cp1252 or mac-roman.")
        if expected != "utf-8" or not is_usable or _ACCENT_IN_UTF8.search(data):
            raise InputError(f"Line {line} of {path} is not text in {expected}. Save it as UTF-8, or use --encoding.")
        note(f"{path} is not UTF-8 (line {line}), so it is read as Windows-1252. --encoding names another.")
    text = str(found.unicode_markup).lstrip("\ufeff").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")
    fenced = _FENCED.fullmatch(text)
    return fenced[1] if fenced else text


def read_text(path: Path, encoding: str | None = None, member: str | None = None) -> str:
    return decoded(read_bytes(path, member), path, encoding)


def skimmed(data: bytes) -> str:
    """Enough of some bytes to tell what kind of text they are, whatever their encoding."""
    text = data.replace(b"\0", b"").decode("ascii", "ignore").replace("\r", "\n")
    return re.sub(r"\A(\s+|```\w*|//[^\n]*|/\*(?s:.*?)(\*/|\Z))*+", "", text)


def parse_json(text: str, where: object) -> Any:
    """Comments and last commas are allowed."""
    try:
        return rapidjson.loads(text, parse_mode=rapidjson.PM_COMMENTS | rapidjson.PM_TRAILING_COMMAS)
    except ValueError as error:
        offset, _, cause = str(error).removeprefix("Parse error at offset ").partition(": ")
        lines = text.encode()[: int(offset)].decode(errors="ignore").split("\n")
        place = f"line {len(lines)}, " * ("\n" in text) + f"column {len(lines[-1]) + 1}"
        raise InputError(
            f"{where} is not valid JSON at {place}: {cause.rstrip('.')}. Mend that place, or save the file again."
        ) from None
