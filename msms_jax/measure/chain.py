"""A chain's state at rest, and the mutable form in which moves work on it."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int32

from msms_jax.maps.hierarchy import Hierarchy
from msms_jax.measure.links import Links
from msms_jax.measure.model import Model, Outcome
from msms_jax.measure.scores import by_first_appearance, overlays_of, total_score
from msms_jax.measure.summary import Summary, Surveyor, is_stale
from msms_jax.traced.flow import Execution, Flag, Int, Var, each, item, program, when
from msms_jax.traced.names import District, Pair, Unit
from msms_jax.trees.labels import Labels, assignment_from_cells, cells_from_assignment
from msms_jax.trees.topology import Topology

PENDING = -1  # in place of an Outcome: nothing has ended the proposal yet


class State(eqx.Module):
    """One chain. `hierarchy` is None unless each chain has its own."""

    assignment: Int32[Array, " node"]
    summary: Summary
    hierarchy: Hierarchy | None


class Working(eqx.Module):
    """A state whose plan is stored by unit. It lasts for many steps, as converting costs O(nodes)."""

    cells: Int32[Array, " cell"]
    summary: Summary
    hierarchy: Hierarchy | None

    @staticmethod
    def of(model: Model, state: State) -> "Working":
        cells = cells_from_assignment(state.hierarchy or model.hierarchy, state.assignment, model.districts)
        return Working(cells, state.summary, state.hierarchy)

    def state(self, model: Model) -> State:
        return State(assignment_from_cells(self.hierarchy or model.hierarchy, self.cells), self.summary, self.hierarchy)


def blank_state(model: Model, assignment: Int32[Array, " node"], hierarchy: Hierarchy | None) -> State:
    tallies = model.hierarchy.tallies
    columns = 0 if tallies is None else tallies.shape[1]
    return State(assignment, Summary.blank(model.districts, model.user_units, columns, model.keeps_links), hierarchy)


def first_broken(*checks: tuple[Any, Outcome]) -> Int:
    """The outcome of the first check whose flag is true, or PENDING."""
    result = jnp.int32(PENDING)
    for broken, outcome in reversed(checks):
        result = jnp.where(broken, jnp.int32(outcome), result)
    return result


class Chain:
    """Exists only inside a `program`."""

    def __init__(self, model: Model, working: Working) -> None:
        self.model = model
        self.topology = Topology(model.edges, working.hierarchy or model.hierarchy)
        self.labels = Labels(self.topology, working.cells, model.districts)
        self.summary: Var[Summary] = Var(working.summary)
        self.surveyor = Surveyor(self.labels, model.user_unit, model.user_units, overlays_of(model.terms))
        self.links = Links(model, self.labels)

    def working(self) -> Working:
        hierarchy = self.topology.current() if self.model.hierarchy.moving_levels else None
        return Working(self.labels.cells.array, self.summary.value, hierarchy)

    def count_stale_districts(self) -> None:
        @each(0, self.model.districts)
        def count_if_stale(district: District) -> None:
            @when(is_stale(self.summary.value, district))
            def count_trees() -> None:
                self.summary.value = self.surveyor.with_log_trees(self.summary.value, district)

    def window(self, pair: Pair) -> tuple[Int, Int]:
        """The least and the most people that the first of two districts may hold, for both to stay within bounds."""
        total = self.population_of(pair)
        (low, high), (other_low, other_high) = map(self.model.bounds, pair)
        return jnp.maximum(low, total - other_high), jnp.minimum(high, total - other_low)

    def population_of(self, pair: Pair) -> Int:
        return item(self.summary.value.population, pair[0]) + item(self.summary.value.population, pair[1])

    def broken_rule(self, summary: Summary, shares_several: Flag) -> Int:
        model, present = self.model, summary.districts_per_unit
        return first_broken(
            ((present > 1).sum(dtype=jnp.int32) > model.max_split_units, Outcome.MAX_SPLIT_UNITS),
            (present.max() > model.max_districts_per_unit, Outcome.MAX_DISTRICTS_PER_UNIT),
            (shares_several & ~model.share_several_units, Outcome.SHARED_UNITS),
        )

    def cap_on_adding(self, districts_per_unit: Int32[Array, " user_unit"], split_units: Int, top_unit: Unit) -> Int:
        """The cap that one more district in a top-level unit would break, or PENDING."""
        model = self.model
        if not model.user_units:
            return jnp.int32(PENDING)
        present = item(districts_per_unit, item(model.user_unit, top_unit))
        return first_broken(
            ((present == 1) & (split_units >= model.max_split_units), Outcome.MAX_SPLIT_UNITS),
            (present >= model.max_districts_per_unit, Outcome.MAX_DISTRICTS_PER_UNIT),
        )

    def scored(self, summary: Summary) -> tuple[Summary, Flag]:
        """The summary with its score, and whether the user's constraints hold."""
        model = self.model
        assignment = by_first_appearance(self.labels.assignment(), model.districts) if model.reads_assignment else None
        score = total_score(model.terms, summary, assignment)
        allowed = jnp.isfinite(score)
        for constraint in model.constraints:
            assert assignment is not None
            allowed &= jnp.asarray(constraint(assignment), jnp.bool_)
        return dataclasses.replace(summary, score=score), allowed


def surveyed(
    execution: Execution,
    model: Model,
    assignment: Int32[Array, " node"],
    hierarchy: Hierarchy | None,
    count_trees: bool,
) -> tuple[State, Flag]:
    """The state of a plan, without links, and whether the user's constraints allow it."""
    with program(execution):
        chain = Chain(model, Working.of(model, blank_state(model, assignment, hierarchy)))

        @each(0, model.districts)
        def survey(district: District) -> None:
            chain.summary.value = chain.surveyor.survey(chain.summary.value, district)

        when(count_trees)(chain.count_stale_districts)

        summary, allowed = chain.scored(chain.summary.value)
        return State(assignment, summary, hierarchy), allowed
