"""A chain's state at rest, and the mutable form in which moves work on it."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float32, Int32, UInt32

from msms_jax.maps.hierarchy import Hierarchy
from msms_jax.measure.links import Links
from msms_jax.measure.model import Model
from msms_jax.measure.scores import by_first_appearance, overlays_of, total_score
from msms_jax.measure.summary import Summary, Surveyor, is_stale
from msms_jax.traced.flow import Execution, Flag, Int, Var, each, item, program, when
from msms_jax.traced.names import District, Pair
from msms_jax.traced.random import Random
from msms_jax.trees.labels import Labels, assignment_from_cells, cells_from_assignment
from msms_jax.trees.topology import Topology


class State(eqx.Module):
    """One chain's plan, in `assignment`, with what the sampler knows about it. `hierarchy` is None unless each chain
    has its own.
    """

    assignment: Int32[Array, " node"]
    summary: Summary
    hierarchy: Hierarchy | None
    # In the public kernels: a checksum of the model and the legal plan that the summary was made for.
    seal: UInt32[Array, "4"] | None = None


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

    def survey_all(self) -> None:
        """After edits among many districts."""
        self.labels.refile()
        self.survey_where(lambda district: True)

    def survey_where(self, is_due: Callable[[District], Flag | bool]) -> None:
        @each(0, self.model.districts)
        def survey_if_due(district: District) -> None:
            @when(is_due(district))
            def survey() -> None:
                self.labels.focus((district, district))
                self.summary.value = self.surveyor.survey(self.summary.value, district)

    def redraw_links(self, random: Random) -> None:
        """A Gibbs step: given the plan, every allowed set of links is equally likely."""
        summary = self.summary.value
        self.summary.value = dataclasses.replace(summary, link_edge=self.links.draw_all(random, summary))

    def count_stale_districts(self) -> None:
        @each(0, self.model.districts)
        def count_if_stale(district: District) -> None:
            @when(is_stale(self.summary.value, district))
            def count_trees() -> None:
                self.labels.focus((district, district))
                self.summary.value = self.surveyor.with_log_trees(self.summary.value, district)

    def window(self, pair: Pair) -> tuple[Int, Int]:
        return self.model.window(pair, self.population_of(pair))

    def population_of(self, pair: Pair) -> Int:
        return item(self.summary.value.population, pair[0]) + item(self.summary.value.population, pair[1])

    def _numbered_plan(self) -> Int32[Array, " node"] | None:
        model = self.model
        return by_first_appearance(self.labels.assignment(), model.districts) if model.reads_assignment else None

    def term_values(self) -> Float32[Array, " term"] | None:
        """Before their weights. None if there is no score."""
        summary, plan = self.summary.value, self._numbered_plan() if self.model.scores else None
        values = [jnp.asarray(term.value(summary, plan), jnp.float32) for term in self.model.scores]
        return jnp.stack(values) if values else None

    def score_by(self, model: Model) -> None:
        """With that model's weights."""
        score = total_score(model.scores, self.summary.value, self._numbered_plan())
        self.summary.value = dataclasses.replace(self.summary.value, score=score)

    def scored(self, summary: Summary) -> tuple[Summary, Flag]:
        """The summary with its score, and whether the user's constraints hold."""
        model, assignment = self.model, self._numbered_plan()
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
        chain.survey_all()
        when(count_trees)(chain.count_stale_districts)
        summary, allowed = chain.scored(chain.summary.value)
        return State(assignment, summary, hierarchy), allowed
