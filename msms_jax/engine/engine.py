"""The compiled sampler, and how it is called on batches of ladders."""

import contextlib
import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Array, Float

from msms_jax.engine.scheduling import schedule_for
from msms_jax.engine.workers import Workers, require_device
from msms_jax.measure.model import Model, Parameters
from msms_jax.measure.target import Energies
from msms_jax.moves.schedule import Schedule
from msms_jax.native import build, call, cuda, gpu_check
from msms_jax.native.devices import platform_of
from msms_jax.native.program import Program, first_argument_is_common
from msms_jax.native.source import BuildError
from msms_jax.problem.batches import joined, taken
from msms_jax.settings.machine import Machine
from msms_jax.settings.sampling import Settings
from msms_jax.tempering.ladder import Draw, Ladder, run_ladder
from msms_jax.traced.flow import Execution
from msms_jax.traced.random import Key, folded, key_of

DRAW_BUFFER_BYTES = 2**26
_STREAM = 0  # under the seed. The starting plans use 1.
# Each core has chains of its own, and handing XLA's small operations to other threads costs more than they do.
_CPU_OPTIONS: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_MOST_SLOTS = 128
_MOST_WARPS_A_PROCESSOR = 32  # that the sampler's registers could leave room for
_TRIAL_LADDERS, _TRIAL_STEPS, _TRIAL_SWAP_EVERY = 3, 60, 7

# With the steps between swaps, the first step, the stops and the seed.
Shared = tuple[Model, Schedule, Parameters, Array, Array, Array, Key]
Own = tuple[Array, Ladder]  # with its number


@first_argument_is_common
def one_ladder(execution: Execution, shared: Shared, own: Own) -> list[Array]:
    (*arguments, seed), (number, ladder) = shared, own
    return jax.tree.leaves(run_ladder(execution, *arguments, folded(seed, _STREAM, number), ladder))  # type: ignore[call-arg,arg-type]


_NATIVE = jax.jit(jax.vmap(functools.partial(call.run, one_ladder), (None, 0)))
_LOCKSTEP = jax.jit(jax.vmap(functools.partial(one_ladder, Execution.LOCKSTEP), (None, 0)))


@dataclasses.dataclass(frozen=True)
class Chains:
    """Which chains an engine runs. Each is a ladder, of one rung or more."""

    count: int
    gamma: Float[np.ndarray, " rung"]  # before any tuning
    beta: Float[np.ndarray, " rung"]
    link_gamma: float | None
    seed: int
    swap_every: int
    weights: Float[np.ndarray, "rung term"] | None = None  # in place of the model's

    @staticmethod
    def of(settings: Settings, **changes: Any) -> "Chains":
        gamma, beta, weights = settings.first_rungs(changes.pop("rungs", None))
        own = Chains(settings.chains, gamma, beta, settings.link_gamma, settings.seed, settings.swap_every, weights)
        return dataclasses.replace(own, **changes)

    @property
    def rungs(self) -> int:
        return len(self.gamma)

    @property
    def first_rungs(self) -> Parameters:
        return Parameters(self.gamma, self.link_gamma, self.beta, self.weights)


class Engine:
    """Runs on the CPU, unless it is given other workers."""

    def __init__(
        self, model: Model, schedule: Schedule, chains: Chains, machine: Machine, workers: Workers | None = None
    ) -> None:
        require_device(machine)
        self.model, self.schedule, self.chains, self.machine = model, schedule, chains, machine
        self.workers, self._lockstep = workers or Workers(machine.cores), machine.is_lockstep
        self.ladders_program = _LOCKSTEP if self._lockstep else _NATIVE
        self._models: dict[Any, Model] = {}
        self._compiled: dict[Any, Any] = {}
        self._compiling = threading.Lock()
        # The plan as int8 or int16, the districts' populations, and a few numbers.
        self.draw_bytes = chains.rungs * (2 * len(model.edges.first) + 4 * model.districts + 32)
        self.block = self.workers.block_size(chains.count, self._lockstep)  # ladders a call
        # Draws a call. Few sizes are used, since each is another compilation, and up to a GPU's fill just one.
        warps = sum(getattr(device, "core_count", 0) for device in self.workers.devices) * _MOST_WARPS_A_PROCESSOR
        most = max(chains.count, warps // chains.rungs)
        self._slots = 1 << (
            int(np.clip(DRAW_BUFFER_BYTES // (most * self.draw_bytes), 1, _MOST_SLOTS)).bit_length() - 1
        )

    @staticmethod
    def of(model: Model, settings: Settings, is_reversible: bool = False, **changes: Any) -> "Engine":
        """With the moves, the machine and the chains of a command, and any `changes` to those chains."""
        chains = Chains.of(settings, **changes)
        return Engine(model, schedule_for(model, settings, is_reversible, chains.gamma.tolist()), chains, settings)

    def on(self, workers: Workers) -> "Engine":
        return Engine(self.model, self.schedule, self.chains, self.machine, workers)

    @property
    def has_spare_core(self) -> bool:
        """Whether the sampler may be built while the starting plans are drawn."""
        is_alone = jax.process_count() == 1 and self.machine.device != "gpu"
        return self.workers.on_cpu and len(self.workers.devices) > 1 and is_alone and not self._lockstep

    @property
    def is_native(self) -> bool:
        return not self._lockstep and call.is_open(platform_of(self.workers.devices[0]))

    @property
    def runs_on_cuda(self) -> bool:
        """As the native kernel."""
        return not self._lockstep and gpu_check.needs_check(self.workers.devices[0])

    def shared(self, rungs: Parameters, start: int = 0, stops: Sequence[int] = (), learning: bool = False) -> Shared:
        """What all ladders share in one call, which has room for only so many stops."""
        schedule = dataclasses.replace(self.schedule, learning=cast(Array, np.array(learning)))
        padded = np.array([*stops, *[-1] * (self._slots - len(stops))], np.int32)
        steps = np.int32(self.chains.swap_every), np.int32(start), padded
        return cast(Shared, (self.model, schedule, jax.device_get(rungs), *steps, key_of(self.chains.seed)))

    def program(self, ladders: Ladder, rungs: Parameters) -> Program:
        with jax.enable_x64(False):
            return call.program_of(one_ladder, self.shared(rungs), (np.int32(0), taken(ladders, 0)))

    def build_job(self, ladders: Ladder, rungs: Parameters) -> Callable[[], None]:
        """Builds the sampler for the CPU, ahead of need. A failure is left for the first call to report.

        Python's share of the work is done at once, since it would crawl beside a thread that traces.
        """
        printed = None
        with jax.enable_x64(False), contextlib.suppress(BuildError):
            if call.is_open("cpu") and build.toolchain():
                printed = self.program(ladders, rungs).printed_for("cpu")

        def job() -> None:
            with contextlib.suppress(BuildError):
                if printed:
                    build.for_cpu(printed)

        return job

    def ladder_bytes(self, ladders: Ladder, rungs: Parameters) -> int:
        """What a GPU holds for each ladder of a call: its state before and after, its draws and its scratch space."""
        program = self.program(ladders, rungs)
        with jax.enable_x64(False):
            held = sum(
                math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves((taken(ladders, 0), program.results))
            )
            printed = program.printed_for("cuda") if self.is_native else None
        # XLA's own temporaries are not known before it compiles.
        return held + printed.scratch_bytes if printed else 8 * held

    def passes_trial(self, ladders: Ladder, rungs: Parameters) -> bool:
        """Whether every GPU gives the CPU's results. If not, there has been a warning."""
        own = numbered(taken(ladders, np.arange(_TRIAL_LADDERS) % len(ladders)))
        usual = self.shared(rungs, 0, [_TRIAL_STEPS], learning=True)
        shared = (*usual[:3], np.int32(_TRIAL_SWAP_EVERY), *usual[4:])
        with jax.enable_x64(False):
            return gpu_check.check(one_ladder, (shared, own), (None, 0))

    def fit_devices(self, ladders: Ladder, rungs: Parameters) -> int:
        """Choose batches that the devices hold and start at once. Returns how many ladders fill them."""
        fill = self.workers.most_ladders(self.ladder_bytes(ladders, rungs))
        if self.runs_on_cuda:
            printed = self.program(ladders, rungs).printed_for("cuda")
            assert printed, "it has passed its trial"
            fill = min(cuda.loaded(printed).resident_chains, fill)
        self.block = self.workers.block_size(self.chains.count, self._lockstep, fill)
        return fill * len(self.workers.devices)

    def _call(self, device: Any, shared: Shared, own: Own) -> tuple[Ladder, Draw]:
        with self._compiling:  # or each thread would compile its own copy
            if device not in self._compiled:
                self._models[device] = jax.device_put(self.model, device)
                lowered = self.ladders_program.lower((self._models[device], *shared[1:]), own)
                self._compiled[device] = lowered.compile(_CPU_OPTIONS if self.workers.on_cpu else None)
        leaves, leaf = self._compiled[device]((self._models[device], *shared[1:]), own), own[0]
        energies = Energies(leaf, leaf, leaf, leaf if self.model.scores else None)
        draw = Draw(leaf, leaf, leaf, leaf, energies, leaf)  # only its structure matters
        return jax.tree.unflatten(jax.tree.structure((own[-1], draw)), leaves)

    def advance(
        self, ladders: Ladder, rungs: Parameters, start: int, stops: Sequence[int], learning: bool = False
    ) -> tuple[Ladder, Draw]:
        """Run all ladders from step `start`. Draws have the axes (ladder, stop, rung)."""
        calls = []  # the same for every block
        for first in range(0, len(stops), self._slots):
            some = stops[first : first + self._slots]
            calls.append((self.shared(rungs, start, some, learning), len(some)))
            start = some[-1]

        def run(device: Any, batch: Own) -> tuple[Ladder, Draw]:
            (numbers, block), parts = batch, []
            for shared, count in calls:
                block, draws = self._call(device, shared, (numbers, block))
                parts.append(taken(jax.device_get(draws), np.s_[:, :count]))
            return block, joined(parts, axis=1)

        return self.workers.map(run, numbered(ladders), self.block)


def numbered(ladders: Ladder) -> Own:
    return cast(Array, np.arange(len(ladders), dtype=np.int32)), ladders
