"""How far a detour walks, and the legal plan on which it leaves the chain.

The walk is reversible for a weight that equals the target's on legal plans. Each route makes of that a step that keeps
the target.
"""

import dataclasses

import jax.numpy as jnp

from msms_jax.moves.detour.heat import Heat
from msms_jax.moves.detour.plan import LoosePlan
from msms_jax.moves.detour.tuning import Walker
from msms_jax.traced.flow import Buffer, Flag, Int, Var, each, scratch, when
from msms_jax.traced.names import Node
from msms_jax.traced.random import Random
from msms_jax.trees.topology import NONE, ROOT

# The stages of a detour. All pass through one loop, so that the survey is compiled once.
SETTING_OUT, WALKING, JUMPING, ARRIVING, DONE = range(5)


class ThereAndBack:
    """From the chain's plan, until the walk has stood on legal plans so many times. Those are a reversible chain.

    One that takes too long is undone whole, which is fair because its reverse takes as long.
    """

    first_stage = SETTING_OUT

    def __init__(self, plan: LoosePlan, home: Buffer, visits: Int, most_turns: Int, most_counts: Int) -> None:
        self._plan, self._home = plan, home
        self._wanted, self._most_turns, self._most_counts = visits, most_turns, most_counts
        self.turns, self.visits, self._counts = Var[Int](0), Var[Int](0), Var[Int](0)

    def prepare(self, stage: Int) -> None:
        @each(0, jnp.where(stage == JUMPING, self._plan.nodes, 0))
        def send_home(node: Node) -> None:
            self._plan.send_back_to(node, self._home[node])

    def next_stage(self, stage: Int, is_legal: Flag, was_counted: Flag) -> Int:
        is_walking = stage == WALKING
        for count, more in ((self.turns, True), (self.visits, is_legal), (self._counts, was_counted)):
            count.value += (is_walking & more).astype(jnp.int32)
        next_ = jnp.where(self.turns.value == self._most_turns, JUMPING, WALKING)
        next_ = jnp.where(self.visits.value == self._wanted, ARRIVING, next_)
        return jnp.where(is_walking, jnp.where(self._counts.value > self._most_counts, JUMPING, next_), stage + 1)

    def finish(self) -> Flag:
        """Whether it was given up."""
        return (self.visits.value < self._wanted) | (self._counts.value > self._most_counts)


class Relay:
    """The rung's walker, a second plan, walks a fixed number of turns. It goes on from there at the next detour.

    The two plans are independent, with the target's weight and the walk's. While the walker is legal those agree, so
    the two may change places at no cost, which they do at a few of its legal visits.
    """

    first_stage = JUMPING

    def __init__(
        self, plan: LoosePlan, heat: Heat, walker: Var[Walker], random: Random, turns: Int, visits_an_exchange: Int
    ) -> None:
        self._plan, self._heat, self._walker, self._random = plan, heat, walker, random
        self._length, self._visits_an_exchange = turns, visits_an_exchange
        # Whichever of the two is not being walked, with its spare and its heat.
        stored = walker.value
        self._other = Buffer(jnp.where(stored.plan == NONE, plan.node_labels(), stored.plan))
        self._other_rules, self._coming_rules = Buffer(stored.rules), scratch(len(stored.rules))
        self.turns, self.visits, self._has_exchanged = Var[Int](0), Var[Int](0), Var[Flag](False)

    def prepare(self, stage: Int) -> None:
        plan, is_jumping = self._plan, stage == JUMPING

        @when(is_jumping)
        def change_places() -> None:
            self._coming_rules.put_span(0, self._other_rules.span(0, 3))
            self._other_rules.put_span(0, jnp.stack([*plan.census.spare.value, self._heat.level.value]))

            @each(0, plan.nodes)
            def send(node: Node) -> None:
                plan.send_back_to(node, self._other[node])

            self._other.put_span(0, plan.node_labels())

        # A plan has no spare while its nodes are on their way.
        unit, district, heat = self._coming_rules.span(0, 3)
        if plan.topology.depth:
            plan.census.set_spare((jnp.where(is_jumping, ROOT, unit), jnp.where(is_jumping, NONE, district)))
        self._heat.set_level(heat)

    def next_stage(self, stage: Int, is_legal: Flag, was_counted: Flag) -> Int:
        is_walking = stage == WALKING
        self.turns.value += is_walking.astype(jnp.int32)
        self.visits.value += (is_walking & is_legal).astype(jnp.int32)
        is_over, next_ = self.turns.value == self._length, Var[Int](stage + 1)

        @when(is_walking)
        def go_on() -> None:
            may_exchange = is_legal & ~is_over
            exchanges = may_exchange & (self._random.below(jnp.where(may_exchange, self._visits_an_exchange, 1)) == 0)
            self._has_exchanged.value |= exchanges
            next_.value = jnp.where(exchanges | is_over, JUMPING, WALKING)

        return jnp.where((stage == JUMPING) & ~is_over, SETTING_OUT, next_.value)

    def finish(self) -> Flag:
        """Whether the chain kept its plan throughout."""
        own = {"plan": self._other.array, "rules": self._other_rules.array}
        self._walker.value = dataclasses.replace(self._walker.value, **own)
        return ~self._has_exchanged.value
