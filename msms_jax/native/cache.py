"""Files that took time to make, kept under a digest of all that went into them. Nothing here is pickled."""

import atexit
import contextlib
import errno
import functools
import hashlib
import os
import shutil
import tempfile
import time
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import filelock
import platformdirs

from msms_jax.native.source import BuildError

T = TypeVar("T")

_LONGEST_WAIT = 600  # seconds, for another process that is making the same file
_LONGEST_UNUSED = 30 * 24 * 3600  # seconds
_VARIABLE = "JAX_COMPILATION_CACHE_DIR"
_unusable: set[Path] = set()  # folders that have had their warning


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:40]


def default_folder() -> Path:
    return platformdirs.user_cache_path("msms-jax", appauthor=False)


def _folder() -> Path:
    chosen = os.environ.get(_VARIABLE, "")
    return (Path(chosen).absolute() if chosen and "://" not in chosen else default_folder()) / "native"


@functools.cache
def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="msms-jax-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.name.encode() + path.read_bytes()).hexdigest()


def _is_whole(path: Path) -> bool:
    with contextlib.suppress(OSError, UnicodeError):
        return Path(f"{path}.sha256").read_text() == _checksum(path)
    return False


def _mark_used(path: Path) -> None:
    with contextlib.suppress(OSError):
        for each in (path, f"{path}.sha256"):
            os.utime(each)


def _trim(folder: Path) -> None:
    """Only what this package named is removed, as the user may have chosen a folder that holds more."""
    entries = [*folder.glob("[0-9a-f]" * 32 + "*")]
    if folder.parent == default_folder():
        entries += folder.parent.glob("*-cache")  # XLA's
    for path in entries:
        with contextlib.suppress(OSError):
            if time.time() - path.stat().st_mtime > _LONGEST_UNUSED:
                shutil.rmtree(path) if path.is_dir() else path.unlink()


def _make(path: Path, make: Callable[[], bytes]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(f"{path}.lock", timeout=_LONGEST_WAIT):
        if not _is_whole(path):
            _trim(path.parent)
            # Replaced and never rewritten, since another process may have the old file mapped.
            partial = path.with_name(f"{uuid.uuid4().hex}.partial")
            try:
                partial.write_bytes(make())
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
            Path(f"{path}.sha256").write_text(_checksum(path))


def reason(error: OSError) -> str:
    if error.errno == errno.EFBIG:
        return f"{error.strerror}, which `ulimit -f` decides"
    if "failed to map segment" in str(error):
        return "its disk is mounted noexec, or memory is short"
    return error.strerror or str(error)


def found(name: str) -> bytes | None:
    if not _is_whole(path := _folder() / name):
        return None
    _mark_used(path)
    return path.read_bytes()


def kept(name: str, make: Callable[[], bytes], load: Callable[[Path], T]) -> T:
    """Load the file of this name, made now if it is missing or damaged. A cache that fails only costs time."""
    make, faults = functools.cache(make), list[str]()
    for folder, variable in ((_folder, _VARIABLE), (_temporary_folder, "TMPDIR")):
        path = Path(name)
        try:
            if not _is_whole(path := folder() / name):
                _make(path, make)
            _mark_used(path)
            loaded = load(path)
        except filelock.Timeout:  # which is no fault of the folder
            continue
        except OSError as error:
            faults.append(f"{path} cannot be used ({reason(error)}), and {variable} can name another folder")
            continue
        if faults and _folder() not in _unusable:
            _unusable.add(_folder())
            warnings.warn(f"{faults[0]}. Until then each run makes it again.", RuntimeWarning, stacklevel=2)
        return loaded
    raise BuildError("; ".join(faults) or f"another process took too long to make {name}")


def keep(name: str, content: bytes) -> None:
    """For a file that only saves time later."""
    with contextlib.suppress(OSError):
        _make(_folder() / name, lambda: content)


def subfolder(name: str) -> Path | None:
    """A folder for a tool's own cache, which is trimmed as a whole."""
    try:
        (path := _folder() / name).mkdir(parents=True, exist_ok=True)
        os.utime(path)
    except OSError:
        return None
    return path
