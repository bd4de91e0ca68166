"""Every series on which the verdict rests, read from a run and assessed."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from msms_jax.diagnostics.estimators import Assessment, assess
from msms_jax.diagnostics.reading import (
    blocks,
    digest_of,
    digest_stored,
    gathered,
    group_count,
    read_spaced,
    spaced_draws,
)
from msms_jax.run.layout import Layout
from msms_jax.store.result import Run

_RARE_EVENT_FLOOR = 0.05
_MOST_CELLS = 2**20


@dataclasses.dataclass(frozen=True)
class Evidence:
    name: str
    rungs: Sequence[int]
    found: Assessment
    parts: Sequence[str] = ()  # none for a statistic with one value a draw


def _statistic(name: str, rungs: Sequence[int], found: Assessment, has_parts: bool) -> Evidence:
    return Evidence(name, rungs, found, [f"rank {n + 1}" for n in range(found.mean.shape[1] * has_parts)])


def _yes_or_no(
    codes: np.ndarray, count: int, ask: Callable[[np.ndarray, slice], np.ndarray], judge: Callable[..., Assessment]
) -> Assessment:
    size = max(1, _MOST_CELLS // int(np.prod(codes.shape[:3])))
    return Assessment.joined([judge(ask(codes, slice(first, first + size))) for first in range(0, count, size)])


def _layout(run: Run, draws: range, groups: int, replica: np.ndarray | None) -> Iterator[Evidence]:
    layout = Layout(run.map, run.map.level_columns)
    if run.record["traces"]:
        rungs: Sequence[int] = range(len(run.gammas))
        codes = read_spaced(run, "_layout", draws, slice(None))
        sums = digest_stored(run, "_boundaries")
    else:
        rungs = run.kept_rungs
        traces = gathered(blocks(run, "plans", draws, slice(None)), run.chains, len(draws), layout.traces)
        codes, sums = traces["_layout"], digest_of(traces["_boundaries"], groups)
    found = assess(sums, groups, replica)
    yield Evidence("boundaries", rungs, found, [f"sum {n + 1}" for n in range(found.mean.shape[1])])

    def judge(answers: np.ndarray) -> Assessment:
        return assess(digest_of(answers, groups), groups, replica, _RARE_EVENT_FLOOR)

    names = [repr(name) for name in layout.names]
    if layout.has_units:
        yield Evidence("layout_splits", rungs, _yes_or_no(codes, len(names), layout.are_split, judge), names)
    if pairs := [f"{names[a]} with {names[b]}" for a, b in layout.pairs]:
        yield Evidence("layout_pairs", rungs, _yes_or_no(codes, len(pairs), layout.are_together, judge), pairs)


def stored_evidence(run: Run) -> list[Evidence]:
    groups, rungs = group_count(run), range(len(run.gammas))
    draws = spaced_draws(run.chains, run.draws, groups)
    replica = read_spaced(run, "_replica", draws, slice(None)) if "_replica" in run.record["traces"] else None
    evidence = []
    for name in run.statistics:
        if name != "populations":  # which are in the order of each chain's own labels
            found = assess(digest_stored(run, name), groups, replica)
            evidence.append(_statistic(name, rungs, found, name.startswith("shares_")))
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
        ranked = _statistic(name, [rung], assess(digest_of(values[:, :, None], groups), groups), values.ndim > 2)
        evidence.append(dataclasses.replace(ranked, parts=parts.get(name, ranked.parts)))
    return evidence
