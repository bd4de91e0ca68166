"""All that changes as a run goes on, and its form as named arrays."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from msms_jax.engine.engine import Chains
from msms_jax.measure.model import Model
from msms_jax.problem.batches import from_named, named
from msms_jax.store import folder as store
from msms_jax.store.durable import Arrays, packed, reading
from msms_jax.store.migrations import RETIRED, filled_checkpoint, with_present_tallies
from msms_jax.tempering.ladder import Ladder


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
    def stored(arrays: Arrays) -> "Lengths | None":
        return Lengths(*arrays["lengths"].tolist()) if "lengths" in arrays else None

    def over(self, config: dict[str, Any]) -> dict[str, Any]:
        return config | {"warmup": self.warmup, "steps": max(self.steps, config["steps"]), "thin": self.thin}

    def recorded_in(self, record: dict[str, Any]) -> dict[str, Any]:
        """The record with these lengths in its `config`. Those that were set stay, as resuming goes by them."""
        config = as_set(record)
        return record | {"config": self.over(config), "set_lengths": {key: config[key] for key in self._fields[:3]}}


def as_set(record: dict[str, Any]) -> dict[str, Any]:
    """A run's settings without the lengths that it chose, which are only as recent as the checkpoint in use."""
    return record["config"] | record.get("set_lengths", {})


@dataclasses.dataclass
class Checkpoint:
    ladders: Ladder
    gamma: Float[np.ndarray, " rung"]
    beta: Float[np.ndarray, " rung"]
    step: int = 0
    draws: int = 0
    seconds: Float[np.ndarray, "2"] = dataclasses.field(default_factory=lambda: np.zeros(2))  # on the clock, and CPU
    lengths: Lengths | None = None
    weights: Float[np.ndarray, "rung term"] | None = None  # in place of the model's
    moments: Float[np.ndarray, "rung value value"] | None = None  # of this round's draws, for --hold
    # Each time that the draws so far became warm-up: the step, and the warm-up and thinning until then.
    restarts: Int[np.ndarray, "restart 3"] = dataclasses.field(default_factory=lambda: np.zeros((0, 3), int))
    retired: Arrays = dataclasses.field(default_factory=dict)  # the outcomes of moves that no longer exist

    @staticmethod
    def first(ladders: Ladder, chains: Chains, lengths: Lengths | None) -> "Checkpoint":
        return Checkpoint(ladders, chains.gamma, chains.beta, lengths=lengths, weights=chains.weights)

    def save(self, folder: Path) -> None:
        own = {name: value for name, value in vars(self).items() if value is not None}
        store.write_checkpoint(folder, self.step, packed({**own.pop("retired"), **named(own.pop("ladders")), **own}))

    @staticmethod
    def read(folder: Path, model: Model, like: Ladder) -> "Checkpoint":
        """`like` is any batch of the run's ladders."""
        arrays = store.read_checkpoint(folder)
        with reading(folder / store.CHECKPOINT):
            arrays = filled_checkpoint(arrays, named(like))
            ladders = from_named(arrays, like)
            ladders = dataclasses.replace(ladders, states=with_present_tallies(ladders.states, model))
            step, draws = int(arrays["step"]), int(arrays["draws"])
            retired = {name: arrays[name] for name in arrays.keys() & {f"outcomes.{move}" for move in RETIRED}}
            own = {
                key: arrays[key]
                for key in arrays.keys() & {"gamma", "beta", "seconds", "weights", "moments", "restarts"}
            }
            return Checkpoint(ladders, step=step, draws=draws, lengths=Lengths.stored(arrays), retired=retired, **own)
