"""Files that are cut short or would fill the memory are refused at once, with their own cause."""

import json
import zipfile

import pandas as pd
import pytest

from msms_jax import InputError, read_map
from msms_jax.files import text
from msms_jax.maps.plans import read_plan
from msms_jax.settings.config import read_config

from support.sample_files import precincts, saved

FRAME = precincts(2, 2)


@pytest.mark.parametrize(
    ("marks", "is_partial"),
    [
        ({"exceededTransferLimit": True}, True),
        ({"exceededTransferLimit": True, "geometryType": "esriGeometryPolygon"}, True),
        ({"properties": {"exceededTransferLimit": True}}, True),
        ({"numberMatched": 9, "numberReturned": 4}, True),
        ({"totalFeatures": 9}, True),
        ({"properties": {"exceededTransferLimit": False}}, False),
        ({"totalFeatures": 4, "numberMatched": "unknown"}, False),
    ],
)
def test_a_download_that_says_that_it_was_cut_short(tmp_path, marks, is_partial):
    path = saved(tmp_path / "query.json", json.dumps(json.loads(FRAME.to_json(drop_id=True)) | marks))
    if is_partial:
        with pytest.raises(InputError, match="partial download: it has 4 features"):
            read_map(path)
    else:
        assert len(read_map(path).ids) == 4


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ('<row r="1048576"><c r="Z1048576"><v>7</v></c></row>', "stray cell.*reaches Z1048576"),
        ('<row r="9"><c r="F9"><v>7</v></c></row>', "'7' to the right of its last titled column"),
        ('<row r="1048576"><c r="Z1048576" s="0"/></row>', None),
    ],
)
def test_a_stray_cell_in_a_workbook(tmp_path, cell, message):
    pd.DataFrame({"id": list("abc"), "pop": 5}).to_excel(tmp_path / "plain.xlsx", index=False)
    with zipfile.ZipFile(tmp_path / "plain.xlsx") as plain, zipfile.ZipFile(tmp_path / "nodes.xlsx", "w") as book:
        for name in plain.namelist():
            book.writestr(name, plain.read(name).replace(b"</sheetData>", cell.encode() + b"</sheetData>"))
    edges = saved(tmp_path / "edges.csv", "source,target\na,b\nb,c\n")
    if message:
        with pytest.raises(InputError, match=message):
            read_map(tmp_path / "nodes.xlsx", edges=edges)
    else:
        assert read_map(tmp_path / "nodes.xlsx", edges=edges).ids == list("abc")


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "names = {{{} = 1}}"])
@pytest.mark.parametrize("part", ["a", ' "a.b" '])
def test_a_toml_key_of_very_many_parts(tmp_path, form, part):
    with pytest.raises(InputError, match="over 64 dotted parts"):
        read_config(saved(tmp_path / "dots.toml", form.format(".".join([part] * 3000))))


def test_a_file_that_fills_the_memory_is_named(tmp_path, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    map_, path = read_map(FRAME), saved(tmp_path / "wide.json", "{}")
    monkeypatch.setattr(text, "read_bytes", exhausted)
    for read in (read_map, lambda path: read_plan(map_, path), lambda path: read_map(map_, join=path)):
        with pytest.raises(InputError, match=r"wide\.json is too large to read in the memory"):
            read(path)
