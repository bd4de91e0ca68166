"""Polygons become the right graph, with the right lengths."""

import json

import geopandas
import networkx as nx
import numpy as np
import pyproj
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from msms_jax import InputError, limits, read_map
from msms_jax.maps import columns
from msms_jax.maps.reading.islands import require_connected

from support.sample_files import noted, precincts, saved, state_zip


def planar(**shapes):
    return geopandas.GeoDataFrame({"id": list(shapes)}, geometry=list(shapes.values()), crs=32617)


def test_a_state_zip_has_nested_columns_and_its_own_neighbours(tmp_path):
    datasets = [{"T": {"Total": 10 + n}, "E_16-20": {"Dem": n, "Rep": 2}, "pair": [n, 7]} for n in range(6)]
    path = state_zip(tmp_path / "state.zip", precincts(3, 2), datasets, extra_edges=[(0, 5)])
    map_ = read_map(path)
    assert columns.population(map_, "datasets.T.Total").tolist() == [10, 11, 12, 13, 14, 15]
    assert columns.amounts(map_, "datasets.E_16-20.Dem").tolist() == columns.amounts(map_, "datasets.pair.0").tolist()
    lengths = dict(zip(map(tuple, map_.edges.tolist()), map_.lengths, strict=True))
    assert (len(lengths), lengths[0, 5], lengths[0, 1]) == (8, 0, pytest.approx(1110, rel=0.01))
    assert len(read_map(path, adjacency="queen").edges) == 11
    with pytest.raises(InputError, match=r"Did you mean 'datasets\.E_16-20\.Dem' or 'datasets\.E_16-20\.Rep'"):
        columns.amounts(map_, "E_16-20")


@pytest.mark.parametrize("suffix", ["parquet", "gpkg", "fgb"])
def test_binary_formats(tmp_path, monkeypatch, suffix):
    frame, path = precincts(3, 2, votes=[{"D": n} for n in range(6)]), tmp_path / f"map.{suffix}"
    if suffix == "parquet":
        frame.set_index("GEOID20").to_parquet(path)
    else:
        frame.assign(votes=frame["votes"].map(json.dumps)).to_file(path)
    map_ = read_map(path)
    assert dict(zip(map_.ids, columns.amounts(map_, "votes.D"), strict=True)) == dict(
        zip(frame["GEOID20"], range(6), strict=True)
    )
    assert len(map_.edges) == 7
    monkeypatch.setattr(limits, "MAX_NODES", 5)
    with pytest.raises(InputError, match="6 nodes, and the limit is 5"):
        read_map(path)


def test_features_own_ids_and_a_null_crs(tmp_path):
    frame = precincts(2, 2)
    document = json.loads(frame.set_index("GEOID20").to_json()) | {"crs": None}
    with pytest.warns(UserWarning, match="names no coordinate system"):
        map_ = read_map(saved(tmp_path / "map.geojson", json.dumps(document)))
    assert map_.ids == frame["GEOID20"].tolist()
    np.testing.assert_allclose(map_.lengths, read_map(frame).lengths)


@settings(max_examples=15)
@given(st.integers(-180, 179), st.integers(-70, 70), st.sampled_from([4326, 3857]))
def test_areas_are_true_anywhere(west, south, crs):
    boxes = [shapely.box(x := (west + step + 180) % 360 - 180, south, x + 1, south + 1) for step in (0, 1, 25)]
    frame = geopandas.GeoDataFrame(geometry=boxes, crs=4326).to_crs(crs)
    true = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(boxes[0])[0])
    np.testing.assert_allclose(read_map(frame).columns["area"], true, rtol=1e-3)


def test_polygons_meet_across_180_degrees():
    boxes = [shapely.box(179, 52, 180, 53), shapely.box(-180, 52, -179, 53), shapely.box(-150, 60, -149, 61)]
    map_ = read_map(geopandas.GeoDataFrame(geometry=boxes, crs=4326))
    assert map_.edges.tolist() == [[0, 1]]
    np.testing.assert_allclose(map_.lengths, 111_280, rtol=0.01)
    np.testing.assert_allclose(map_.columns["area"][:2], 7.556e9, rtol=1e-3)


@pytest.mark.parametrize("overlap", [0.001, 0.05, 2])
def test_overlapping_corners_are_no_rook_edges(overlap):
    frame = precincts(3, 3, crs=32617)
    frame.geometry = frame.buffer(overlap, join_style="mitre")
    map_, notes = noted(read_map, frame)
    assert len(map_.edges) == 12
    np.testing.assert_allclose(map_.lengths, 1000, rtol=0.005)
    assert "overlap in 20 pairs" in notes
    assert len(noted(read_map, frame, adjacency="queen")[0].edges) == 20


@pytest.mark.parametrize(
    "border",
    [
        [(0, 0), (0, 400), (-0.1, 450), (0, 500), (0, 1000)],
        [(0.1 * (-1) ** n, 50 * n) for n in range(21)],
    ],
    ids=["one sliver", "slivers and gaps"],
)
def test_slivers_leave_a_border_whole(border):
    west = shapely.Polygon([(-1000, 0), *((0, y) for y in range(0, 1001, 100)), (-1000, 1000)])
    map_, _ = noted(read_map, planar(west=west, east=shapely.Polygon([*border, (1000, 1000), (1000, 0)])))
    np.testing.assert_allclose(map_.lengths, [1000], rtol=1e-3)
    np.testing.assert_allclose(map_.columns["boundary_perim"], 3000, rtol=1e-3)


@pytest.mark.parametrize(
    "geometry",
    [
        None,
        {"type": "Point", "coordinates": [-73, 41]},
        {"type": "Polygon", "coordinates": [[[-73, 41], [-72.9, 41], [-72.8, 41], [-73, 41]]]},
        {"type": "Polygon", "coordinates": [[[-73, 41], [-73, 41]]]},
        {"type": "MultiPolygon", "coordinates": []},
    ],
)
def test_a_collapsed_polygon_is_named(tmp_path, geometry):
    frame = precincts(3, 1)
    document = json.loads(frame.to_json())
    document["features"][2]["geometry"] = geometry
    path, (a, b, c) = saved(tmp_path / "map.geojson", json.dumps(document)), frame["GEOID20"]
    with pytest.raises(InputError, match=f"collapsed: '{c}'"):
        read_map(path)
    map_, notes = noted(read_map, path, edges=saved(tmp_path / "edges.csv", f"{a},{b}\n{b},{c}\n"))
    assert f"collapsed: '{c}'" in notes
    assert (map_.edges.tolist(), map_.columns["area"][2]) == ([[0, 1], [1, 2]], 0)


def test_a_node_in_pieces_is_noted():
    ends = shapely.MultiPolygon([shapely.box(0, 0, 1, 1), shapely.box(2, 0, 3, 1)])
    assert "1 node in separate pieces: 'ends'" in noted(read_map, planar(ends=ends, mid=shapely.box(1, 0, 2, 1)))[1]


def test_islands_are_joined_shore_to_shore():
    # The long island's centre is nearer to `north`, but its shore is nearer to `south`.
    frame = planar(
        skerry=shapely.box(20, 40, 21, 41),
        south=shapely.box(0, 0, 10, 10),
        north=shapely.box(0, 10, 8, 30),
        inland=shapely.box(-10, 0, 0, 30),
        long=shapely.box(12, 0, 18, 39),
    )
    with pytest.raises(InputError, match=r"--add-edges skerry:long,long:south$"):
        require_connected(read_map(frame))
    map_, notes = noted(read_map, frame, join_islands=True)
    assert map_.bridges == (("skerry", "long"), ("long", "south"))
    assert "adds 2 edges to the graph: skerry:long, long:south" in notes
    require_connected(map_)
    with pytest.raises(InputError, match="would put back 'skerry:long'"):
        read_map(map_, remove_edges=[("long", "skerry")], join_islands=True)


@given(st.lists(st.tuples(st.integers(0, 999), st.integers(0, 999)), min_size=2, max_size=25, unique=True), st.data())
def test_bridges_are_a_minimum_spanning_tree(points, data):
    graph, nodes = nx.Graph(), st.integers(0, len(points) - 1)
    graph.add_nodes_from((n, {"x": x, "y": y}) for n, (x, y) in enumerate(points))
    graph.add_edges_from(data.draw(st.lists(st.tuples(nodes, nodes), max_size=12)))
    whole = nx.complete_graph(len(points))
    for a, b in whole.edges:
        whole.edges[a, b]["weight"] = 0 if graph.has_edge(a, b) else np.hypot(*np.subtract(points[a], points[b]))
    map_, _ = noted(read_map, graph, join_islands=True)
    require_connected(map_)
    assert len(map_.bridges) == nx.number_connected_components(graph) - 1
    length = sum(whole.edges[int(a), int(b)]["weight"] for a, b in map_.bridges)
    assert length == pytest.approx(nx.minimum_spanning_tree(whole).size("weight"))


def test_a_removed_edge_leaves_perimeters_whole(tmp_path):
    frame = precincts(2, 2, crs=32617)
    a, b, _, d = frame["GEOID20"]
    for removed in ([(b, a)], saved(tmp_path / "gone.csv", f"{a},{b}\n")):
        map_ = read_map(frame, remove_edges=removed)
        assert map_.edges.tolist() == [[0, 2], [1, 3], [2, 3]]
        assert columns.shapes(map_)[1].tolist() == [3000, 3000, 2000, 2000]
    with pytest.raises(InputError, match=f"not neighbours in the graph: '{a}:{d}'"):
        read_map(frame, remove_edges=[(a, d)])
    with pytest.raises(InputError, match="both name"):
        read_map(frame, remove_edges=[(a, b)], add_edges=[(b, a)])
