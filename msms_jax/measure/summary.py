"""What a chain knows about its districts, and the survey that works out one district's part."""

import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float32, Int32

from msms_jax.measure.overlay import Overlay, OverlayCounter
from msms_jax.traced.flow import Flag, Int, Scalar, Stack, Var, each, item, scratch, spend, when
from msms_jax.traced.matrices import with_row, with_row_and_column
from msms_jax.traced.names import District, Pair, Unit, Vertex
from msms_jax.trees.counts import SplitLog, TreeCounter, split_log
from msms_jax.trees.labels import SPLIT, Bundle, Labels
from msms_jax.trees.topology import NONE, ROOT

SEVERAL = -1
_UNSURVEYED = -1  # in place of a district's boundary edges
_SURVEY_WORK, _COUNT_WORK = 5, 3  # of each child
_BY_DISTRICT = ("population", "boundary_edges", "inner_perimeter", "tallies", "log_trees", "reaches")


class Summary(eqx.Module):
    population: Int32[Array, " district"]
    boundary_edges: Int32[Array, " district"]
    inner_perimeter: Float32[Array, " district"]
    tallies: Float32[Array, "district column"]
    # NaN while a district's count is out of date, which happens only at gamma 0.
    log_trees: Float32[Array, "district 2"]
    # Whether a district reaches into each of the user's top-level units.
    reaches: Int32[Array, "district user_unit"]
    districts_per_unit: Int32[Array, " user_unit"]
    # The level of the finest unit that two districts share (0 for none), or SEVERAL.
    shared_level: Int32[Array, "district district"]
    link_choices: Int32[Array, "district district"]
    # With a fixed number of links, the base edge that links each pair, or NONE.
    link_edge: Int32[Array, "district district"] | None
    score: Float32[Array, ""]

    @staticmethod
    def blank(districts: int, user_units: int, tally_columns: int, keeps_links: bool) -> "Summary":
        pairs = jnp.zeros((districts, districts), jnp.int32)
        return Summary(
            population=jnp.zeros(districts, jnp.int32),
            boundary_edges=jnp.zeros(districts, jnp.int32),
            inner_perimeter=jnp.zeros(districts, jnp.float32),
            tallies=jnp.zeros((districts, max(tally_columns, 1)), jnp.float32),
            log_trees=jnp.zeros((districts, 2), jnp.float32),
            reaches=jnp.zeros((districts, max(user_units, 1)), jnp.int32),
            districts_per_unit=jnp.zeros(max(user_units, 1), jnp.int32),
            shared_level=pairs,
            link_choices=pairs,
            link_edge=pairs + NONE if keeps_links else None,
            score=jnp.float32(0),
        )

    @property
    def cut_edges(self) -> Int:
        return self.boundary_edges.sum(dtype=jnp.int32) // 2

    @property
    def split_units(self) -> Int:
        return (self.districts_per_unit > 1).sum(dtype=jnp.int32)

    def awaiting_survey(self, district: District, population: Int) -> "Summary":
        """For a district that has changed, and of which nothing but its population is needed yet."""
        return dataclasses.replace(
            self,
            population=with_row(self.population, district, population),
            boundary_edges=with_row(self.boundary_edges, district, jnp.int32(_UNSURVEYED)),
        )

    def awaits_survey(self, district: District) -> Flag:
        return item(self.boundary_edges, district) == _UNSURVEYED

    def with_district_of(self, newer: "Summary", district: District) -> "Summary":
        """With one district's rows from `newer`, and all of its entries that belong to no district."""
        writers = dict.fromkeys(("shared_level", "link_choices", "link_edge"), with_row_and_column)
        tables = {
            name: write(table, district, item(getattr(newer, name), district))
            for name, write in (writers | dict.fromkeys(_BY_DISTRICT, with_row)).items()
            if (table := getattr(self, name)) is not None
        }
        return dataclasses.replace(newer, **tables)


class Surveyor:
    """Walks the pieces of one district, which must be in focus. The cost grows with its boundary, not with its size."""

    def __init__(
        self, labels: Labels, user_unit: Int32[Array, " unit"], user_units: int, overlays: Sequence[Overlay] = ()
    ) -> None:
        self.labels, self.topology = labels, labels.topology
        self._user_unit, self._has_user_units = user_unit, user_units > 0
        self._pieces = Stack(self.topology.first_node)
        levels = self.topology.depth + 1
        # By the level of a piece and by the other district: edges between its children, and shared units.
        self._crossings, self._shared = scratch(levels * labels.districts), scratch(levels * labels.districts)
        self._reaches = scratch(user_units)
        self._overlays = [OverlayCounter(overlay, self.topology) for overlay in overlays]
        self.counter = TreeCounter(labels)

    def survey(self, summary: Summary, district: District) -> Summary:
        """Bring all of a district's entries up to date, except its tree count."""
        labels, topology, districts = self.labels, self.topology, self.labels.districts
        for table in (self._crossings, self._shared, self._reaches):
            table.overwrite(0)
        population: Scalar = Var(0)
        perimeter: Scalar = Var(0.0)
        tallies: Scalar = Var(jnp.zeros_like(summary.tallies[0]))

        def on_child(child: Vertex, level: Int) -> None:
            spend(_SURVEY_WORK)
            is_split = labels[child] == SPLIT
            when(is_split if topology.depth else False)(lambda: self._pieces.push(child))
            population.value += jnp.where(is_split, 0, topology.population[child])
            if topology.tallies is not None:
                tallies.value += jnp.where(is_split, 0.0, topology.tallies[child])

            @when(~is_split if self._overlays else False)
            def add_to_overlays() -> None:
                for overlay in self._overlays:
                    overlay.add(child)

            @when(level == 1 if self._has_user_units else False)
            def mark_unit() -> None:
                self._reaches[item(self._user_unit, child)] = 1

        def on_bundle(bundle: Bundle, level: Int) -> None:
            @when((bundle.source == district) & (bundle.sink != district))
            def count_crossing() -> None:
                self._crossings[(level - 1) * districts + bundle.sink] += bundle.size
                if topology.edges.length is not None:
                    perimeter.value += topology.bundle_total("length", bundle.slot, bundle.size)

        self._pieces.push(ROOT)
        labels.scan_pieces(self._pieces, district, on_bundle, on_child)

        @each(1, self._pieces.size.value)
        def count_sharing(place: Int) -> None:
            unit = self._pieces.items[place]
            row = topology.level(unit) * districts
            self._shared.put_span(row, self._shared.span(row, districts) + labels.present(unit).astype(jnp.int32))

        self._pieces.clear()
        for overlay in self._overlays:
            counts, first = overlay.finish(), overlay.overlay.first_tally
            tallies.value += jnp.pad(counts, (first, len(tallies.value) - first - len(counts)))
        crossings, shared = self._crossings.array.reshape(-1, districts), self._shared.array.reshape(-1, districts)
        others = jnp.arange(districts, dtype=jnp.int32) != district
        level = jnp.where((shared > 1).any(axis=0), SEVERAL, shared.sum(axis=0, dtype=jnp.int32))
        is_finest = jnp.arange(len(shared), dtype=jnp.int32)[:, None] == level[None, :]
        choices = jnp.where(is_finest, crossings, 0).sum(axis=0, dtype=jnp.int32)
        return dataclasses.replace(
            summary,
            population=with_row(summary.population, district, population.value),
            boundary_edges=with_row(summary.boundary_edges, district, crossings.sum(dtype=jnp.int32)),
            inner_perimeter=with_row(summary.inner_perimeter, district, perimeter.value),
            tallies=with_row(summary.tallies, district, tallies.value),
            log_trees=with_row(summary.log_trees, district, jnp.full(2, jnp.nan, jnp.float32)),
            districts_per_unit=summary.districts_per_unit + self._reaches.array - item(summary.reaches, district),
            reaches=with_row(summary.reaches, district, self._reaches.array),
            shared_level=with_row_and_column(summary.shared_level, district, jnp.where(others, level, 0)),
            link_choices=with_row_and_column(summary.link_choices, district, choices),
        )

    def log_trees(self, district: District) -> SplitLog:
        """The log count of a district's hierarchical trees: minus infinity if a piece is disconnected."""
        labels, topology = self.labels, self.topology
        total: Scalar = Var(jnp.zeros(2, jnp.float32))
        self._pieces.push(ROOT)

        @self._pieces.drain
        def add_piece(unit: Unit) -> None:
            own: Scalar = Var(labels.cached_log_trees(unit, district))
            # About half are cached, but which depends on where a run was stopped, and its work must not.
            first, stop = labels.child_range(unit)
            spend((_COUNT_WORK * (stop - first)) >> (unit != ROOT).astype(jnp.int32))

            @when(jnp.isnan(own.value) | (unit == ROOT))
            def recount() -> None:
                own.value = self.counter.log_trees(unit, district)
                labels.cache_log_trees(unit, district, own.value)

            total.value += split_log(own.value)

            @when(topology.level(unit) < topology.depth if topology.depth else False)
            def add_children() -> None:
                @labels.each_child(unit)
                def add_child(child: Vertex) -> None:
                    label = labels[child]
                    total.value += jnp.where(label == district, topology.log_trees[child], 0.0)
                    when((label == SPLIT) & labels.holds(child, district))(lambda: self._pieces.push(child))

        return total.value

    def with_log_trees(self, summary: Summary, district: District) -> Summary:
        return dataclasses.replace(summary, log_trees=with_row(summary.log_trees, district, self.log_trees(district)))


def update_both(summary: Var[Summary], pair: Pair, update: Callable[[Summary, District], Summary]) -> None:
    """In a loop, so that `update` is compiled once."""

    @each(0, 2)
    def update_district(which: Int) -> None:
        summary.value = update(summary.value, jnp.where(which == 0, *pair))


def is_stale(summary: Summary, district: District) -> Flag:
    return jnp.isnan(item(summary.log_trees, district)[0])
