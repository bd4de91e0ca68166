"""The one place that says what link_gamma is when it is not given."""

from typing import Any


def link_gamma_for(gamma: Any, link_gamma: Any) -> Any:
    """It follows gamma, which gives the paper's measure. The result has gamma's shape, or a larger one."""
    return gamma if link_gamma is None else link_gamma + 0 * gamma


def is_printed_as(gamma: float, typed: float | None) -> bool:
    """Whether a table, a sentence or an error would round a gamma to this."""
    return typed in [float(format(gamma, form)) for form in (".4f", ".3g", "g")]
