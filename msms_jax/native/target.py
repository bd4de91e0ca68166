"""Calling a printed function from a JAX program."""

import atexit
import contextlib
import ctypes
import threading
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Array

from msms_jax.native import build, cache, cuda
from msms_jax.native.source import Printed

_registered: dict[tuple[str, str], ctypes.CDLL] = {}  # keeps the libraries loaded
_registering = threading.Lock()


def _set_cancelled(value: bool) -> None:
    for library in list(_registered.values()):
        library.set_cancelled(ctypes.c_bool(value))


@contextlib.contextmanager
def cancelling() -> Iterator[None]:
    """Meanwhile every native call fails within a moment, whether it is under way or new."""
    try:
        _set_cancelled(True)
        yield
    finally:
        _set_cancelled(False)


atexit.register(_set_cancelled, True)  # or JAX would wait for a call whose results no one will read


def target(program: Printed, platform: str) -> Callable[[int, Sequence[Array]], list[Array]]:
    """Builds now. The result takes the number of chains, and arguments with a leading axis of that size or of one."""
    name = f"msms_jax_{cache.digest(program.source)}"
    if (name, platform) not in _registered:
        library = build.for_cpu(program) if platform == "cpu" else cuda.for_gpu(program)
        with _registering:
            if _registered.setdefault((name, platform), library) is library:
                capsule = jax.ffi.pycapsule(library.handler)
                jax.ffi.register_ffi_target(name, capsule, platform={"cuda": "CUDA"}.get(platform, platform))

    def call(chains: int, arguments: Sequence[Array]) -> list[Array]:
        results = [jax.ShapeDtypeStruct((chains, *shape), np.dtype(dtype)) for shape, dtype in program.results]
        scratch = jax.ShapeDtypeStruct((1 if platform == "cpu" else chains, program.scratch_bytes), np.uint8)
        return list(jax.ffi.ffi_call(name, [*results, scratch])(*arguments))[:-1]

    return call
