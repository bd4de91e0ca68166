"""Trying a GPU's native kernel against the CPU's before anything is sampled with it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from msms_jax.native import call


def host_device() -> Any:
    """A CPU, unless JAX was told to use none."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def platform_of(device: Any) -> str:
    """JAX calls every maker's GPU "gpu"."""
    is_nvidia = device.platform == "gpu" and "cuda" in device.client.platform_version.lower()
    return "cuda" if is_nvidia else device.platform


def needs_check(device: Any) -> bool:
    return platform_of(device) == "cuda" and call.is_open("cuda")


def _fault(chains: Callable[..., Any], arguments: tuple[Any, ...], device: Any) -> str | None:
    if host_device().platform != "cpu":
        return "JAX_PLATFORMS leaves out the cpu, against which it must be checked"
    try:
        found = jax.device_get(chains(*jax.device_put(arguments, device)))
    except jax.errors.JaxRuntimeError as error:
        return f"its trial run failed ({error})"
    expected = jax.device_get(chains(*jax.device_put(arguments, host_device())))
    pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
    # Both run the same source with the same rounding, so any difference is a fault.
    same = all(np.array_equal(ours, theirs, equal_nan=True) for ours, theirs in pairs)
    return None if same else "its trial run did not give the CPU's results"


def check(chains: Callable[..., Any], arguments: tuple[Any, ...], device: Any) -> bool:
    """Whether `chains(*arguments)` is the same on the device as on the CPU. If not, its native path is closed."""
    platform = platform_of(device)
    fault = _fault(chains, arguments, device)
    if fault and call.is_open(platform):
        call.close(platform, fault)
        jax.clear_caches()  # or the program that failed would be used again
    return call.is_open(platform)
