"""The report's charts, each with its numbers. None touches pyplot's global state."""

import contextlib
import itertools
import textwrap
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from msms_jax.diagnostics.mixing import Curve
from msms_jax.diagnostics.sweep import Sweep
from msms_jax.errors import InputError
from msms_jax.reporting.parts import INCHES, MANY_DISTRICTS, WIDE_INCHES, Drawn
from msms_jax.reporting.placement import Placement
from msms_jax.statistics.measures import DEVIATION
from msms_jax.words.wording import TAIL

ENSEMBLE = "#8fa9c4"
_MARKS = (("#c23b22", "o"), ("#1b7f5c", "s"), ("#7b3fa0", "^"), ("#c98a00", "D"), ("#222222", "v"))
_OUTLINES = (("#1c2630", "-"), ("#c98a00", "--"), ("#1b7f5c", ":"), ("#7b3fa0", "-."))  # of further ensembles
_STYLE: Any = {
    "text.parse_math": False,  # users' text stays text
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 10,
    "savefig.dpi": 150,
    "legend.frameon": False,
    "svg.hashsalt": "msms-jax",  # so that the same figure gives the same file
}
_QUANTILES = (1, 2.5, 25, 50, 75, 97.5, 99)


def style() -> contextlib.AbstractContextManager[None]:
    """Draw and save figures inside this."""
    return matplotlib.rc_context(_STYLE)


def canvas(height: float = 3.4) -> tuple[Figure, Any]:
    figure = Figure(figsize=(INCHES, height), layout="constrained")
    return figure, figure.subplots()


def _legend(axes: Any, handles: list[Any], names: Iterable[str]) -> None:
    if handles:  # passed outright, as matplotlib hides labels that begin with an underscore
        axes.figure.legend(handles, list(names), loc="outside upper center", ncols=min(len(handles), 3))


def _bins(values: np.ndarray) -> np.ndarray:
    low, high = values.min(), values.max()
    if values.dtype.kind == "i":
        width = -(-(high - low) // 40)
        return np.arange(low - 0.5, high + width, width)
    size = max(abs(low), abs(high), 1e-3)
    if high - low < 1e-6 * size:  # too narrow to divide, or to label
        return low + np.linspace(-0.05, 0.05, 42) * size
    if len(distinct := np.unique(values)) <= 40 and (gap := np.diff(distinct).min()) > (high - low) / 80:
        return np.arange(low - gap / 2, high + gap, gap)  # a bar for each value, as of seats averaged over elections
    return np.linspace(low, high, 41)


class Sample(NamedTuple):
    """One of several ensembles in a histogram."""

    name: str
    suffix: str  # of its columns among the numbers
    values: Float[np.ndarray, "*plan"]


def histogram(values: np.ndarray | Sequence[Sample], marked: Mapping[str, Any], label: str) -> Drawn | None:
    """The first sample is filled, and any others are outlines over it."""
    samples = [Sample("", "", values)] if isinstance(values, np.ndarray) else values
    finite = [each.values[np.isfinite(each.values)] for each in samples]
    marked = {name: value for name, value in marked.items() if np.isfinite(value)}
    if not len(every := np.concatenate(finite)):
        return None
    figure, axes = canvas()
    is_whole = every.dtype.kind == "i" and np.ptp(every) < 60
    edges = np.arange(every.min() - 0.5, every.max() + 1) if is_whole else _bins(every)
    counts = [np.histogram(own, edges)[0] for own in finite]
    shares = [own / max(own.sum(), 1) for own in counts]
    if is_whole:
        shapes = [axes.bar(edges[:-1] + 0.5, shares[0], color=ENSEMBLE)]
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    else:
        shapes = [axes.stairs(shares[0], edges, fill=True, color=ENSEMBLE)]
        axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    for own, (colour, line) in zip(shares[1:], itertools.cycle(_OUTLINES)):
        shapes.append(axes.stairs(own, edges, color=colour, linestyle=line, linewidth=1.3))
    if "share" in label or label == DEVIATION:
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    named = [each.name for each in samples if each.name]
    handles = shapes[: len(named)]
    for place, value in enumerate(marked.values()):
        colour, marker = _MARKS[place % len(_MARKS)]
        top = 0.97 - 0.07 * (place % 10)  # so that equal values stay visible
        handles.append(axes.axvline(value, 0, top, color=colour, marker=marker, markevery=[1]))
    _legend(axes, handles, [*named, *marked])
    axes.set(xlabel=label, ylabel="Share of plans")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    ends = {"from": [*edges[:-1], *marked.values()], "to": [*edges[1:], *marked.values()]}
    numbers = pd.DataFrame({"plan": [""] * (len(edges) - 1) + list(marked), **ends})
    for each, count, share in zip(samples, counts, shares, strict=True):
        numbers[f"plans{each.suffix}"] = pd.Series(count, dtype="Int64")
        numbers[f"share_of_plans{each.suffix}"] = pd.Series(share)
    return Drawn(figure, numbers)


def _boxes(axes: Any, quantiles: Float[np.ndarray, "7 district"], marked: Sequence[np.ndarray]) -> list[Any]:
    low, _, lower, middle, upper, _, high = quantiles
    place, is_crowded = np.arange(1, len(low) + 1), len(low) > 2 * MANY_DISTRICTS
    axes.vlines(place, low, high, color=ENSEMBLE, linewidth=0.9 if is_crowded else 1.5)
    corners = np.stack([place[:, None] + 0.35 * np.array([[-1, 1, 1, -1]]), np.c_[lower, lower, upper, upper]], axis=-1)
    axes.add_collection(PolyCollection(list(corners), facecolors=ENSEMBLE, linewidths=0))
    axes.hlines(middle, place - 0.35, place + 0.35, color="#28425e", linewidth=1 if is_crowded else 1.5)
    axes.margins(x=0.01 if is_crowded else 0.04)
    return [
        axes.scatter(place, row, s=7 if is_crowded else 18, color=colour, marker=marker, zorder=3)
        for row, (colour, marker) in zip(marked, itertools.cycle(_MARKS))
    ]


def share_boxes(
    shares: Float[np.ndarray, "*plan district"],
    marked: Mapping[str, np.ndarray],
    label: str,
    order: tuple[str, str],
    names: Sequence[str],
) -> Drawn:
    """`order` is what a name is, and how they are ordered. Many boxes are too flat to read, so they are shown twice."""
    with warnings.catch_warnings(action="ignore"):  # of a district that never has votes
        quantiles = np.nanpercentile(shares.reshape(-1, len(names)), _QUANTILES, axis=0)
    if len(names) > MANY_DISTRICTS:
        figure = Figure(figsize=(WIDE_INCHES, 6.2), layout="constrained")
        axes, lowest = figure.subplots(2, sharex=True)
        _boxes(lowest, 100 * (quantiles - quantiles[3]), [100 * (row - quantiles[3]) for row in marked.values()])
        lowest.set(ylabel="Points above the median")
    else:
        figure, axes = canvas()
        lowest = axes
    _legend(axes, _boxes(axes, quantiles, list(marked.values())), marked)
    axes.axhline(0.5, color="#999999", linewidth=0.8, linestyle=":")
    axes.set(ylabel=textwrap.fill(label, 34))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    step = next(step for step in (1, 2, 5, 10, 20, 50, 100, len(names)) if len(names) <= 25 * step)
    places = range(step, len(names) + 1, step)
    lowest.set_xticks(places, [names[place - 1][:4] for place in places])
    lowest.set(xlabel=f"Districts, {order[1]}")
    numbers = {f"percentile_{level:g}": row for level, row in zip(_QUANTILES, quantiles, strict=True)}
    plans = {f"plan {name}": row for name, row in marked.items()}
    return Drawn(figure, pd.DataFrame({order[0].lower(): names, **numbers, **plans}))


def traces(values: Float[np.ndarray, "chain draw"], proposals: Int[np.ndarray, " draw"], label: str) -> Drawn:
    figure, axes = canvas(2.8)
    axes.plot(proposals, values.T, linewidth=0.7, alpha=0.8)
    axes.set(xlabel="Proposals after warm-up", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    chains = {f"chain_{chain}": own for chain, own in enumerate(values)}
    return Drawn(figure, pd.DataFrame({"proposals": proposals, **chains}))


def variation_curves(curves: Mapping[str, Curve]) -> Drawn:
    figure, axes = canvas()
    shown = {f"{name} (order {curve.order():.2f})": curve for name, curve in curves.items() if curve.values.any()}
    _legend(axes, [axes.plot(curve.proposals, curve.values)[0] for curve in shown.values()], shown)
    axes.set(xscale="log", yscale="log", xlabel="Proposals after warm-up", ylabel="Largest total variation")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(lambda value, _: f"{value:,.10g}")
        axis.set_minor_formatter("")
    numbers = {"proposals": next(iter(curves.values())).proposals} | {name: own.values for name, own in curves.items()}
    return Drawn(figure, pd.DataFrame(numbers))


def sweep_curve(sweep: Sweep, name: str, label: str) -> Drawn:
    figure, axes = canvas(2.8)
    gammas = np.unique(np.append(np.linspace(sweep.gammas[0], sweep.gammas[-1], 31), sweep.gammas))
    mean, error = np.full((2, len(gammas)), np.nan)
    for place, gamma in enumerate(gammas):
        with contextlib.suppress(InputError):  # poor overlap leaves a gap
            mean[place], error[place] = sweep.mean(name, gamma)
    mean, margin = mean.round(10), (sweep.errors_for_95 * error).round(10)  # so that a constant is drawn as one
    axes.fill_between(gammas, mean - margin, mean + margin, color=ENSEMBLE, alpha=0.6, linewidth=0)
    axes.plot(gammas, mean, color="#28425e", marker=".", markevery=np.isin(gammas, sweep.gammas))
    axes.set(xlabel="Gamma", ylabel=label)
    return Drawn(figure, pd.DataFrame({"gamma": gammas, "mean": mean, "low": mean - margin, "high": mean + margin}))


def percentile_curves(
    along: Float[np.ndarray, " rung"], by_plan: Mapping[str, Sequence[Placement | None]], label: str
) -> Drawn | None:
    if all(place is None or place.is_constant for places in by_plan.values() for place in places):
        return None
    figure, axes = canvas()
    handles, rows = [], []
    for (name, places), (colour, marker) in zip(by_plan.items(), itertools.cycle(_MARKS)):
        points = [(p.percentile, *p.interval) if p and not p.is_constant else (np.nan,) * 3 for p in places]
        rows += [(name, value, *point) for value, point in zip(along, points, strict=True)]
        percentile, low, high = np.transpose(points)
        axes.vlines(along, low, high, color=colour)
        handles += axes.plot(along, percentile, color=colour, marker=marker, markersize=4, linewidth=1)
    for start in (0, 1 - TAIL):
        axes.axhspan(100 * start, 100 * (start + TAIL), color=ENSEMBLE, alpha=0.5, linewidth=0)
    _legend(axes, handles, by_plan)
    axes.set(xlabel=label.capitalize(), ylabel="Percentile", ylim=(-3, 103))
    return Drawn(figure, pd.DataFrame(rows, columns=["plan", label, "percentile", "low", "high"]))


def swap_rates(rates: Float[np.ndarray, " pair"]) -> Drawn:
    figure, axes = canvas(2.8)
    axes.bar(np.arange(len(rates)), rates, color=ENSEMBLE)
    axes.set(xlabel="Lower rung of the pair", ylabel="Swaps accepted", ylim=(0, 1))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return Drawn(figure, pd.DataFrame({"lower_rung": np.arange(len(rates)), "accepted": rates}))
