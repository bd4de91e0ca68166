"""How a run that goes on until it has mixed chooses its warm-up, length and thinning.

Each choice depends on the draws alone, never on the clock, so an interrupted run ends as an unbroken one does.
"""

import enum
import math
from typing import NamedTuple

from msms_jax import limits
from msms_jax.moves.base import LOW_GAMMA
from msms_jax.settings.sampling import Settings, groups_of
from msms_jax.store.checkpoint import Lengths
from msms_jax.tempering.tuning import fewest_warmup_swaps

MOST_SHORTFALL = 16.0  # beyond this, a look cannot tell how far off the end is
_FIRST_STEPS = 1024
_FIRST_DRAWS, _MOST_DRAWS = 1024, 2**20  # of all chains
_LEAST_GROWTH, _MOST_GROWTH = 1.25, 2.0
_MOST_LONE_CHAINS, USUAL_GROUPS = 256, 16
_TRAPPED_HASTE = 16
_LEAST_PATIENCE = 2**22


class Finding(enum.IntEnum):
    PASSED = 0
    SHORT = 1  # more of the same draws would do
    COLD = 2  # the draws still show the starts
    HOPELESS = 3  # no length would do


class Look(NamedTuple):
    finding: Finding
    shortfall: float  # how many times as long the run seems to need to be
    slowest: str = ""
    by_groups: bool = False  # whether it rests on nested R-hat
    trapped: bool = False
    advice: str = ""  # where the map is slow, and what to change
    settled: bool = False  # whether each chain mixes quickly among its own plans, so that none has crossed to others


def _fewest_draws(settings: Settings) -> int:
    """Of each chain. Only nested R-hat can do with a few, and it needs groups of whole ladders."""
    return 4 if groups_of(settings.start_count, settings.chains) else 64


def _thin_for(settings: Settings, steps: int) -> int:
    return max(1, steps // max(_fewest_draws(settings), _FIRST_DRAWS // settings.chains))


def with_defaults(settings: Settings) -> Settings:
    """Fill in the settings whose defaults depend on others."""
    chosen: dict[str, int] = {}
    replicas = settings.chains * settings.rung_count
    if settings.chains > _MOST_LONE_CHAINS and not settings.initial and settings.starts is None:
        settings = settings.model_copy(update={"starts": USUAL_GROUPS})  # for nested R-hat
    if settings.until_mixed:
        given = settings.model_fields_set
        swaps = fewest_warmup_swaps(settings.chains) * settings.swap_every * (settings.rung_count > 1)
        # Draws that are closer than a step for each district are nearly copies, and cost more than the steps.
        sweeps = _FIRST_DRAWS // min(settings.chains, _FIRST_DRAWS) * settings.districts * settings.picks_edges
        sweeps //= 2 if max(settings.gamma) > LOW_GAMMA else 1  # where cycle walks come twice as often
        first = min(max(_FIRST_STEPS, swaps, sweeps), limits.MAX_STEPS // 2)
        steps = max(settings.steps if "steps" in given else first, 4 * settings.thin)
        chosen["warmup"] = settings.warmup if "warmup" in given else first
        chosen["steps"] = min(steps, limits.MAX_STEPS - chosen["warmup"])
        chosen["thin"] = settings.thin if "thin" in given else _thin_for(settings, steps)
    elif replicas > _MOST_LONE_CHAINS and "thin" not in settings.model_fields_set:
        # The host stores a draw in the time of about 15 proposals, and this keeps it ahead of a full GPU.
        chosen["thin"] = max(1, min(replicas // 4, settings.steps // _fewest_draws(settings)))
    return settings.model_copy(update=chosen)


def patience(settings: Settings, nodes: int) -> int:
    """The steps a chain beyond which a run is given up. Chains that can never meet would otherwise run for days."""
    return min(max(_LEAST_PATIENCE, 2**14 * nodes * settings.districts), limits.MAX_STEPS)


def is_in_vain(now: Lengths, end: int, look: Look, patience: int) -> bool:
    """Whether to give up on a run that is expected to `end` so. Chains that seem trapped get less time."""
    if_trapped = (min(patience, _LEAST_PATIENCE) if look.settled else patience) / _TRAPPED_HASTE
    return look.finding != Finding.PASSED and (end > patience or (look.trapped and now.end > if_trapped))


def next_lengths(
    now: Lengths, look: Look, settings: Settings, keeps_thin: bool, moves_learn: bool = False
) -> Lengths | None:
    """None when the run is done. A longer warm-up means that the draws so far become part of it."""
    passed = look.finding == Finding.PASSED
    # One pass among many looks may be luck, so a second must confirm it.
    if look.finding == Finding.HOPELESS or (passed and now.has_passed):
        return None
    expected_draws = settings.chains * look.shortfall * now.steps / now.thin
    too_dense = not keeps_thin and look.shortfall > _MOST_GROWTH and expected_draws > _MOST_DRAWS
    # Many short chains err by their warm-up, not their length, so that is what their second pass must add to.
    confirms_groups = passed and look.by_groups
    if look.finding == Finding.COLD or too_dense or confirms_groups:
        steps = max(now.end // 4, settings.steps) if confirms_groups else now.end  # never under the length first set
        thin = now.thin if keeps_thin else _thin_for(settings, steps)
        # Rungs and costs are tuned again. Costs stop changing an eighth of the whole warm-up before its end.
        settling = 2 * now.end // 5 if moves_learn else now.end // 4 if settings.rungs or settings.hold else 0
        warmup = max(now.end + settling, 2 * now.warmup * confirms_groups)
        later = Lengths(warmup, max(math.ceil(steps / thin), 4) * thin, thin, passed)
    else:
        growth = min(max(look.shortfall, _LEAST_GROWTH), _MOST_GROWTH)
        later = now._replace(steps=math.ceil(now.steps * growth / now.thin) * now.thin, has_passed=passed)
    return later if later.end <= limits.MAX_STEPS else None


def expected_end(now: Lengths, later: Lengths, look: Look) -> int:
    """The step at which the run would end if this look were right."""
    if look.finding == Finding.PASSED:
        return later.end
    return later.warmup + round(max(later.steps, now.steps * look.shortfall) * _LEAST_GROWTH)
