"""Multi-Scale Merge-Split MCMC for redistricting plans.

The public interface is the names below and those of `msms_jax.kernel`. Every other module is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from msms_jax import kernel
    from msms_jax.analysis.convergence import diagnose
    from msms_jax.analysis.exact import enumerate_plans
    from msms_jax.analysis.exporting import export
    from msms_jax.analysis.mixing import Mixing
    from msms_jax.analysis.reporting import report
    from msms_jax.analysis.sweep import Sweep
    from msms_jax.errors import InputError
    from msms_jax.maps.map import read_map
    from msms_jax.run.api import check, resume, sample
    from msms_jax.run.result import Run, load

__all__ = [
    "InputError",
    "Mixing",
    "Run",
    "Sweep",
    "check",
    "diagnose",
    "enumerate_plans",
    "export",
    "kernel",
    "load",
    "read_map",
    "report",
    "resume",
    "sample",
]

# Names are imported on first use, so that a mistyped flag is refused without loading JAX.
_HOMES = {
    "InputError": "errors",
    "Mixing": "analysis.mixing",
    "Run": "run.result",
    "Sweep": "analysis.sweep",
    "check": "run.api",
    "diagnose": "analysis.convergence",
    "enumerate_plans": "analysis.exact",
    "export": "analysis.exporting",
    "load": "run.result",
    "read_map": "maps.map",
    "report": "analysis.reporting",
    "resume": "run.api",
    "sample": "run.api",
}


def __getattr__(name: str) -> Any:
    if name == "kernel":
        return importlib.import_module("msms_jax.kernel")
    if name not in _HOMES:
        raise AttributeError(f"module 'msms_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"msms_jax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
