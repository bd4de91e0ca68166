"""The settings that say where chains run, and for how long. With native code, none of them changes a draw."""

from typing import Literal, Self

import pydantic
from pydantic import Field

from msms_jax.errors import InputError
from msms_jax.problem.strict import Strict, Whole


class Machine(Strict):
    execution: Literal["auto", "lockstep", "sequential"] = Field(
        "auto",
        description="How the sampler is compiled: sequential is native code, lockstep is XLA, and auto is native "
        "code on a CPU or an NVIDIA GPU.",
    )
    device: Literal["auto", "cpu", "gpu"] = Field(
        "auto", description="Where chains run. auto takes a GPU only if it is timed to be faster."
    )
    cores: Whole | None = Field(None, ge=1, le=4096, description="CPU cores to use. Default: all.")
    coordinator: str | None = Field(None, description="For several hosts: HOST:PORT of process 0.")
    processes: Whole | None = Field(None, ge=1, description="For several hosts: how many processes.")
    process_id: Whole | None = Field(None, ge=0, description="For several hosts: this one, from 0.")
    max_minutes: float | None = Field(None, gt=0, description="Stop cleanly after this many minutes by the clock.")
    progress: bool = Field(True, description="Show progress.")

    @property
    def is_lockstep(self) -> bool:
        """Whether XLA was asked for. A device with no native path runs in lockstep anyway."""
        return self.execution == "lockstep"

    @pydantic.model_validator(mode="after")
    def _machine_is_consistent(self) -> Self:
        if self.device == "gpu" and self.cores is not None:
            raise InputError("--cores applies to a CPU. Remove it, or --device gpu.")
        if len({value is None for value in (self.coordinator, self.processes, self.process_id)}) > 1:
            raise InputError("--coordinator, --processes and --process-id go together. Give all three.")
        if (self.process_id or 0) >= (self.processes or 1):
            raise InputError("--process-id counts from 0, so it must be below --processes.")
        return self


# Those that a resumed run may change.
MACHINE_KEYS = tuple(key for key in Machine.model_fields if key != "execution")
