"""Each score term against its definition, and hard limits against enumeration."""

import math

import numpy as np
import pytest

import msms_jax
from msms_jax import InputError
from msms_jax.problem.posing import pose
from msms_jax.problem.reading import read_target_map
from msms_jax.problem.target import Target
from msms_jax.starts import search
from msms_jax.starts.starter import Starter
from msms_jax.starts.states import first_states

from support.every_move import column, pieces, sampled, with_every_move
from support.oracle import LEVEL, p_value, plan_counts, weights
from support.small_maps import FROZEN, Case, drawn, with_blanks

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# Towns cross the county line, and one lies inside a county.
CASE = Case(
    with_blanks(
        drawn("1111 1211 1101", [(0, 5), (6, 11)], county="aaab aaab aaab", town="ppqq p.rq ssrr", old="1122 1132 1333")
    ),
    ("county",),
    3,
    (3, 5),
)
SHARE = "group=red,total=blue,target=0.95"


def total(graph, plan, name):
    return np.bincount(plan, column(graph, name))


def margins(graph, plan):
    return total(graph, plan, "red") / total(graph, plan, "blue") - 0.95


def polsby_popper(graph, plan):
    perimeter = total(graph, plan, "boundary_perim")
    for a, b, length in graph.edges(data="shared_perim"):
        perimeter[[plan[a], plan[b]]] += length * (plan[a] != plan[b])
    return 4 * math.pi * total(graph, plan, "area") / perimeter**2


def moved(graph, plan):
    old, people = column(graph, "old"), column(graph, "pop")
    return 1 - sum(np.bincount(plan, people * (old == own)).max() for own in set(old)) / people.sum()


TERMS = {
    "cut_edges": lambda graph, plan: sum(plan[a] != plan[b] for a, b in graph.edges),
    "pieces": lambda graph, plan: sum(pieces(plan, column(graph, "county"))),
    "pieces,column=town": lambda graph, plan: sum(pieces(plan, column(graph, "town"))),
    "split_units,column=town": lambda graph, plan: sum(n > 1 for n in pieces(plan, column(graph, "town"))),
    f"hinge_below,{SHARE}": lambda graph, plan: np.maximum(-margins(graph, plan), 0).sum(),
    f"hinge_above,{SHARE},power=0.5": lambda graph, plan: np.sqrt(np.maximum(margins(graph, plan), 0)).sum(),
    f"majority_districts,{SHARE}": lambda graph, plan: (margins(graph, plan) > 0).sum(),
    "lowest_polsby_popper": lambda graph, plan: polsby_popper(graph, plan).min(),
    "plan_distance,plan=old": moved,
    "incumbent_pairs,column=incumbent": lambda graph, plan: np.maximum(total(graph, plan, "incumbent") - 1, 0).sum(),
}


def weighted(text, weight):
    term, comma, options = text.partition(",")
    return f"{term}={weight}{comma}{options}"


def towns_over(case, rows):
    graph = case.graph.copy()
    for node, town in enumerate("".join(rows.split())):
        graph.nodes[node].update(town=town, pair="x" * (node in (0, 7)))
    return Case(graph, case.levels, case.districts, case.bounds)


@pytest.mark.parametrize(
    ("case", "rules"),
    [(CASE, {}), (towns_over(FROZEN, "ppqqqrr pssttur vvvvwww"), {"freeze": "old:F", "keep_together": "pair"})],
    ids=["plain", "merged"],
)
def test_each_term_equals_its_definition(case, rules):
    for text, definition in TERMS.items():
        # Weights are traced, so the terms share one compilation.
        scores = [weighted(other, int(other == text)) for other in TERMS]
        exact = msms_jax.enumerate_plans(**case.settings, **rules, scores=scores)
        values = [definition(case.graph, plan) for plan in exact.plans]
        np.testing.assert_allclose(exact.scores, values, rtol=1e-4, atol=1e-6, err_msg=text)
        assert (np.ptp(values) > 0) != (bool(rules) and text == "pieces"), "only that is the same for all plans"
        # Plans that users give are judged on the host, without the compiled code.
        target = Target(**case.settings, **rules, limits=f"{text},max=-1")
        problem = pose(target, read_target_map(target))
        on_host = problem.terms.value(problem.terms.limits[-1], exact.plans[-1])
        assert on_host == pytest.approx(values[-1], rel=1e-4), text


@with_every_move
@pytest.mark.slow
def test_scores_and_limits(tmp_path, moves):
    graph, strength = CASE.graph, dict(zip(TERMS, [0, 0.3, 0.4, -0.3, 3, -1.5, 0, 0, 3, 0], strict=True))
    limits = ["lowest_polsby_popper,min=0.2", f"majority_districts,min=1,max=2,{SHARE}"]
    limits += ["incumbent_pairs,max=1,column=incumbent"]

    def holds(plan):
        paired = total(graph, plan, "incumbent").max() - 1
        return polsby_popper(graph, plan).min() >= 0.2, 1 <= (margins(graph, plan) > 0).sum() <= 2, paired <= 1

    def score(plan):
        return sum(weight * TERMS[text](graph, plan) for text, weight in strength.items())

    assert not np.all([holds(plan) for plan in CASE.table()], axis=0).any(), "each limit should forbid some plan"
    table = {plan: counts for plan, counts in CASE.table().items() if all(holds(plan))}
    scores = [weighted(text, weight) for text, weight in strength.items() if weight]
    counts = plan_counts(sampled(CASE, tmp_path, moves, scores=scores, limits=limits).plans())
    assert p_value(counts, weights(table, moves["gamma"], score=score)) > LEVEL
    assert p_value(counts, weights(table, moves["gamma"])) < LEVEL, "the score has no effect"


@pytest.mark.slow
def test_a_column_is_counted_while_units_move(tmp_path):
    hierarchy = {"hierarchy": "dynamic", "unit_size": 3, "built_levels": 2, "steps": 6000}
    run = CASE.sample(tmp_path, **hierarchy, gamma=0.6, scores="pieces=0.1,column=town")
    assert run.outcomes()["regroup"]["same_plan"] > 100
    expected = [[0.1 * TERMS["pieces,column=town"](CASE.graph, plan) for plan in chain] for chain in run.plans()]
    np.testing.assert_allclose(run.statistic("score"), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_start_meets_rare_limits_or_names_the_one_in_the_way(monkeypatch):
    """The group has two bands, each just large enough for a district of its own."""
    graph = drawn(" ".join(["1" * 12] * 12))
    for node, data in graph.nodes(data=True):
        data.update(area=1, group=int(node // 12 in (1, 2, 8, 9) and 2 < node % 12 < 10), incumbent=int(node % 25 == 0))

    def starts(majorities):
        limits = ["incumbent_pairs,max=0,column=incumbent", f"majority_districts,min={majorities},group=group"]
        target = Target(graph=graph, population="pop", districts=6, tolerance=0.05, limits=limits)
        problem = pose(target, read_target_map(target))
        return first_states(problem, Starter(problem.model, cores=1), [None] * 3).assignment

    for plan in starts(2):
        assert (2 * total(graph, plan, "group") > np.bincount(plan)).sum() == 2
        assert total(graph, plan, "incumbent").tolist() == [1] * 6
    monkeypatch.setattr(search, "SECONDS", 0)
    blocked = r"blocked by --limits majority_districts,min=3,group=group, with the bounds.*search.*does not prove that"
    with pytest.raises(InputError, match=blocked):
        starts(3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"limits": "cut_edges"}, "needs min or max"),
        ({"limits": "incumbent_pairs=0,column=incumbent"}, "--limits incumbent_pairs,max=N"),
        ({"limits": "cut_edges,min=9,max=8"}, "min above its max"),
        ({"limits": "cut_edges,mx=9"}, "Did you mean 'max'"),
        ({"limits": "polsby_popper,min=0.2"}, "--limits lowest_polsby_popper,min=0.2"),
        ({"limits": "majority_districts,min=4,group=incumbent"}, "more than the 3 districts"),
        ({"limits": "cut_edges,max=3", "initial": next(iter(CASE.table()))}, "against --limits cut_edges"),
        ({"scores": "hinge_below=1,group=red"}, "needs target"),
        ({"scores": "plan_distance=1,plan=olf"}, "Did you mean 'old'"),
        ({"scores": "pieces", "levels": []}, "needs units"),
    ],
)
def test_refusal(settings, message):
    with pytest.raises(InputError, match=message):
        msms_jax.check(**CASE.settings | settings)
