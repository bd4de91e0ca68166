"""A file as people save it gives the same map as a clean one."""

import gzip
import json
import zipfile

import geopandas
import gerrychain
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from small_maps import COUNTIES

from msms_jax import InputError, limits, read_map
from msms_jax.files.values import parse_numbers
from msms_jax.maps import columns
from msms_jax.maps.plans import read_plan

NODES = "id,county,pop\n01,Doña Ana,1200\n02,Doña Ana,30\n03,Otero,0\n"
EDGES = "source,target\n01,02\n02,03\n"
SAVINGS = {
    "clean": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "semicolons": lambda text: f"sep=;\n{text.replace(',', ';')}".encode(),
    "title and empty rows": lambda text: ("Precincts of 2020,,\n\n" + text.replace("\n", "\n,,\n")).encode(),
    "upper-case header": lambda text: (text.split("\n")[0].upper() + text[text.index("\n") :]).encode(),
    "spaces and grouping": lambda text: text.replace(",", " , ").replace("1200", '"1,200"').encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def saved(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.fixture
def three(tmp_path):
    return read_map(saved(tmp_path / "n.csv", NODES), edges=saved(tmp_path / "e.csv", EDGES))


@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
@pytest.mark.parametrize("saving", SAVINGS.values(), ids=SAVINGS)
def test_tables_and_assignments(tmp_path, saving):
    map_ = read_map(saved(tmp_path / "n.csv", saving(NODES)), edges=saved(tmp_path / "e.csv", saving(EDGES)))
    assert (map_.ids, map_.edges.tolist()) == (["01", "02", "03"], [[0, 1], [1, 2]])
    assert columns.population(map_, "pop").tolist() == [1200, 30, 0]
    assert columns.names(map_, "county") == ["Doña Ana", "Doña Ana", "Otero"]
    plan = saved(tmp_path / "plan.csv", saving("GEOID20,District\n03,1\n01,10.0\n02,2\n"))
    assert read_plan(map_, plan).districts.tolist() == [2, 1, 0]


@pytest.mark.parametrize("text", ["01|east\n02|West\n03|west\n", "01;0\n02;1\n03;1", '{"01": 4, "02": 7, "03": 7}'])
def test_other_assignment_forms(three, tmp_path, text):
    assert read_plan(three, saved(tmp_path / "plan.txt", text)).districts.tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,d\n01,1\n02,2\n", "no district for '03'"),
        ("id,d\n01,1\n02,2\n03,2\n09,1\n", "not in the map: '09'"),
        ("id,d\n01,1\n02,2\n03,2\n02,1\n", "'02' more than once"),
        ("id,d\n1,1\n2,2\n3,2\n", "Leading zeros"),
        ("", "empty"),
    ],
)
def test_bad_assignments(three, tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_plan(three, saved(tmp_path / "plan.csv", text))


def test_every_form_of_graph_gives_one_map(tmp_path):
    graph = COUNTIES.graph
    adjacency = json.dumps(nx.adjacency_data(graph))
    with zipfile.ZipFile(tmp_path / "g.zip", "w") as archive:
        archive.writestr("g.json", adjacency)
        archive.writestr("__MACOSX/._g.json", "junk")
    texts = [
        adjacency,
        adjacency.replace("shared_perim", "length"),
        json.dumps(nx.node_link_data(graph, edges="links")),
    ]
    sources = [saved(tmp_path / f"{n}.json", text) for n, text in enumerate(texts)]
    sources += [saved(tmp_path / "g.json.gz", gzip.compress(adjacency.encode("utf-16"))), tmp_path / "g.zip"]
    expected = read_map(graph)
    for map_ in map(read_map, [*sources, gerrychain.Graph.from_networkx(graph)]):
        assert (map_.ids, map_.edges.tolist(), map_.lengths.tolist()) == (
            expected.ids,
            expected.edges.tolist(),
            expected.lengths.tolist(),
        )
        assert columns.population(map_, "pop").tolist() == COUNTIES.oracle.pop


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson"])
def test_polygons(tmp_path, suffix):
    boxes = [shapely.box(x / 100 - 80, y / 100, (x + 1) / 100 - 80, (y + 1) / 100) for y in range(2) for x in range(2)]
    frame = geopandas.GeoDataFrame({"GEOID": ["01", "02", "03", "04"]}, geometry=boxes, crs=4326)
    frame.to_file(tmp_path / f"map.{suffix}")
    for source in (frame, tmp_path / f"map.{suffix}"):
        rook = read_map(source)
        assert (rook.ids, rook.edges.tolist()) == (["01", "02", "03", "04"], [[0, 1], [0, 2], [1, 3], [2, 3]])
        np.testing.assert_allclose(rook.lengths, 1110, rtol=0.01)  # metres in a hundredth of a degree
        np.testing.assert_allclose(columns.shapes(rook)[1], 2220, rtol=0.01)
        assert len(read_map(source, adjacency="queen").edges) == 6


@given(st.lists(st.integers(0, 10**9), min_size=1), st.sampled_from(["{}", "{:,}", " {}.0", "{:_}"]))
def test_counts_as_text(values, form):
    cells = pd.Series([form.format(value).replace("_", "\u00a0") for value in values], dtype=object)
    assert parse_numbers(cells, list(map(str, values)), "pop", counts=True).tolist() == values


def test_an_ambiguous_separator_is_refused():
    assert parse_numbers(pd.Series(["1.234,5", "2"]), "ab", "area", counts=False).tolist() == [1234.5, 2]
    for cell, counts in (("1,234", False), ("1.234", True)):
        with pytest.raises(InputError, match="ambiguous"):
            parse_numbers(pd.Series([cell]), "a", "column", counts)


json_values = st.recursive(
    st.none() | st.integers(0, 2) | st.text(max_size=2),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["id", "source", "target", "length"]), inner)
    ),
)


@given(json_values, st.sampled_from(["adjacency", "links"]), json_values)
def test_any_json_gives_a_map_or_a_clear_error(tmp_path_factory, nodes, key, edges):
    path = saved(tmp_path_factory.mktemp("json") / "g.json", json.dumps({"nodes": nodes, key: edges}))
    try:
        assert len(read_map(path).ids) == len(nodes)
    except InputError as error:
        assert "g.json" in str(error)


def test_a_guessed_or_mixed_encoding_is_never_silent(three, tmp_path):
    text = "01,é\n02,é\n03,a\n"
    with pytest.warns(UserWarning, match="Windows-1252"):
        read_plan(three, saved(tmp_path / "plan.csv", text.encode("cp1252")))
    with pytest.raises(InputError, match="Line 4"):
        read_plan(three, saved(tmp_path / "plan.csv", text.encode() + b"\xe9"))


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="nests deeper"):
        read_map(saved(tmp_path / "deep.json", '{"a":' * 100_000))
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more"):
        read_map(saved(tmp_path / "big.json.gz", gzip.compress(b" " * 2000)))
    monkeypatch.setattr(limits, "MAX_NODES", 5)
    with pytest.raises(InputError, match="12 nodes, and the limit is 5"):
        read_map(COUNTIES.graph)
