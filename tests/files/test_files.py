"""A file as people save it gives the same map as a clean one."""

import bz2
import gzip
import json
import lzma
import math
import zipfile
from pathlib import Path

import geopandas
import gerrychain
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from msms_jax import InputError, limits, read_map
from msms_jax.files import sizes
from msms_jax.files.text import decoded, parse_json, read_text
from msms_jax.files.values import match_column, parse_numbers
from msms_jax.maps import columns
from msms_jax.maps.plans import read_plan
from msms_jax.settings.config import resolve

from support.sample_files import noted, saved
from support.small_maps import COUNTIES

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
    "code fence": lambda text: f"```csv\n{text}```\n".encode(),
    "two header rows": lambda text: ("Details" + ",Values" * text.split("\n")[0].count(",") + "\n" + text).encode(),
    "pandas index": lambda text: "".join(
        f"{n - 1 if n else ''},{row}\n" for n, row in enumerate(text.split("\n")[:-1])
    ),
    "R table": lambda text: "".join(f"{n},{row}\n" if n else f"{row}\n" for n, row in enumerate(text.split("\n")[:-1])),
    "columns reversed": lambda text: "\n".join(",".join(row.split(",")[::-1]) for row in text.split("\n")),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "gzip": lambda text: gzip.compress(text.encode()),
}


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


def test_rows_that_are_not_nodes(tmp_path):
    nodes = saved(tmp_path / "n.csv", "id,pop,area\n,people,km2\na,5,1.5\nb,6,2\nTotal,11,3.5\n")
    map_, notes = noted(read_map, nodes, edges=saved(tmp_path / "e.csv", "a,b\n"))
    assert (map_.ids, columns.population(map_, "pop").tolist()) == (["a", "b"], [5, 6])
    assert "'Total', is taken for a total" in notes
    with pytest.raises(InputError, match="never closed"):
        read_map(saved(tmp_path / "n.csv", 'id,pop,name\na,5,x\nb,6,"y\nc,7,z\n'), edges=tmp_path / "e.csv")


@pytest.mark.parametrize("title", ["Shared Perim", "sharedPerim", "SHARED-PERIMETER", "Length"])
def test_a_reworded_length_is_read(tmp_path, title):
    edges = saved(tmp_path / "e.csv", f"{title},one,other\n2.5,01,02\n7,03,02\n")
    assert read_map(saved(tmp_path / "n.csv", NODES), edges=edges).lengths.tolist() == [2.5, 7]


def test_a_column_of_edges_is_not_dropped_in_silence(tmp_path):
    edges = saved(tmp_path / "e.csv", "source,target,metres\n01,02,2.5\n")
    assert "'metres', which are not read" in noted(read_map, saved(tmp_path / "n.csv", NODES), edges=edges)[1]


def test_wording_keeps_numbers_apart():
    assert match_column("total_pop", ["Total Pop", "pop"]) == "Total Pop"
    assert match_column("P1_1", ["P11"]) is None
    assert match_column("a b", ["a_b", "a-b"]) is None


def test_the_edges_show_which_column_names_the_nodes(tmp_path):
    nodes = saved(tmp_path / "n.csv", "pop,precinct\n5,elm\n6,oak\n")
    map_, notes = noted(read_map, nodes, edges=saved(tmp_path / "e.csv", "from,to\noak,elm\n"))
    assert (map_.ids, map_.edges.tolist()) == (["elm", "oak"], [[0, 1]])
    assert "'precinct'" in notes


def test_lists_of_neighbours(tmp_path):
    lists = {"OUT_OF_STATE": ["01", "03"], "01": ["OUT_OF_STATE", "02"], "02": ["01", "03"], "03": ["02"]}
    path = saved(tmp_path / "graph.json", json.dumps(lists))
    for map_ in (read_map(saved(tmp_path / "n.csv", NODES), edges=path), read_map(path, join=tmp_path / "n.csv")):
        assert (map_.ids, map_.edges.tolist()) == (["01", "02", "03"], [[0, 1], [1, 2]])
        assert columns.population(map_, "pop").tolist() == [1200, 30, 0]


def test_json_as_people_edit_it(tmp_path):
    text = (
        '// a map\n{"nodes": [{"id": "a//,]"}, {"id": "b",},], /* one */ "links": [{"source": "a//,]", "target": "b"}]}'
    )
    assert read_map(saved(tmp_path / "g.json", text)).ids == ["a//,]", "b"]


def test_a_config_as_people_type_it(tmp_path):
    text = '```toml\n# 地図\ngraph = "g"\npopulation = "p"\ndistricts = 2\ntolerance = 0.1\nhierarchy = "Built."\n```'
    assert resolve(saved(tmp_path / "run.toml", text.encode("cp932")), {}).hierarchy == "built"


def test_a_tables_own_decimal_commas_settle_its_points(tmp_path):
    edges = saved(tmp_path / "e.csv", "a,b\n")
    map_, notes = noted(read_map, saved(tmp_path / "n.csv", "id;pop;area\na;1.200;2,5\nb;30;4\n"), edges=edges)
    assert columns.population(map_, "pop").tolist() == [1200, 30]
    assert "decimal commas" in notes
    map_ = read_map(map_, join=saved(tmp_path / "j.csv", "id;vap\na;1.000\nb;20\n"))
    with pytest.raises(InputError, match="ambiguous"):
        columns.population(map_, "vap")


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


@given(
    st.sampled_from(["a{}", "id,name\n1,{}\n", '{{"a":[["{}"],[],{{}}]}}', "1,Elm\n" * 5000 + "2,{}"]),
    st.text(st.characters(exclude_categories=["C"]), max_size=6) | st.sampled_from(["é", "Ã©", "北京", "서울"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_unicode_is_never_taken_for_something_else(form, name, encoding):
    text = form.format(name)
    assert noted(decoded, text.encode(encoding), Path("t.csv")) == (text, "")


@pytest.mark.parametrize(
    ("used", "named"), [("utf-16-le", None), ("utf-16-be", None), ("mac-roman", "mac-roman"), ("utf-8-sig", "cp1252")]
)
def test_a_mark_or_a_named_encoding_decides(used, named):
    assert noted(decoded, NODES.encode(used), Path("t.csv"), named) == (NODES, "")


@pytest.mark.parametrize(
    ("data", "named", "message"),
    [
        (NODES.encode("cp1252"), "utf-8", "not text in 'utf-8'"),
        (NODES.encode(), "utf-9", "not text in 'utf-9'"),
        ("id,name\n1,地図\n".encode("cp932"), None, "Line 2 .* --encoding"),
        (b"\xef\xbb\xbf" + NODES.encode("cp1252"), None, "Line 2"),
        (NODES.encode("utf-16")[:-1], None, "Line 4"),
        ("\r\n".encode("utf-16"), None, "is empty"),
    ],
)
def test_text_that_does_not_fit_its_encoding_is_refused(data, named, message):
    with pytest.raises(InputError, match=message):
        decoded(data, Path("t.csv"), named)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_compression_is_told_by_content_and_not_by_name(tmp_path, pack):
    packed = pack(NODES.encode())
    for name, content in (("n.csv", packed), ("n.csv.gz", packed), ("n.csv.gz", NODES)):
        assert read_text(saved(tmp_path / name, content)) == NODES
    for content in (packed[:-20], packed[:20] + bytes(30) + packed[50:]):
        with pytest.raises(InputError, match=r"n\.csv cannot be read"):
            read_text(saved(tmp_path / "n.csv", content))


def test_json_keeps_its_numbers_and_places_its_errors():
    nan, *others = parse_json(f"[NaN, -Infinity, {10**30 + 1}, 0.30000000000000004]", "here")
    assert math.isnan(nan)
    assert others == [-math.inf, 10**30 + 1, 0.1 + 0.2]
    with pytest.raises(InputError, match="here is not valid JSON at line 3, column 6"):
        parse_json('// ññññ\n{"a":\n"éé" x}', "here")


@pytest.mark.parametrize("depth", [990, 10**6])
def test_deep_json_is_refused_in_any_role(three, tmp_path, depth):
    value = "[" * depth + "]" * depth
    path = saved(tmp_path / "deep.json", f'{{"nodes": [{{"id": {value}}}], "links": []}}')
    with pytest.raises(InputError, match=r"deep\.json"):
        read_map(path)
    for role in ("join", "add_edges"):
        with pytest.raises(InputError, match=r"deep\.json"):
            read_map(three, **{role: path})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_the_last_plan_of_an_atlas(three, tmp_path, encoding, line_end):
    plans = [{'["Doña Ana"]': 1, '["Otero"]': 2}, {'["Doña Ana", "01"]': 2, '["Doña Ana", "02"]': 1, '["Otero"]': 1}]
    lines = ["Atlas", {}, {"levels in graph": ["county", "id"]}, *({"districting": [plan]} for plan in plans)]
    text = "".join(json.dumps(line, ensure_ascii=False) + line_end for line in lines)
    plan, _ = noted(read_plan, three, saved(tmp_path / "atlas.jsonl", text.encode(encoding)))
    assert plan.districts.tolist() == [1, 0, 0]


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="nests deeper"):
        read_map(saved(tmp_path / "deep.json", '{"a":' * 100_000))
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more"):
        read_map(saved(tmp_path / "big.json.gz", gzip.compress(b" " * 2000)))
    monkeypatch.setattr(limits, "MAX_NODES", 5)
    with pytest.raises(InputError, match="12 nodes, and the limit is 5"):
        read_map(COUNTIES.graph)


def never(*_, **__):
    raise AssertionError("An oversized file was parsed.")


@pytest.mark.parametrize("packing", [str.encode, lambda text: gzip.compress(text.encode("utf-16"))])
@pytest.mark.parametrize(("limit", "most", "message"), [("MAX_NODES", 12, "12 nodes"), ("MAX_EDGES", 18, "18 edges")])
def test_an_oversized_map_is_refused_before_it_is_parsed(tmp_path, monkeypatch, packing, limit, most, message):
    graph, pairs = COUNTIES.graph, list(COUNTIES.graph.edges)
    nodes = saved(tmp_path / "n.csv", packing("Title\n\nid,pop\n" + "".join(f"n{n},1\n" for n in graph)))
    sources = [
        {"graph": saved(tmp_path / f"g{n}.json", packing(json.dumps(form(graph))))}
        for n, form in enumerate((nx.adjacency_data, nx.node_link_data))
    ]
    for n, listed in enumerate((pairs, pairs + [pair[::-1] for pair in pairs])):
        edges = saved(tmp_path / f"e{n}.csv", packing("u,v\n" + "".join(f"n{a},n{b}\n" for a, b in listed)))
        sources.append({"graph": nodes, "edges": edges})
    monkeypatch.setattr(limits, limit, most)
    assert [len(read_map(**source).edges) for source in sources] == [18] * 4
    monkeypatch.setattr(limits, limit, most - 1)
    monkeypatch.setattr("msms_jax.files.text.read_bytes", never)
    for source in sources:
        with pytest.raises(InputError, match=f"{message}, and the limit is {most - 1}"):
            read_map(**source)


def cut(data, size):
    return [data[first : first + size] for first in range(0, len(data), size)]


awkward_text = st.text('"\\{}[]a\n, ', max_size=5)


@given(st.lists(st.dictionaries(awkward_text, awkward_text | st.just({"a": [{}]}))), awkward_text, st.integers(1, 40))
def test_json_objects_are_counted_across_blocks(nodes, text, size):
    document = {"name": text, "graph": {"nodes": [{}]}, "nodes": nodes, "adjacency": [nodes, [], nodes]}
    items, lists = sizes.count_json_items(cut(json.dumps(document).encode(), size))
    assert (items["nodes"], items["adjacency"], lists) == (len(nodes), 2 * len(nodes), 3)


@given(st.lists(st.lists(awkward_text, min_size=1, max_size=3), max_size=6), st.integers(1, 40))
def test_rows_are_counted_across_blocks(rows, size):
    text = "\r\n,,\n".join(",".join(["x", *('"' + cell.replace('"', '""') + '"' for cell in row)]) for row in rows)
    assert sizes.count_rows(cut(text.encode(), size)) == len(rows)
