"""The one exception that bad input raises, and helpers for wording it."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator


class InputError(ValueError):
    """Something the user can mend. The message names the cause and the remedy."""


@contextlib.contextmanager
def writing_to(path: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"Cannot write {path}: {reason}. Mend that, or choose another --out.") from None


def some(items: Iterable[object], most: int = 5) -> str:
    """Quote the first few items and count the rest."""
    names = [repr(str(item)[:60]) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def suggestion(wrong: str, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists the names."""
    by_lower_case = {str(name).lower(): str(name) for name in known}
    nearest = difflib.get_close_matches(wrong.lower(), by_lower_case, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Choose from {some(by_lower_case.values(), 15)}." if by_lower_case else "There are none."
