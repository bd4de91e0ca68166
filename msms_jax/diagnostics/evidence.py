"""Every series on which the verdict rests, read from a run and assessed."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from msms_jax.diagnostics.estimators import MIN_ESS, Assessment, assess, drift_limit
from msms_jax.diagnostics.reading import (
    blocks,
    digest_of,
    digest_stored,
    gathered,
    group_count,
    read_spaced,
    spaced_draws,
)
from msms_jax.results.run import Run
from msms_jax.statistics.layout import SUMS, Layout
from msms_jax.store.arrays import open_array

WANTED_ESS = 2 * MIN_ESS  # by a run that goes on until it has mixed
RARE_EVENT_FLOOR = 0.05
_MOST_CELLS = 2**20


@dataclasses.dataclass(frozen=True)
class Evidence:
    name: str
    rungs: Sequence[int]
    found: Assessment
    parts: Sequence[str] = ()  # none for a statistic with one value a draw
    places: Sequence[Sequence[str]] = ()  # for the layout, the units that each part is about

    @property
    def shortfalls(self) -> Float[np.ndarray, "rung part"]:
        """How many times as long a run that goes on until it has mixed seems to need to be."""
        return np.nan_to_num(np.fmax(self.found.excess, WANTED_ESS / self.found.ess))

    @property
    def drifts(self) -> Bool[np.ndarray, "rung part"]:
        return self.found.drift >= drift_limit(self.found.drift.size)

    def named(self, part: int, figure: str) -> str:
        return f"{self.name} ({figure}{f' for {self.parts[part]}' if self.parts else ''})"


Row = tuple[Evidence, int]  # what a statistic shows on one rung


def rows_of(evidence: Sequence[Evidence], rung: int) -> list[Row]:
    return [(each, each.rungs.index(rung)) for each in evidence if rung in each.rungs]


def least_ess(rows: Sequence[Row]) -> float:
    return float(np.fmin.reduce(np.concatenate([each.found.ess[row] for each, row in rows])))


def layout_of(run: Run) -> Layout:
    return Layout(run.map, run.map.level_columns, list(run.config["crossing"]))


def _ranks(count: int) -> list[str]:
    return [f"rank {n + 1}" for n in range(count)]


def _places(layout: Layout, name: str) -> list[list[str]]:
    if name == "layout_splits":
        return [[unit] for unit in layout.names if layout.has_units]
    return [[layout.names[unit] for unit in pair] for pair in layout.pairs]


def parts_of(run: Run, name: str) -> list[str]:
    """Of a recorded statistic or one of the layout's."""
    if name == "boundaries":
        return [f"sum {n + 1}" for n in range(SUMS)]
    if name not in run.statistics:
        return [" with ".join(units) for units in _places(layout_of(run), name)]
    count = sum(open_array(run.path, name).shape[3:])
    return _ranks(count) if name.startswith("shares_") else [f"part {n}" for n in range(count)]


def _recorded(run: Run, name: str, groups: int, replica: np.ndarray | None) -> Evidence:
    data = digest_stored(run, name)
    if name.startswith("shares_"):
        # A district with no votes has no share. That is no fault of the run, and is judged as a share of 0.
        data = dataclasses.replace(data, unusable=0 * data.unusable)
    return Evidence(name, range(len(run.gammas)), assess(data, groups, replica), parts_of(run, name))


def _layout(run: Run, draws: range, groups: int, replica: np.ndarray | None) -> Iterator[Evidence]:
    layout = layout_of(run)
    if run.record["traces"]:
        rungs: Sequence[int] = range(len(run.gammas))
        codes = read_spaced(run, "_layout", draws, slice(None))
        sums = digest_stored(run, "_boundaries")
    else:
        rungs = run.kept_rungs
        traces = gathered(blocks(run, "plans", draws, slice(None)), run.chains, len(draws), layout.traces)
        codes, sums = traces["_layout"], digest_of(traces["_boundaries"], groups)
    yield Evidence("boundaries", rungs, assess(sums, groups, replica), parts_of(run, "boundaries"))
    size = max(1, _MOST_CELLS // int(np.prod(codes.shape[:3])))
    for name, ask in (("layout_splits", layout.are_split), ("layout_pairs", layout.are_together)):
        if places := _places(layout, name):
            answers = (ask(codes, slice(first, first + size)) for first in range(0, len(places), size))
            series = len(rungs) * len(places)
            found = [assess(digest_of(each, groups), groups, replica, RARE_EVENT_FLOOR, series) for each in answers]
            yield Evidence(name, rungs, Assessment.joined(found), [" with ".join(units) for units in places], places)


def stored_evidence(run: Run) -> list[Evidence]:
    groups, rungs = group_count(run), range(len(run.gammas))
    draws = spaced_draws(run.chains, run.draws, groups)
    replica = read_spaced(run, "_replica", draws, slice(None)) if "_replica" in run.record["traces"] else None
    # Populations are in the order of each chain's own labels.
    evidence = [_recorded(run, name, groups, replica) for name in run.statistics if name != "populations"]
    if len(rungs) > 1 and replica is None:
        evidence.append(_whole_ladder(run, draws, groups))
    return [*evidence, *_layout(run, draws, groups, replica)]


def _whole_ladder(run: Run, draws: range, groups: int) -> Evidence:
    """For formats 1 and 2, which lack the replicas' paths. A sum over the rungs is not changed by a shuffle."""
    totals = read_spaced(run, "cut_edges", draws, slice(None)).sum(axis=2, keepdims=True)
    found = vars(assess(digest_of(totals, groups), groups))
    on_each_rung = functools.partial(np.repeat, repeats=len(run.gammas), axis=0)
    repeated = Assessment(**{key: on_each_rung(values) for key, values in found.items()})
    return Evidence("ladder_cut_edges", range(len(run.gammas)), repeated)


def later_evidence(
    run: Run, rung: int, measures: Mapping[str, np.ndarray], parts: Mapping[str, Sequence[str]]
) -> list[Evidence]:
    """For measures worked out after sampling, with the axes (chain, draw) and perhaps `parts`, by default ranks."""
    groups, evidence = group_count(run), []
    for name, values in measures.items():
        found = assess(digest_of(values[:, :, None], groups), groups)
        evidence.append(Evidence(name, [rung], found, parts.get(name, _ranks(found.mean.shape[1] * (values.ndim > 2)))))
    return evidence
