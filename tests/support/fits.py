"""Runs against brute-force enumeration."""

import math

import numpy as np
import pytest

from support.oracle import p_value, plan_counts, weights
from support.small_maps import COUNTIES

CAPS = {"max_split_units": 2, "max_districts_per_unit": 2}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def fit(case, folder, gamma=0.5, link_gamma=None, rules=None, **settings):
    run = case.sample(folder, gamma=gamma, link_gamma=link_gamma, **rules or {}, **settings)
    return p_value(plan_counts(run.plans()), weights(case.table(**rules or {}), gamma, link_gamma))


def fit_in_largest_class(case, folder, gamma, rules, **settings):
    members = case.classes(**rules)[0]
    run = case.sample(folder, gamma=gamma, initial=members[0], **rules, **settings)
    return p_value(plan_counts(run.plans()), weights({plan: case.table(**rules)[plan] for plan in members}, gamma))


def cut_edges(plan, case=COUNTIES):
    return sum(plan[a] != plan[b] for a, b in case.graph.edges)


def _total(plan, column, case=COUNTIES):
    return np.bincount(plan, [data[column] for _, data in case.graph.nodes(data=True)])


def isoperimetric(plan, case=COUNTIES):
    perimeter = _total(plan, "boundary_perim", case)
    for a, b, length in case.graph.edges(data="shared_perim"):
        if plan[a] != plan[b]:
            perimeter[[plan[a], plan[b]]] += length
    return (perimeter**2 / (4 * math.pi * _total(plan, "area", case))).sum()


def splits(plan, column):
    units = [data[column] for _, data in COUNTIES.graph.nodes(data=True)]
    return sum(
        len({district for district, own in zip(plan, units, strict=True) if own == unit}) > 1 for unit in set(units)
    )


TERMS = [
    ({"term": "cut_edges", "weight": 0.5}, cut_edges),
    ({"term": "polsby_popper", "weight": 0.4}, isoperimetric),
    ({"term": "population_deviation", "weight": 3}, lambda plan: np.linalg.norm(_total(plan, "pop") / (13 / 3) - 1)),
    ({"term": "split_units", "weight": 0.7}, lambda plan: splits(plan, "county")),
    (
        {"term": "group_share", "weight": 4, "group": "red", "total": "blue", "rank": 2, "target": 1},
        lambda plan: max(0, 1 - sorted(_total(plan, "red") / _total(plan, "blue"))[-2]),
    ),
    (
        {"term": "incumbent_pairs", "weight": 1, "column": "incumbent"},
        lambda plan: np.maximum(_total(plan, "incumbent") - 1, 0).sum(),
    ),
]
