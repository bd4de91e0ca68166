"""A doubt about a map is said by `check`, and stays with the run."""

import dataclasses
import threading

import networkx as nx
import numpy as np
import pytest

import msms_jax
from msms_jax import InputError, read_map
from msms_jax.maps import cautions, columns
from msms_jax.maps.synthetic import grid
from msms_jax.maps.units import read_levels
from msms_jax.run import checking, waiting
from msms_jax.statistics.compactness import Compactness
from msms_jax.store.maps import read_map as read_stored_map
from msms_jax.store.maps import write_map

from support.sample_files import peopled, saved


def squares(side=1.0, area=None, people=100, degrees=False):
    graph = nx.grid_2d_graph(4, 4)
    for (x, y), node in graph.nodes(data=True):
        node.update(POP=people, area=area or side**2, boundary_perim=side * (4 - graph.degree[x, y]), plan=x // 2)
        node.update({"lon": 13.005 + x / 100, "lat": 52.005 + y / 100} if degrees else {})
    nx.set_edge_attributes(graph, side, "shared_perim")
    return nx.convert_node_labels_to_integers(graph)


def check(graph, **settings):
    return "\n".join(msms_jax.check(graph=graph, population="POP", districts=2, tolerance=0.1, **settings))


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (squares(), None),
        (squares(people=10**6), None),
        (squares(0.55, degrees=True, people=10**5), None),
        (squares(0.01, degrees=True, people=1), "seem to be in degrees"),
        (squares(0.01), "seem to be in degrees"),
        (squares(1000, area=1), "in different units"),
        (squares(area=1 / 10.77), "in different units"),
        (nx.restricted_view(squares(), [], [(5, 6)]), "cannot exceed 1, but it does at 2 nodes of the graph: '5', '6'"),
    ],
)
def test_lengths_that_would_mislead(graph, message):
    found = [line for line in check(graph).split("\n") if line.startswith("Caution: ")]
    assert [message in line for line in found] == [True] * bool(message)


def without_outer_boundary():
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4))
    nx.set_node_attributes(graph, {node: {"POP": 1, "area": 0.3, "boundary_perim": 0} for node in graph})
    nx.set_edge_attributes(graph, 1, "shared_perim")
    return graph


@pytest.mark.parametrize(
    "graph", [squares(0.01, degrees=True), squares(area=10.76), squares(1000, area=1), without_outer_boundary()]
)
def test_wrong_shapes_are_no_measure_score_or_limit(graph):
    assert list(Compactness(peopled(graph), 2).measures(np.arange(16) // 8)) == ["Cut edges"]
    for term in ({"scores": "polsby_popper=1"}, {"limits": "lowest_polsby_popper,min=0.5"}):
        with pytest.raises(InputError, match="state the lengths' unit with --length-unit"):
            check(graph, **term)


@pytest.mark.parametrize(
    ("graph", "units"),
    [
        (squares(area=1 / 0.3048**2), {"length_unit": "m", "area_unit": "ft2"}),
        (squares(1000, area=1), {"length_unit": "m", "area_unit": "km2"}),
        (squares(0.01), {"length_unit": "km"}),
    ],
)
def test_stated_units_are_converted_and_stay_with_a_run(tmp_path, graph, units):
    assert "Caution" not in check(graph, scores="polsby_popper=1", **units)
    write_map(tmp_path, peopled(graph, **units))
    stored = read_stored_map(tmp_path, "map", {"population": "POP", "levels": []})[0]
    found = Compactness(stored, 2).measures(np.arange(16) // 8)
    assert found["Lowest Polsby-Popper"] == pytest.approx(4 * np.pi * 8 / 12**2)


def test_degrees_that_are_stated_keep_their_caution():
    assert "Caution: The areas" in check(squares(0.01), scores="polsby_popper=1", length_unit="degree")
    with pytest.raises(InputError, match="--length-unit must be one of"):
        check(squares(), area_unit="acre")


@pytest.mark.parametrize(("odd", "cautions_due", "is_measured"), [(2, 0, True), (9, 1, True), (20, 1, False)])
def test_a_few_odd_nodes_cannot_matter(odd, cautions_due, is_measured):
    plain = grid(20)
    table = plain.columns.assign(area=1.0 + (np.arange(400) < odd), boundary_perim=4 - np.bincount(plain.edges.ravel()))
    map_ = dataclasses.replace(plain, columns=table, lengths=np.ones(len(plain.edges)))
    assert len(cautions.about_shapes(map_)) == cautions_due
    assert ("Mean Polsby-Popper" in Compactness(map_, 2).measures(np.arange(400) // 200)) == is_measured


def test_north_carolinas_two_enclaves_draw_no_caution(data):
    assert cautions.about_shapes(read_map(data / "nc.json")) == []


def test_a_blank_length_is_named_with_its_file(tmp_path):
    nodes = saved(tmp_path / "nodes.csv", "id,POP,area,boundary_perim\na,1,1,3\nb,1,1,2\nc,2,1,3\n")
    edges = saved(tmp_path / "edges.csv", "source,target,shared_perim\na,b,\nb,a,1\nb,c,\n")
    message = "edges.csv gives no length for 1 edge: 'b-c'"
    with pytest.raises(InputError, match=message):
        columns.shapes(read_map(nodes, edges=edges))
    assert message in cautions.about_shapes(peopled(nodes, edges=edges))[0]


def test_a_district_without_votes():
    graph = squares()
    for node in graph.nodes.values():
        node.update(D=3 * node["plan"], R=2 * node["plan"])
    assert "district '0' has no votes in the election 'E'" in check(graph, compare="plan", elections="E=D,R")


def test_only_a_tangle_is_far_from_planar():
    def found(map_):
        return cautions.about_planarity(map_, read_levels(map_, []))

    plain = grid(100, ())
    shuffled = np.random.default_rng(0).choice(plain.ids, (20_000, 2)).tolist()
    assert found(plain) == found(read_map(plain, add_edges=[(plain.ids[0], name) for name in plain.ids])) == []
    assert "far from planar" in found(read_map(plain, add_edges=shuffled))[0]


def test_a_long_check_says_what_it_is_doing(monkeypatch):
    said, spoken, pose = [], threading.Event(), checking.pose

    def listen(*lines, **_):
        said.extend(lines)
        if "Building the hierarchy" in lines[-1]:
            spoken.set()

    monkeypatch.setattr(waiting, "FIRST_WAIT", 0.01)
    monkeypatch.setattr(waiting, "print", listen, raising=False)
    monkeypatch.setattr(checking, "pose", lambda *arguments: spoken.wait(30) and pose(*arguments))
    check(squares(0.01))
    assert "seem to be in degrees" in said[-2]
    assert "counting its spanning trees" in said[-1]
