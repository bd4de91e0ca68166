"""Polygons that do not quite tile their map, and files that do not say what their coordinates are."""

import json

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from msms_jax import InputError, read_map
from msms_jax.maps import cautions, columns
from msms_jax.maps.networks import to_networkx

from support.sample_files import noted, peopled, precincts, saved


def redrawn(frame, change):
    return frame.set_geometry([change(shape) for shape in frame.geometry], crs=frame.crs)


def assert_same_borders(map_, true, rtol=1e-3):
    assert map_.edges.tolist() == true.edges.tolist()
    np.testing.assert_allclose(map_.lengths, true.lengths, rtol=rtol)
    np.testing.assert_allclose(columns.shapes(map_), columns.shapes(true), rtol=rtol)


@settings(max_examples=25, deadline=None)
@given(st.integers(0, 2**32), st.integers(5, 11), st.sampled_from([4326, 32617]), st.sampled_from(["rook", "queen"]))
def test_borders_drawn_twice_are_one(seed, digits, crs, adjacency):
    frame, rng = precincts(4, 3, crs=crs), np.random.default_rng(seed)
    side = frame.geometry[0].length / 4

    def shaken(shape):
        corners = shapely.get_coordinates(shape.segmentize(side / rng.integers(1, 5)))[:-1]
        return shapely.Polygon(corners + rng.uniform(-1, 1, corners.shape) * side / 10**digits)

    map_, _ = noted(read_map, redrawn(frame, shaken), adjacency=adjacency)
    assert_same_borders(map_, read_map(frame, adjacency=adjacency))


def test_hairline_gaps_are_closed_and_said():
    frame = precincts(3, 3)
    map_, notes = noted(read_map, redrawn(frame, lambda shape: shape.buffer(-1e-12, join_style="mitre")))
    assert_same_borders(map_, read_map(frame), rtol=1e-6)
    assert "closed along 12 borders of the graph, which makes 12 more pairs" in notes
    assert noted(read_map, frame)[1] == ""


def test_a_wider_gap_is_told_and_can_be_closed():
    frame = precincts(2, 2, crs=32617)
    apart = redrawn(frame, lambda shape: shape.buffer(-0.5, join_style="mitre"))
    map_, notes = noted(read_map, apart)
    assert len(map_.edges) == 0
    assert "Gaps of about 1 to 1.4 m keep 6 pairs" in notes
    assert_same_borders(noted(read_map, apart, snap=2)[0], read_map(frame), rtol=0.01)
    hairline = redrawn(frame, lambda shape: shape.buffer(-1e-6, join_style="mitre"))
    assert len(noted(read_map, hairline, snap=0)[0].edges) == 0


def test_a_missing_polygon_is_a_hole():
    frame = precincts(5, 5, crs=32617)
    notes = noted(read_map, frame.drop(index=12))[1]
    assert "leave 1 hole, with 4.2% as much area" in notes
    assert f"'{frame['GEOID20'][7]}'" in notes


@pytest.mark.parametrize(("west", "hosts"), [(500_250, [0]), (500_750, [0, 1])], ids=["enclave", "across a border"])
def test_a_polygon_drawn_on_top_is_cut_out(west, hosts):
    frame, top = precincts(3, 1, crs=32617), shapely.box(west, 4_000_250, west + 500, 4_000_750)
    map_, notes = noted(read_map, frame.set_geometry([*frame.geometry[:2], top], crs=frame.crs))
    area, outer = columns.shapes(map_)
    assert map_.edges.tolist() == [[0, 1], *([host, 2] for host in hosts)]
    assert (area.sum(), outer.tolist(), map_.lengths[1:].sum()) == (2e6, [3000, 3000, 0], 2000)
    assert shapely.area(shapely.from_wkb(map_.polygons.wkb())).tolist() == area.tolist()
    assert f"is {100 // len(hosts)}% of the smaller" in notes


def test_two_copies_of_a_polygon_are_a_caution():
    frame = precincts(3, 1, crs=32617)
    notes = noted(read_map, frame.set_geometry(list(frame.geometry[[0, 1, 1]]), crs=frame.crs))[1]
    assert "Caution: Polygons of the graph overlap in 1 pair, at most by 100%" in notes


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_a_shapefile_in_degrees_without_its_prj(tmp_path):
    frame, path = precincts(3, 2), tmp_path / "map.shp"
    frame.set_crs(None, allow_override=True).to_file(path)
    map_, notes = noted(read_map, path)
    assert_same_borders(map_, read_map(frame), rtol=1e-9)
    assert "taken for longitudes and latitudes" in notes
    assert noted(read_map, path, crs="EPSG:4269")[1] == ""
    flat = peopled(path, crs="plane")
    np.testing.assert_allclose(flat.lengths, 0.01)
    assert "seem to be in degrees" in cautions.about_shapes(flat)[0]
    with pytest.raises(InputError, match="--crs metres is no coordinate system"):
        read_map(path, crs="metres")


def test_a_made_up_grid_is_not_put_on_the_globe():
    squares = precincts(2, 1).set_geometry([shapely.box(x, 10, x + 1, 11) for x in (10, 11)])
    map_, notes = noted(read_map, squares.set_crs(None, allow_override=True))
    assert map_.lengths.tolist() == [1]
    assert "lengths are in its own units" in notes


@pytest.mark.parametrize("title", ["area", "Area", "boundary_perim", "centroid_x"])
def test_measures_replace_no_column(title):
    frame = precincts(2, 1, crs=32617)
    map_, notes = noted(read_map, frame.assign(**{title: ["North", "South"]}))
    assert columns.texts(map_, title.lower()) == ["North", "South"]
    assert_same_borders(map_, read_map(frame))
    assert columns.coordinates(map_)[:, 0].tolist() == [500_500, 501_500]
    assert f"keeps its own '{title}'" in notes
    node = noted(to_networkx, map_)[0].nodes[map_.ids[0]]
    assert (node["area"], "North" in node.values()) == (1e6, True)


@pytest.mark.parametrize("quantised", [False, True])
def test_topojson(tmp_path, quantised):
    arcs = [[[1, 0], [1, 1]], [[1, 1], [0, 1], [0, 0], [1, 0]], [[1, 0], [2, 0], [2, 1], [1, 1]]]
    wards = [
        {"type": "Polygon", "arcs": [ring], "id": name, "properties": {"POP": 5}}
        for name, ring in (("01", [0, 1]), ("02", [2, -1]))
    ]
    layers = {"roads": [{"type": "LineString", "arcs": [0]}], "wards": wards}
    document = {
        "type": "Topology",
        "objects": {k: {"type": "GeometryCollection", "geometries": v} for k, v in layers.items()},
    }
    if quantised:
        document["transform"] = {"scale": [0.01, 0.01], "translate": [-73, 41]}
        document["arcs"] = [np.diff(arc, axis=0, prepend=0).tolist() for arc in arcs]
    else:
        document["arcs"] = [(np.array(arc) / 100 + (-73, 41)).tolist() for arc in arcs]
    map_, _ = noted(read_map, saved(tmp_path / "map.json", json.dumps(document)))
    assert (map_.ids, columns.population(map_, "POP").tolist()) == (["01", "02"], [5, 5])
    assert_same_borders(map_, read_map(precincts(2, 1)))
    with pytest.raises(InputError, match="a coordinate is missing"):
        read_map(saved(tmp_path / "map.json", json.dumps(document | {"arcs": [[[None, 0], [1, 1]], *arcs[1:]]})))
    document["objects"]["towns"] = document["objects"]["wards"]
    with pytest.raises(InputError, match="TopoJSON with 2 collections"):
        read_map(saved(tmp_path / "map.json", json.dumps(document)))


def test_esri_json(tmp_path):
    frame = precincts(2, 1, crs=32617)
    features = [
        {"attributes": {"GEOID20": name}, "geometry": {"rings": [list(shape.reverse().exterior.coords)]}}
        for name, shape in zip(frame["GEOID20"], frame.geometry, strict=True)
    ]
    fields = [{"name": "GEOID20", "type": "esriFieldTypeString"}]
    document = {"geometryType": "esriGeometryPolygon", "spatialReference": {"wkid": 32617}, "fields": fields}
    map_ = read_map(saved(tmp_path / "map.json", json.dumps(document | {"features": features})))
    assert (map_.ids, map_.lengths.tolist()) == (frame["GEOID20"].tolist(), [1000])


@pytest.mark.parametrize(
    "listed",
    [
        {"fields": [{"name": "POPULATION", "type": "esriFieldTypeInteger"}]},
        {"fields": [{"name": "people", "type": "esriFieldTypeInteger"}]},
        {"fieldAliases": {"GEOID20": "Precinct"}},
        {},
    ],
    ids=["another name", "another type", "aliases", "none"],
)
def test_esri_json_keeps_every_attribute_whatever_its_list_of_fields_says(tmp_path, listed):
    frame, own = precincts(3, 1, crs=32617), {"people": [7, 2.5, 3_000_000_000], "county": [None, "007", "Doña Ana"]}
    features = [
        {
            "attributes": {"GEOID20": name, **{key: own[key][row] for key in own if own[key][row]}},
            "geometry": {"rings": [list(shape.reverse().exterior.coords)]},
        }
        for row, (name, shape) in enumerate(zip(frame["GEOID20"], frame.geometry, strict=True))
    ]
    document = {"geometryType": "esriGeometryPolygon", "spatialReference": {"wkid": 32617}, "features": features}
    map_ = read_map(saved(tmp_path / "map.json", json.dumps(document | listed)))
    assert map_.ids == frame["GEOID20"].tolist()
    assert columns.amounts(map_, "people").tolist() == own["people"]
    assert list(map_.columns["county"])[1:] == own["county"][1:]
