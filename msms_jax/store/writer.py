"""The one way in which a command's files and folders come to be.

A target is claimed under a lock, written out of sight, and then published by renames. Those are listed beforehand, so
that they can be undone: at once after an error, and by the target's next writer after a kill.
"""

import contextlib
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import filelock

from msms_jax.errors import InputError
from msms_jax.store.durable import make_folder, sync, write_bytes

_LOCK, _MOVES, _MANIFEST = "writer.lock", "moves.json", ".written"
_INSIDE = ".msms-jax.partial"  # for a folder that exists, as its parent may be closed to us or on another disk

Move = tuple[Path, Path]


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextlib.contextmanager
def writing_to(path: object, remedy: str = "Mend that, or choose another --out.") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. {remedy}") from None


@contextlib.contextmanager
def locked(folder: Path, target: Path | None = None) -> Iterator[None]:
    """The operating system releases the lock when its process dies, so it is never stale."""
    lock = filelock.FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"Another process is writing to {target or folder}. Wait for it, or stop it.") from None
    try:
        yield
    finally:
        lock.release()


def _clear(work: Path) -> None:
    """Undo the renames of a writer that did not make its last one, and remove all that it staged."""
    if (work / _MOVES).exists():
        listed = [[work.parent / name for name in move] for move in json.loads((work / _MOVES).read_bytes())]
        # The list may have come with someone else's folder.
        home = work.parent.resolve()
        moves = [move for move in listed if all(path.resolve().is_relative_to(home) for path in move)]
        for source, target in reversed(moves) if moves and moves[-1][0].exists() else ():
            if os.path.lexists(target) and not os.path.lexists(source):
                target.rename(source)
        (work / _MOVES).unlink()
    for path in [path for path in work.iterdir() if path.name != _LOCK]:
        shutil.rmtree(path) if path.is_dir() else path.unlink()


@contextlib.contextmanager
def _claimed(
    target: Path, work: Path, check: Callable[[], object], moves_from: Callable[[Path], list[Move]]
) -> Iterator[Path]:
    """Gives an empty folder inside `work`. `check` and `moves_from` raise if the target is taken."""
    with writing_to(target):
        if not work.exists():
            check()  # so that a refusal touches nothing
        if work.is_symlink():
            raise _taken(work, "Remove that link.")
        make_folder(work)
        try:
            with locked(work, target):
                try:
                    _clear(work)
                    check()
                    (staging := work / uuid.uuid4().hex[:8]).mkdir()
                    yield staging
                    for path in (*staging.rglob("*"), staging):
                        sync(path)
                    _publish(work, moves_from(staging))
                finally:
                    _clear(work)
                    with contextlib.suppress(OSError):  # Windows removes it only on release
                        (work / _LOCK).unlink()
        finally:
            with contextlib.suppress(OSError):  # another writer has it
                work.rmdir()


def _publish(work: Path, moves: Sequence[Move]) -> None:
    listed = [[str(path.relative_to(work.parent)) for path in move] for move in moves]
    write_bytes(work / _MOVES, json.dumps(listed).encode())
    for source, target in moves:
        source.replace(target)
    for folder in {target.parent for _, target in moves}:
        sync(folder)


def _beside(path: Path) -> Path:
    return path.parent / f".{path.name}.partial"


def _taken(path: Path, remedy: str) -> InputError:
    return InputError(f"{path} already exists, and is never overwritten. {remedy}")


def _require_empty(folder: Path) -> None:
    if os.path.lexists(folder) and (not folder.is_dir() or any(path.name != _INSIDE for path in folder.iterdir())):
        can_resume = any(folder.glob("run.json")) or any(folder.glob("search.json"))
        raise _taken(folder, f"Choose another --out{f', or go on with `msms-jax resume {folder}`' * can_resume}.")


def require_new(folder: Path) -> None:
    """The refusal of `new_folder`, ahead of slow work. What a killed writer left is judged only under the lock."""
    if not (folder / _INSIDE).exists():
        _require_empty(folder)


@contextlib.contextmanager
def new_folder(folder: Path, record: str) -> Iterator[Path]:
    """Gives a folder to fill in place of one that is new or empty. The file `record` appears last."""
    folder = folder.resolve()

    def moves_from(staging: Path) -> list[Move]:
        _require_empty(folder)
        if not folder.exists():
            return [(staging, folder)]
        return [(path, folder / path.name) for path in sorted(staging.iterdir(), key=lambda path: path.name == record)]

    work = folder / _INSIDE if folder.is_dir() else _beside(folder)
    with _claimed(folder, work, lambda: _require_empty(folder), moves_from) as staging:
        yield staging


@contextlib.contextmanager
def new_files(*paths: Path) -> Iterator[Path]:
    """Gives a folder in which to write files of these names. They share a folder, and appear in this order."""

    def check() -> None:
        for path in filter(os.path.lexists, paths):
            raise _taken(path, "Remove it, or choose another --out.")

    def moves_from(staging: Path) -> list[Move]:
        check()
        return [(staging / path.name, path) for path in paths]

    with _claimed(paths[-1], _beside(paths[-1]), check, moves_from) as staging:
        yield staging


def _lines(command: str, home: Path, names: Iterable[str]) -> dict[Path, str]:
    """Each file's line in a manifest. An output's own name is left out, so that it can be renamed."""
    files = ((path, home / name) for name in names for path in (home / name, *(home / name).glob("*")))
    return {
        path: json.dumps([command, file_hash(path), path.relative_to(output).name])
        for path, output in files
        if path.is_file() and path.name != _MANIFEST
    }


@contextlib.contextmanager
def own_files(
    command: str, home: Path, names: Sequence[str], unlisted: Callable[[], Iterable[Path]] = tuple
) -> Iterator[Path]:
    """Gives a folder in which to write `names`, the files and flat folders that a command may write again in `home`.

    They take the place of what that command wrote before and nobody has changed since, and all else is left alone.
    The first is a folder, which keeps the manifest. If that is lost, `unlisted` says which files are the command's.
    The last is a file, which appears last.
    """
    manifest = home / names[0] / _MANIFEST

    def replaceable(wanted: Iterable[Path]) -> set[Path]:
        if manifest.is_file():
            known = manifest.read_text("utf-8", "replace").splitlines()
            own = {manifest, *(path for path, line in _lines(command, home, names).items() if line in known)}
        else:
            own = set(filter(Path.is_file, unlisted()))
        for path in (path for path in wanted if os.path.lexists(path) and path not in own):
            why = f"`msms-jax {command}` replaces only its own files, if they are as it left them."
            raise _taken(path, f"{why} Choose another --out, or rename the file if it is yours.")
        return own

    def moves_from(staging: Path) -> list[Move]:
        write_bytes(staging / names[0] / _MANIFEST, "\n".join(_lines(command, staging, names).values()).encode())
        filled = [name for name in names if (staging / name).is_dir() and (home / name).is_dir()]
        new = [path for name in names for path in ((staging / name).iterdir() if name in filled else [staging / name])]
        moves = {home / path.relative_to(staging): path for path in new}
        earlier = replaceable(moves)
        for path in earlier & moves.keys():
            shutil.copymode(path, moves[path])
        aside = [(path, staging / f".{place}") for place, path in enumerate(earlier - {home / names[-1]})]
        return [*aside, *((source, target) for target, source in moves.items())]

    last = home / names[-1]
    with _claimed(last, _beside(manifest.parent), lambda: replaceable([last]), moves_from) as staging:
        yield staging
