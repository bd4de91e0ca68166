"""All that changes as a run goes on, and its form as named arrays."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float

from msms_jax.measure.chain import blank_state
from msms_jax.measure.model import Model
from msms_jax.store import folder as store
from msms_jax.tempering.ladder import Ladder, Swaps


@dataclasses.dataclass
class Checkpoint:
    ladders: Ladder
    gamma: Float[np.ndarray, " rung"]
    beta: Float[np.ndarray, " rung"]
    step: int = 0
    draws: int = 0
    seconds: Float[np.ndarray, "2"] = dataclasses.field(default_factory=lambda: np.zeros(2))  # on the clock, and CPU

    def save(self, folder: Path) -> None:
        leaves = {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(self.ladders)}
        own = {name: value for name, value in vars(self).items() if name != "ladders"}
        store.write_arrays(folder / "checkpoint.npz", {**own, **leaves})

    @staticmethod
    def read(folder: Path, model: Model) -> "Checkpoint":
        arrays = store.read_checkpoint(folder)
        leaf = model.low  # only the structure matters
        state = blank_state(model, leaf, model.hierarchy if model.hierarchy.moving_levels else None)
        with store.reading(folder / "checkpoint.npz"):
            ladders = jax.tree.map_with_path(
                lambda path, _: arrays[_name(path)], Ladder(state, Swaps(*[leaf] * 5), leaf)
            )
            step, draws = int(arrays["step"]), int(arrays["draws"])
            return Checkpoint(ladders, arrays["gamma"], arrays["beta"], step, draws, arrays["seconds"])


def _name(path: tuple[object, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
