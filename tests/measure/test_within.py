"""Districts that stay inside regions, against brute-force enumeration."""

import dataclasses
import itertools
from fractions import Fraction

import jax
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import msms_jax
from msms_jax import InputError, kernel
from msms_jax.maps.within import apportioned
from msms_jax.problem.posing import pose
from msms_jax.problem.reading import read_target_map
from msms_jax.problem.target import Target

from support.every_move import column, pieces, sampled, with_every_move
from support.oracle import LEVEL, canonical, p_value, plan_counts, table_within, weights
from support.small_maps import Case, drawn, with_blanks

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# County b lies in all three regions.
NESTED = Case(
    drawn(
        "11111 11111 11111 11111",
        [(0, 6)],
        county="aabbb aabbc dbbcc ddbcc",
        senate="WWWEE WWWEE WWWEE WSSSE",
        old="11244 12244 33355 36665",
        town="..tt. ..... ..... .....",
        core="g.... g.... ..... .....",
    ),
    ("county",),
    6,
    (3, 4),
)
with_blanks(NESTED.graph)
FLAT = dataclasses.replace(NESTED, levels=())
COUNTS = {"W": 3, "E": 2, "S": 1}
# Either region could hold two districts or three.
LOOSE = Case(drawn("1111 1111 1111 1110", senate="WWEE WWEE WWEE WWEE"), (), 5, (2, 4))


def table(case, counts=COUNTS, **rules):
    return table_within(case, "senate", counts, **rules)


def assert_enumerated(case, target, gamma, **rules):
    exact = msms_jax.enumerate_plans(**case.settings | {"within": "senate"} | rules)
    found = dict(zip(map(canonical, exact.plans.tolist()), exact.probabilities(gamma), strict=True))
    assert found == pytest.approx({plan: weight / sum(target.values()) for plan, weight in target.items()})


@pytest.mark.parametrize("gamma", [0, 1])
@pytest.mark.parametrize(
    ("case", "rules"),
    [
        (FLAT, {}),
        (NESTED, {}),
        (NESTED, {"max_split_units": 3}),
        (NESTED, {"links": "split"}),
        (FLAT, {"links": 3}),
        (dataclasses.replace(FLAT, crossing=(("county", 0.3),)), {}),
    ],
)
def test_enumeration(case, rules, gamma):
    assert_enumerated(case, weights(table(case, **rules), gamma), gamma, **rules)


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [0, 1])
@pytest.mark.parametrize(
    ("case", "rules"),
    [(FLAT, {}), (FLAT, {"links": 3}), (dataclasses.replace(FLAT, crossing=(("county", 0.3),)), {})],
)
def test_merge_split(tmp_path, case, rules, gamma):
    run = case.sample(tmp_path, within="senate", gamma=gamma, steps=200_000, thin=200, **rules)
    assert p_value(plan_counts(run.plans()), weights(table(case, **rules), gamma)) > LEVEL


@with_every_move
@pytest.mark.slow
def test_every_move(tmp_path, moves):
    case = dataclasses.replace(NESTED, bounds=(2, 4))
    run = sampled(case, tmp_path, moves, within="senate", share_several_units=True)
    assert p_value(plan_counts(run.plans()), weights(table(case, share_several_units=True), moves["gamma"])) > LEVEL
    for draw, plan in enumerate(run.plans()[0, :50]):
        assert run.statistic("cut_edges")[0, draw] == sum(plan[a] != plan[b] for a, b in case.graph.edges)
        assert run.statistic("split_units")[0, draw] == sum(n > 1 for n in pieces(plan, column(case.graph, "county")))


def test_scores_are_those_of_the_whole_map():
    scores = ["cut_edges", "polsby_popper", "pieces"]
    nested = msms_jax.enumerate_plans(**NESTED.settings, within="senate", scores=scores)
    target = Target(**NESTED.settings, scores=scores)
    terms = pose(target, read_target_map(target)).terms
    whole = [[terms.value_of(term, plan) for term in terms.scores] for plan in nested.plans[::5]]
    np.testing.assert_allclose(nested.score_terms[::5], whole, rtol=1e-5)


def test_with_frozen_districts_and_kept_groups():
    """Districts 4 and 5 are all of E, so that freezing one leaves the other no choice."""
    old = canonical(column(FLAT.graph, "old"))
    plans = {plan for plan in table(FLAT) if plan[0] == plan[5]}
    same_east = {plan for plan in plans if canonical(plan[3::5] + plan[4::5]) == canonical(old[3::5] + old[4::5])}
    exact = msms_jax.enumerate_plans(**FLAT.settings, within="senate", keep_together="core", freeze="old:4")
    assert set(map(canonical, exact.plans.tolist())) == same_east != plans


@pytest.mark.slow
def test_equal_proportions_fixes_the_counts_where_several_would_fit():
    assert table(LOOSE, {"W": 2, "E": 3})
    assert_enumerated(LOOSE, weights(table(LOOSE, {"W": 3, "E": 2}), 0), 0)
    other = next(iter(table(LOOSE, {"W": 2, "E": 3})))
    found = "\n".join(msms_jax.check(**LOOSE.settings, within="senate", compare=[other]))
    assert "Equal proportions fixes them: 3 for region 'W', 2 for region 'E'." in found
    assert "it has 2 districts in region 'W', to which --within gives 3" in found
    model = kernel.build_model(**LOOSE.settings, within="senate")
    assert np.isneginf(kernel.log_density(model, np.array(other)))
    assert np.isfinite(kernel.log_density(model, kernel.init(model).assignment))
    with pytest.raises(InputError, match="cut the map apart"):
        kernel.wilson_tree(model, jax.random.key(0))


@settings(max_examples=50)
@given(st.lists(st.tuples(st.integers(1, 99), st.integers(1, 3), st.integers(0, 3)), min_size=1, max_size=4), st.data())
def test_the_apportionment_has_the_least_squared_deviation(regions, data):
    people, least, room = np.array(regions).T
    districts = data.draw(st.integers(int(least.sum()), int((least + room).sum())))

    def deviation(counts):
        ideal = Fraction(int(people.sum()), districts)
        return sum(n * (Fraction(own, n) - ideal) ** 2 for own, n in zip(people.tolist(), counts, strict=True))

    ways = [way for way in itertools.product(*map(range, least, least + room + 1)) if sum(way) == districts]
    found = tuple(apportioned(people, districts, least, least + room).tolist())
    assert found in ways
    assert deviation(found) == min(map(deviation, ways))


def test_a_region_in_two_parts_and_a_column_as_people_type_it():
    graph = FLAT.graph.copy()
    names = {"W": itertools.cycle(["1", " 1 ", 1.0, "01"]), "S": itertools.cycle(["South", "south "])}
    for _, data in graph.nodes(data=True):
        data["typed"] = next(names.get(data["senate"], iter([2])))
    assert_enumerated(dataclasses.replace(FLAT, graph=graph), weights(table(FLAT), 0), 0, within="Typed")
    stripes = Case(drawn("11111 11111", senate="AABCC AABCC", parted="AABAA AABAA"), (), 5, (2, 2))
    assert_enumerated(stripes, weights(table(stripes, {"A": 2, "B": 1, "C": 2}), 0), 0, within="parted")


@pytest.mark.slow
def test_a_run_from_a_plan_file_resumes_and_reports_from_its_folder_alone(tmp_path):
    plan = tmp_path / "senate.csv"
    plan.write_text("".join(f"{node},{label}\n" for node, label in FLAT.graph.nodes(data="senate")))
    (tmp_path / "run.toml").write_text('within = "senate.csv"\n')
    rows = np.repeat(np.arange(6), [4, 3, 3, 4, 3, 3])
    run = FLAT.sample(tmp_path / "run", config=tmp_path / "run.toml", compare=[rows], steps=100_000, thin=200)
    assert run.config["within"] == "senate.csv"
    assert list(run.record["plan_sha256"]) == ["senate.csv"]
    plan.unlink()
    run = msms_jax.resume(tmp_path / "run", steps=100_000, progress=False, cores=1)
    assert p_value(plan_counts(run.plans()), weights(table(FLAT), 0)) > LEVEL
    assert msms_jax.diagnose(run).mixed
    msms_jax.report(run, out=tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "against --within" in page
    assert "no district crosses between regions of senate" in page.lower()


@pytest.mark.slow
def test_the_outlier_test_and_the_search_stay_inside_the_regions(tmp_path):
    given = FLAT.settings | {"within": column(FLAT.graph, "senate"), "cores": 1, "progress": False}
    found = msms_jax.search(**given, minimize="cut_edges", steps=2000, out=tmp_path / "search")
    cuts = {plan: sum(plan[a] != plan[b] for a, b in FLAT.graph.edges) for plan in table(FLAT)}
    assert cuts[canonical(found.plans[0].tolist())] == found.best_value == min(cuts.values())
    crossing = [*map(int, "00111002223344433555")]
    with pytest.raises(InputError, match=r"against --within.*legal without --within"):
        msms_jax.outlier(**given, compare=[crossing], elections={"vote": ("red", "blue")}, out=tmp_path / "test")


def test_every_dynamic_chain_has_as_many_units_in_each_region():
    """No move takes a unit to another region, so chains that differed in this would differ in their targets."""
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(12, 12))
    for node, data in graph.nodes(data=True):
        data.update(pop=1, senate=node // 48)
    target = Target(graph=graph, population="pop", districts=6, tolerance=0.2, within="senate", hierarchy="dynamic")
    problem = pose(target, read_target_map(target))
    parents = (problem.own_hierarchy(chain, None).parent[-144:].reshape(3, 48) for chain in range(12))
    assert len({tuple(len(set(region.tolist())) for region in own) for own in parents}) == 1


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"within": "senat"}, "--within reads.*Did you mean 'senate'"),
        ({"within": "core"}, "--within reads.*Column 'core'.*gives no district for '1'"),
        ({"within": [1, 2]}, "--within reads.*each of the 20 nodes"),
        (
            {"bounds": (4, 5), "districts": 5},
            "region 'S' has 3 people, who fill no whole number of districts of 4 to 5",
        ),
        ({"districts": 5}, r"3 regions of --within can hold 6 districts of 3 to 4 people, not 5.*--bounds 3 5\."),
        ({"within": list("SWWEEWWWEEWWWEEWSSSE")}, "the part of region 'S' around '0' has 1 person.*Join '0'"),
        ({"within": "old"}, "nothing can be redrawn"),
        ({"seats": "2,1,1,1,1,1"}, "cannot take --seats"),
        ({"links": 5}, "makes 4 pairs. Lower --links"),
        ({"links": 4, "redraw_links": False}, "none leaves a region of --within"),
        ({"keep_together": "town"}, "cannot hold town 't', which --within puts in several regions"),
        ({"max_split_units": 1}, "must be split, being larger than a district or in several regions"),
        ({"max_districts_per_unit": 2}, "county 'b' needs more in the regions of --within. Raise it to at least 3"),
        ({"initial": [*map(int, "00111002223344433555")]}, "district '1' crosses from region 'W' to region 'E'"),
    ],
)
def test_refusal(changed, message):
    with pytest.raises(InputError, match=message):
        msms_jax.check(**NESTED.settings | {"within": "senate"} | changed)
