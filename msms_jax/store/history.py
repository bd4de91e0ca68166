"""The statistics' means over all chains at steps that grow by a fixed factor, in warm-up and after it.

Many short chains keep few draws, and only this can show that they are all still moving the same way.
"""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from msms_jax.store.durable import Arrays, read_arrays, write_arrays

FEWEST_CHAINS = 32  # fewer cannot show the spread of a change in their mean
_STEPS_A_DOUBLING = 4
_USUAL_BINS = 64
_FILE = "history.npz"
STEPS = "_steps"


def watched_steps(first: float, end: int) -> Iterator[int]:
    """From `first` to `end`. They do not depend on the run's lengths, which may yet change."""
    steps = (round(2 ** (power / _STEPS_A_DOUBLING)) for power in itertools.count())
    return (step for step, _ in itertools.groupby(itertools.takewhile(end.__ge__, steps)) if step >= first)


def read_history(folder: Path) -> Arrays:
    """`STEPS`, and each statistic with the axes (step, bin, rung, part). Chains are dealt to the bins in turn."""
    return read_arrays(folder / _FILE) if (folder / _FILE).exists() else {STEPS: np.zeros(0, int)}


def add_to_history(folder: Path, step: int, draw: Arrays, groups: int = 0) -> None:
    """`draw` has the stored arrays of one draw. Later steps, left by a run that crashed, are dropped.

    If the chains form `groups` that share a start, each bin lies in one, and each group has two or more.
    """
    history = read_history(folder)
    earlier = history[STEPS] < step
    new = {STEPS: np.array(step)}
    for name, values in draw.items():
        if name not in ("plans", "populations") and not name.startswith("_"):
            values = np.nan_to_num(values.reshape(len(values), values.shape[2], -1).astype(float), posinf=0, neginf=0)
            bins = groups * max(_USUAL_BINS // groups, 2) if groups else min(len(values), _USUAL_BINS)
            bins = history[name].shape[1] if name in history else bins
            new[name] = np.stack([values[first::bins].mean(axis=0) for first in range(bins)])
    old = {name: values[earlier] for name, values in history.items()}
    write_arrays(folder / _FILE, {name: np.array([*old.get(name, ()), now]) for name, now in new.items()})
