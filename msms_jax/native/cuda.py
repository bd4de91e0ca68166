"""Building a printed function for an NVIDIA GPU, and the library that launches it. Only loading needs a GPU."""

import ctypes
import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from msms_jax.native import cache
from msms_jax.native.build import keep_source, library
from msms_jax.native.source import BuildError, Printed, joined

# These round as a CPU under XLA does.
_OPTIONS = ("-std=c++17", "-w", "--fmad=false", "--ftz=true", "--prec-div=true", "--prec-sqrt=true")
_OLDEST = 70  # for __grid_constant__
WARP = 32
# A system may end a launch after two seconds on a card that drives a display, and Ctrl-C is heard only between two.
LAUNCH_SECONDS = 0.25
_TICK_SECONDS = 1024e-9


def _call(module: str, name: str, *arguments: Any) -> Any:
    try:
        from cuda.bindings import driver, nvrtc

        status, *results = getattr({"driver": driver, "nvrtc": nvrtc}[module], name)(*arguments)
    except (ImportError, RuntimeError) as error:
        raise BuildError(
            f"CUDA's tools are missing ({error}), and the extra [cuda13] or [cuda] installs them"
        ) from None
    if int(status):
        raise BuildError(f"{name} gave {status.name}")
    return results[0] if len(results) == 1 else results


_nvrtc, _driver = functools.partial(_call, "nvrtc"), functools.partial(_call, "driver")


def _handle(device: Any) -> Any:
    _driver("cuInit", 0)
    return _driver("cuDeviceGet", device.local_hardware_id)


def _attribute(device: Any, name: str) -> int:
    handle = _handle(device)
    from cuda.bindings.driver import CUdevice_attribute

    return _driver("cuDeviceGetAttribute", getattr(CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}"), handle)


def serves_one_process(device: Any) -> bool:
    return bool(_attribute(device, "COMPUTE_MODE"))


def identity(device: Any) -> tuple[str, int]:
    """The card itself, and the version of its driver."""
    return bytes(_driver("cuDeviceGetUuid", _handle(device)).bytes).hex(), _driver("cuDriverGetVersion")


def described(device: Any) -> str:
    hardware = f"compute capability {device.compute_capability}, {device.core_count} multiprocessors"
    try:
        driver, compiler = _driver("cuDriverGetVersion"), ".".join(map(str, _nvrtc("nvrtcVersion")))
        watchdog = ", with a watchdog" * bool(_attribute(device, "KERNEL_EXEC_TIMEOUT"))
    except BuildError as error:
        return f"{hardware}, {error}"
    return f"{hardware}, driver for CUDA {driver // 1000}.{driver % 1000 // 10}, NVRTC {compiler}{watchdog}"


def source_of(program: Printed) -> str:
    return joined("prelude.h", "cuda_warp.h", program, "cuda_team.h" if program.team else "cuda_kernel.h")


def compiled(program: Printed, architecture: str) -> tuple[bytes, str]:
    """The kernel's machine code, and what the assembler says of its registers and spills."""
    options = [option.encode() for option in (*_OPTIONS, f"-arch={architecture}", "--ptxas-options=-v")]
    handle = _nvrtc("nvrtcCreateProgram", source_of(program).encode(), b"chain.cu", 0, [], [])

    def fetched(what: str) -> bytes:
        content = bytearray(_nvrtc(f"nvrtcGet{what}Size", handle))
        _nvrtc(f"nvrtcGet{what}", handle, content)
        return bytes(content)

    try:
        _nvrtc("nvrtcCompileProgram", handle, len(options), options)
        return fetched("CUBIN"), fetched("ProgramLog").decode()
    except BuildError as error:
        raise BuildError(f"{error}: {fetched('ProgramLog').decode().strip(chr(0))[:600]}") from None
    finally:
        _nvrtc("nvrtcDestroyProgram", handle)


def _architecture() -> str:
    capabilities = {int(device.compute_capability.replace(".", "")) for device in jax.local_devices(backend="cuda")}
    if len(capabilities) > 1:
        raise BuildError("the GPUs are of different kinds, and CUDA_VISIBLE_DEVICES can choose those of one")
    if (capability := capabilities.pop()) < _OLDEST:
        raise BuildError(f"the GPU has compute capability {capability / 10}, and the kernel needs {_OLDEST / 10}")
    return f"sm_{capability}"


def code_name(program: Printed) -> str:
    return f"{cache.digest(source_of(program), _OPTIONS, _architecture(), _nvrtc('nvrtcVersion'))}.cubin"


def machine_code(program: Printed) -> bytes:
    if program.checks_bounds:
        raise BuildError("MSMS_JAX_CHECK_BOUNDS is set, and only a CPU checks indices")
    keep_source(program, ".cu", source_of(program))
    return cache.kept(code_name(program), lambda: compiled(program, _architecture())[0], Path.read_bytes)


@dataclasses.dataclass(frozen=True)
class Kernel:
    address: int
    block_threads: int
    # How many chains each device runs at one time, with a warp or a team of warps for each.
    resident_chains: int


def _resident_blocks(kernel: Any, threads: int, device: Any) -> int:
    handle = _handle(device)
    _driver("cuCtxPushCurrent", _driver("cuDevicePrimaryCtxRetain", handle))
    try:
        function = _driver("cuKernelGetFunction", kernel)
        blocks = _driver("cuOccupancyMaxActiveBlocksPerMultiprocessor", function, threads, 0)
    finally:
        _driver("cuCtxPopCurrent")
        _driver("cuDevicePrimaryCtxRelease", handle)
    if not blocks:
        raise BuildError(f"a block of {threads} threads does not fit on {device.device_kind}")
    return blocks * device.core_count


@functools.cache
def loaded(program: Printed) -> Kernel:
    code, threads = machine_code(program), WARP * (program.team or 1)
    _driver("cuInit", 0)
    # A kernel from a CUDA library belongs to no context, and so runs on whichever device the stream does.
    kernel = _driver("cuLibraryGetKernel", _driver("cuLibraryLoadData", code, [], [], 0, [], [], 0), b"chains")
    blocks = min(_resident_blocks(kernel, threads, device) for device in jax.local_devices(backend="cuda"))
    return Kernel(int(kernel), threads, blocks)


def launcher(program: Printed, functions: Sequence[int], kernel: Kernel) -> ctypes.CDLL:
    """`functions` are the addresses of the `Driver` in cuda_launch.h."""
    # Each program has a library of its own, since that holds its kernel.
    head = f"// {cache.digest(program.source)}\n{program.source.splitlines()[0]}\n"
    result = library(joined("prelude.h") + head + joined("frame.h", "cuda_launch.h"))
    driver, ticks = (ctypes.c_void_p * len(functions))(*functions), int(LAUNCH_SECONDS / _TICK_SECONDS)
    result.configure(driver, ctypes.c_void_p(kernel.address), kernel.block_threads, ticks)
    return result


def for_gpu(program: Printed) -> ctypes.CDLL:
    kernel, names = loaded(program), (b"cuLaunchKernel", b"cuMemcpyDtoHAsync", b"cuStreamSynchronize")
    return launcher(program, [int(_driver("cuGetProcAddress", name, 12000, 0)[0]) for name in names], kernel)
