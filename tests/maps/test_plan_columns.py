"""Which columns of a plan or a crosswalk are read."""

import geopandas
import networkx as nx
import pandas as pd
import pytest
import shapely

from msms_jax import InputError, read_map
from msms_jax.maps.plans import read_plan
from msms_jax.maps.reading.roles import with_roles
from msms_jax.run.record import input_hashes
from msms_jax.settings.config import as_json, resolve

from support.sample_files import noted, peopled, precincts, saved, table

FRAME = precincts(3, 2)
IDS = FRAME["GEOID20"].tolist()
OLD, NEW = [0, 0, 0, 1, 1, 1], [0, 0, 1, 0, 0, 1]


def read(source, map_=None):
    return noted(read_plan, map_ or peopled(FRAME), source)


def written(path, **columns):
    frame = FRAME.assign(**columns)
    frame.drop(columns="geometry").to_csv(path, index=False) if path.suffix == ".csv" else frame.to_file(path)
    return path


def districts(**columns):
    """The east, and then the west."""
    shapes = [FRAME.geometry[[own == district for own in NEW]].union_all() for district in (1, 0)]
    return geopandas.GeoDataFrame(columns, geometry=shapes, crs=FRAME.crs)


@pytest.mark.parametrize("name", ["export.csv", "export.geojson"])
@pytest.mark.parametrize("old", ["CD", "district", "SLDU"])
def test_two_plans_in_a_file_are_refused_until_one_is_named(tmp_path, name, old):
    path = written(tmp_path / name, **{old: OLD}, districtr=NEW)
    with pytest.raises(InputError, match=f"could be the plan: .*'{old}'.*{name}#district="):
        read(path)
    for choice, column, true in (("#districtr", "districtr", NEW), (f"#id=GEOID20#district={old}", old, OLD)):
        plan, _ = read(f"{path}{choice}")
        assert (plan.districts.tolist(), plan.name) == (true, f"{name}#{column}")


@pytest.mark.parametrize(
    "columns",
    [
        {"PLAN": "H2021", "DIST_NUM": NEW},
        {"distance": [0.5, 1.5] * 3, "DIST_NUM": NEW},
        {"DIST_NUM": NEW, "DIST_NAME": [f"District {own}" for own in NEW]},
        {"CD": OLD, "District": NEW},
        {"OBJECTID": range(1, 7), "STATE": "09", "ward": NEW},
    ],
)
def test_columns_that_cannot_be_the_plan_are_ruled_out(tmp_path, columns):
    plan, notes = read(written(tmp_path / "plan.csv", **columns))
    assert plan.districts.tolist() == NEW
    assert f"from its column {next(title for title, cells in columns.items() if cells is NEW)!r}" in notes


@pytest.mark.parametrize(
    "columns",
    [
        {"PLAN": "H2021", "DIST_NUM": [7, 4]},
        {"DIST_POP": [20_000, 40_000], "DIST_NUM": [7, 4]},
        {"id": [1, 2], "NAME": ["7", "4"]},
        {"OBJECTID": [1, 2], "WARD": [7, 4], "Shape_Area": [0.5, 1.5]},
    ],
)
def test_polygons_keep_their_labels_beside_label_points(columns):
    frame = districts(**columns)
    points = frame.set_geometry(shapely.centroid(frame.geometry.to_numpy()), crs=frame.crs)
    for source in (frame, pd.concat([frame, points], ignore_index=True)):
        plan, notes = read(source)
        assert [plan.labels[own] for own in plan.districts] == list("447447")
    assert "2 features with no polygon" in notes


def test_numbering_districts_is_said():
    assert "numbered from 1 in its order" in read(districts(STATE=["09", "09"]))[1]


@pytest.mark.parametrize(("east", "turn"), [(86, 0), (0, 360), (70, 0)])
@pytest.mark.parametrize("titles", [("lon", "lat"), ("x", "y")])
def test_longitudes_on_either_side_of_greenwich(east, turn, titles):
    graph, plan = nx.path_graph(6), districts(district=[2, 1])
    for node, point in enumerate(shapely.centroid(FRAME.geometry.to_numpy())):
        graph.nodes[node].update({"POP": 1, titles[0]: point.x + east + turn, titles[1]: point.y})
    assert read(plan.set_geometry(plan.translate(east)), peopled(graph))[0].districts.tolist() == NEW


def test_a_plan_in_degrees_over_a_projected_map():
    plan, notes = read(districts(district=[2, 1]).set_crs(None, allow_override=True), peopled(FRAME.to_crs(32618)))
    assert plan.districts.tolist() == NEW
    assert "taken for longitudes and latitudes" in notes


@pytest.mark.parametrize(("title", "choice"), [("PERSONS", ""), ("souls", "#people=souls")])
def test_a_crosswalk_is_weighed_by_the_populations_own_column(tmp_path, title, choice):
    blocks = [(f"0900177{node}7001{n:03}", name) for node, name in enumerate(IDS) for n in range(3)]
    rows = [(*entry, (5, 5, 90)[row % 3], (40, 40, 20)[row % 3]) for row, entry in enumerate(blocks)]
    path = saved(tmp_path / "walk.csv", table(("block", "precinct", title, "POP20"), *rows))
    map_ = with_roles(read_map(FRAME.assign(PERSONS=100), crosswalk=f"{path}{choice}"), "PERSONS", [])
    labels = [1, 1, *(NEW[row // 3] for row in range(2, 18))]
    plan, notes = read(dict(zip((block for block, _ in blocks), labels, strict=True)), map_)
    assert plan.districts.tolist() == NEW
    assert "moves 10 people" in notes
    assert list(map_.crosswalk) == ["block", "node", "people"]


def test_a_file_with_a_named_column_is_found_beside_its_config_and_hashed(tmp_path):
    written(tmp_path / "plans.csv", CD=OLD, districtr=NEW)
    text = 'graph = "g"\npopulation = "POP"\ndistricts = 2\ntolerance = 0.1\ncompare = ["plans.csv#CD"]'
    settings = resolve(saved(tmp_path / "run.toml", text), {})
    assert read(settings.compare[0])[0].districts.tolist() == OLD
    assert as_json(settings)["compare"] == ["plans.csv#CD"]
    assert list(input_hashes(settings)["plan_sha256"]) == ["plans.csv"]
