"""A plan in any of its published forms puts each node in the right district."""

import json
import zipfile

import geopandas
import networkx as nx
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from msms_jax import InputError, read_map
from msms_jax.maps.plans import read_plan
from msms_jax.maps.reading.roles import with_roles

from support.sample_files import noted, peopled, precincts, saved, table

FRAME = precincts(3, 2, crs=32617)
IDS = FRAME["GEOID20"].tolist()
PLAN = [0, 0, 1, 0, 1, 1]


def read(map_, source):
    plan, notes = noted(read_plan, map_, source)
    return plan.districts.tolist(), notes


def numbered_graph(**columns):
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(2, 3))
    for name, values in {"POP": [100] * 6, **columns}.items():
        nx.set_node_attributes(graph, dict(enumerate(values)), name)
    return graph


@given(st.permutations(range(6)), st.permutations(range(6)))
def test_a_named_column_wins_over_row_numbers(tmp_path_factory, codes, order):
    rows = [(row, codes[node], PLAN[node]) for row, node in enumerate(order)]
    path = saved(tmp_path_factory.mktemp("plan") / "plan.csv", table(("", "PCT", "District"), *rows))
    assert read(peopled(numbered_graph(PCT=codes)), path)[0] == PLAN


def test_numbers_that_fit_two_columns_are_not_guessed(tmp_path):
    map_ = peopled(FRAME.drop(columns="GEOID20").assign(PCT=[5, 4, 3, 2, 1, 0]))
    with pytest.raises(InputError, match="fit both the numbers of the nodes and the column 'PCT'"):
        read_plan(map_, saved(tmp_path / "plan.csv", table(*enumerate(PLAN))))


@pytest.mark.parametrize("codes", [[5, 4, 3, 2, 1, 0], list("fedcba")])
def test_ids_that_fit_two_columns_of_a_graph_are_read_as_titled(tmp_path, codes):
    graph = nx.relabel_nodes(numbered_graph(PCT=codes), dict(enumerate(codes[::-1])))

    def plan(title):
        return saved(tmp_path / "plan.csv", table((title, "district"), *zip(codes, PLAN, strict=True)))

    with pytest.raises(InputError, match="fit both the numbers of the nodes and the column 'PCT'"):
        read_plan(peopled(graph), plan("unit"))
    assert read(peopled(graph), plan("PCT"))[0] == read(peopled(graph, id_column="PCT"), plan("unit"))[0] == PLAN
    assert read(peopled(graph), plan("node"))[0] == PLAN[::-1]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("plans.jsonl", '{"assignment":[1,1,2,1,2,2],"sample":1}\n' * 4, "ensemble in the BEN format"),
        ("plans.json", '{"assignment":[1,1,2,1,2,2],"sample":1}\n' * 2, "ensemble in the BEN format"),
        ("plans.ben", b"MKVCHAIN BEN FILE\2\2\0\0\0\2\xa6\xa6\0\1", "ensemble in the BEN format"),
        ("plans.jsonl", '{"plan": 1}\n' * 4, "is not an Atlas"),
        ("plans.csv", table(("", *"ABCDEF"), *((row, *PLAN) for row in range(1, 5))), "rows of .* seem to be plans"),
        ("plans.csv", table(*[PLAN, PLAN[::-1]] * 20), "rows of .* seem to be plans"),
    ],
)
def test_an_ensemble_is_refused_as_one(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        read_plan(peopled(numbered_graph()), saved(tmp_path / name, content))


@pytest.mark.parametrize(("column", "named"), [("COUNTYFP20", []), ("region", ["region"])])
def test_a_lake_stays_in_its_own_unit(column, named):
    """Its western node touches only the other district."""
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 5))
    for node, (label, unit) in enumerate(zip("111221zz2211122", "WWWEEWEEEEWWWEE", strict=True)):
        graph.nodes[node].update({"POP": 100 * (label != "z"), "plan": label.replace("z", "ZZ"), column: unit})
    assert read(with_roles(read_map(graph), "POP", [], named), "plan")[0][6:8] == [1, 1]


def test_a_lake_that_joins_a_district_leaves_its_unit():
    graph = numbered_graph(POP=[5, 0, 5, 5, 5, 5], plan=["1", "ZZ", "1", "2", "2", "2"], county="WEWEEE")
    assert read(peopled(graph), "plan")[0] == [0, 0, 0, 1, 1, 1]


@pytest.mark.parametrize("header", [[], [("GEOID", "District")], [("id-state-vtds-2-Districts", "assignment")]])
def test_ids_are_found_in_any_column_of_the_map(tmp_path, header):
    path = saved(tmp_path / "plan.csv", table(*header, *zip(IDS, np.add(PLAN, 1), strict=True)))
    districts, notes = read(peopled(numbered_graph(GEOID20=IDS)), path)
    assert districts == PLAN
    assert "matched to the column 'GEOID20'" in notes
    with pytest.raises(InputError, match=f"not in the map: '{IDS[0]}'"):
        read_plan(peopled(numbered_graph()), path)


def test_census_ids_get_their_zeros_back(tmp_path):
    rows = [(int(name), f"{district + 1:.0E}") for name, district in zip(IDS, PLAN, strict=True)]
    plan, notes = noted(read_plan, peopled(FRAME), saved(tmp_path / "plan.csv", table(*rows)))
    assert (plan.districts.tolist(), plan.labels) == (PLAN, ["1", "2"])
    assert f"'{IDS[0][1:]}' is read as '{IDS[0]}'" in notes


@pytest.mark.parametrize("written", [int, lambda district: [district]])
def test_districtr(tmp_path, written):
    codes = [3, 1, 4, 0, 5, 2]
    assignment = {str(code): written(district) for code, district in zip(codes, PLAN, strict=True)}
    document = {"id": "p", "idColumn": {"key": "CODE"}, "parts": [{"id": 0}, {"id": 1}], "assignment": assignment}
    map_ = peopled(numbered_graph(CODE=codes))
    assert read(map_, saved(tmp_path / "plan.json", json.dumps(document)))[0] == PLAN
    assert read_plan(map_, document).labels == ["1", "2"]
    parts = [{"id": 0, "displayNumber": 7}, {"id": 1, "displayNumber": 9}]
    assert read_plan(map_, document | {"parts": parts}).labels == ["7", "9"]
    assert read_plan(map_, dict(enumerate(PLAN))).labels == ["0", "1"]
    assignment["4"] = [0, 1]
    with pytest.raises(InputError, match="more than one district for '4'"):
        read_plan(map_, document)


@pytest.mark.parametrize("spelt", [str, int])
def test_blocks_by_prefix(tmp_path, spelt):
    rows = [(spelt(f"{name}{1000 + n}"), f"0{d + 1}") for name, d in zip(IDS, PLAN, strict=True) for n in range(4)]
    rows[3] = (rows[3][0], "02")
    rows[4:7] = [(block, "ZZ") for block, _ in rows[4:7]]
    path = saved(tmp_path / "blocks.txt", table(("BLOCKID", "DISTRICT"), *rows, separator="|"))
    for map_ in (peopled(FRAME), peopled(numbered_graph(GEOID20=IDS))):
        districts, notes = read(map_, path)
        assert districts == PLAN
        assert "cuts through 1 node" in notes
        assert "most of its blocks, which moves about 25 of their 100 people" in notes


BLOCKS = [(f"{name[:5]}77{node}7001{n:03}", name) for node, name in enumerate(IDS) for n in range(3)]


def block_plan(path, blocks=BLOCKS):
    """The first precinct has two blocks in the other district."""
    labels = [2, 2, *(PLAN[row // 3] + 1 for row in range(2, len(blocks)))]
    return saved(path, table(("GEOID20", "District"), *((b, d) for (b, _), d in zip(blocks, labels, strict=True))))


def test_a_crosswalk_weighs_by_people_if_it_has_them(tmp_path):
    rows = [(name, (10, 20, 70)[row % 3], block) for row, (block, name) in enumerate(BLOCKS)]
    map_ = peopled(FRAME, crosswalk=saved(tmp_path / "walk.csv", table(("precinct", "POP20", "block"), *rows)))
    districts, notes = read(map_, block_plan(tmp_path / "plan.csv"))
    assert districts == PLAN
    assert f"cuts through 1 node: '{IDS[0]}'" in notes
    assert "most of its people, which moves 30 people" in notes
    with pytest.raises(InputError, match=f"no district for the blocks '{BLOCKS[-1][0]}'"):
        read_plan(map_, block_plan(tmp_path / "short.csv", BLOCKS[:-1]))
    blank = saved(tmp_path / "blank.csv", table(*((block, n % 2 if n else "") for n, (block, _) in enumerate(BLOCKS))))
    with pytest.raises(InputError, match=f"no district for the blocks '{BLOCKS[0][0]}'"):
        read_plan(map_, blank)


def test_the_census_bureaus_own_crosswalk(tmp_path):
    rows = [("BLOCKID", "COUNTYFP", "DISTRICT"), *((block, name[2:5], name[5:]) for block, name in BLOCKS)]
    with zipfile.ZipFile(tmp_path / "BlockAssign.zip", "w") as archive:
        archive.writestr("BlockAssign_ST09_CD.txt", "BLOCKID|DISTRICT\n")
        archive.writestr("BlockAssign_ST09_VTD.txt", table(*rows, separator="|"))
    map_ = peopled(FRAME, crosswalk=tmp_path / "BlockAssign.zip")
    assert read(map_, block_plan(tmp_path / "plan.csv"))[0] == [1, *PLAN[1:]]


def test_a_chance_prefix_does_not_stand_in_for_a_crosswalk(tmp_path):
    for blocks in (BLOCKS, [(IDS[0] + "1000", ""), *BLOCKS]):
        with pytest.raises(InputError, match=r"by census block.*--crosswalk"):
            read_plan(peopled(FRAME), block_plan(tmp_path / "plan.csv", blocks[:18]))


def two_districts(**columns):
    """The line between them leaves 30% of the middle precincts in the east."""
    boxes = [shapely.box(a, 3_999_000, b, 4_003_000) for a, b in ((499_000, 501_700), (501_700, 504_000))]
    return geopandas.GeoDataFrame(columns, geometry=boxes, crs=32617).to_crs(4326)


@pytest.mark.parametrize(
    ("name", "columns"),
    [("plan.geojson", {"District": [4, 9]}), ("plan.shp", {"STATEFP": "09", "CD118FP": ["01", "02"]}), ("p.gpkg", {})],
)
def test_a_plan_of_polygons(tmp_path, name, columns):
    two_districts(**columns).to_file(tmp_path / name)
    districts, notes = read(peopled(FRAME), tmp_path / name)
    assert districts == [0, 0, 1, 0, 0, 1]
    assert "cuts through 2 nodes" in notes
    assert "most of its area, which moves about 60 of their 200 people" in notes


@pytest.mark.filterwarnings("ignore:.*laid over the map")
def test_polygons_over_points_and_over_nothing():
    centres = FRAME.centroid.to_crs(4326)
    assert read(peopled(numbered_graph(lon=centres.x, lat=centres.y)), two_districts())[0] == [0, 0, 1, 0, 0, 1]
    assert read(peopled(numbered_graph(GEOID20=IDS)), FRAME.assign(districtr=PLAN))[0] == PLAN
    with pytest.raises(InputError, match="has no polygons"):
        read(peopled(numbered_graph()), two_districts())
    with pytest.raises(InputError, match="do not overlap"):
        read(peopled(precincts(3, 2)), two_districts())
    with pytest.raises(InputError, match=f"no district for '{IDS[2]}', '{IDS[5]}'"):
        read(peopled(FRAME), two_districts()[:1])


@pytest.mark.parametrize("label", ["ZZ", "ZZZ", None, "0", "Unassigned"])
def test_water_joins_the_district_that_it_connects(tmp_path, label):
    # District 2 lies on both shores of the lake.
    frame = precincts(3, 3).drop(index=[6, 8])
    frame = frame.assign(CD=["1", "1", "1", "2", label, "2", "3"], POP=[9, 9, 9, 9, 0, 9, 9])
    listed = frame[frame["POP"] > 0][["GEOID20", "CD"]].to_numpy()
    for source in ("CD", saved(tmp_path / "land.csv", table(*listed, ("09001ZZZZZZ", "ZZ")))):
        districts, notes = read(peopled(frame), source)
        assert districts == [0, 0, 0, 1, 1, 1, 2]
        assert "leaves 1 uninhabited node unassigned" in notes


def test_an_empty_node_stays_with_its_own_county():
    graph = numbered_graph(POP=[5, 0, 5, 5, 5, 5], part="abbaab", CD=[1, None, 2, 1, 1, 2])
    assert read(peopled(graph), "CD")[0] == [0, 0, 1, 0, 0, 1]
    assert read(peopled(graph, ["part"]), "CD")[0] == [0, 1, 1, 0, 0, 1]


def test_people_are_never_left_unassigned():
    with pytest.raises(InputError, match="no district for '5', labelled 'ZZ'"):
        read_plan(peopled(numbered_graph(CD=[1, 1, 1, 2, 2, "ZZ"])), "CD")
