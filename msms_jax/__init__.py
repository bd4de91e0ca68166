"""Multi-Scale Merge-Split MCMC for redistricting plans.

The public interface is the names below and those of `msms_jax.kernel`. Every other module is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from msms_jax import kernel
    from msms_jax.api import repeat, resume, sample
    from msms_jax.counting.driver import count
    from msms_jax.diagnostics.convergence import diagnose
    from msms_jax.diagnostics.mixing import Mixing
    from msms_jax.diagnostics.sweep import Sweep
    from msms_jax.errors import InputError
    from msms_jax.exact.enumeration import enumerate_plans
    from msms_jax.exporting.formats import export
    from msms_jax.maps.map import read_map
    from msms_jax.outliers.testing import outlier
    from msms_jax.reporting.page import figures, report
    from msms_jax.results.run import Run, load
    from msms_jax.run.checking import check
    from msms_jax.searching.running import search

__all__ = [
    "InputError",
    "Mixing",
    "Run",
    "Sweep",
    "check",
    "count",
    "diagnose",
    "enumerate_plans",
    "export",
    "figures",
    "kernel",
    "load",
    "outlier",
    "read_map",
    "repeat",
    "report",
    "resume",
    "sample",
    "search",
]

# Names are imported on first use, so that a mistyped flag is refused without loading JAX.
_HOMES = {
    "InputError": "errors",
    "Mixing": "diagnostics.mixing",
    "Run": "results.run",
    "Sweep": "diagnostics.sweep",
    "check": "run.checking",
    "count": "counting.driver",
    "diagnose": "diagnostics.convergence",
    "enumerate_plans": "exact.enumeration",
    "export": "exporting.formats",
    "figures": "reporting.page",
    "load": "results.run",
    "outlier": "outliers.testing",
    "read_map": "maps.map",
    "repeat": "api",
    "report": "reporting.page",
    "resume": "api",
    "sample": "api",
    "search": "searching.running",
}


def __getattr__(name: str) -> Any:
    if name == "kernel":
        return importlib.import_module("msms_jax.kernel")
    if name not in _HOMES:
        raise AttributeError(f"module 'msms_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"msms_jax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
