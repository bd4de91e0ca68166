"""A district for each node, from a plan that cuts through some nodes or leaves some out."""

import itertools
import re
from collections import Counter, deque
from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse
from jaxtyping import Float, Int

from msms_jax.errors import InputError, counted, note, some
from msms_jax.files.ids import is_water
from msms_jax.files.values import is_missing, loosely, wording
from msms_jax.maps import columns
from msms_jax.maps.checked import Map
from msms_jax.maps.units import components, numbered, read_levels, refined

UNASSIGNED = -1
_UNIT_TITLE = re.compile(
    r"(county|cnty|cty|town|township|city|muni|municipality|mcd|cousub|place)(fp|fips|id|name)?\d*"
)


def is_no_district(label: str) -> bool:
    return is_missing(label) or is_water(label) or label.lower() in ("unassigned", "water")


def by_majority(
    map_: Map,
    node: Int[np.ndarray, " piece"],
    labels: Sequence[str],
    sizes: dict[str, Float[np.ndarray, " piece"]],
    where: object,
    sliver: float = 0,
) -> list[str]:
    """Each node goes to the district with most of it by the first of `sizes`. The others break ties."""
    pieces = pd.DataFrame({"node": node, "label": labels, **sizes})
    pieces = pieces[~pieces["label"].isin([label for label in set(labels) if is_no_district(label)])]
    pieces = pieces.groupby(["node", "label"], as_index=False).sum()
    largest = pieces.sort_values(list(sizes), ascending=False, kind="stable").drop_duplicates("node")
    result = np.full(len(map_.ids), "", object)
    result[largest["node"]] = largest["label"]

    basis = next(iter(sizes))
    whole = np.bincount(pieces["node"], pieces[basis], len(result))
    moved = whole - np.bincount(largest["node"], largest[basis], len(result))
    is_cut = (np.bincount(pieces["node"], minlength=len(result)) > 1) & (moved >= sliver * whole)
    if is_cut.any():
        people = columns.people(map_)
        if basis == "people":
            effect = f", which moves {counted(moved.sum(), 'person', 'people')}"
        elif people is not None:
            estimate = (people * moved)[is_cut] @ (1 / whole[is_cut])
            effect = f", which moves about {estimate:,.0f} of their {counted(people[is_cut].sum(), 'person', 'people')}"
        else:
            effect = ""
        note(
            f"{where} cuts through {counted(is_cut.sum(), 'node')}: {columns.named(map_, is_cut)}. "
            f"Each goes to the district with most of its {basis}{effect}."
        )
    return list(result)


def without_non_districts(map_: Map, labels: list[str], where: object) -> list[str]:
    """Water and other empty nodes that a plan leaves out get ''. It may leave out no one."""
    people = columns.people(map_)
    left_out = {label for label in set(labels) if is_no_district(label)}
    if people is not None:  # some programs write 0 or -1 for no district
        inhabited = {label for label, count in zip(labels, people, strict=True) if count}
        left_out |= {"0", "-1"} & set(labels) - inhabited
    is_left_out = np.array([label in left_out for label in labels])
    may_be_inhabited = np.array([not is_water(label) for label in labels]) if people is None else people > 0
    if (lost := is_left_out & may_be_inhabited).any() or is_left_out.all():
        marks = {labels[node] for node in np.flatnonzero(lost)} - {""}
        labelled = f", labelled {some(sorted(marks))}" if marks else ""
        raise InputError(
            f"{where} gives no district for {columns.named(map_, lost if lost.any() else is_left_out)}{labelled}. "
            "Assign every node where people live."
        )
    if left_out:
        labelled = f" (labelled {some(sorted(left_out - {''}))})" if left_out - {""} else ""
        note(
            f"{where} leaves {counted(is_left_out.sum(), 'uninhabited node')} unassigned{labelled}: "
            f"{columns.named(map_, is_left_out)}. Each is counted with a district beside it."
        )
    return ["" if label in left_out else label for label in labels]


def _other_units(map_: Map) -> list[Int[np.ndarray, " node"]]:
    """Those of the settings, and then those whose splits a report may yet be asked for."""
    usual = [title for title in map_.columns if _UNIT_TITLE.fullmatch(wording(title))]
    titles = dict.fromkeys([*map_.unit_columns, *usual])
    return [numbered([loosely(name) or node for node, name in enumerate(columns.texts(map_, own))]) for own in titles]


def filled(map_: Map, districts: Int[np.ndarray, " node"]) -> Int[np.ndarray, " node"]:
    """Each unassigned node joins a district beside it: in its own units if it can, and one that it makes whole."""
    if (districts != UNASSIGNED).all():
        return districts
    districts, part = districts.copy(), components(map_.edges, districts)
    tail, head = np.concatenate([map_.edges, map_.edges[:, ::-1]]).T
    everywhere, others = np.zeros_like(part), _other_units(map_)
    # A neighbour in all of the node's other units is sought first, then in fewer, and then in any one.
    preferred = [*list(itertools.accumulate(others, refined))[::-1], *others[1:], everywhere]
    for level, unit in itertools.product([*read_levels(map_, map_.level_columns).units[::-1], everywhere], preferred):
        inside = (level[tail] == level[head]) & (districts[tail] == UNASSIGNED)
        beside = scipy.sparse.csr_array((np.ones(inside.sum()), (tail[inside], head[inside])), shape=(len(part),) * 2)
        waiting = deque(np.unique(tail[inside & (districts[head] != UNASSIGNED)]))
        while waiting:
            node = waiting.popleft()
            if districts[node] != UNASSIGNED:
                continue
            neighbours = beside.indices[beside.indptr[node] : beside.indptr[node + 1]]
            placed = neighbours[districts[neighbours] != UNASSIGNED]
            contacts = Counter(districts[placed])
            parts = Counter(district for district, _ in {(districts[other], part[other]) for other in placed})
            if hosts := [other for other in placed if unit[other] == unit[node] or parts[districts[other]] > 1]:
                host = max(hosts, key=lambda other: (parts[districts[other]], contacts[districts[other]]))
                districts[node], part[node] = districts[host], part[host]
                if parts[districts[host]] > 1:
                    part[np.isin(part, part[placed]) & (districts == districts[host])] = part[host]
                waiting.extend(neighbours[districts[neighbours] == UNASSIGNED])
    return np.maximum(districts, 0)  # an island without edges, which is refused with the map
