"""Runs the source of a CUDA kernel on the CPU, with every one of its threads."""

import ctypes
import functools
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest

from msms_jax.native import call, cuda
from msms_jax.native.source import joined

needs_fibres = pytest.mark.skipif(sys.platform != "linux", reason="the stand-in's threads are Linux's contexts")


@functools.cache
def _launcher(program):
    prelude = joined("prelude.h")
    fake = Path(__file__).with_suffix(".h").read_text().replace("KERNEL", cuda.source_of(program).removeprefix(prelude))
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-std=c++17", "-O0", "-w", "-ffp-contract=off", "-shared", "-fPIC", "-x", "c++"]
        subprocess.run(["c++", *flags, "-", "-o", f"{folder}/fake.so"], input=prelude + fake, text=True, check=True)
        driver = ctypes.CDLL(f"{folder}/fake.so")
    address = ctypes.cast(driver.launch_kernel, ctypes.c_void_p).value
    return cuda.launcher(program, address, cuda.Kernel(77, cuda.WARP * (program.team or 1), 1))


def on_fake_gpu(function, common, own):
    """The leaves of `vmap(call.run)` over `own`. Nothing may be written beyond the chains' rows."""
    program = call.program_of(function, common, jax.tree.map(lambda x: x[0], own)).printed_for("cuda")
    chains = len(jax.tree.leaves(own)[0])
    kinds = [*program.results, ((program.scratch_bytes,), "uint8")]
    *results, scratch = outputs = [np.full((chains + 1, *shape), 99, dtype) for shape, dtype in kinds]
    common, rows = ([np.array(x, order="C") for x in jax.tree.leaves(part)] for part in (common, own))
    rows += results
    words = [*(x.ctypes.data for x in common + rows), *[0] * len(common), *(x[0].nbytes for x in rows)]
    frame = np.array([*words, scratch.ctypes.data, chains], np.int64)
    assert _launcher(program).launch(ctypes.c_void_p(frame.ctypes.data), ctypes.c_void_p(88)) == 0
    assert all((x[-1] == x.dtype.type(99)).all() for x in outputs)
    return [x[:-1] for x in results]
