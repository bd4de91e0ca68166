"""The terms of the score J. The target favours low scores."""

import abc
import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float32, Int32

from msms_jax.measure.summary import Summary

Value = Float32[Array, ""]
Assignment = Int32[Array, " node"]


class Term(eqx.Module):
    """A term that reads only the summary costs almost nothing. One that reads the assignment costs O(nodes)."""

    weight: Value
    reads_assignment: ClassVar[bool] = False

    @abc.abstractmethod
    def value(self, summary: Summary, assignment: Assignment | None) -> Array: ...


class CutEdges(Term):
    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        return summary.cut_edges


class Isoperimetric(Term):
    """The sum over districts of one over the Polsby-Popper score."""

    area: int = eqx.field(static=True)
    outer_perimeter: int = eqx.field(static=True)

    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        perimeter = summary.inner_perimeter + summary.tallies[:, self.outer_perimeter]
        return (perimeter**2 / (4 * math.pi * summary.tallies[:, self.area])).sum()


class PopulationDeviation(Term):
    """The root of the sum of squared deviations from the ideal, as shares of the ideal."""

    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        population = summary.population.astype(jnp.float32)
        return jnp.sqrt(((population / population.mean() - 1) ** 2).sum())


class SplitUnits(Term):
    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        return summary.split_units


class SplitColumn(Term):
    """The number of split units of a column that need not nest in the hierarchy."""

    unit: Int32[Array, " node"]
    units: int = eqx.field(static=True)
    reads_assignment: ClassVar[bool] = True

    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        assert assignment is not None
        lowest = jax.ops.segment_min(assignment, self.unit, self.units)
        return (lowest != jax.ops.segment_max(assignment, self.unit, self.units)).sum()


class GroupShare(Term):
    """How far a group's share falls short of `target` in the district where it ranks `rank`-th highest."""

    target: Value
    rank: Int32[Array, ""]
    group: int = eqx.field(static=True)
    total: int = eqx.field(static=True)

    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        total = summary.tallies[:, self.total]
        share = jnp.where(total > 0, summary.tallies[:, self.group] / total, 0.0)
        at_least_as_high = (share[None, :] >= share[:, None]).sum(axis=1, dtype=jnp.int32)
        return jnp.maximum(self.target - jnp.where(at_least_as_high >= self.rank, share, 0.0).max(), 0.0)


class IncumbentPairs(Term):
    """The number of incumbents beyond the first in each district."""

    incumbents: int = eqx.field(static=True)

    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        return jnp.maximum(summary.tallies[:, self.incumbents] - 1, 0.0).sum()


class Custom(Term):
    function: Callable[[Assignment], Array] = eqx.field(static=True)
    reads_assignment: ClassVar[bool] = True

    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        assert assignment is not None
        return self.function(assignment)


def by_first_appearance(assignment: Assignment, districts: int) -> Assignment:
    """Renumber districts, so that a user's function depends on the plan and not on its labels."""
    first = jax.ops.segment_min(jnp.arange(len(assignment), dtype=jnp.int32), assignment, districts)
    return (first[None, :] < first[:, None]).sum(axis=1, dtype=jnp.int32)[assignment]


def total_score(terms: tuple[Term, ...], summary: Summary, assignment: Assignment | None) -> Value:
    values = (term.weight * jnp.asarray(term.value(summary, assignment), jnp.float32) for term in terms)
    return sum(values, jnp.float32(0))
