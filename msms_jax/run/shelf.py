"""Compiled CPU programs, kept on disk and found again without tracing.

JAX's own cache is keyed by the traced program, and tracing takes most of a cached start. Here the key is the
package's source with the arguments' kinds, so this is sound only where no one else's code can enter a
program: on the command line.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
from pathlib import Path
from typing import Any

import filelock
import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

from msms_jax.store.folder import replacing
from msms_jax.traced import fusion

_folder: Path | None = None


def open_in(folder: Path) -> None:
    global _folder
    _folder = folder


@functools.cache
def _surroundings() -> str:
    """All that a program depends on, besides its arguments."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    processor = (platform.machine(), platform.node(), np.show_config("dicts")["SIMD Extensions"])
    versions = (platform.python_version(), jax.__version__, jaxlib.__version__)
    switches = (sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS"), fusion.available())
    return hashlib.sha256(repr((sources, processor, versions, switches)).encode()).hexdigest()


def signature(arguments: Any) -> tuple[Any, ...]:
    """Arguments with equal signatures can share a compiled program."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, *map(jax.typeof, leaves)


def compiled(function: Any, name: object, arguments: tuple[Any, ...], device: Any) -> Any:
    """The jitted `function`, which `name` identifies, compiled for arguments like these."""
    if _folder is None or not fusion.on_cpu() or jax.process_count() > 1:
        return function.lower(*arguments).compile()
    # A program that came from JAX's cache loses its machine code when it is serialised again.
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    key = repr((_surroundings(), name, device.id, signature(arguments)))
    path = _folder / f"{hashlib.sha256(key.encode()).hexdigest()}.program"
    with contextlib.suppress(OSError):
        checksum, content = (stored := path.read_bytes())[:32], stored[32:]
        if hashlib.sha256(content).digest() == checksum:
            payload, example = pickle.loads(content)
            inputs, results = jax.tree.structure((arguments, {})), jax.tree.structure(example)
            return serialize_executable.deserialize_and_load(payload, inputs, results, execution_devices=[device])
    program = function.lower(*arguments).compile()
    payload, _, results = serialize_executable.serialize(program)
    # The structure of an Equinox module survives pickling only as an instance.
    content = pickle.dumps((payload, results.unflatten(range(results.num_leaves))))
    with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
        _folder.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(_folder / "programs.lock", timeout=1), replacing(path) as file:
            file.write(hashlib.sha256(content).digest() + content)
    return program
