"""The compiled programs, and how they are called on batches of chains."""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, UInt32

from msms_jax.maps.hierarchy import Hierarchy
from msms_jax.measure.chain import State, surveyed
from msms_jax.measure.model import Model, Parameters
from msms_jax.moves.schedule import Kind, Schedule
from msms_jax.moves.start import random_plan
from msms_jax.run import shelf
from msms_jax.run.settings import Settings
from msms_jax.run.workers import Workers, joined, taken
from msms_jax.tempering.ladder import Draw, Ladder, run_ladder
from msms_jax.traced import fusion

Seed = UInt32[Array, "2"]
_STEPS, _STARTS = 0, 1  # the streams under a seed
DRAW_BUFFER_BYTES = 2**26


def seed_words(seed: int) -> np.ndarray:
    return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)


def _key(seed: Seed, *path: Any) -> PRNGKeyArray:
    return functools.reduce(jax.random.fold_in, path, jax.random.wrap_key_data(seed, impl="threefry2x32"))


@functools.cache
def program(name: str, lockstep: bool, count_trees: bool = False) -> Any:
    """Each takes what all chains share, and then what is one chain's own or, in lockstep, a batch's."""

    def ladder(shared: tuple[Model, Schedule, Parameters, Array, Array, Array, Seed], own: tuple[Array, Ladder]) -> Any:
        return run_ladder(*shared[:-1], _key(shared[-1], _STEPS, own[0]), own[1])

    def start(shared: tuple[Model, Seed, Array, Array], own: tuple[Array, Hierarchy | None]) -> Any:
        model, seed, attempt, tries = shared
        return random_plan(model, own[1], _key(seed, _STARTS, own[0], attempt), tries, lockstep=lockstep)

    def survey(shared: tuple[Model], own: tuple[Array, Hierarchy | None]) -> tuple[State, Array]:
        return surveyed(shared[0], *own, count_trees=count_trees, lockstep=lockstep)

    functions: dict[str, Callable[..., Any]] = {"ladder": ladder, "start": start, "survey": survey}
    return fusion.jit(
        jax.vmap(functions[name], (None, 0)) if lockstep else functions[name], quick=lockstep or name != "ladder"
    )


def is_lockstep(settings: Settings) -> bool:
    return settings.execution == "lockstep" or (settings.execution == "auto" and not fusion.on_cpu())


def schedule_for(settings: Settings) -> Schedule:
    return Schedule.of(
        {Kind.FLIP: settings.flip_share, Kind.REGROUP: settings.regroup_share, Kind.BURST: settings.burst_share},
        redraws_links=isinstance(settings.links, int) and settings.redraw_links,
        counts_trees=any(settings.gamma),
        lockstep=is_lockstep(settings),
    )


class Engine:
    def __init__(self, model: Model, settings: Settings) -> None:
        self.model, self.settings, self.schedule = model, settings, schedule_for(settings)
        self.workers = Workers(settings.cores)
        self._seed = seed_words(settings.seed)
        self._models = {device: jax.device_put(model, device) for device in set(self.workers.devices)}
        self._compiled: dict[Any, Any] = {}
        self._compiling = {name: threading.Lock() for name in ("ladder", "start", "survey")}
        # The plan as int8 or int16, the districts' populations, and a few numbers.
        self.draw_bytes = settings.rung_count * (2 * len(model.edges.first) + 4 * model.districts + 32)
        block = self.workers.block_size(settings.chains, self.schedule.lockstep)
        # Draws a call. Few sizes are used, since each is another compilation.
        slots = min(256 if settings.thin < 16 else 32, DRAW_BUFFER_BYTES // (block * self.draw_bytes))
        self._slots = 1 << (max(slots, 1).bit_length() - 1)

    @property
    def has_spare_core(self) -> bool:
        """Whether the sampler may be compiled, on one ladder of its own, while the starting plans are drawn."""
        return len(self.workers.devices) > 1 and jax.process_count() == 1 and not self.schedule.lockstep

    def _call(self, name: str, lockstep: bool, device: Any, shared: tuple[Any, ...], own: Any) -> Any:
        which = (name, lockstep, name == "survey" and self.schedule.counts_trees)
        arguments = ((self._models[device], *shared), own)
        key = (which, device, shelf.signature(arguments))
        with self._compiling[name]:  # or each thread would compile its own copy
            if key not in self._compiled:
                self._compiled[key] = shelf.compiled(program(*which), which, arguments, device)
        return self._compiled[key](*arguments)

    def _set_up(self, name: str, shared: tuple[Any, ...], inputs: Any) -> Any:
        # Set-up gives the same result either way, and on a CPU the sequential form compiles sooner.
        lockstep = not fusion.on_cpu()
        return self.workers.map(lambda device, own: self._call(name, lockstep, device, shared, own), inputs, lockstep)

    def random_plans(
        self, indices: Int[np.ndarray, " plan"], hierarchies: Hierarchy | None, attempt: int, tries: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        shared = (self._seed, np.int32(attempt), np.int32(tries))
        return self._set_up("start", shared, (indices.astype(np.int32), hierarchies))

    def survey(self, plans: Int[np.ndarray, "plan node"], hierarchies: Hierarchy | None) -> tuple[State, np.ndarray]:
        return self._set_up("survey", (), (plans.astype(np.int32), hierarchies))

    def advance(self, ladders: Ladder, rungs: Parameters, start: int, stops: Sequence[int]) -> tuple[Ladder, Draw]:
        """Run all ladders from step `start`. Draws have the axes (ladder, stop, rung)."""
        lockstep = self.schedule.lockstep
        draw_axis = (slice(None),) * lockstep
        constant = jax.device_get((self.schedule, rungs, np.int32(self.settings.swap_every)))

        def run(device: Any, own: tuple[np.ndarray, Ladder]) -> tuple[Ladder, Draw]:
            (index, ladder), now, parts = own, start, []
            for first in range(0, len(stops), self._slots):
                batch = list(stops[first : first + self._slots])
                padded = np.array(batch + batch[-1:] * (self._slots - len(batch)), np.int32)
                shared = (*constant, np.int32(now), padded, self._seed)
                ladder, draws = jax.device_get(self._call("ladder", lockstep, device, shared, (index, ladder)))
                parts.append(taken(draws, (*draw_axis, slice(len(batch)))))
                now = batch[-1]
            return ladder, joined(parts, len(draw_axis))

        return self.workers.map(run, (np.arange(len(ladders.outcomes), dtype=np.int32), ladders), lockstep)


def rung_parameters(gamma: np.ndarray, beta: np.ndarray, link_gamma: float | None) -> Parameters:
    return Parameters(jnp.asarray(gamma, jnp.float32), link_gamma, jnp.asarray(beta, jnp.float32))
