"""The settings with which a run until mixed fills its GPUs."""

import jax
import numpy as np

from msms_jax.engine.engine import Chains, Engine
from msms_jax.engine.placement import placed, plain_reason_for_cpu
from msms_jax.engine.scheduling import shares_for
from msms_jax.engine.starts import first_ladders
from msms_jax.engine.workers import agreed
from msms_jax.moves.registry import REGISTRY, move_named
from msms_jax.run.checking import Checked
from msms_jax.run.lengths import USUAL_GROUPS, with_defaults
from msms_jax.settings.sampling import FEWEST_GROUPS, SMALLEST_GROUP, Settings
from msms_jax.tempering.tuning import fewest_warmup_swaps

# A swap waits for the slowest replica. Fewer swaps even out the work, but cost effective samples: see the benchmarks.
_UNEVEN_STEPS_A_SWAP = 16


def filling(asked: Settings, fill: int, uneven_share: float) -> Settings:
    """For a run until mixed on GPUs that hold `fill` ladders at once. `uneven_share` is that of its uneven steps."""
    chosen = {"chains": fill}
    if fill >= FEWEST_GROUPS * SMALLEST_GROUP and not asked.initial and asked.starts is None:
        # In groups a chain need only warm up, where alone it would have to mix many times over.
        groups = min(fill // SMALLEST_GROUP, USUAL_GROUPS)
        chosen = {"chains": fill - fill % groups, "starts": groups}
    is_free = asked.rung_count > 1 and asked.model_fields_set.isdisjoint(("swap_every", "warmup"))
    if uneven_share and is_free and fewest_warmup_swaps(fill) < fewest_warmup_swaps(1):  # a swap waits for all replicas
        chosen["swap_every"] = max(round(_UNEVEN_STEPS_A_SWAP / max(uneven_share, 0.01)), asked.swap_every)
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
    shares = shares_for(problem.model, settings)
    uneven = sum(shares[name] for name in REGISTRY if move_named(name).has_uneven_steps)
    fuller = filling(asked, fill, uneven)
    return {key: getattr(fuller, key) for key in ("chains", "starts", "swap_every", "warmup", "steps", "thin")}
