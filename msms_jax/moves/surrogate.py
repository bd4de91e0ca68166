"""A cheap likeness of the target's log weight, on which small changes are judged before any exact count.

It is a function of the plan alone, and an exact test always takes it out again. So it affects speed, and never the law.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32, Int32
from jaxtyping import Int as Integers

from msms_jax.maps.hierarchy import Edges, narrowed
from msms_jax.measure.model import Model
from msms_jax.measure.scores import total_score
from msms_jax.measure.spelt_plan import SpeltPlan
from msms_jax.measure.summary import Summary
from msms_jax.traced.flow import Buffer, Flag, Int, Var, each, in_range, item, spend, when
from msms_jax.traced.matrices import with_row
from msms_jax.traced.names import District, Edge, Log, Node, Pair

_USUAL_WEIGHT, _MOST_DEGREE = 32, 1023  # in fixed point, so that degrees never drift
_WORK = 3
_FORBIDDEN = 64.0  # in place of a broken limit, since one on what is not followed here may always seem broken


class Sums(NamedTuple):
    """The entries of a summary that follow from a node and its neighbours' districts."""

    population: Int32[Array, "*row"]
    boundary_edges: Int32[Array, "*row"]
    inner_perimeter: Float32[Array, "*row"]
    tallies: Float32[Array, "*row column"]

    @staticmethod
    def of(summary: Summary) -> "Sums":
        return Sums(*(getattr(summary, name) for name in Sums._fields))

    def row(self, place: Int) -> "Sums":
        return jax.tree.map(lambda values: item(values, place), self)

    def plus(self, other: "Sums") -> "Sums":
        return jax.tree.map(jnp.add, self, other)

    def after(self, pair: Pair, changes: "Changes") -> "Sums":
        for district, change in zip(pair, changes, strict=True):
            row = self.row(district).plus(change)
            self = Sums(*(with_row(values, district, own) for values, own in zip(self, row, strict=True)))
        return self


Changes = tuple[Sums, Sums]  # to each of two districts
Contact = tuple[Int, Float32[Array, ""]]  # the number of a node's edges to one district, and their length


class SurrogateTables(eqx.Module):
    first: Int32[Array, " node+1"]
    neighbour: Int32[Array, " edge"]
    weight: Int32[Array, " edge"]  # zero between units. The first of several parallel edges has it all.
    log_trees: Float32[Array, " degree"]
    alone: Sums  # of each node, as if it were a district


def surrogate_tables(model: Model, edges: Edges, carrier: Integers[np.ndarray, " node"]) -> SurrogateTables:
    """A node is summed with its `carrier`, which is itself unless it never moves alone and has no `edges`."""
    hierarchy, tail, head = model.hierarchy, np.asarray(edges.tail), np.asarray(edges.head)
    unit, population = (
        np.asarray(values)[hierarchy.first_node :] for values in (hierarchy.parent, hierarchy.population)
    )
    ease = np.ones(len(tail)) if edges.ease is None else np.asarray(edges.ease) / np.median(edges.ease)
    _, firsts, bundle = np.unique(tail * np.int64(model.nodes) + head, return_index=True, return_inverse=True)
    weight = np.zeros(len(tail), int)
    weight[firsts] = np.clip(np.bincount(bundle, ease) * _USUAL_WEIGHT, 1, _MOST_DEGREE // 4).round()
    tallies = np.zeros((model.nodes, 1 if hierarchy.tallies is None else hierarchy.tallies.shape[1]))
    np.add.at(
        tallies, carrier, 0 if hierarchy.tallies is None else np.asarray(hierarchy.tallies)[hierarchy.first_node :]
    )
    alone = narrowed(
        Sums,
        population=np.bincount(carrier, population, model.nodes).astype(int),
        boundary_edges=np.diff(edges.first),
        inner_perimeter=np.bincount(tail, 0.0 * tail if edges.length is None else edges.length, model.nodes),
        tallies=tallies,
    )
    return narrowed(
        SurrogateTables,
        first=np.asarray(edges.first),
        neighbour=head,
        weight=weight * (unit[tail] == unit[head]),
        log_trees=_log_trees_by_degree(np.arange(_MOST_DEGREE + 1) / _USUAL_WEIGHT),
        alone=alone,
    )


def _log_trees_by_degree(degree: np.ndarray) -> np.ndarray:
    """The log of a planar piece's number of trees is close to the sum of this over its nodes."""
    shortfall = np.where(degree < 3, np.interp(degree, [0, 1, 2, 3], [0, 0.35, 0.44, 1.06 / 3]), 1.06 / degree.clip(3))
    return np.log(np.where(degree > 0, degree, 1)) - shortfall


class TreeSurrogate:
    """Follows each node's weighted degree in its piece, from which log tau is estimated."""

    def __init__(self, plan: SpeltPlan, tables: SurrogateTables, space: Buffer, is_needed: Flag | bool) -> None:
        self._plan, self._tables, self._degree, self._is_needed = plan, tables, space, is_needed

        def add_up(node: Node) -> None:
            total = Var[Int](0)

            @each(item(tables.first, node), item(tables.first, node + 1))
            def add_edge(edge: Edge) -> None:
                is_inside = plan[item(tables.neighbour, edge)] == plan[node]
                total.value += item(tables.weight, edge) * is_inside.astype(jnp.int32)

            self._degree[node] = total.value

        when(is_needed)(lambda: each(0, plan.nodes)(add_up))

    @in_range()
    def gain(self, node: Node, giver: District, taker: District, *, moves: bool) -> Log:
        """In log tau, if the node changes hands. With `moves` it does, and the caller relabels it."""
        tables, gain, joined = self._tables, Var[Log](0.0), Var[Int](0)

        def rise(before: Int, after: Int) -> Log:
            old, new = (item(tables.log_trees, jnp.minimum(degree, _MOST_DEGREE)) for degree in (before, after))
            return new - old

        @when(self._is_needed)
        def weigh_trees() -> None:
            spend(_WORK)

            @each(item(tables.first, node), item(tables.first, node + 1))
            def weigh_neighbour(edge: Edge) -> None:
                other, weight = item(tables.neighbour, edge), item(tables.weight, edge)
                gained, lost = (weight * (self._plan[other] == side).astype(jnp.int32) for side in (taker, giver))
                before = self._degree[other]
                gain.value += rise(before, before + gained - lost)
                joined.value += gained
                if moves:
                    self._degree[other] = before + gained - lost

            gain.value += rise(self._degree[node], joined.value)
            if moves:
                self._degree[node] = joined.value

        return gain.value


class ScoreSurrogate:
    """The terms of the score, as far as `Sums` show them."""

    def __init__(self, model: Model, tables: SurrogateTables, summary: Summary) -> None:
        self.terms = tuple(term for term in model.terms if not term.reads_assignment)
        self._alone, self._blank = tables.alone, jax.tree.map(jnp.zeros_like, summary)

    def changes(self, node: Node, to_giver: Contact, to_taker: Contact) -> Changes:
        people, edges, length, tallies = self._alone.row(node)
        return (
            Sums(-people, 2 * to_giver[0] - edges, 2 * to_giver[1] - length, -tallies),
            Sums(people, edges - 2 * to_taker[0], length - 2 * to_taker[1], tallies),
        )

    def _summary(self, sums: Sums) -> Summary:
        return dataclasses.replace(self._blank, **sums._asdict())

    def rise(self, sums: Sums, pair: Pair, changes: Changes, softening: Log | float = 1.0) -> Log:
        """Of the score. Terms of compactness are multiplied by `softening`."""
        total = jnp.float32(0)
        for term in self.terms:
            if term.adds_up:  # so the cost does not grow with the districts
                for district, change in zip(pair, changes, strict=True):
                    rows = sums.row(district), sums.row(district).plus(change)
                    old, new = (term.part(self._summary(jax.tree.map(lambda x: x[None], row))) for row in rows)
                    total += term.weight * (softening if term.is_compactness else 1.0) * (new - old)
            else:
                values = (total_score((term,), self._summary(own), None) for own in (sums, sums.after(pair, changes)))
                old, new = (jnp.where(jnp.isfinite(value), value, _FORBIDDEN) for value in values)
                total += new - old
        return jnp.where(jnp.isfinite(total), total, 0.0)
