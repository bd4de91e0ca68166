"""The part of the statistics that visits every node. With many chains it is native code, on the chains' own device.

Both forms add in the order of the nodes and in float64, so they give the same bits.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32, Float64, Int, Int32, Integer

from msms_jax.native import call, gpu_check
from msms_jax.native.devices import GPU_FAULTS
from msms_jax.statistics.tallies import ByDistrict, Pieces, Splits, district_totals, sums_over_cut_edges
from msms_jax.tempering.ladder import plan_dtype
from msms_jax.traced.flow import Buffer, Execution, each, item, program, when

_FEWEST_NATIVE = 128  # chains, below which NumPy is done before a build would be
_MOST_CELLS = 2**26  # of the plans in one call
_NO_EDGES, _NO_VALUES = np.zeros((0, 2), int), np.zeros((0, 0), np.float32)


class Counts(NamedTuple):
    totals: Sequence[ByDistrict]  # of each column
    pieces: Sequence[Pieces]  # of each set of units
    over_cuts: Float[np.ndarray, "plan sum"]


class _Tables(eqx.Module):
    columns: Float64[Array, "node column"]
    # Of all the sets of units, unit by unit.
    members: Int32[Array, " member"]
    unit_of_member: Int32[Array, " member"]
    edges: Int32[Array, "edge 2"]
    edge_values: Float32[Array, "edge sum"]
    districts: int = eqx.field(static=True)
    units: int = eqx.field(static=True)


def _counts(execution: Execution, tables: _Tables, plan: Integer[Array, " node"]) -> list[Array]:
    with program(execution):
        totals = Buffer(jnp.zeros((tables.districts, tables.columns.shape[1]), jnp.float64))
        pieces, last_unit = (
            Buffer(jnp.zeros(tables.units, jnp.int16)),
            Buffer(jnp.full(tables.districts, -1, jnp.int32)),
        )
        over_cuts = Buffer(jnp.zeros((1, tables.edge_values.shape[1]), jnp.float32))

        def add_node(node: Array) -> None:
            district = item(plan, node)
            totals.put_span(district, (totals[district] + item(tables.columns, node))[None])

        def add_member(place: Array) -> None:
            unit, district = item(tables.unit_of_member, place), item(plan, item(tables.members, place))

            @when(last_unit[district] != unit)
            def add_piece() -> None:
                last_unit[district] = unit
                pieces[unit] += 1

        def add_edge(edge: Array) -> None:
            tail, head = item(tables.edges, edge)

            @when(item(plan, tail) != item(plan, head))
            def add_cut_edge() -> None:
                over_cuts.put_span(0, (over_cuts[0] + item(tables.edge_values, edge))[None])

        for table, add in ((tables.columns, add_node), (tables.members, add_member), (tables.edges, add_edge)):
            if table.size:
                each(0, len(table))(add)
        return [totals.array, pieces.array, over_cuts.array[0]]


_ON_MANY = jax.jit(jax.vmap(functools.partial(call.run, _counts), (None, 0)))


class Counter:
    """Counts on the host, until it is moved to a device. `chains` are those of all rungs."""

    def __init__(
        self,
        districts: int,
        chains: int,
        columns: Float[np.ndarray, "column node"],
        splits: Sequence[Splits],
        edges: Int[np.ndarray, "edge 2"] = _NO_EDGES,
        edge_values: Float32[np.ndarray, "edge sum"] = _NO_VALUES,
    ) -> None:
        self._districts, self._columns, self._splits = districts, columns, splits
        self._edges, self._edge_values = edges, edge_values
        self._first_units = np.cumsum([0, *(len(each.first_nodes) for each in splits)])
        self._device: Any = None
        self._has_many, self._batch = chains >= _FEWEST_NATIVE, int(np.clip(_MOST_CELLS // columns.shape[1], 1, chains))

    @functools.cached_property
    def _tables(self) -> _Tables:
        members = np.concatenate([[], *(each.nodes for each in self._splits)])
        units = np.concatenate([[], *(s.units + n for s, n in zip(self._splits, self._first_units, strict=False))])
        indices = (x.astype(np.int32) for x in (members, units, self._edges))
        arrays: list[Any] = [np.ascontiguousarray(self._columns.T, np.float64), *indices, self._edge_values]
        return _Tables(*arrays, self._districts, int(self._first_units[-1]))  # type: ignore[call-arg]

    def passes_trial(self, plans: Int[np.ndarray, "plan node"]) -> bool:
        """Whether every GPU counts as the CPU does. If not, there has been a warning."""
        arguments = self._tables, plans.astype(plan_dtype(self._districts))
        with jax.enable_x64(True):
            return not self._has_many or gpu_check.check(_counts, arguments, (None, 0))

    def move_to(self, device: Any) -> None:
        """Which must run native code. None is the host."""
        self._device = device if self._has_many else None

    def _natively(self, plans: Int[np.ndarray, "plan node"], device: Any) -> Counts:
        plans, size = plans.astype(plan_dtype(self._districts), copy=False), self._batch
        # Batches have one size, so that there is one compilation.
        batches = (plans.take(range(first, first + size), axis=0, mode="clip") for first in range(0, len(plans), size))
        with jax.enable_x64(True):
            tables = jax.device_put(self._tables, device)
            parts = [jax.device_get(_ON_MANY(tables, jax.device_put(batch, device))) for batch in batches]
        totals, pieces, over_cuts = (np.concatenate(each)[: len(plans)] for each in zip(*parts, strict=True))
        return Counts([*np.moveaxis(totals, -1, 0)], np.split(pieces, self._first_units[1:], axis=1)[:-1], over_cuts)

    def __call__(self, plans: Int[np.ndarray, "plan node"]) -> Counts:
        if (device := self._device) is not None:
            try:
                return self._natively(plans, device)
            except GPU_FAULTS:  # which the sampler's next launch meets too, and reports
                if device.platform == "cpu":
                    raise
        return Counts(
            [district_totals(plans, column, self._districts) for column in self._columns],
            [each.pieces(plans, self._districts) for each in self._splits],
            sums_over_cut_edges(plans, self._edges, self._edge_values),
        )
