"""Any statistic of a run's draws: a recorded one, the layout, a report's measure, a function or an array."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from msms_jax.diagnostics.evidence import layout_of, parts_of
from msms_jax.diagnostics.reading import blocks, gathered
from msms_jax.errors import InputError, collecting_notes, suggestion
from msms_jax.maps.units import numbered
from msms_jax.results.districts import measurer_of
from msms_jax.results.run import Run
from msms_jax.settings.recorded import Recorded
from msms_jax.statistics.measures import RANKED, SHAPES
from msms_jax.store.arrays import Block

Statistic = str | np.ndarray | Callable[[np.ndarray], Any]
Measure = Callable[[np.ndarray], np.ndarray]  # of a block, with the axes (chain, draw, ...)

LAYOUTS = ("boundaries", "layout_splits", "layout_pairs")
_OF_PART = " for "  # as the verdict names one


@dataclasses.dataclass(frozen=True)
class Series:
    run: Run
    name: str
    source: str | np.ndarray  # a stored array's name, or values with the axes (chain, draw, rung, ...)
    measure: Measure = np.asarray
    parts: tuple[str, ...] = ()  # none if it has one value a draw, or if that is not known yet

    def blocks(self, draws: range, rung: int) -> Iterator[Block]:
        if not isinstance(self.source, str):
            return iter([Block(slice(None), 0, self.source[:, draws.start : draws.stop : draws.step, rung])])
        if self.source == "plans" and rung not in self.run.kept_rungs:
            raise InputError(
                f"{self.name} needs the plans at gamma {self.run.gammas[rung]:g}, which were not kept. Sample without "
                "--keep-plans, or record it with `statistics`."
            )
        return (own._replace(values=self.measure(own.values)) for own in blocks(self.run, self.source, draws, rung))

    def read(self, draws: range, rung: int) -> np.ndarray:
        return gathered(self.blocks(draws, rung), self.run.chains, len(draws), lambda values: {"": values})[""]

    def part(self, label: str) -> "Series":
        if label not in self.parts:
            raise InputError(f"{self.name} has no part {label!r}. {suggestion(label, self.parts)}")
        place = self.parts.index(label)
        return Series(self.run, self.name + _OF_PART + label, self.source, lambda own: self.measure(own)[..., place])


def _of_array(run: Run, given: Any, rung: int | None) -> Series:
    values, shape = np.asarray(given), (run.chains, run.draws, len(run.gammas))
    if rung is not None and values.ndim == 2:
        values = np.broadcast_to(values[..., None], (*values.shape, shape[2]))
    if values.shape[:3] != shape or values.dtype.kind not in "biuf":
        axes = "(chain, draw, rung)" if rung is None else "(chain, draw)"
        raise InputError(
            f"An array of a statistic needs numbers with the axes {axes}, which here are "
            f"{shape if rung is None else shape[:2]}, not {np.shape(given)}."
        )
    return Series(run, "the array", values)


def _of_function(run: Run, function: Callable[[np.ndarray], Any]) -> Series:
    name = getattr(function, "__name__", "the function")

    def measure(plans: np.ndarray) -> np.ndarray:
        flat = plans.reshape(-1, plans.shape[-1])
        is_new = np.append(True, (flat[1:] != flat[:-1]).any(axis=1))
        try:
            values = np.array([function(numbered(plan)) for plan in flat[is_new]], float)
        except Exception as error:  # whatever the user's code raises
            raise InputError(f"{name} must give numbers for one plan, a district for each node: {error}") from error
        return values[is_new.cumsum() - 1].reshape(*plans.shape[:2], *values.shape[1:])

    return Series(run, name, "plans", measure)


def _of_layout(run: Run, name: str) -> Series:
    layout, stored = layout_of(run), "_boundaries" if name == "boundaries" else "_layout"
    ask = {"layout_splits": layout.are_split, "layout_pairs": layout.are_together}.get(name, lambda own, _: own)

    def measure(values: np.ndarray) -> np.ndarray:
        return ask(values if run.record["traces"] else layout.traces(values)[stored], slice(None))

    return Series(run, name, stored if run.record["traces"] else "plans", measure, tuple(parts_of(run, name)))


def _of_measure(run: Run, name: str) -> Series:
    with collecting_notes():  # which the run gave when it began
        measurer = measurer_of(run, Recorded.of_run(run.config, {}))
    found, shares = measurer.by_topic(run.plans(rung=run.kept_rungs[0], chains=slice(1), draws=slice(1)))
    labels = [(topic, label) for topic in found for label in (*found[topic], *[RANKED] * (topic in shares))]
    known = {own: (topic, label) for topic, label in labels for own in (topic.statistic(label), topic.key(label))}
    if name not in known:
        names = [*run.statistics, *LAYOUTS, *(topic.statistic(label) for topic, label in labels)]
        raise InputError(f"This run has no statistic {name!r}. {suggestion(name, list(dict.fromkeys(names)))}")
    topic, label = known[name]
    among = measurer.by_topic if topic == SHAPES else measurer.by_share
    return Series(run, name, "plans", lambda plans: measurer.keyed(*among(plans))[topic.key(label)])


def series_of(run: Run, statistic: Statistic, rung: int | None = None) -> Series:
    """With a `rung`, an array may be that rung's alone."""
    if not isinstance(statistic, str):
        return _of_function(run, statistic) if callable(statistic) else _of_array(run, statistic, rung)
    if statistic in run.statistics:
        return Series(run, statistic, statistic, parts=tuple(parts_of(run, statistic)))
    name, _, part = statistic.partition(_OF_PART)
    if part and name in (*run.statistics, *LAYOUTS):
        return series_of(run, name).part(part)
    return _of_layout(run, statistic) if statistic in LAYOUTS else _of_measure(run, statistic)
