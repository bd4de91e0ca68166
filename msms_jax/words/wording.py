"""Measures and the terms of a score, as they are said."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from msms_jax.problem.kinds import KINDS, Said
from msms_jax.statistics.measures import DEVIATION
from msms_jax.words.names import Names

TAIL = 0.025  # on either side of the middle 95%


def shown(value: float, values: np.ndarray, label: str = "") -> str:
    """In the form that suits a measure with these values."""
    if np.isnan(value):
        return "none"
    if values.dtype.kind == "i":
        return f"{value:,.0f}"
    if label == DEVIATION:  # which may be one person in a million
        return np.format_float_positional(100 * value, 3, fractional=False, trim="-") + "%"
    if label == "Seats":  # averaged over elections
        return f"{round(value, 2):g}"
    return f"{value:.1%}" if "share" in label.lower() else f"{value:z.3f}"


def middle(values: np.ndarray, label: str) -> tuple[str, str]:
    """The median, and the middle 95%, of the plans that have a value."""
    known = values[~np.isnan(values)]
    quantiles = np.quantile(known if len(known) else values, [TAIL, 0.5, 1 - TAIL], method="inverted_cdf")
    low, median, high = (shown(value, values, label) for value in quantiles)
    return median, low if low == high else f"{low} to {high}"


def typical(values: np.ndarray, label: str) -> str:
    median, span = middle(values, label)
    return f"typically {median}; middle 95%: {span}"


class _SaidPlainly(Said):
    @property
    def units(self) -> str:
        return str(self.names.places(self.options.get("column") or self.levels[0]))


def quantity(options: Mapping[str, Any], names: Names, levels: list[str]) -> str:
    """A term of a score or a limit, from its stored settings."""
    return KINDS[options["term"]].words(_SaidPlainly(options, names, levels))


def score(options: Mapping[str, Any], names: Names, levels: list[str]) -> str:
    verb = "rewarded" if options["weight"] < 0 else "penalised"
    return f"A plan is {verb} by {abs(options['weight']):g} times {quantity(options, names, levels)}."


def limit(options: Mapping[str, Any], names: Names, levels: list[str]) -> str:
    bounds = [f"{words} {options[key]:g}" for key, words in (("min", "at least"), ("max", "at most")) if key in options]
    return f"{quantity(options, names, levels)} is {' and '.join(bounds)}"
