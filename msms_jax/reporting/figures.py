"""The report's figures. None touches pyplot's global state."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from jaxtyping import Float, Int
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from msms_jax.diagnostics.mixing import Curve
from msms_jax.diagnostics.sweep import Sweep
from msms_jax.errors import InputError
from msms_jax.reporting.placement import TAIL, Placement

ENSEMBLE = "#8fa9c4"
_MARKS = (("#c23b22", "o"), ("#1b7f5c", "s"), ("#7b3fa0", "^"), ("#c98a00", "D"), ("#222222", "v"))
_STYLE: Any = {
    "text.parse_math": False,  # users' text stays text
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 10,
    "savefig.dpi": 150,
    "legend.frameon": False,
}


def style() -> contextlib.AbstractContextManager[None]:
    """Draw and save figures inside this."""
    return matplotlib.rc_context(_STYLE)


def canvas(height: float = 3.4) -> tuple[Figure, Any]:
    figure = Figure(figsize=(5.4, height), layout="constrained")
    return figure, figure.subplots()


def _legend(axes: Any, handles: list[Any], names: Mapping[str, Any]) -> None:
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


def histogram(values: np.ndarray, marked: Mapping[str, float], label: str) -> Figure | None:
    figure, axes = canvas()
    values = values[np.isfinite(values)]
    marked = {name: value for name, value in marked.items() if np.isfinite(value)}
    if not len(values):
        return None
    if values.dtype.kind == "i" and np.ptp(values) < 60:
        axes.bar(
            np.arange(values.min(), values.max() + 1), np.bincount(values - values.min()) / len(values), color=ENSEMBLE
        )
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    else:
        axes.hist(values, _bins(values), weights=np.full(len(values), 1 / len(values)), color=ENSEMBLE)
    handles = []
    for place, value in enumerate(marked.values()):
        colour, marker = _MARKS[place % len(_MARKS)]
        top = 0.97 - 0.07 * (place % 10)  # so that equal values stay visible
        handles.append(axes.axvline(value, 0, top, color=colour, marker=marker, markevery=[1]))
    _legend(axes, handles, marked)
    axes.set(xlabel=label, ylabel="Share of plans")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def share_boxes(
    shares: Float[np.ndarray, "*plan district"],
    marked: Mapping[str, np.ndarray],
    whose: str,
    order: str,
    names: Sequence[str],
) -> Figure:
    figure, axes = canvas()
    rank = np.arange(1, shares.shape[-1] + 1)
    low, lower, middle, upper, high = np.quantile(shares.reshape(-1, len(rank)), [0.01, 0.25, 0.5, 0.75, 0.99], axis=0)
    axes.axhline(0.5, color="#999999", linewidth=0.8, linestyle=":")
    axes.vlines(rank, low, high, color=ENSEMBLE)
    axes.bar(rank, upper - lower, 0.7, lower, color=ENSEMBLE)
    axes.hlines(middle, rank - 0.35, rank + 0.35, color="#28425e")
    styles = [_MARKS[place % len(_MARKS)] for place in range(len(marked))]
    handles = [
        axes.scatter(rank, row, s=18, color=colour, marker=marker, zorder=3)
        for row, (colour, marker) in zip(marked.values(), styles, strict=True)
    ]
    _legend(axes, handles, marked)
    axes.use_sticky_edges = False
    axes.set(xlabel=order, ylabel=f"Share of {whose}")
    step = -(-len(rank) // 18)
    axes.set_xticks(rank[::step], [name[:4] for name in names[::step]])
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def traces(values: Float[np.ndarray, "chain draw"], proposals: Int[np.ndarray, " draw"], label: str) -> Figure:
    figure, axes = canvas(2.8)
    axes.plot(proposals, values.T, linewidth=0.7, alpha=0.8)
    axes.set(xlabel="Proposals after warm-up", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    return figure


def variation_curves(curves: Mapping[str, Curve]) -> Figure:
    figure, axes = canvas()
    shown = {f"{name} (order {curve.order():.2f})": curve for name, curve in curves.items() if curve.values.any()}
    _legend(axes, [axes.plot(curve.proposals, curve.values)[0] for curve in shown.values()], shown)
    axes.set(xscale="log", yscale="log", xlabel="Proposals after warm-up", ylabel="Largest total variation")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(lambda value, _: f"{value:,.10g}")
        axis.set_minor_formatter("")
    return figure


def sweep_curve(sweep: Sweep, name: str) -> Figure:
    figure, axes = canvas(2.8)
    gammas = np.unique(np.append(np.linspace(sweep.gammas[0], sweep.gammas[-1], 31), sweep.gammas))
    mean, error = np.full((2, len(gammas)), np.nan)
    for place, gamma in enumerate(gammas):
        with contextlib.suppress(InputError):  # poor overlap leaves a gap
            mean[place], error[place] = sweep.mean(name, gamma)
    mean, margin = mean.round(10), (sweep.errors_for_95 * error).round(10)  # so that a constant is drawn as one
    axes.fill_between(gammas, mean - margin, mean + margin, color=ENSEMBLE, alpha=0.6, linewidth=0)
    axes.plot(gammas, mean, color="#28425e", marker=".", markevery=np.isin(gammas, sweep.gammas))
    axes.set(xlabel="Gamma", ylabel=f"Mean {name}")
    return figure


def percentile_curves(
    along: Float[np.ndarray, " rung"], by_plan: Mapping[str, Sequence[Placement | None]], label: str
) -> Figure:
    figure, axes = canvas()
    handles = []
    for number, places in enumerate(by_plan.values()):
        colour, marker = _MARKS[number % len(_MARKS)]
        points = [(place.percentile, *place.interval) if place else (np.nan,) * 3 for place in places]
        percentile, low, high = np.transpose(points)
        axes.vlines(along, low, high, color=colour)
        handles += axes.plot(along, percentile, color=colour, marker=marker, markersize=4, linewidth=1)
    for start in (0, 1 - TAIL):
        axes.axhspan(100 * start, 100 * (start + TAIL), color=ENSEMBLE, alpha=0.5, linewidth=0)
    _legend(axes, handles, by_plan)
    axes.set(xlabel=label.capitalize(), ylabel="Percentile", ylim=(-3, 103))
    return figure


def swap_rates(rates: Float[np.ndarray, " pair"]) -> Figure:
    figure, axes = canvas(2.8)
    axes.bar(np.arange(len(rates)), rates, color=ENSEMBLE)
    axes.set(xlabel="Lower rung of the pair", ylabel="Swaps accepted", ylim=(0, 1))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
