"""Runs the source of a CUDA kernel on the CPU, with every one of its threads."""

import ctypes
import functools
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

from msms_jax.native import call, cuda
from msms_jax.native.source import joined

needs_fibres = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("c++"), reason="the stand-in needs Linux's contexts and a C++ compiler"
)


@functools.cache
def _driver(program):
    prelude = joined("prelude.h")
    fake = Path(__file__).with_suffix(".h").read_text().replace("KERNEL", cuda.source_of(program).removeprefix(prelude))
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-std=c++17", "-O0", "-w", "-ffp-contract=off", "-shared", "-fPIC", "-x", "c++"]
        subprocess.run(["c++", *flags, "-", "-o", f"{folder}/fake.so"], input=prelude + fake, text=True, check=True)
        return ctypes.CDLL(f"{folder}/fake.so")


def on_fake_gpu(function, common, own, pauses=False):
    """The leaves of `vmap(call.run)` over `own`. With `pauses`, each launch ends at its first chance."""
    program = call.program_of(function, common, jax.tree.map(lambda x: x[0], own)).printed_for("cuda")
    chains = len(jax.tree.leaves(own)[0])
    kinds = [*program.results, ((program.scratch_bytes,), "uint8")]
    *results, scratch = outputs = [np.full((chains + 1, *shape), 99, dtype) for shape, dtype in kinds]
    common, rows = ([np.array(x, order="C") for x in jax.tree.leaves(part)] for part in (common, own))
    rows += results
    words = [*(x.ctypes.data for x in common + rows), *[0] * len(common), *(x[0].nbytes for x in rows)]
    frame = np.array([*words, scratch.ctypes.data, chains], np.int64)
    driver = _driver(program)
    functions = [ctypes.cast(driver[name], ctypes.c_void_p).value for name in ("launch_kernel", "fetch", "wait_for")]
    with mock.patch.object(cuda, "LAUNCH_SECONDS", 0 if pauses else 1):
        launcher = cuda.launcher(program, functions, cuda.Kernel(77, cuda.WARP * (program.team or 1), 1))
    (launches := ctypes.c_uint32.in_dll(driver, "launches")).value = 0
    assert launcher.launch(ctypes.c_void_p(frame.ctypes.data), ctypes.c_void_p(88)) == 0
    assert launches.value > 20 if pauses else launches.value == 1
    assert all((x[-1] == x.dtype.type(99)).all() for x in outputs), "nothing is written beyond the chains' rows"
    return [x[:-1] for x in results]
