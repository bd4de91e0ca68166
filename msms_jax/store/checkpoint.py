"""All that changes as a run goes on, and its form as named arrays."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from msms_jax.measure.chain import blank_state
from msms_jax.measure.model import Model
from msms_jax.moves.detour.lore import Lore, tilts
from msms_jax.store import folder as store
from msms_jax.store.durable import packed
from msms_jax.tempering.ladder import Ladder, Swaps


class Lengths(NamedTuple):
    """The lengths that a run has chosen for itself. They are committed with the draws that they describe."""

    warmup: int
    steps: int
    thin: int
    has_passed: bool = False  # at the last look

    @property
    def end(self) -> int:
        return self.warmup + self.steps

    @staticmethod
    def stored(arrays: store.Arrays) -> "Lengths | None":
        return Lengths(*arrays["lengths"].tolist()) if "lengths" in arrays else None

    def over(self, config: dict[str, Any]) -> dict[str, Any]:
        return config | {"warmup": self.warmup, "steps": max(self.steps, config["steps"]), "thin": self.thin}


@dataclasses.dataclass
class Checkpoint:
    ladders: Ladder
    gamma: Float[np.ndarray, " rung"]
    beta: Float[np.ndarray, " rung"]
    step: int = 0
    draws: int = 0
    seconds: Float[np.ndarray, "2"] = dataclasses.field(default_factory=lambda: np.zeros(2))  # on the clock, and CPU
    lengths: Lengths | None = None

    def save(self, folder: Path) -> None:
        leaves = {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(self.ladders)}
        own = {name: value for name, value in vars(self).items() if name != "ladders" and value is not None}
        store.write_checkpoint(folder, self.step, packed({**own, **leaves}))

    @staticmethod
    def read(folder: Path, model: Model) -> "Checkpoint":
        arrays = store.read_checkpoint(folder)
        leaf = model.low  # only the structure matters
        state = blank_state(model, leaf, model.hierarchy if model.hierarchy.moving_levels else None)
        lore = Lore(*[leaf] * len(dataclasses.fields(Lore))) if "lore.door" in arrays else None
        arrays.setdefault("states.hierarchy.tallies", np.zeros(0))  # see `run.starts.with_present_tallies`
        with store.reading(folder / store.CHECKPOINT):
            if lore is not None and arrays["lore.bridge"].ndim == 3:  # format 3 had the same costs in every unit
                arrays.setdefault("lore.tilt", np.zeros((*arrays["outcomes"].shape[:2], tilts(model.hierarchy)), "f4"))
                arrays |= {name: np.stack([arrays[name]] * 2, axis=-2) for name in ("lore.bridge", "lore.tilt")}
            ladders = jax.tree.map_with_path(
                lambda path, _: arrays[_name(path)], Ladder(state, Swaps(*[leaf] * 5), leaf, lore)
            )
            step, draws = int(arrays["step"]), int(arrays["draws"])
            return Checkpoint(
                ladders, arrays["gamma"], arrays["beta"], step, draws, arrays["seconds"], Lengths.stored(arrays)
            )


def _name(path: tuple[object, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
