"""The one exception that bad input raises, notes on input that was adjusted, and helpers for wording both."""

import contextlib
import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar


class InputError(ValueError):
    """Something the user can mend. The message names the cause and the remedy."""


CAUTION = "Caution: "

_collected: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def note(text: str) -> None:
    """Tell the user how their input was taken. It is a warning, unless notes are being collected."""
    notes = _collected.get()
    if notes is None:
        warnings.warn(text, stacklevel=2)
    elif text not in notes:
        notes.append(text)


def caution(text: str) -> None:
    """A note of something that was not mended, and that may make a result wrong."""
    note(CAUTION + text)


@contextlib.contextmanager
def collecting_notes(quietly: bool = False) -> Iterator[list[str]]:
    """Notes are warned of if an `InputError` follows, as they may explain it, but not `quietly`."""
    notes: list[str] = []
    token = _collected.set(notes)
    try:
        yield notes
    except InputError:
        for text in [] if quietly else notes:
            warnings.warn(text, stacklevel=3)
        raise
    finally:
        _collected.reset(token)


@contextlib.contextmanager
def writing_to(path: object, remedy: str = "Mend that, or choose another --out.") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"Cannot write {path}: {reason}. {remedy}") from None


def some(items: Iterable[object], most: int = 5) -> str:
    """Quote the first few items and count the rest."""
    names = [repr(str(item)[:60]) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(count: float, thing: str, things: str = "") -> str:
    return f"{count:,.0f} {thing if round(count) == 1 else things or thing + 's'}"


def suggestion(wrong: str, known: Iterable[object], most: int = 1) -> str:
    """A sentence that offers the nearest known names, or else lists the names."""
    by_lower_case = {str(name).lower(): str(name) for name in known}
    nearest = difflib.get_close_matches(wrong.lower(), by_lower_case, n=most, cutoff=0.5)
    if most > 1 and len(wrong) > 2:  # part of a long dotted path is near it, though most of its letters are missing
        nearest = list(dict.fromkeys([name for name in by_lower_case if wrong.lower() in name] + nearest))[:most]
    if nearest:
        *others, last = (repr(by_lower_case[name]) for name in nearest)
        return f"Did you mean {', '.join(others)}{' or ' if others else ''}{last}?"
    return f"Choose from {some(by_lower_case.values(), 15)}." if by_lower_case else "There are none."
