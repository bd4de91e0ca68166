"""What is counted district by district: votes, groups, and the pieces of units."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from msms_jax.errors import InputError
from msms_jax.files.values import loosely
from msms_jax.maps import columns
from msms_jax.maps.checked import Map
from msms_jax.maps.units import IN_NO_UNIT, components, numbered
from msms_jax.store.durable import Arrays

Plans = Int[np.ndarray, "*plan node"]
ByDistrict = Float[np.ndarray, "*plan district"]
Votes = tuple[ByDistrict, ByDistrict]  # of the first party and the second
Pieces = Int[np.ndarray, "*plan unit"]  # how many each unit has
BLOCK_CELLS = 2**20
DECIMALS = 12  # beyond these, equal measures differ by the order of their sums
MANY_UNCONTESTED = 0.1


def district_totals(plans: Plans, values: Float[np.ndarray, " node"], districts: int) -> ByDistrict:
    totals = [np.bincount(plan, values, districts) for plan in plans.reshape(-1, plans.shape[-1])]
    return np.reshape(totals, (*plans.shape[:-1], districts))


def sums_over_cut_edges(
    plans: Plans, edges: Int[np.ndarray, "edge 2"], values: Float[np.ndarray, "edge sum"]
) -> Float[np.ndarray, "*plan sum"]:
    flat, (tail, head) = plans.reshape(-1, plans.shape[-1]), edges.T.copy()
    sums, size = np.empty((len(flat), values.shape[1]), values.dtype), max(1, BLOCK_CELLS // flat.shape[1])
    for first in range(0, len(flat), size):
        block = flat[first : first + size]
        is_cut = block.take(tail, axis=1) != block.take(head, axis=1)
        sums[first : first + size] = np.einsum("pe,es->ps", is_cut.astype(values.dtype), values, optimize=True)
    return sums.reshape(*plans.shape[:-1], values.shape[1])


def is_effective(
    share: ByDistrict, target: float, votes: Iterable[Votes], wins: int
) -> Bool[np.ndarray, "*plan district"]:
    """Whether a district is effective for a group: it has the share, and its party has the wins."""
    return (share.round(DECIMALS) > target) & (sum(first > second for first, second in votes) >= wins)


class Election:
    """Shares and seats are those of the first party. A tie is not a win, and a winner takes all a district's seats."""

    def __init__(self, map_: Map, parties: Iterable[str], seats: Sequence[int] = ()) -> None:
        self.parties, self._seats = tuple(parties), np.array(seats or 1)
        self.votes = [columns.amounts(map_, party) for party in self.parties]
        if np.array_equal(self.votes[0], self.votes[1]):
            raise InputError(f"The election columns {self.parties} are the same. Name two different parties.")

    def cautions(self, name: str, map_: Map, fewest_people: int) -> list[str]:
        """What in the returns would distort the measures of districts that have `fewest_people` or more."""
        total, found = self.votes[0] + self.votes[1], []
        unopposed = total[np.minimum(*self.votes) == 0].sum() / total.sum()
        if unopposed >= MANY_UNCONTESTED:
            found.append(
                f"In the election {name}, {unopposed:.0%} of the votes were cast where one party got none, as in "
                "uncontested races. Those votes distort every partisan measure. Prefer a statewide election."
            )
        people = columns.people(map_)
        if people is not None and (total == 0).any():
            largest = np.bincount(components(map_.edges, total == 0), people * (total == 0)).max()
            if largest >= fewest_people:
                found.append(
                    f"In the election {name}, an area of {largest:,.0f} people has no votes, which is enough for a "
                    "district. A district with no votes has no share and no winner, and the partisan measures leave "
                    "it out."
                )
        return found

    def totals(self, plans: Plans, districts: int) -> Votes:
        first, second = (district_totals(plans, votes, districts) for votes in self.votes)
        return first, second

    @staticmethod
    def shares(first: ByDistrict, second: ByDistrict) -> ByDistrict:
        """A district with no votes has the share NaN."""
        return np.divide(first, first + second, out=np.full(first.shape, np.nan), where=first + second > 0)

    def seats(self, first: ByDistrict, second: ByDistrict) -> Int[np.ndarray, "*plan"]:
        most = self._seats.sum() if self._seats.ndim else first.shape[-1]
        return ((first > second) * self._seats).sum(axis=-1, dtype=np.int16 if most < 2**15 else np.int32)

    def by_seat(self, shares: ByDistrict) -> Float[np.ndarray, "*plan seat"]:
        return shares.repeat(self._seats, axis=-1)

    def results(self, name: str, first: ByDistrict, second: ByDistrict) -> Arrays:
        shares = np.sort(self.shares(first, second)).astype(np.float32)
        return {f"seats_{name}": self.seats(first, second), f"shares_{name}": shares}


class Group:
    """A part of a total, such as Black adults among all adults."""

    def __init__(self, map_: Map, part: str, total: str) -> None:
        self.part, self.total = part, total
        self.people = [columns.amounts(map_, column) for column in (part, total)]

    def totals(self, plans: Plans, districts: int) -> tuple[ByDistrict, ByDistrict]:
        part, total = (district_totals(plans, people, districts) for people in self.people)
        return part, total

    @staticmethod
    def share_of(part: ByDistrict, total: ByDistrict) -> ByDistrict:
        """A district with no one in the total has the share 0."""
        return np.divide(part, total, out=np.zeros(part.shape), where=total > 0)

    def shares(self, plans: Plans, districts: int) -> ByDistrict:
        return self.share_of(*self.totals(plans, districts))

    @staticmethod
    def majorities(shares: ByDistrict) -> Int[np.ndarray, "*plan"]:
        return (shares > 0.5).sum(axis=-1)


class Splits:
    """A piece is the part of a unit inside one district, connected or not."""

    def __init__(self, units: Int[np.ndarray, " node"]) -> None:
        """A node of the unit -1 lies in none. The others' units are numbered again, by first appearance."""
        nodes = np.flatnonzero(units >= 0)
        order = np.argsort(own := numbered(units[nodes]), kind="stable")
        self.nodes, self.units = nodes[order], own[order]  # unit by unit
        self.first_nodes = self.nodes[np.flatnonzero(np.diff(self.units, prepend=-1))]

    @staticmethod
    def of_column(map_: Map, column: str) -> "Splits":
        names = columns.texts(map_, column)
        columns.note_blanks(map_, column, IN_NO_UNIT)
        return Splits(np.where(np.array(names) == "", -1, numbered([loosely(name) for name in names])))

    def pieces(self, plans: Plans, districts: int) -> Pieces:
        flat, count = plans.reshape(-1, plans.shape[-1]), len(self.first_nodes)
        found, size = np.ones((len(flat), count), np.int16), max(1, BLOCK_CELLS // flat.shape[1])
        for first in range(0, len(flat), size):
            block = flat[first : first + size]
            own = block.take(self.nodes, axis=1)
            row, place = np.nonzero(own != block.take(self.first_nodes[self.units], axis=1))
            further = np.unique((row * count + self.units[place]) * districts + own[row, place]) // districts
            found[first : first + size] += np.bincount(further, minlength=len(block) * count).reshape(len(block), count)
        return found.reshape(*plans.shape[:-1], count)

    @staticmethod
    def summed(pieces: Pieces) -> tuple[Int[np.ndarray, "*plan"], Int[np.ndarray, "*plan"]]:
        """How many units are split, and how many pieces all the units make."""
        return (pieces > 1).sum(axis=-1, dtype=np.int32), pieces.sum(axis=-1, dtype=np.int32)

    def counts(self, plans: Plans, districts: int) -> tuple[Int[np.ndarray, "*plan"], Int[np.ndarray, "*plan"]]:
        return self.summed(self.pieces(plans, districts))
