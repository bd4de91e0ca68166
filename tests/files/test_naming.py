"""Which columns name the nodes and the ends of edges, and which file of a zip is the table."""

import zipfile

import pandas as pd
import pyogrio
import pytest
from hypothesis import given
from hypothesis import strategies as st

from msms_jax import InputError, read_map
from msms_jax.maps import columns
from msms_jax.maps.plans import read_plan

from support.sample_files import noted, precincts, saved, table

FRAME = precincts(3, 2)
IDS = FRAME["GEOID20"].tolist()
PAIRS = [(1, 2), (1, 4), (2, 3), (2, 5), (3, 6), (4, 5), (5, 6)]
EDGES = [[a - 1, b - 1] for a, b in PAIRS]


def numbered_nodes(folder, **more):
    pd.DataFrame({**more, "OBJECTID": range(1, 7), "pop": 100}).to_csv(folder / "nodes.csv", index=False)
    return folder / "nodes.csv"


@pytest.mark.parametrize("ends", [("src_OBJECTID", "nbr_OBJECTID"), ("one", "other")])
@given(order=st.permutations(range(5)))
def test_counters_constants_and_lengths_are_no_ends(tmp_path_factory, ends, order):
    folder = tmp_path_factory.mktemp("edges")
    rows = [("OBJECTID", *ends, "LENGTH", "LEVEL"), *((n, a, b, 1 + n % 3, 1) for n, (a, b) in enumerate(PAIRS, 1))]
    edges = saved(folder / "edges.csv", table(*([row[place] for place in order] for row in rows)))
    map_, notes = noted(read_map, numbered_nodes(folder), edges=edges)
    assert (map_.edges.tolist(), map_.lengths.tolist()) == (EDGES, [2, 3, 1, 2, 3, 1, 2])
    assert all(repr(end) in notes for end in ends)


def test_arcgis_names_the_column_and_lists_corners(tmp_path):
    rows = [("src_OBJECTID", "nbr_OBJECTID", "LENGTH", "NODE_COUNT"), *((*pair, 5, 0) for pair in PAIRS), (1, 5, 0, 1)]
    nodes = numbered_nodes(tmp_path, id=range(6, 0, -1))
    map_, notes = noted(read_map, nodes, edges=saved(tmp_path / "edges.csv", table(*rows)))
    assert map_.edges.tolist() == sorted([*EDGES, [0, 4]])
    assert "named by the column 'OBJECTID'" in notes
    assert "1 row for polygons that meet only at a corner" in notes


def test_three_columns_of_ids_are_refused_until_two_are_named(tmp_path):
    edges = saved(tmp_path / "edges.csv", table(("via", "one", "other"), *((7 - a, a, b) for a, b in PAIRS)))
    nodes = numbered_nodes(tmp_path)
    with pytest.raises(InputError, match=r"could be an edge's ends: 'via', 'one', 'other'.*edges\.csv#source="):
        read_map(nodes, edges=edges)
    map_ = read_map(nodes, edges=f"{edges}#source=one#target=other#length=via")
    assert (map_.edges.tolist(), map_.lengths.tolist()) == (EDGES, [7 - a for a, _ in PAIRS])
    for wrong, message in [
        ("#source=one", "two different columns"),
        ("#source=on#target=other", "Did you mean 'one'"),
        ("#district=one", "#district=one is not understood"),
    ]:
        with pytest.raises(InputError, match=message):
            read_map(nodes, edges=f"{edges}{wrong}")


def test_a_path_without_a_header_keeps_its_first_end(tmp_path):
    edges = saved(tmp_path / "with # in its name.csv", table(*((n, n + 1, 1 + n % 2) for n in range(1, 6))))
    map_, _ = noted(read_map, numbered_nodes(tmp_path), edges=edges)
    assert map_.edges.tolist() == [[n, n + 1] for n in range(5)]


def test_edges_that_fit_two_columns_of_nodes(tmp_path):
    edges = saved(tmp_path / "edges.csv", table(("source", "target"), *PAIRS))
    codes = [2, 1, 3, 4, 5, 6]
    for title in ("code", "id"):
        with pytest.raises(InputError, match=f"would join different nodes: '{title}', 'OBJECTID'"):
            read_map(numbered_nodes(tmp_path, **{title: codes}), edges=edges)
    polygons = FRAME.assign(id=range(1, 7), code=codes)
    with pytest.raises(InputError, match="would join different nodes: 'id', 'code'"):
        noted(read_map, polygons, edges=edges)
    assert read_map(polygons, edges=edges, id_column="id").edges.tolist() == EDGES
    nodes = numbered_nodes(tmp_path, code=codes, rank=codes[::-1])
    with pytest.raises(InputError, match="would join different nodes: 'code', 'rank'"):
        read_map(nodes, edges=edges)
    assert read_map(nodes, edges=edges, id_column="rank").ids == list(map(str, codes[::-1]))


@pytest.mark.parametrize("more", [{}, {"id": range(6)}])
def test_a_repeated_id_is_not_dropped_for_row_numbers(more):
    with pytest.raises(InputError, match=f"repeats the ids '{IDS[0]}' in 'GEOID20'"):
        read_map(FRAME.assign(GEOID20=[*IDS[:5], IDS[0]], **more))


def test_a_column_that_cannot_be_the_id_is_said():
    map_, notes = noted(read_map, FRAME.assign(id="09"))
    assert map_.ids == IDS
    assert "named by the column 'GEOID20', not 'id'" in notes
    map_, notes = noted(read_map, FRAME.assign(GEOID20=[name[:5] for name in IDS]))
    assert map_.ids == list("012345")
    assert "named by their row numbers, not 'GEOID20'" in notes


def test_two_columns_of_ids_in_a_joined_table(tmp_path):
    path = saved(tmp_path / "votes.csv", table(("old", "new", "D"), *zip(IDS[::-1], IDS, range(6), strict=True)))
    with pytest.raises(InputError, match="could be the ids: 'old', 'new'"):
        read_map(FRAME, join=path)
    assert columns.amounts(noted(read_map, FRAME, join=f"{path}#new")[0], "D").tolist() == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize("stray", ["shapes.geojson.zip", "shapes.geojson", "votes.csv.xml", "sources.txt"])
def test_the_only_table_of_a_zip_is_read(tmp_path, stray):
    with zipfile.ZipFile(tmp_path / "votes.zip", "w") as archive:
        archive.writestr(stray, "{}")
        archive.writestr("votes.csv", table(("GEOID20", "D"), *zip(IDS, range(6), strict=True)))
    map_, notes = noted(read_map, FRAME, join=tmp_path / "votes.zip")
    assert columns.amounts(map_, "D").tolist() == [0, 1, 2, 3, 4, 5]
    assert "'votes.csv' is read" in notes
    with zipfile.ZipFile(tmp_path / "votes.zip", "a") as archive:
        archive.writestr("more.csv", "a,b")
    with pytest.raises(InputError, match="holds 2 tables"):
        read_map(FRAME, join=tmp_path / "votes.zip")


def test_dbase_tables_and_the_columns_of_polygons(tmp_path):
    plan = [1, 1, 2, 1, 2, 2]
    pyogrio.write_dataframe(pd.DataFrame({"GEOID20": IDS, "DISTRICT": plan, "D": range(6)}), tmp_path / "plan.dbf")
    with zipfile.ZipFile(tmp_path / "plan.zip", "w") as archive:
        archive.write(tmp_path / "plan.dbf", "plan.dbf")
    FRAME.assign(DISTRICT=plan, D=range(6)).to_file(tmp_path / "plan.gpkg")
    for path in (tmp_path / f"plan.{suffix}" for suffix in ("dbf", "zip", "gpkg")):
        assert (noted(read_plan, read_map(FRAME), path)[0].districts + 1).tolist() == plan
        assert columns.amounts(read_map(FRAME, join=path), "D").tolist() == [0, 1, 2, 3, 4, 5]
    with pytest.raises(InputError, match="as a dBASE table"):
        read_plan(read_map(FRAME), saved(tmp_path / "bad.dbf", "no table"))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("mark", ["cpg", 0, 0x57])
def test_the_text_of_a_shapefile_however_it_is_marked(tmp_path, encoding, mark):
    """Without a .cpg file, byte 29 of the table may name a code page. 0x57 stands for ANSI."""
    towns = ["Añasco", "O’Neil", "", "Elm", "Elm", "Elm"]
    FRAME.assign(town=towns).to_file(tmp_path / "map.shp", encoding=encoding)
    if mark != "cpg":
        (tmp_path / "map.cpg").unlink()
        content = (tmp_path / "map.dbf").read_bytes()
        saved(tmp_path / "map.dbf", content[:29] + bytes([mark]) + content[30:])
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for path in tmp_path.glob("map.*"):
            archive.write(path, path.name)
    for name in ("map.shp", "all.zip"):
        assert columns.texts(read_map(tmp_path / name), "town") == towns
    for name in ("map.dbf", "all.zip"):
        assert columns.texts(noted(read_map, FRAME, join=tmp_path / name)[0], "town") == towns


@pytest.mark.parametrize(
    ("name", "used", "named"), [("map.shp", "cp1250", None), ("map.gpkg", None, "cp1250"), ("map.fgb", None, "cp1250")]
)
def test_polygons_that_state_their_encoding(tmp_path, name, used, named):
    FRAME.assign(town="Łódź").to_file(tmp_path / name, encoding=used)
    assert columns.texts(read_map(tmp_path / name, encoding=named), "town") == ["Łódź"] * 6


@pytest.mark.parametrize("under_header", [("-", "-"), ("---", "---"), ("-", "people")])
def test_dashes_under_the_header_are_no_node(tmp_path, under_header):
    nodes = saved(tmp_path / "nodes.csv", table(("id", "pop"), under_header, ("a", 1), ("b", 2)))
    assert read_map(nodes, edges=saved(tmp_path / "edges.csv", "a,b")).ids == ["a", "b"]


@pytest.mark.parametrize("form", ["{:.9E}", '"{:,}"'])
def test_ids_that_a_spreadsheet_formatted_as_numbers(tmp_path, form):
    rows = [(form.format(int(name)), node) for node, name in enumerate(IDS)]
    map_, _ = noted(read_map, FRAME, join=saved(tmp_path / "votes.csv", table(("GEOID20", "D"), *rows[::-1])))
    assert columns.amounts(map_, "D").tolist() == [0, 1, 2, 3, 4, 5]


def test_degrees_with_decimal_commas(tmp_path):
    nodes = saved(tmp_path / "nodes.csv", "id;lon;lat\na;13,005;52,005\nb;13,015;52,005\n")
    map_ = read_map(nodes, edges=saved(tmp_path / "edges.csv", "a,b"))
    assert columns.degrees(map_).tolist() == [[13.005, 52.005], [13.015, 52.005]]


@pytest.mark.parametrize("dash", ["-", "–", " - "])
def test_a_dash_counts_no_one(dash):
    people, notes = noted(columns.population, read_map(FRAME.assign(POP=[dash, *["1,200"] * 5])), "POP")
    assert people.tolist() == [0, *[1200] * 5]
    assert f"read as 0, in 1 row: '{IDS[0]}'" in notes


@pytest.mark.parametrize("header", ["3", "0 3 nodes id"])
def test_neighbours_in_the_gal_format(tmp_path, header):
    nodes = saved(tmp_path / "nodes.csv", "id,pop\n1,5\n2,5\n3,5\n4,5\n")
    text = f"{header}\n1 1\n2\n4 0\n\n2 2\n1 3\n3 1\n2\n"
    assert read_map(nodes, edges=saved(tmp_path / "rook.gal", text)).edges.tolist() == [[0, 1], [1, 2]]
    with pytest.raises(InputError, match="not a whole GAL file: '3'"):
        read_map(nodes, edges=saved(tmp_path / "rook.gal", text[:-2]))


@pytest.mark.parametrize("name", ["map.gpkg", "map!.shp"])
def test_an_exclamation_mark_in_a_path(tmp_path, name):
    FRAME.assign(D=range(6)).to_file(tmp_path / f"plain{name[-5:].lstrip('!')}")
    (folder := tmp_path / "final!").mkdir()
    for path in tmp_path.glob("plain.*"):
        path.rename((folder / name).with_suffix(path.suffix))
    assert read_map(folder / name).edges.tolist() == EDGES
    assert columns.amounts(read_map(FRAME, join=folder / name.replace("shp", "dbf")), "D").sum() == 15
