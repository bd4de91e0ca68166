"""Builds the stand-in driver, and gives the environment in which a process uses it."""

import os
import re
import subprocess
import sysconfig
from pathlib import Path

_HERE = Path(__file__).parent
LIBRARIES = ("libcuda.so.1", "libcudart.so.12", "libcudart.so.13", "libcudnn.so.9", "libnvidia-ml.so.1")


def headers():
    """The folder of CUDA's headers, which JAX's CUDA extras install. None without them."""
    return next((path.parent for path in Path(sysconfig.get_path("purelib")).glob("nvidia/*/include/cuda.h")), None)


def _build(folder):
    folder.mkdir(parents=True, exist_ok=True)
    declared = "".join((headers() / name).read_text() for name in ("cuda.h", "cuda_runtime_api.h"))
    names = sorted(
        {*re.findall(r"\b(?:CUDAAPI|CUDARTAPI) (cu\w+)\(", declared), *re.findall(r"\bcu\w+_v\d\b", declared)}
    )
    # driver.cc's own definitions take the place of these weak ones.
    (folder / "idle.c").write_text("".join(f"__attribute__((weak)) int {name}() {{ return 0; }}\n" for name in names))
    flags = ["-O2", "-w", "-shared", "-fPIC", "-ffp-contract=off", "-Wl,-Bsymbolic", "-I", headers()]
    sources = ["-std=c++20", _HERE / "driver.cc", "-x", "c", folder / "idle.c"]
    subprocess.run(["c++", *flags, *sources, "-o", folder / "rig.so"], check=True)
    for name in LIBRARIES:
        (folder / name).unlink(missing_ok=True)
        (folder / name).symlink_to("rig.so")


def environment(folder):
    built = folder / LIBRARIES[-1]
    if not built.exists() or any(path.stat().st_mtime > built.stat().st_mtime for path in _HERE.glob("*.[ch]*")):
        _build(folder)
    inherited = {key: value for key, value in os.environ.items() if key != "JAX_PLATFORMS"}
    return inherited | {
        "LD_LIBRARY_PATH": str(folder),
        "PYTHONPATH": os.pathsep.join(map(str, (_HERE / "site", _HERE.parent, _HERE.parents[1]))),
        "JAX_COMPILATION_CACHE_DIR": str(folder / "cache"),
        "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
    }
