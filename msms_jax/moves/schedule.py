"""Which move each step makes, and the loop that runs a chain from one step to another."""

import dataclasses
import enum
import functools
import operator
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int32, UInt32

from msms_jax.maps.terrain import Terrain, terrain_of
from msms_jax.measure.chain import Chain, Working
from msms_jax.measure.model import Model, Outcome, Parameters
from msms_jax.moves.burst import Burst
from msms_jax.moves.detour.lore import Lore
from msms_jax.moves.detour.walk import Detour
from msms_jax.moves.flip import Flip
from msms_jax.moves.merge_split import MergeSplit
from msms_jax.moves.metropolis import Move, Trial, metropolis
from msms_jax.moves.recut import Recut
from msms_jax.moves.regroup import Regroup
from msms_jax.traced.flow import Execution, Flag, Int, Scalar, Var, each, program, scratch, seldom, when
from msms_jax.traced.random import Key, Random, folded, words

LINK_REDRAW_PERIOD = 8
_GOLDEN_TURN = np.uint32(0x9E3779B9)

Tally = Int32[Array, "kind outcome"]


class Kind(enum.IntEnum):
    MERGE_SPLIT = 0
    FLIP = 1
    REGROUP = 2
    BURST = 3
    DETOUR = 4
    RECUT = 5


_PHASE_ORDER = (Kind.FLIP, Kind.REGROUP, Kind.BURST, Kind.DETOUR, Kind.RECUT)


class Schedule(eqx.Module):
    """The kind of move depends on the step alone, so that chains in lockstep make the same kind.

    A step's phase is its number times the golden ratio, modulo one, which spreads each kind evenly.
    """

    # A step is of the first kind in `_PHASE_ORDER` whose bound lies above its phase.
    bounds: UInt32[Array, " kind"]
    terrain: Terrain | None  # for detours
    learning: Bool[Array, ""]  # whether the lore may change
    on_ladder: Bool[Array, ""]
    kinds: frozenset[Kind] = eqx.field(static=True)
    redraws_links: bool = eqx.field(static=True)
    counts_trees: bool = eqx.field(static=True)
    top_slots: int = eqx.field(static=True)  # for recuts: the directed edges between top-level units

    @staticmethod
    def of(
        model: Model, shares: Mapping[Kind, float], *, redraws_links: bool, counts_trees: bool, on_ladder: bool = False
    ) -> "Schedule":
        """Merge-split takes the share that the other kinds leave."""
        ends = np.cumsum([shares.get(kind, 0.0) for kind in _PHASE_ORDER])
        bounds = np.minimum(np.round(ends * 2**32), 2**32 - 1).astype(np.uint32)
        kinds = frozenset(kind for kind, share in {Kind.MERGE_SPLIT: 1 - ends[-1], **shares}.items() if share > 1e-9)
        # Flips find a disconnected piece by its count.
        counts_trees = counts_trees or bool(kinds & {Kind.FLIP, Kind.BURST})
        terrain = terrain_of(model.edges, model.hierarchy) if Kind.DETOUR in kinds else None
        top_slots = (
            int(np.asarray(model.hierarchy.first_slot)[model.hierarchy.first_node]) if Kind.RECUT in kinds else 0
        )
        flags = np.zeros((), bool), np.array(on_ladder)
        return Schedule(bounds, terrain, *flags, kinds, redraws_links, counts_trees, top_slots)  # type: ignore[arg-type]

    def kind(self, step: Int) -> Int:
        phase = step.astype(jnp.uint32) * _GOLDEN_TURN
        kind = jnp.int32(min(self.kinds))
        for place, candidate in reversed(list(enumerate(_PHASE_ORDER))):
            if candidate in self.kinds:
                kind = jnp.where(phase < self.bounds[place], candidate.value, kind)
        return kind


def run_steps(
    chain: Chain, schedule: Schedule, parameters: Parameters, lore: Var[Lore], key: Key, start: Int, stop: Int
) -> Tally:
    tally = scratch(len(Kind) * len(Outcome))
    trial, merge_split, flip = Trial(chain), MergeSplit(chain, Kind.RECUT in schedule.kinds), Flip(chain)
    regroup = Regroup(chain, merge_split.tree.wilson) if Kind.REGROUP in schedule.kinds else None
    plan_moves: dict[Kind, Move] = {Kind.MERGE_SPLIT: merge_split, Kind.FLIP: flip}
    if Kind.BURST in schedule.kinds:
        plan_moves[Kind.BURST] = Burst(chain, parameters)
    recut = Recut(chain, parameters, merge_split.tree, schedule.top_slots) if Kind.RECUT in schedule.kinds else None
    if recut is not None:
        plan_moves[Kind.RECUT] = recut

    def step(number: Int) -> None:
        random, kind = Random(words(folded(key, number), 4)), schedule.kind(number)
        outcome: Scalar = Var(0)

        def is_kind(candidate: Kind) -> Flag | bool:
            return candidate in schedule.kinds and (len(schedule.kinds) == 1 or kind == candidate.value)

        moves = [(is_kind(candidate), move) for candidate, move in plan_moves.items() if candidate in schedule.kinds]

        @when(functools.reduce(operator.or_, [chosen for chosen, _ in moves], False))
        def move_plan() -> None:
            propose = functools.partial(metropolis, chain, trial, moves, random, parameters, schedule.counts_trees)
            outcome.value = propose() if recut is None else recut.go_round(number, is_kind(Kind.RECUT), propose)

        @when(is_kind(Kind.REGROUP))
        def move_units() -> None:
            assert regroup is not None
            outcome.value = regroup.step(random, parameters, schedule.counts_trees)

        @seldom(is_kind(Kind.DETOUR))
        def take_detour() -> None:
            assert schedule.terrain is not None
            detour = Detour(chain, trial, schedule.terrain, parameters, lore, random, merge_split.tree.idle_buffers())
            outcome.value = detour.walk(schedule.learning, schedule.on_ladder, schedule.counts_trees)

        # A detour works on the plan alone, and leaves the stored links behind.
        is_redrawn = schedule.redraws_links and (number % LINK_REDRAW_PERIOD == 0) | is_kind(Kind.DETOUR)
        when(is_redrawn)(functools.partial(redraw_links, chain, random))
        trial.is_behind.value |= is_kind(Kind.REGROUP) | is_redrawn
        tally[kind * len(Outcome) + outcome.value] += 1

    each(start, stop)(step)
    return tally.array.reshape(len(Kind), len(Outcome))


def redraw_links(chain: Chain, random: Random) -> None:
    """A Gibbs step: given the plan, every allowed set of links is equally likely."""
    summary = chain.summary.value
    chain.summary.value = dataclasses.replace(summary, link_edge=chain.links.draw_all(random, summary))


def advance(
    execution: Execution,
    model: Model,
    schedule: Schedule,
    working: Working,
    parameters: Parameters,
    lore: Lore | None,
    key: Key,
    start: Int,
    stop: Int,
) -> tuple[Working, Tally, Lore | None]:
    """Run one chain from step `start` to `stop`. Its random numbers depend on `key` and the step alone."""
    with program(execution):
        chain, learned = Chain(model, working), Var[Lore](lore)
        tally = run_steps(chain, schedule, parameters, learned, key, start, stop)
        return chain.working(), tally, learned.value
