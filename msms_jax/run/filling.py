"""The settings with which a run until mixed fills its GPUs."""

import jax
import numpy as np

from msms_jax.engine.engine import Chains, Engine
from msms_jax.engine.placement import placed, plain_reason_for_cpu
from msms_jax.engine.scheduling import is_uneven
from msms_jax.engine.starts import first_ladders
from msms_jax.engine.workers import agreed
from msms_jax.problem.posing import Problem
from msms_jax.run.checking import Checked
from msms_jax.run.lengths import USUAL_GROUPS, with_defaults
from msms_jax.settings.sampling import FEWEST_GROUPS, SMALLEST_GROUP, Settings


def filling(asked: Settings, fill: int) -> Settings:
    """For a run until mixed on GPUs that hold `fill` ladders at once."""
    chosen: dict[str, int] = {"chains": fill}
    if fill >= FEWEST_GROUPS * SMALLEST_GROUP and not asked.initial and asked.starts is None:
        # In groups a chain need only warm up, where alone it would have to mix many times over.
        groups = min(fill // SMALLEST_GROUP, USUAL_GROUPS)
        chosen = {"chains": fill - fill % groups, "starts": groups}
    return with_defaults(asked.model_copy(update=chosen))


def evening(settings: Settings, problem: Problem) -> dict[str, int]:
    """What would keep a swap on a GPU from waiting for the longest step, unless the user has decided that."""
    is_open = settings.rung_count > 1 and "even_work" not in settings.model_fields_set
    return {"even_work": True} if is_open and is_uneven(problem.model, settings) else {}


def settings_to_fill(asked: Settings, checked: Checked) -> dict[str, int]:
    """Those to change for `until_mixed` on GPUs, where more chains cost little until they are full."""
    settings, problem = checked.settings, checked.problem
    if not asked.until_mixed or "chains" in asked.model_fields_set:
        return {}
    fill, even = 0, evening(settings, problem)
    if not plain_reason_for_cpu(settings, Chains.of(settings)):
        cpu = Engine.of(problem.model, settings.model_copy(update=even))
        placement = placed(cpu, first_ladders(problem, cpu, checked.starts[:1]), cpu.chains.first_rungs, np.inf)
        fill = (placement.fill or 0) * jax.process_count() * placement.engine.runs_on_cuda
    if (fill := int(agreed(fill))) <= settings.chains:
        return {}
    fuller = filling(asked, fill)
    return even | {key: getattr(fuller, key) for key in ("chains", "starts", "warmup", "steps", "thin")}
