"""A plan stored by unit, so that a step touches only the units that it splits or joins.

A vertex's label is its district, or SPLIT. Labels under a whole unit are stale and never trusted.
A split unit also has, for each district, its piece's population and cached log tree count.
All of it lives in one array of cells, so one journal can take back a rejected proposal.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float32, Int32

from msms_jax.maps.hierarchy import Hierarchy
from msms_jax.traced.flow import Buffer, Flag, Int, Scalar, Stack, Var, each, repeat, scratch, when
from msms_jax.traced.names import District, Node, Pair, Unit, Vertex
from msms_jax.trees.roster import Roster
from msms_jax.trees.topology import ROOT, Topology

SPLIT = -1
# The population of a piece that does not exist. Read as a float it is NaN, the mark of a stale count.
ABSENT = -1


def cells_from_assignment(
    hierarchy: Hierarchy, assignment: Int32[Array, " node"], districts: int
) -> Int32[Array, " cell"]:
    units = hierarchy.first_node
    population = jnp.asarray(hierarchy.population)[units:]
    pieces = jnp.full((units, districts), ABSENT, jnp.int32)
    vertex = jnp.arange(units, hierarchy.vertex_count, dtype=jnp.int32)
    for _ in range(hierarchy.depth):
        vertex = jnp.asarray(hierarchy.parent)[vertex]
        pieces = pieces.at[vertex, assignment].set(0).at[vertex, assignment].add(population)
    present = pieces != ABSENT
    label = jnp.where(present.sum(axis=1) == 1, present.argmax(axis=1).astype(jnp.int32), SPLIT)
    rows = jnp.concatenate([pieces, jnp.full_like(pieces, ABSENT)], axis=1)
    return jnp.concatenate([label, assignment, rows.ravel()])


def assignment_from_cells(hierarchy: Hierarchy, cells: Int32[Array, " cell"]) -> Int32[Array, " node"]:
    starts = hierarchy.level_starts
    district = cells[:1]
    for above, start, stop in zip(starts, starts[1:], starts[2:], strict=False):
        inherited = district[jnp.asarray(hierarchy.parent)[start:stop] - above]
        district = jnp.where(inherited == SPLIT, cells[start:stop], inherited)
    return district


class Bundle(NamedTuple):
    """`size` parallel edges from `slot` on, which run from district `source` to district `sink`."""

    slot: Int
    size: Int
    target: Vertex
    source: District
    sink: District


class Labels:
    def __init__(self, topology: Topology, cells: Int32[Array, " cell"], districts: int) -> None:
        self.topology, self.districts = topology, districts
        self.cells = Buffer(cells)
        # A proposal writes each label at most twice, and four cells of each unit's row.
        capacity = topology.vertex_count + 5 * topology.first_node
        self._journal, self._other_value = Stack(capacity), scratch(capacity)
        self._unsettled = Stack(2 * topology.first_node)
        self.changed: Scalar = Var(False)
        self.roster = Roster(topology, districts)

    def _row(self, unit: Unit) -> Int:
        return self.topology.vertex_count + unit * (2 * self.districts)

    def __getitem__(self, vertex: Vertex) -> Int:
        return self.cells[vertex]

    def piece(self, unit: Unit, district: District) -> Int:
        return self.cells[self._row(unit) + district]

    def present(self, unit: Unit) -> Bool[Array, " district"]:
        """The districts in a split unit."""
        return self.cells.span(self._row(unit), self.districts) != ABSENT

    def cached_log_trees(self, unit: Unit, district: District) -> Float32[Array, ""]:
        return lax.bitcast_convert_type(self.cells[self._row(unit) + self.districts + district], jnp.float32)

    def cache_log_trees(self, unit: Unit, district: District, value: Float32[Array, ""]) -> None:
        self.cells[self._row(unit) + self.districts + district] = lax.bitcast_convert_type(value, jnp.int32)

    def district_of(self, node: Node) -> District:
        district = jnp.int32(SPLIT)
        for vertex in self.topology.lineage(node)[1:]:
            district = jnp.where(district == SPLIT, self[vertex], district)
        return district

    def holds(self, vertex: Vertex, district: District) -> Flag:
        label = self[vertex]
        if not self.topology.depth:
            return label == district
        unit = jnp.where(label == SPLIT, vertex, ROOT)
        return (label == district) | ((label == SPLIT) & (self.piece(unit, district) != ABSENT))

    def focus(self, pair: Pair) -> None:
        """Until the next call, the root's only children are those of these districts. Call it before editing them."""
        self.roster.focus(pair, lambda child: self.holds(child, pair[0]) | self.holds(child, pair[1]))

    def refile(self) -> None:
        """Call it after edits among many districts."""

        def each_holder(child: Vertex, note: Callable[[District], None]) -> None:
            when(self[child] != SPLIT if self.topology.depth else True)(lambda: note(self[child]))

            @when(self[child] == SPLIT if self.topology.depth else False)
            def note_pieces() -> None:
                each(0, self.districts)(lambda own: when(self.piece(child, own) != ABSENT)(lambda: note(own)))

        self.roster.refile(each_holder)

    def child_range(self, unit: Unit) -> tuple[Int, Int]:
        first, stop = self.topology.child_range(unit)
        return first, jnp.where(unit == ROOT, self.roster.listed.size.value, stop)

    def child(self, place: Int) -> Vertex:
        """The root's children come first."""
        roster = self.roster
        if not self.topology.depth:
            return roster.listed.items[place]
        return jnp.where(
            place < roster.count, roster.listed.items[jnp.minimum(place, roster.count)], self.topology.children[place]
        )

    def each_child(self, unit: Unit) -> Callable[[Callable[[Vertex], None]], None]:
        return lambda body: each(*self.child_range(unit))(lambda place: body(self.child(place)))

    def weight(self, vertex: Vertex, first: District, second: District) -> Int:
        """The population that a vertex has in two districts, or ABSENT."""
        label = self[vertex]
        whole = (label == first) | (label == second)
        result: Scalar = Var(jnp.where(whole, self.topology.population[vertex], ABSENT))

        @when(label == SPLIT if self.topology.depth else False)
        def add_pieces() -> None:
            a, b = self.piece(vertex, first), self.piece(vertex, second)
            result.value = jnp.where((jnp.minimum(a, b) == ABSENT) | (first == second), jnp.maximum(a, b), a + b)

        return result.value

    def bundle(self, vertex: Vertex, level: Int, slot: Int) -> Bundle:
        topology = self.topology
        target = topology.target(slot, level)
        ends: Var[tuple[Int, Int]] = Var((self[vertex], self[target]))
        both_whole = jnp.minimum(*ends.value) != SPLIT

        @when(~both_whole if topology.depth else False)
        def look_inside() -> None:
            edge = topology.slot_edge[slot]
            ends.value = (self.district_of(topology.tail[edge]), self.district_of(topology.head[edge]))

        return Bundle(slot, topology.bundle_size(slot, both_whole), target, *ends.value)

    def scan_pieces(
        self,
        units: Stack,
        district: District,
        on_bundle: Callable[[Bundle, Int], None],
        on_child: Callable[[Int, Int], None] = lambda child, level: None,
        wanted: Callable[[], Flag | bool] = lambda: True,
    ) -> None:
        """Visit the children of a district's pieces, and their slots, while `wanted()`.

        Both callbacks also get the children's level, and may add to `units`. The loop is flat, so
        that chains in lockstep wait for each other once and not once a piece.
        """
        topology = self.topology
        opened: Scalar = Var(0)
        level: Scalar = Var(0)
        places: Var[tuple[Int, Int]] = Var((0, 0))  # the next child and the end of the children
        cursor: Var[tuple[Int, Int, Int]] = Var((0, 0, 0))  # a child, its next slot, and the end of its slots

        def unfinished() -> Flag:
            return (
                (opened.value < units.size.value)
                | (places.value[0] < places.value[1])
                | (cursor.value[1] < cursor.value[2])
            )

        @repeat(lambda: unfinished() & wanted())
        def scan() -> None:
            @when(cursor.value[1] >= cursor.value[2])
            def next_child() -> None:
                @when(places.value[0] >= places.value[1])
                def next_piece() -> None:
                    unit = units.items[opened.value]
                    opened.value += 1
                    level.value, places.value = topology.level(unit) + 1, self.child_range(unit)

                place, stop = places.value
                child, places.value = self.child(place), (place + 1, stop)

                @when((place < stop) & self.holds(child, district))
                def enter_child() -> None:
                    cursor.value = (child, *topology.slot_range(child))
                    on_child(child, level.value)

            child, slot, last = cursor.value

            @when(slot < last)
            def visit_bundle() -> None:
                bundle = self.bundle(child, level.value, slot)
                cursor.value = (child, slot + bundle.size, last)
                on_bundle(bundle, level.value)

    def begin(self) -> None:
        """Make the edits so far permanent, and start a new journal."""
        self._journal.clear()
        self.changed.value = False

    def _write(self, cell: Int, value: Int | int) -> None:
        self._other_value[self._journal.size.value] = self.cells[cell]
        self._journal.push(cell)
        self.cells[cell] = value

    def _replay(self, backwards: bool) -> None:
        size = self._journal.size.value

        @each(0, size)
        def swap_entry(step: Int) -> None:
            entry = size - 1 - step if backwards else step
            cell = self._journal.items[entry]
            here, other = self.cells[cell], self._other_value[entry]
            self.cells[cell], self._other_value[entry] = other, here

    def undo(self) -> None:
        self._replay(backwards=True)

    def redo(self) -> None:
        self._replay(backwards=False)

    def set_label(self, vertex: Vertex, label: Int | int) -> None:
        self._write(vertex, label)
        self.changed.value = True

    def set_pieces(self, unit: Unit, districts: tuple[Int, Int], populations: tuple[Int, Int | int]) -> None:
        for district, population in zip(districts, populations, strict=True):
            self._write(self._row(unit) + district, population)
            self._write(self._row(unit) + self.districts + district, ABSENT)

    def open(self, unit: Unit) -> None:
        """Mark a whole unit as split. Its children's labels must be up to date."""
        self._fill_row(unit)
        self.set_label(unit, SPLIT)

    def _fill_row(self, unit: Unit) -> None:
        is_owner = jnp.arange(2 * self.districts, dtype=jnp.int32) == self[unit]
        self.cells.put_span(self._row(unit), jnp.where(is_owner, self.topology.population[unit], ABSENT))

    def spell_out(self) -> None:
        """Without the journal: bring the labels and the rows under whole units up to date. The plan stays."""
        topology = self.topology

        @each(topology.hierarchy.level_starts[2], topology.vertex_count)
        def inherit_label(vertex: Vertex) -> None:
            above = self[topology.parent[vertex]]
            self.cells[vertex] = jnp.where(above == SPLIT, self[vertex], above)

        @each(1, topology.first_node)
        def fill_if_whole(unit: Unit) -> None:
            when(self[unit] != SPLIT)(lambda: self._fill_row(unit))

    def put_piece(self, unit: Unit, district: District, population: Int) -> None:
        """Without the journal."""
        self.cells[self._row(unit) + district] = population
        self.cells[self._row(unit) + self.districts + district] = ABSENT

    def only_holds(self, unit: Unit, first: District, second: District) -> Flag:
        district = jnp.arange(self.districts, dtype=jnp.int32)
        return ~jnp.any(self.present(unit) & (district != first) & (district != second))

    def give(self, vertex: Vertex, giver: District, taker: District) -> None:
        """Hand all that `giver` has in a vertex to `taker`. Follow with `settle`."""
        label = self[vertex]
        when(label == giver)(lambda: self.set_label(vertex, taker))

        @when(label == SPLIT if self.topology.depth else False)
        def look_for_piece() -> None:
            @when(self.piece(vertex, giver) != ABSENT)
            def defer() -> None:
                self._unsettled.push(taker)
                self._unsettled.push(vertex)

    def merge(self, giver: District, taker: District) -> None:
        """Both are in focus."""
        self.each_child(jnp.int32(ROOT))(lambda child: self.give(child, giver, taker))
        self.settle(giver, taker)

    def settle(self, first: District, second: District) -> None:
        """Finish the gifts between two districts inside split units."""
        if not self.topology.depth:
            return

        @self._unsettled.drain
        def settle_unit(unit: Unit) -> None:
            taker = self._unsettled.pop()
            giver = first + second - taker
            becomes_whole = self.only_holds(unit, giver, taker)
            when(becomes_whole)(lambda: self.set_label(unit, taker))

            @when(~becomes_whole)
            def give_children() -> None:
                self.set_pieces(unit, (taker, giver), (self.weight(unit, giver, taker), ABSENT))
                self.topology.each_child(unit)(lambda child: self.give(child, giver, taker))

    def assignment(self) -> Int32[Array, " node"]:
        return assignment_from_cells(self.topology.current(), self.cells.array)
