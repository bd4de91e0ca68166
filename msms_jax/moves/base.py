"""What a move is. docs/contributing/adding_a_move.md has the recipe for a new one."""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32

from msms_jax.measure.chain import Chain
from msms_jax.measure.model import Model, Parameters
from msms_jax.moves.trial import Trial
from msms_jax.traced.flow import Flag, Int, Var, scratch
from msms_jax.traced.random import Random
from msms_jax.trees.workspace import Workspace

LOW_GAMMA = 0.2  # up to which merge-split moves freely


@dataclasses.dataclass(frozen=True)
class Situation:
    """What the host knows of a run when it chooses the moves."""

    model: Model
    gammas: Sequence[float] = (0.0,)
    redraws_links: bool = True
    pair_choice: str = "auto"
    cut_choice: str = "feasible"
    link_gamma: float | None = None

    @property
    def outruns_merge_split(self) -> bool:
        """Whether the target has kinds of plan that one cut of a tree never gives: two districts that share several
        units, or with `--links split` a district that shares none."""
        return bool(self.model.share_several_units) or self.model.links == "split"

    @property
    def has_chosen_merge_split(self) -> bool:
        """Someone who says how it picks its pairs or cuts wants that chain."""
        return self.pair_choice in ("uniform", "weighted") or self.cut_choice == "uniform"


class Need(NamedTuple):
    words: str
    is_met: Callable[[Situation], bool]


FIXED_UNITS = Need("units that stay put", lambda run: not run.model.hierarchy.moving_levels)
REDRAWN_LINKS = Need("links that are redrawn, so not --no-redraw-links", lambda run: run.redraws_links)


class Context:
    """What the moves of one chain share. It exists only inside a `program`."""

    def __init__(
        self,
        chain: Chain,
        parameters: Parameters,
        counts_trees: Flag | bool,
        *,
        is_learning: Flag | bool = False,
        has_fixed_order: bool = False,
        needs_survey: Flag | bool = True,
        gamma_range: Float32[Array, "2"] | None = None,
    ) -> None:
        self.chain, self.parameters, self.counts_trees = chain, parameters, counts_trees
        self.is_learning = is_learning  # whether a move may change its tuning
        # Whether a move takes districts by their numbers. All must then be reversible for numbered plans.
        self.has_fixed_order = has_fixed_order
        # If not, a move need only keep the summary's populations, and mark the districts that it changes.
        self.needs_survey = needs_survey
        # The least and the greatest gamma of the ladder.
        self.gamma_range = (parameters.gamma,) * 2 if gamma_range is None else tuple(gamma_range)
        self.trial = Trial(chain, parameters)
        self.workspace = Workspace(chain.topology.vertex_count)
        # The elementary moves tried and accepted in this step. As variables they would hold two of a GPU's registers.
        self.elementary = scratch(2)

    def count(self, tried: Int | int = 0, accepted: Int | Flag | int = 0) -> None:
        self.elementary[0] += tried
        self.elementary[1] += jnp.int32(accepted)


class Move(abc.ABC):
    """A step that keeps the target. The class speaks for the move on the host, and an instance is its traced form."""

    needs: ClassVar[tuple[Need, ...]] = ()
    default: ClassVar[str] = "Never"  # when `default_share` is above zero, for the manual
    counts_trees: ClassVar[bool] = False  # at gamma 0 too
    forgets_links: ClassVar[bool] = False  # it moves the plan alone, so stored links are redrawn after it
    shares_units: ClassVar[bool] = False  # it can make two districts share a second unit
    reaches_every_kind: ClassVar[bool] = False  # it readily makes the plans of `Situation.outruns_merge_split`
    has_long_steps: ClassVar[bool] = False  # one step holds hundreds of small changes, or more
    has_walker: ClassVar[bool] = False  # its tuning holds a second plan, which changes places with the chain's
    keeps_order: ClassVar[bool] = False  # it takes districts in a fixed order, if `Context.has_fixed_order`
    may_skip_survey: ClassVar[bool] = False  # it heeds `Context.needs_survey`
    replaces_merge_split: ClassVar[bool] = False  # its default is a share of what the other moves leave

    @staticmethod
    def default_share(run: Situation) -> float:
        """Asked only if its needs are met. It cannot depend on another move's share."""
        return 0.0

    @staticmethod
    def evened() -> "type[Move] | None":
        """For `--even-work`, if its steps differ greatly in length: a form of it whose steps do not."""
        return None

    @staticmethod
    def tables(model: Model) -> Any:
        """What it works out from the map once, as a pytree."""
        return None

    @staticmethod
    def first_tuning(model: Model, gamma: Any) -> Any:
        """One rung's own state, as a pytree. It learns only in warm-up, and must never affect the target."""
        return None

    @staticmethod
    def pooled(tuning: Any) -> Any:
        """On the host, between rounds of warm-up: the next tuning, with the axes (ladder, rung)."""
        return tuning

    @staticmethod
    def counts(stored: Mapping[str, np.ndarray]) -> dict[str, int]:
        """What it has counted since warm-up, from one rung's tuning as it is stored."""
        return {}

    def __init__(self, context: Context, tables: Any, tuning: Var[Any]) -> None:
        """Runs once for many steps, so buffers belong here."""
        self.context, self.chain, self.trial, self.tuning = context, context.chain, context.trial, tuning
        self.model, self.labels, self.topology = self.chain.model, self.chain.labels, self.chain.topology

    @abc.abstractmethod
    def step(self, random: Random, number: Int) -> Int:
        """Leave the chain on a legal plan with its summary, and return the Outcome."""
