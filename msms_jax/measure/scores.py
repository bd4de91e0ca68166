"""The terms of the score J, and hard limits on them. The target favours low scores."""

import abc
import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float32, Int32

from msms_jax.measure.overlay import EXTRA_PIECES, SCATTER, SPLITS, Overlay
from msms_jax.measure.summary import Summary

Value = Float32[Array, ""]
Assignment = Int32[Array, " node"]
ByDistrict = Float32[Array, " district"]
ByContest = Float32[Array, " contest"]
_NEAR_MISS, _MISS_WIDTH = 0.75, 0.13  # the most credit for a miss, and the margin at which it is a quarter of that


class Term(eqx.Module):
    """A term that reads only the summary costs almost nothing. One that reads the assignment costs O(nodes)."""

    weight: Value
    adds_up: ClassVar[bool] = False  # it is a sum of each district's `part`
    is_compactness: ClassVar[bool] = False  # such a sum, which grows with the borders' lengths

    @property
    def reads_assignment(self) -> bool:
        return False

    @abc.abstractmethod
    def value(self, summary: Summary, assignment: Assignment | None) -> Array: ...

    def part(self, summary: Summary) -> Value:
        """From a summary of one district."""
        return self.value(summary, None)

    def distance(self, summary: Summary, least: Value, most: Value) -> Value:
        """How far a plan is from a limit that it breaks. It guides the search for a start, so smooth is better."""
        value = self.value(summary, None).astype(jnp.float32)
        return jnp.abs(value - jnp.clip(value, least, most))

    def guide(self, summary: Summary, assignment: Assignment | None, sign: int) -> Value:
        """What a search lowers to lower `sign` times the value. It tells apart plans on which the value ties."""
        return sign * jnp.asarray(self.value(summary, assignment), jnp.float32)


class CutEdges(Term):
    around_frozen: Int32[Array, ""] | None = None  # which the model's graph lacks
    adds_up = is_compactness = True

    def part(self, summary: Summary) -> Value:
        return summary.boundary_edges[0].astype(jnp.float32) / 2

    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        return summary.cut_edges if self.around_frozen is None else summary.cut_edges + self.around_frozen


class _ShapeTerm(Term):
    area: int = eqx.field(static=True)
    outer_perimeter: int = eqx.field(static=True)

    def ratios(self, summary: Summary) -> ByDistrict:
        """One over the Polsby-Popper score."""
        perimeter = summary.inner_perimeter + summary.tallies[:, self.outer_perimeter]
        return perimeter**2 / (4 * math.pi * summary.tallies[:, self.area])


class Isoperimetric(_ShapeTerm):
    adds_up = is_compactness = True

    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        return self.ratios(summary).sum()


class LowestPolsbyPopper(_ShapeTerm):
    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        return 1 / self.ratios(summary).max()

    def distance(self, summary: Summary, least: Value, most: Value) -> Value:
        scores = 1 / self.ratios(summary)
        return jnp.maximum(least - scores, 0).sum() + jnp.maximum(scores.min() - most, 0)

    def guide(self, summary: Summary, assignment: Assignment | None, sign: int) -> Value:
        """The next least compact districts count too."""
        ratios = self.ratios(summary)
        return sign / (ratios.max() * jnp.sqrt(jnp.sqrt(jnp.sqrt(((ratios / ratios.max()) ** 8).sum()))))


class PopulationDeviation(Term):
    """The root of the sum of squared deviations from the ideal, as shares of the ideal."""

    seats: ByDistrict | None = None

    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        population = summary.population.astype(jnp.float32)
        ideal = population.mean() if self.seats is None else self.seats * population.sum() / self.seats.sum()
        return jnp.sqrt(((population / ideal - 1) ** 2).sum())


class SplitUnits(Term):
    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        return summary.split_units

    def guide(self, summary: Summary, assignment: Assignment | None, sign: int) -> Value:
        """A unit in fewer districts is nearer to being whole."""
        return sign * (summary.split_units + (1 - 1 / jnp.maximum(summary.districts_per_unit, 1)).sum())


class Pieces(Term):
    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        return summary.districts_per_unit.sum(dtype=jnp.int32)


class _ColumnTerm(Term):
    overlay: Overlay

    def total(self, summary: Summary, count: int) -> Value:
        return summary.tallies[:, self.overlay.first_tally + count].sum()

    def distance(self, summary: Summary, least: Value, most: Value) -> Value:
        is_above = self.value(summary, None) > most
        return Term.distance(self, summary, least, most) + jnp.where(is_above, 4 * self.total(summary, SCATTER), 0)

    def guide(self, summary: Summary, assignment: Assignment | None, sign: int) -> Value:
        return sign * (self.value(summary, None) + self.total(summary, SCATTER))


class SplitColumn(_ColumnTerm):
    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        return self.total(summary, SPLITS)


class ColumnPieces(_ColumnTerm):
    units: Value

    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        return self.units + self.total(summary, EXTRA_PIECES)


def _shares(part: Array, total: Array) -> Array:
    return jnp.where(total > 0, part / total, 0.0)


class _ShareTerm(Term):
    target: Value
    group: int = eqx.field(static=True)
    total: int = eqx.field(static=True)

    def shares(self, summary: Summary) -> ByDistrict:
        return _shares(summary.tallies[:, self.group], summary.tallies[:, self.total])


class GroupShare(_ShareTerm):
    """How far a group's share falls short of `target` in the district where it ranks `rank`-th highest."""

    rank: Int32[Array, ""]

    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        share = self.shares(summary)
        at_least_as_high = (share[None, :] >= share[:, None]).sum(axis=1, dtype=jnp.int32)
        return jnp.maximum(self.target - jnp.where(at_least_as_high >= self.rank, share, 0.0).max(), 0.0)


class Hinge(_ShareTerm):
    """The sum over districts of a power of how far the share lies beyond `target`, on one side of it."""

    side: Value  # 1 for above, -1 for below
    power: Value
    adds_up = True

    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        beyond = jnp.maximum(self.side * (self.shares(summary) - self.target), 0.0)
        return jnp.exp(self.power * jnp.log(beyond)).sum()  # native code has no `pow`


class Count(Term):
    """A number of contests won. A contest is won where its margin, a share, is above zero."""

    @abc.abstractmethod
    def margins(self, summary: Summary) -> ByContest: ...

    def worth(self) -> ByContest | float:
        return 1.0

    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        return jnp.where(self.margins(summary) > 0, self.worth(), 0.0).sum()

    def distance(self, summary: Summary, least: Value, most: Value) -> Value:
        margin = self.margins(summary)
        worth = jnp.broadcast_to(jnp.float32(self.worth()), margin.shape)
        higher = jnp.where(margin[None, :] > margin[:, None], worth[None, :], 0.0).sum(axis=1)
        wrong_way = jnp.where(higher < least, -margin, jnp.where(higher + worth > most, margin, 0))
        return jnp.maximum(wrong_way, 0).sum()

    def guide(self, summary: Summary, assignment: Assignment | None, sign: int) -> Value:
        """A near miss earns most of a contest. The credit is convex, so that one near miss beats two far ones."""
        margin = self.margins(summary)
        is_wanted = margin > 0 if sign < 0 else margin <= 0
        credit = jnp.where(is_wanted, 1.0, _NEAR_MISS / (1 + jnp.abs(margin) / _MISS_WIDTH) ** 2)
        return -(credit * self.worth()).sum()


class MajorityDistricts(_ShareTerm, Count):
    """The number of districts in which the share is above `target`."""

    adds_up = True

    def margins(self, summary: Summary) -> ByContest:
        return self.shares(summary) - self.target


class Votes(eqx.Module):
    """The tallies of some elections: all the first parties', and then all the second parties'."""

    first: int = eqx.field(static=True)
    elections: int = eqx.field(static=True)

    def leads(self, summary: Summary) -> Float32[Array, "district election"]:
        """How far the first party's share is above one half."""
        middle = self.first + self.elections
        own, other = summary.tallies[:, self.first : middle], summary.tallies[:, middle : middle + self.elections]
        return _shares(own - other, 2 * (own + other))


class EffectiveDistricts(_ShareTerm, Count):
    """The number of districts in which the share is above `target`, and the first party has `wins` wins or more."""

    votes: Votes
    wins: Int32[Array, ""]
    adds_up = True

    def margins(self, summary: Summary) -> ByContest:
        leads = self.votes.leads(summary)
        as_high = (leads[:, None, :] >= leads[:, :, None]).sum(axis=2, dtype=jnp.int32)
        deciding = jnp.where(as_high >= self.wins, leads, -1.0).max(axis=1)
        return jnp.minimum(self.shares(summary) - self.target, deciding)


class Seats(Count):
    """The first party's seats, on average over the elections."""

    votes: Votes
    seats: ByDistrict

    def margins(self, summary: Summary) -> ByContest:
        return self.votes.leads(summary).reshape(-1)

    def worth(self) -> ByContest:
        return jnp.repeat(self.seats, self.votes.elections) / self.votes.elections

    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        # Whole seats are summed first, so that a mean which is a whole number meets a limit exactly.
        return jnp.where(self.votes.leads(summary) > 0, self.seats[:, None], 0.0).sum() / self.votes.elections


class IncumbentPairs(Term):
    """The number of incumbents beyond each district's seats."""

    incumbents: int = eqx.field(static=True)
    seats: ByDistrict | None = None

    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        return jnp.maximum(summary.tallies[:, self.incumbents] - (1 if self.seats is None else self.seats), 0.0).sum()


class PlanDistance(Term):
    """The share of all people who are outside the largest part of their district in another plan."""

    # The tallies that hold the people of that plan's districts.
    first: int = eqx.field(static=True)
    stop: int = eqx.field(static=True)

    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        overlap = summary.tallies[:, self.first : self.stop]
        return (overlap.sum(axis=0) - overlap.max(axis=0)).sum() / overlap.sum()


class Limit(Term):
    """Infinite, which forbids the plan, unless another term lies within inclusive bounds."""

    term: Term
    least: Value
    most: Value

    def holds(self, summary: Summary) -> Array:
        value = self.term.value(summary, None).astype(jnp.float32)
        return (self.least <= value) & (value <= self.most)

    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        return jnp.where(self.holds(summary), 0.0, jnp.inf)

    def shortfall(self, summary: Summary) -> Value:
        """Positive if and only if the limit is broken."""
        distance = self.term.distance(summary, self.least, self.most)
        return jnp.where(self.holds(summary), 0.0, jnp.where(distance < 1e30, jnp.maximum(distance, 1e-6), 1e30))


class Objective(Term):
    """What a search lowers, so as to minimise another term if `sign` is 1, or to maximise it if -1."""

    term: Term
    sign: int = eqx.field(static=True)

    @property
    def reads_assignment(self) -> bool:
        return self.term.reads_assignment

    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        return self.term.guide(summary, assignment, self.sign)


class Imbalance(Term):
    """The people by which districts miss some bounds, which a search has softened. A frozen district misses none."""

    low: Int32[Array, " *district"]
    high: Int32[Array, " *district"]

    def value(self, summary: Summary, assignment: Assignment | None) -> Array:
        outside = jnp.maximum(jnp.maximum(self.low - summary.population, summary.population - self.high), 0)
        return jnp.where(summary.boundary_edges > 0, outside, 0).sum(dtype=jnp.int32)


class Custom(Term):
    function: Callable[[Assignment], Array] = eqx.field(static=True)

    @property
    def reads_assignment(self) -> bool:
        return True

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


def limits_of(terms: tuple[Term, ...]) -> list[Limit]:
    return [term for term in terms if isinstance(term, Limit)]


def overlays_of(terms: tuple[Term, ...]) -> list[Overlay]:
    plain = (term.term if isinstance(term, Limit | Objective) else term for term in terms)
    return [term.overlay for term in plain if isinstance(term, _ColumnTerm)]
