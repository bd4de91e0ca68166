"""Printed programs, kept as text and found again without tracing, which would take most of a cached start.

The key is the package's source with the arguments' kinds. That is sound only where no one else's code can
enter a program, so only the command line opens the shelf.
"""

import dataclasses
import functools
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import equinox
import jax
import numpy as np

from msms_jax.native import cache
from msms_jax.native.printer import Printed

F = TypeVar("F", bound=Callable[..., Any])

_functions: set[Callable[..., Any]] = set()
_is_open = False


def open_shelf() -> None:
    global _is_open
    _is_open = True
    _surroundings()  # now, before the files can change under the code that was loaded from them


def shelved(function: F) -> F:
    """Mark a top-level function of this package that returns a list of arrays."""
    _functions.add(function)
    return function


def holds(function: Callable[..., Any]) -> bool:
    return _is_open and function in _functions


@functools.cache
def _surroundings() -> str:
    """All that a trace depends on, besides its arguments."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    versions = (sys.version, jax.__version__, np.__version__, equinox.__version__)
    return cache.digest(sources, versions, sorted(jax.config.values.items()))


def fetch(call: tuple[Any, ...], print_now: Callable[[], Printed | None]) -> Printed | None:
    """`call` is a function, and then whatever describes its arguments."""
    function, *arguments = call
    if not holds(function):
        return print_now()

    def as_text() -> bytes:
        program = print_now()
        return json.dumps(program and dataclasses.asdict(program)).encode()

    key = cache.digest(_surroundings(), function.__module__, function.__qualname__, arguments)
    fields = json.loads(cache.kept(f"{key}.json", as_text).read_bytes())
    return fields and Printed(**fields)
