"""Refusing columns that would give districts the wrong totals: shares, and counts of which some were left out."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from msms_jax.errors import InputError, collecting_notes
from msms_jax.files.values import find_column
from msms_jax.maps import columns
from msms_jax.maps.checked import Map

PerNode = Float[np.ndarray, " node"]

_ROUNDING = 1.015  # two shares that are each rounded to a whole percent may add up to 101
_FEWEST_PEOPLE = 10  # in the median node, for a column that never passes 1 to be no count
_SHARE_TITLE = re.compile(r"(?i)%|pct|perc|share|frac|proportion")


def _is_fractional(values: PerNode) -> bool:
    return bool((values % 1).any())


def _require_all_rows(map_: Map, titles: Sequence[str], things: str) -> None:
    titles = [find_column(title, map_.columns, map_.name) for title in titles]
    if lost := {title: map_.unmatched[title] for title in titles if title in map_.unmatched}:
        missing = sum(amount for amount, _ in lost.values())
        total = missing + sum(columns.amounts(map_, title).sum() for title in titles)
        split = " and ".join(f"{amount:,.0f} of {title!r}" for title, (amount, _) in lost.items())
        raise InputError(
            f"{missing:,.0f} of {total:,.0f} {things} would be left out: {split}. They are in "
            f"{next(iter(lost.values()))[1]} whose ids are not in the map. Mend the ids, or share those {things} "
            "among the nodes. To go on without them, give --drop-unmatched."
        )


def _require_votes(map_: Map, parties: Sequence[str], people: PerNode) -> None:
    votes = np.array([columns.amounts(map_, party) for party in parties])
    total = votes.sum(axis=0)
    voting = (total > 0) & (people > 0)
    total, people = total[voting], people[voting]
    # Counts grow with the population. Where that is even, shares weigh the nodes as counts would.
    if voting.any() and np.log(total / people).std() > np.log(total).std() + 1e-9:
        least = 0.5 if _is_fractional(votes) or _SHARE_TITLE.search(parties[0]) else 0.9  # others have the rest
        for whole in (1, 100):
            if total.max() <= _ROUNDING * whole and np.median(total) >= least * whole and (whole > 1 or least < 0.9):
                raise InputError(
                    f"{parties[0]!r} and {parties[1]!r} of {map_.name} add up to about {whole} at every node, whatever "
                    "its population, so they are shares. Give the columns that count the votes."
                )
    _require_all_rows(map_, parties, "votes")


def _require_group(map_: Map, part: str, total: str, people: PerNode) -> None:
    some, everyone = columns.amounts(map_, part), columns.amounts(map_, total)
    is_fraction = _is_fractional(some) and some.max() <= 1 and np.median(people[people > 0]) >= _FEWEST_PEOPLE
    is_percent = some.max() <= 100 and (
        _SHARE_TITLE.search(part) or (_is_fractional(some) and (some > everyone + 1).any())
    )
    if some.any() and (is_fraction or is_percent):
        raise InputError(
            f"{part!r} of {map_.name} is never above {1 if some.max() <= 1 else 100}, and seems to hold shares. Give "
            f"a column that counts the group's people, such as its share times {total!r}."
        )
    if some.sum() > everyone.sum() or np.array_equal(some, everyone):
        raise InputError(
            f"The group is no part of its total: {part!r} sums to {some.sum():,.0f} and {total!r} to "
            f"{everyone.sum():,.0f}. Give the part first, as in --groups Black=BVAP,VAP, or in a term as "
            "group=BVAP,total=VAP."
        )
    for title in (part, total):
        _require_all_rows(map_, [title], "people")


def require_population(map_: Map, column: str) -> None:
    with collecting_notes(quietly=True):
        people = columns.amounts(map_, column)
        for whole in (1, 100):
            if abs(people.sum() / whole - 1) < 0.002 and 2 * np.count_nonzero(people % 1) > len(people):
                raise InputError(
                    f"Column {column!r} of {map_.name} adds up to {whole}, so it holds shares. Give the column that "
                    "counts the people."
                )
        _require_all_rows(map_, [column], "people")


def require_counts(map_: Map, elections: Iterable[Sequence[str]], groups: Iterable[Sequence[str]]) -> None:
    """Each election has the columns of two parties, and each group its own and its total's."""
    people = columns.people(map_)
    assert people is not None
    with collecting_notes(quietly=True):
        for parties in elections:
            _require_votes(map_, parties, people)
        for part, total in groups:
            _require_group(map_, part, total, people)
