"""Files that survive a power cut, and the error for those that did not."""

import contextlib
import errno
import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from msms_jax.errors import InputError

Arrays = dict[str, np.ndarray]
UNREADABLE = (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


class Damaged(InputError):
    def __init__(self, path: Path, cause: object, resumable: bool = False) -> None:
        back = ", or let `msms-jax resume` go back to the last whole checkpoint" if resumable else ""
        super().__init__(f"{path} is missing or damaged ({cause}). Restore it from a copy of the run{back}.")
        self.path = path


@contextlib.contextmanager
def reading(path: Path, resumable: bool = False) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except UNREADABLE as error:
        raise Damaged(path, getattr(error, "strerror", None) or error, resumable) from None


def sync(path: Path) -> None:
    """Flush a file's content, or a folder's list of names, to the disk."""
    if os.name == "nt" and path.is_dir():  # Windows cannot open a folder
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network file systems have no such call
            raise
    finally:
        os.close(descriptor)


def make_folder(folder: Path) -> None:
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        sync(folder.parent)


def write_bytes(path: Path, content: bytes) -> None:
    """Replace a file whole or not at all, on the disk. The caller holds the lock of its folder."""
    make_folder(path.parent)
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    sync(path.parent)


def with_nulls(value: Any) -> Any:
    """JSON has no NaN or infinity, so those become None."""
    return json.loads(json.dumps(value), parse_constant=lambda _: None)


def write_json(path: Path, value: Any) -> None:
    write_bytes(path, json.dumps(with_nulls(value), indent=1).encode())


def packed(arrays: Mapping[str, Any]) -> bytes:
    """The content of an .npz file."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return content.getvalue()


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    write_bytes(path, packed(arrays))


def read_arrays(path: Path, without: str | None = None, resumable: bool = False) -> Arrays:
    with reading(path, resumable), path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
        return {name: archive[name] for name in archive.files if without is None or not name.startswith(without)}
