"""One record for each term of a score or limit. Nothing here loads JAX, so that a mistyped term is refused at once."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from msms_jax.errors import InputError, counted
from msms_jax.phrases import ordinal, percent, series

if TYPE_CHECKING:
    from msms_jax.problem.scoring import Quantity
    from msms_jax.problem.terms import Terms


def needed_wins(wins: int | None, elections: int) -> int:
    """By default, more than half."""
    if (wins or 0) > elections:
        raise InputError(f"wins={wins} is more than the {counted(elections, 'election')} named. Lower it.")
    return wins or elections // 2 + 1


def wins_in(elections: Iterable[str], wins: int | None, names: Callable[[str], str]) -> str:
    named = [names(election) for election in elections]
    needed = needed_wins(wins, len(named))
    return series(named) if needed == len(named) else f"at least {needed} of {series(named)}"


class Said(NamedTuple):
    """The parts of a term's words, from its stored settings. `names` are a page's `Names`."""

    options: Mapping[str, Any]
    names: Any
    levels: Sequence[str]

    @property
    def share(self) -> str:
        return f"the {self.names.people(self.options)} share"

    @property
    def target(self) -> str:
        return percent(self.options.get("target", 0.5))

    @property
    def party(self) -> str:
        parties = {self.names.column(first) for first, _ in self.options["elections"].values()}
        return parties.pop() if len(parties) == 1 else "the first party"

    @property
    def elections(self) -> str:
        named = self.options["elections"]
        return f"{'in' if len(named) == 1 else 'on average over'} {series(map(self.names, named))}"

    @property
    def units(self) -> str:
        return self.names.places(self.options.get("column") or self.levels[0])

    @property
    def plan(self) -> str:
        given = self.options["plan"]
        return "a given plan" if given == "<plan>" else self.names.plan(Path(given).name)


class Kind(NamedTuple):
    # The name of its class in measure/scores.py, and then that class's fields after the weight.
    build: Callable[["Terms", "Quantity"], tuple[Any, ...]]
    words: Callable[[Said], str]
    needs: tuple[str, ...] = ()
    takes: tuple[str, ...] = ()  # further options
    has_units: bool = False  # its column divides the map
    has_shapes: bool = False  # it reads areas and lengths
    counts: str = ""  # "seats" or "districts", if it cannot exceed their number


def _hinge(side: int, beyond: str) -> Kind:
    def words(said: Said) -> str:
        power = f", each to the power {said.options['power']:g}" if said.options.get("power", 1) != 1 else ""
        return f"the sum over districts of how far {said.share} {beyond} {said.target}{power}"

    return Kind(
        lambda terms, asked: ("Hinge", *terms.share(asked), np.float32(side), np.float32(asked.power or 1)),
        words,
        needs=("group", "target"),
        takes=("total", "power"),
    )


KINDS = {
    "cut_edges": Kind(
        lambda terms, asked: ("CutEdges", terms.frozen_cut_edges),
        lambda said: "the number of cut edges",
    ),
    "polsby_popper": Kind(
        lambda terms, asked: ("Isoperimetric", *terms.shapes()),
        lambda said: "the sum over districts of one over the Polsby-Popper score",
        has_shapes=True,
    ),
    "lowest_polsby_popper": Kind(
        lambda terms, asked: ("LowestPolsbyPopper", *terms.shapes()),
        lambda said: "the Polsby-Popper score of the least compact district",
        has_shapes=True,
    ),
    "population_deviation": Kind(
        lambda terms, asked: ("PopulationDeviation", terms.unequal_seats),
        lambda said: "the root of the sum of the districts' squared deviations from the ideal population",
    ),
    "split_units": Kind(
        lambda terms, asked: ("SplitColumn", terms.units(asked.column)[0]) if asked.column else ("SplitUnits",),
        lambda said: f"the number of {said.units} that are split",
        takes=("column",),
        has_units=True,
    ),
    "pieces": Kind(
        lambda terms, asked: ("ColumnPieces", *terms.units(asked.column)) if asked.column else ("Pieces",),
        lambda said: f"the number of pieces of {said.units}",
        takes=("column",),
        has_units=True,
    ),
    "group_share": Kind(
        lambda terms, asked: ("GroupShare", *terms.share(asked), np.int32(asked.rank or 1)),
        lambda said: (
            f"how far {said.share} falls short of {said.target} in the district where it is "
            f"{ordinal(said.options.get('rank', 1))}highest"
        ),
        needs=("group", "target"),
        takes=("total", "rank"),
    ),
    "hinge_below": _hinge(-1, "falls short of"),
    "hinge_above": _hinge(1, "lies above"),
    "majority_districts": Kind(
        lambda terms, asked: ("MajorityDistricts", *terms.share(asked)),
        lambda said: f"the number of districts in which {said.share} is over {said.target}",
        needs=("group",),
        takes=("total", "target"),
        counts="districts",
    ),
    "effective_districts": Kind(
        lambda terms, asked: (
            "EffectiveDistricts",
            *terms.share(asked),
            votes := terms.votes(asked),
            np.int32(needed_wins(asked.wins, votes.elections)),
        ),
        lambda said: (
            f"the number of districts in which {said.share} is over {said.target} and {said.party} won "
            f"{wins_in(said.options['elections'], said.options.get('wins'), said.names)}"
        ),
        needs=("group",),
        takes=("total", "target", "elections", "wins"),
        counts="districts",
    ),
    "seats": Kind(
        lambda terms, asked: ("Seats", terms.votes(asked), terms.seats),
        lambda said: f"the number of seats won by {said.party} {said.elections}",
        takes=("elections",),
        counts="seats",
    ),
    "incumbent_pairs": Kind(
        lambda terms, asked: ("IncumbentPairs", terms.amounts(asked.column, sparse=True), terms.unequal_seats),
        lambda said: "the number of incumbents beyond their districts' seats",
        needs=("column",),
    ),
    "plan_distance": Kind(
        lambda terms, asked: ("PlanDistance", *terms.people_by_district(asked)),
        lambda said: f"the share of people who are outside the largest part of their district in {said.plan}",
        needs=("plan",),
    ),
    "custom": Kind(
        lambda terms, asked: ("Custom", terms.on_map(asked.function, "score")),
        lambda said: f"the value of the analyst's own function {said.options['function'].strip('<>')}",
        needs=("function",),
    ),
}
