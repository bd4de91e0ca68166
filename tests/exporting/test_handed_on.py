"""What a file says to someone who has nothing else."""

import dataclasses
import json
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest

import msms_jax
from msms_jax import InputError, cli
from msms_jax.maps.plans import read_plan
from msms_jax.reporting import charts, exhibits
from msms_jax.reporting.parts import Section
from msms_jax.run.record import sources
from msms_jax.settings.config import as_json, resolve
from msms_jax.settings.places import without_places
from msms_jax.store.migrations import upgraded_record

from support.made_runs import stored, stripes
from support.reports import NODES, SQUARE, made, sizes_from, square
from support.sample_files import noted, precincts

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
APART = sizes_from(9, 12) + 5 * np.arange(4)[:, None, None]  # chains that never meet


def test_many_unmixed_draws_are_exported_only_on_request(tmp_path):
    run = made(tmp_path, APART)
    for form in ("csv", "parquet", "ben", "atlas", "districts"):
        with pytest.raises(InputError, match=r"have not mixed.*--unmixed"):
            msms_jax.export(run, form, tmp_path / "refused", chain=0)
    assert not list(tmp_path.glob("*refused*"))
    assert len(pd.read_csv(msms_jax.export(run, "assignment"))) == 36
    assert len(pd.read_csv(msms_jax.export(run, "csv", chain=0, draw=0))) == 1
    cli.commands(["export", str(tmp_path), "--format", "csv", "--unmixed"], standalone_mode=False)
    assert len(pd.read_csv(tmp_path / "export" / "plans.csv")) == 1200


def test_an_atlas_has_null_for_a_district_without_votes(tmp_path):
    run = made(tmp_path, sizes_from(9, 12), square(red=1 * (NODES < 4), blue=1 * (NODES < 8)))
    lines = msms_jax.export(run, "atlas", draw=0, unmixed=True).read_text().splitlines()
    data = [json.loads(line, parse_constant=pytest.fail) for line in lines][-1]["data"]
    assert (data["shares_vote_rank1"], data["shares_vote_rank2"]) == (pytest.approx(1 / 3), None)


def test_a_district_is_numbered_like_one_with_as_many_seats(tmp_path):
    """The large district of each draw has most in common with the small one of the plan."""
    run = made(tmp_path, sizes_from(23, 26), seats=[2, 1], tolerance=0.1)
    like = np.where(NODES < 12, "A", "B")
    one = pd.read_csv(msms_jax.export(run, "assignment", number_like=like))
    assert (one["District"] == "A").sum() <= 13
    plans = pd.read_csv(msms_jax.export(run, "csv", number_like=like))[run.map.ids]
    assert set((plans == 0).sum(axis=1)) == {11, 12, 13}
    table = run.district_table(number_like=like)
    assert set(zip(table["label"], table["seats"], strict=True)) == {("A", 1), ("B", 2)}


def test_polygons_without_ids_are_named_by_their_column_of_text(tmp_path):
    frame = precincts(2, 2, crs=32617)[["geometry"]].assign(population=[5, 6, 7, 8], path=list("wxyz"))
    plans = stripes(2, np.full((1, 4, 1), 2))
    run = stored(tmp_path / "run", msms_jax.read_map(frame), plans, plans[..., 0])
    paths = {form: msms_jax.export(run, form, draw=0) for form in ("assignment", "csv", "parquet", "atlas")}
    assert paths["assignment"].read_text().split() == ["path,District", "w,1", "x,1", "y,2", "z,2"]
    assert list(pd.read_csv(paths["csv"]))[-4:] == list("wxyz")
    assert json.loads(pyarrow.parquet.read_schema(paths["parquet"]).metadata[b"node_ids"]) == list("wxyz")
    assert json.loads(paths["atlas"].read_text().splitlines()[2])["levels in graph"] == ["path"]
    for form in ("assignment", "atlas"):
        assert read_plan(run.map, paths[form]).districts.tolist() == [0, 0, 1, 1]
    shapes = json.loads(msms_jax.export(run, "geojson", number_like=["01", "01", "02", "02"]).read_text())
    assert [feature["id"] for feature in shapes["features"]] == ["01", "02"]
    bare = stored(tmp_path / "bare", msms_jax.read_map(frame.drop(columns="path")), plans, plans[..., 0])
    assert "row numbers" in noted(msms_jax.export, bare, "assignment")[1]


def test_an_svg_is_well_formed_whatever_a_name_holds(tmp_path):
    name, section = "Enacted\v2021 \x1b[1m --> <&", Section("Seats")
    section.add("seats", name, charts.histogram(np.arange(9), {name: 3}, name))
    exhibits.write_exhibits([section], tmp_path / "figures")
    assert ElementTree.parse(tmp_path / "figures" / "seats.svg").findtext("{*}title") == "Enacted 2021  [1m --> <&"


def test_a_page_names_no_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(Section, "add", lambda *_: None)
    (home := tmp_path / "privileged").mkdir()
    run = made(home / "caucus", APART, square(code=[f"p{node}" for node in NODES]), out=home / "caucus", steps=900)
    rows = "".join(f"p{node},{node // 18},x\n" for node in NODES)
    (home / "plan.csv").write_text("precinct,CD,other\n" + rows)  # a note says how these ids are matched
    page = msms_jax.report(run, compare=f"{home}/plan.csv#CD").read_text()
    assert "plan.csv" in page.partition("How the input was read")[2].partition("</ul>")[0]
    assert "msms-jax resume RUN" in page
    assert not any(word in page for word in ("privileged", "caucus"))


def test_a_record_names_no_folder_and_no_host(tmp_path):
    map_ = dataclasses.replace(SQUARE, name="clients/./map.shp", edge_source="clients/edges.csv")
    given = {"graph": map_, "population": "population", "districts": 2, "tolerance": 0.1, "out": "clients"}
    given |= {"compare": ["clients/gone.csv", "D/R"], "coordinator": "clients:1", "processes": 2, "process_id": 0}
    settings = resolve(None, given)
    assert as_json(settings)["compare"] == ["gone.csv", "D/R"]
    assert "clients" not in json.dumps(as_json(settings))
    notes = ["clients/./map.shp, clients/map.prj", "clients/edges.csv, D/R"]
    assert without_places(notes, sources(settings, map_)) == ["map.shp, map.prj", "edges.csv, D/R"]
    earlier = {"config": {"out": "clients", "coordinator": "clients:1"}, "map_name": "map.json", "plan_sha256": {}}
    earlier |= {"config": earlier["config"] | {"flips": 0}, "shares": {"flip": 0, "burst": 0}}
    record = upgraded_record(earlier | {"format_version": 5, "input_sha256": {"../clients/map.json": "0"}})
    assert record["input_sha256"] == {"map.json": "0"}
    assert "clients" not in json.dumps(record)
