"""Reading a run in memory that does not grow with its draws."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
from jaxtyping import Float, Int

from msms_jax.results.run import Run
from msms_jax.settings.sampling import groups_of
from msms_jax.store.arrays import Block, read_blocks

_BLOCK_CELLS, _PLAN_BLOCK_CELLS = 2**18, 2**23
_SPACED_DRAWS = 2**12  # of all chains


def group_count(run: Run) -> int:
    return groups_of(run.record["distinct_starts"], run.chains)


def outcome_shares(run: Run, rung: int) -> dict[str, dict[str, float]]:
    return {
        kind: {cause: count / sum(counts.values()) for cause, count in counts.items() if count}
        for kind, counts in run.outcomes(rung=rung).items()
    }


def evenly(draws: int, most: int) -> range:
    return range(0, draws, max(1, -(-draws // max(most, 1))))


def spaced_draws(chains: int, draws: int, groups: int) -> range:
    """Enough for R-hat, whose noise is then far below its limit."""
    return evenly(draws, max(4 if groups else 64, _SPACED_DRAWS // chains))


def blocks(run: Run, name: str, draws: range, rung: int | slice, chains: int | None = None) -> Iterator[Block]:
    cells = min(_PLAN_BLOCK_CELLS, 2**13 * run.record["nodes"]) if name == "plans" else _BLOCK_CELLS
    if name == "plans" and isinstance(rung, int):
        rung = run.kept_rungs.index(rung)
    return read_blocks(run.path, name, chains or run.chains, draws, rung, cells)


def gathered(
    parts: Iterable[Block], chains: int, draws: int, measure: Callable[[np.ndarray], Mapping[str, np.ndarray]]
) -> dict[str, np.ndarray]:
    """What `measure` makes of each block, put together with the axes (chain, draw, ...)."""
    whole: dict[str, np.ndarray] = {}
    for block in parts:
        for name, values in measure(block.values).items():
            if name not in whole:
                whole[name] = np.empty((chains, draws, *values.shape[2:]), values.dtype)
            whole[name][block.chains, block.first : block.first + values.shape[1]] = values
    return whole


def read_spaced(run: Run, name: str, draws: range, rung: int | slice, chains: int | None = None) -> np.ndarray:
    parts = blocks(run, name, draws, rung, chains)
    return gathered(parts, chains or run.chains, len(draws), lambda values: {name: values})[name]


@dataclasses.dataclass(frozen=True)
class Digest:
    """All that the verdict needs of a statistic. Values that are not finite are counted, and then read as 0."""

    spaced: Float[np.ndarray, "rung part chain point"]  # the draws of `spaced_draws`, less the mean
    batches: Float[np.ndarray, "rung part chain batch"]  # means of equal stretches of draws, less the mean
    mean: Float[np.ndarray, "rung part"]
    variance: Float[np.ndarray, "rung part"]
    constant: np.ndarray
    unusable: Int[np.ndarray, "rung part"]
    count: int


def _batch_size(chains: int, draws: int) -> int:
    # In long batches the quick shuffling by swaps averages out, and no longer hides the slow correlation under it.
    return max(1, draws // max(32, 512 // chains))


def digest(parts: Iterable[Block], chains: int, draws: int, groups: int = 0) -> Digest:
    """One pass over blocks with the axes (chain, draw, rung) and perhaps a fourth."""
    points, size = spaced_draws(chains, draws, groups), _batch_size(chains, draws)
    for number, block in enumerate(parts):
        values = block.values.reshape(*block.values.shape[:3], -1).astype(float)
        if number == 0:
            shape, rounding = values.shape[2:], _rounding(block.values.dtype)
            spaced, sums = np.zeros((chains, len(points), *shape)), np.zeros((chains, draws // size + 1, *shape))
            origin, squares, unusable = np.nan_to_num(values[0, 0], posinf=0, neginf=0), np.zeros(shape), 0
            low, high = origin.copy(), origin.copy()
        is_bad = ~np.isfinite(values)
        unusable, values[is_bad] = unusable + is_bad.sum(axis=(0, 1)), 0
        low, high = np.minimum(low, values.min(axis=(0, 1))), np.maximum(high, values.max(axis=(0, 1)))
        values -= origin  # so that a large mean costs the variance no precision
        squares += np.einsum("cdrp,cdrp->rp", values, values)
        draw = block.first + np.arange(values.shape[1])
        chosen, starts = draw % points.step == 0, np.flatnonzero(np.diff(draw // size, prepend=-1))
        spaced[block.chains, draw[chosen] // points.step] = values[:, chosen]
        sums[block.chains, draw[starts] // size] += np.add.reduceat(values, starts, axis=1)
    count = chains * draws
    shift = sums.sum(axis=(0, 1)) / count
    return Digest(
        spaced=np.ascontiguousarray((spaced - shift).transpose(2, 3, 0, 1)),
        batches=np.ascontiguousarray((sums[:, :-1] / size - shift).transpose(2, 3, 0, 1)),
        mean=origin + shift,
        variance=np.maximum(squares / count - shift**2, 0),
        constant=high - low <= rounding * np.maximum(np.abs(low), np.abs(high)),
        unusable=np.asarray(unusable),
        count=count,
    )


def _rounding(dtype: np.dtype) -> float:
    """The relative spread that is only rounding. Ranks would blow it up into a disagreement."""
    return max(4 * float(np.finfo(dtype).eps), 1e-10) if dtype.kind == "f" else 0.0


def digest_of(values: Float[np.ndarray, "chain draw rung ..."], groups: int = 0) -> Digest:
    return digest([Block(slice(None), 0, values)], len(values), values.shape[1], groups)


def digest_stored(run: Run, name: str) -> Digest:
    return digest(blocks(run, name, range(run.draws), slice(None)), run.chains, run.draws, group_count(run))
