"""Trying a GPU's native kernel against the CPU's before anything is sampled with it.

After one illegal address, no CUDA call works again in that process. So the trial has a process of its own, which runs
this module.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from msms_jax.native import cache, call, cuda
from msms_jax.native.build import INTERRUPTED
from msms_jax.native.devices import GPU_FAULTS, accelerators, host_device, platform_of
from msms_jax.native.source import BuildError, Printed
from msms_jax.native.target import target

_LONGEST_TRIAL = 300  # seconds
_VERDICT = "verdict.txt"  # holds the fault, and is empty after a pass


def needs_check(device: Any) -> bool:
    return platform_of(device) == "cuda" and call.is_open("cuda")


def _try_here(folder: Path) -> None:
    program = Printed.from_json((folder / "program.json").read_bytes())
    given, expected = ([*np.load(folder / f"{name}.npz").values()] for name in ("given", "expected"))
    wanted = json.loads((folder / "devices.json").read_text())
    devices = {device.local_hardware_id: device for device in jax.local_devices(backend="cuda")}
    try:
        run = jax.jit(functools.partial(target(program, "cuda"), len(expected[0])))
        for number in wanted:
            (folder / _VERDICT).write_text(f"its trial on GPU {number} crashed")
            found = jax.device_get(run(jax.device_put(given, devices[number])))
            # Both run the same operations with the same rounding, so any difference is a fault.
            if not all(np.array_equal(*pair, equal_nan=True) for pair in zip(found, expected, strict=True)):
                raise BuildError(f"its trial on GPU {number} did not give the CPU's results")
        verdict = ""
    except BuildError as error:
        verdict = str(error)
    except GPU_FAULTS as error:
        verdict = f"its trial on GPU {number} failed ({str(error).splitlines()[0]})"
    (folder / _VERDICT).write_text(verdict)


def _try_apart(folder: Path) -> None:
    settings = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    command = [sys.executable, "-m", __name__, str(folder)]
    try:
        done = subprocess.run(
            command, env=os.environ | settings, stdin=subprocess.DEVNULL, capture_output=True, timeout=_LONGEST_TRIAL
        )
    except subprocess.TimeoutExpired:
        raise BuildError(f"its trial did not end in {_LONGEST_TRIAL} seconds") from None
    if done.returncode in INTERRUPTED:
        raise KeyboardInterrupt
    if not (folder / _VERDICT).exists():
        raise BuildError(f"its trial could not start ({done.stderr.decode(errors='replace').strip()[-300:]})")


def _require_sound(function: Callable[..., Any], arguments: Sequence[Any], axes: Sequence[int | None]) -> None:
    if host_device().platform != "cpu":
        raise BuildError("JAX_PLATFORMS leaves out the cpu, against which it must be checked")
    parts = zip(arguments, axes, strict=True)
    whole = [jax.tree.map(np.asarray if axis == 0 else lambda x: np.asarray(x)[None], part) for part, axis in parts]
    program = call.program_of(function, *jax.tree.map(lambda x: x[0], whole))
    if (printed := program.printed_for("cuda")) is None:
        raise BuildError(f"it cannot be printed for {', '.join(program.unprintable)}")
    devices = accelerators()
    passed = f"{cache.digest(cuda.code_name(printed), [cuda.identity(device) for device in devices])}.passed"
    if cache.found(passed):
        return
    cuda.machine_code(printed)
    given = jax.tree.leaves(whole)
    expected = call.run_chains(*jax.device_put(given, host_device()), program=program, chains=max(map(len, given)))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "program.json").write_bytes(printed.to_json())
        (folder / "devices.json").write_text(json.dumps([device.local_hardware_id for device in devices]))
        np.savez(folder / "given.npz", *given)
        np.savez(folder / "expected.npz", *expected)
        (_try_here if any(map(cuda.serves_one_process, devices)) else _try_apart)(folder)
        if fault := (folder / _VERDICT).read_text():
            raise BuildError(fault)
    cache.keep(passed, b"passed")


def check(function: Callable[..., Any], arguments: Sequence[Any], axes: Sequence[int | None]) -> bool:
    """Whether `vmap(call.run)` of these is the same on every GPU as on the CPU. If not, CUDA's native path is closed.

    `axes` has a 0 or a None for each argument, as for `vmap`. A pass is kept for these cards and this driver.
    """
    try:
        _require_sound(function, arguments, axes)
    except BuildError as fault:
        call.close("cuda", fault)
    except OSError as error:
        call.close("cuda", f"its trial could not start ({error})")
    return call.is_open("cuda")


if __name__ == "__main__":
    with jax.enable_x64(True):  # so that each array keeps its type
        _try_here(Path(sys.argv[1]))
    os._exit(0)  # XLA's own shutdown aborts after a fault
