"""The settings with which a run until mixed fills its GPUs."""

import jax
import numpy as np

from msms_jax.engine.engine import Chains, Engine
from msms_jax.engine.placement import placed, plain_reason_for_cpu
from msms_jax.engine.starts import first_ladders
from msms_jax.engine.workers import agreed
from msms_jax.run.checking import Checked
from msms_jax.run.lengths import USUAL_GROUPS, with_defaults
from msms_jax.settings.sampling import FEWEST_GROUPS, SMALLEST_GROUP, Settings


def filling(asked: Settings, fill: int) -> Settings:
    """For a run until mixed on GPUs that hold `fill` ladders at once."""
    chosen = {"chains": fill}
    if fill >= FEWEST_GROUPS * SMALLEST_GROUP and not asked.initial and asked.starts is None:
        # In groups a chain need only warm up, where alone it would have to mix many times over.
        groups = min(fill // SMALLEST_GROUP, USUAL_GROUPS)
        chosen = {"chains": fill - fill % groups, "starts": groups}
    return with_defaults(asked.model_copy(update=chosen))


def settings_to_fill(asked: Settings, checked: Checked) -> dict[str, int]:
    """Those to change for `until_mixed` on GPUs, where more chains cost little until they are full."""
    settings, problem = checked.settings, checked.problem
    if not asked.until_mixed or "chains" in asked.model_fields_set:
        return {}
    fill = 0
    if not plain_reason_for_cpu(settings, Chains.of(settings)):
        cpu = Engine.of(problem.model, settings)
        placement = placed(cpu, first_ladders(problem, cpu, checked.starts[:1]), cpu.chains.first_rungs, np.inf)
        fill = (placement.fill or 0) * jax.process_count() * placement.engine.runs_on_cuda
    if (fill := int(agreed(fill))) <= settings.chains:
        return {}
    fuller = filling(asked, fill)
    return {key: getattr(fuller, key) for key in ("chains", "starts", "warmup", "steps", "thin")}
