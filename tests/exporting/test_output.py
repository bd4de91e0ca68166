"""Exports, the report and the tutorial."""

import csv
import json
import re
import shlex
import zipfile

import binary_ensemble
import geopandas
import gerrychain
import gerrychain.metrics
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import msms_jax
from msms_jax import cli
from msms_jax.exporting import formats
from msms_jax.maps.networks import to_networkx
from msms_jax.maps.plans import read_plan
from msms_jax.statistics.compactness import Compactness

from support.command import msms
from support.oracle import canonical
from support.paths import DOCS
from support.sample_files import noted, precincts, saved, state_zip, table
from support.small_maps import TOWNS


def test_exports_hold_every_plan(small_run, tmp_path):
    plans = small_run.plans().reshape(-1, 12)
    paths = {form: msms_jax.export(small_run, form, tmp_path / form) for form in ("csv", "parquet", "ben", "atlas")}
    table = pd.read_csv(paths["csv"])
    np.testing.assert_array_equal(table[small_run.map.ids], plans)
    np.testing.assert_array_equal(table["cut_edges"], small_run.statistic("cut_edges").ravel())
    np.testing.assert_array_equal(np.stack(pd.read_parquet(paths["parquet"])["plan"]), plans)
    np.testing.assert_array_equal(list(binary_ensemble.BenDecoder(paths["ben"])), plans + 1)

    lines = [json.loads(line) for line in paths["atlas"].read_text().splitlines()]
    assert lines[2]["levels in graph"] == ["county", "town", "id"]
    paths_of_nodes = [[data["county"], data["town"], str(node)] for node, data in TOWNS.graph.nodes(data=True)]
    for line, plan in zip(lines[3:], plans + 1, strict=True):
        district = {key: value for entry in line["districting"] for key, value in entry.items()}
        found = [
            [district[key] for n in (1, 2, 3) if (key := json.dumps(path[:n])) in district] for path in paths_of_nodes
        ]
        assert found == plan[:, None].tolist()
    np.testing.assert_array_equal(read_plan(small_run.map, paths["atlas"]).districts, plans[-1])
    with pytest.raises(msms_jax.InputError, match="already exists"):
        msms_jax.export(small_run, "csv", paths["csv"])


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz"])
def test_a_compressed_atlas_is_written_and_read(small_run, tmp_path, suffix):
    path, said = noted(msms_jax.export, small_run, "atlas", tmp_path / f"plans.jsonl.{suffix}", chain=3)
    assert ("Atlas's own readers" in said) == (suffix != "gz")
    assert b"districting" not in path.read_bytes()
    np.testing.assert_array_equal(read_plan(small_run.map, path).districts, small_run.plans()[3, -1])


def test_exports_of_chosen_draws(small_run, tmp_path, monkeypatch):
    plans = small_run.plans()
    msms("export", small_run.path, "--format", "assignment", "--chain", 2, "--draw", 7, "--out", tmp_path / "one.csv")
    rows = [f"{node},{district + 1}" for node, district in enumerate(plans[2, 7])]
    assert (tmp_path / "one.csv").read_text().split("\n") == ["id,District", *rows, ""]
    last = pd.read_csv(msms_jax.export(small_run, "assignment", tmp_path / "last.csv"))
    np.testing.assert_array_equal(last["District"], plans[0, -1] + 1)
    across = pd.read_csv(msms_jax.export(small_run, "csv", tmp_path / "across.csv", draw=5))
    np.testing.assert_array_equal(across[small_run.map.ids], plans[:, 5])
    monkeypatch.setattr(formats, "_BLOCK_DRAWS", 77)
    along = pd.read_parquet(msms_jax.export(small_run, "parquet", tmp_path / "along.parquet", chain=-1))
    np.testing.assert_array_equal(np.stack(along["plan"]), plans[-1])
    for form, options, message in (
        ("assignment", {"draw": 500}, "draws 0 to 499"),
        ("geojson", {}, "no polygons"),
        ("blocks", {}, "without --crosswalk"),
    ):
        with pytest.raises(msms_jax.InputError, match=message):
            msms_jax.export(small_run, form, tmp_path / "refused", **options)
    assert not list(tmp_path.glob("*refused"))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_draw_for_daves_redistricting(tmp_path):
    frame = precincts(4, 3, crs=32617).rename(columns={"GEOID20": "id"})
    blocks = {f"0900399999{n:04}{k}": name for n, name in enumerate(frame["id"]) for k in range(2)}
    crosswalk = saved(tmp_path / "blocks.csv", "".join(f"{block},{name}\n" for block, name in blocks.items()))
    map_ = msms_jax.read_map(frame, crosswalk=crosswalk)
    settings = {"population": "POP", "districts": 3, "tolerance": 0.3, "chains": 1, "steps": 50, "progress": False}
    run = msms_jax.sample(graph=map_, **settings, cores=1, out=tmp_path / "run")
    plan = run.plans()[0, -1]
    district = dict(zip(frame["id"], plan + 1, strict=True))
    paths = {form: msms_jax.export(run, form) for form in ("assignment", "blocks", "geojson")}
    assert paths["assignment"].read_text().split() == ["GEOID20,District", *(f"{n},{d}" for n, d in district.items())]
    assert paths["blocks"].read_text().split()[1:] == [f"{block},{district[name]}" for block, name in blocks.items()]
    shapes = geopandas.read_file(paths["geojson"])
    assert (shapes.crs, shapes["District"].tolist()) == (4326, [1, 2, 3])
    np.testing.assert_array_equal(shapes["population"], np.bincount(plan, frame["POP"]))
    np.testing.assert_allclose(shapes.to_crs(32617).area, np.bincount(plan) * 1e6)
    for path in paths.values():
        np.testing.assert_array_equal(read_plan(run.map, path).districts, plan)
    *_, partition = run.partitions()
    (drawn,) = partition.plot(ax=Figure().subplots()).collections
    by_corner = {
        tuple(path.get_extents().min): own for path, own in zip(drawn.get_paths(), drawn.get_array(), strict=True)
    }
    assert by_corner == {shape.bounds[:2]: own for shape, own in zip(frame.geometry, plan, strict=True)}


def test_gerrychain_measures_our_graph(small_run):
    plan, updaters = small_run.plans()[1, 9], {"people": gerrychain.updaters.Tally("pop")}
    partition = gerrychain.GeographicPartition(
        to_networkx(small_run.map), dict(zip(small_run.map.ids, plan.tolist(), strict=True)), updaters
    )
    ours = Compactness(small_run.map, 3).measures(plan[None])["Mean Polsby-Popper"]
    assert np.mean(list(gerrychain.metrics.polsby_popper(partition).values())) == pytest.approx(ours[0])
    assert sum(partition["people"].values()) == 12


def test_gerrychain_partitions(small_run):
    partition = next(small_run.partitions(chain=2))
    assert len(partition["cut_edges"]) == small_run.statistic("cut_edges")[2, 0]
    assert canonical(partition.assignment[node] for node in sorted(partition.graph.nodes)) == canonical(
        small_run.plans()[2, 0]
    )


def test_users_text_stays_text(tmp_path):
    hostile = "<script>$\\frac{$</script>"
    graph = nx.relabel_nodes(TOWNS.graph, {0: "=1+1"})
    nx.set_node_attributes(graph, dict(graph.nodes(data="county")), hostile)
    nx.set_node_attributes(graph, dict(graph.nodes(data="red")), "$x^$")
    run = TOWNS.sample(tmp_path / "run", graph=graph, steps=600)
    with msms_jax.export(run, "csv", unmixed=True).open() as file:
        assert "'=1+1" in next(csv.reader(file))
    page = msms_jax.report(run, compare=[hostile], elections={"<b>": ("$x^$", "blue")}).read_text()
    assert "<script" not in page
    assert "<b>" not in page
    assert "&lt;script&gt;" in page
    assert page.index("not passed its checks") < page.index("Election")
    assert "Not a result" in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    assert len(list((run.path / "report.figures").glob("*.png"))) == page.count("<img") > 10


@pytest.mark.slow
def test_a_ladders_report(tmp_path):
    run = TOWNS.sample(tmp_path, gamma=[0, 0.3, 1], steps=24_000, thin=80, elections={"vote": ("red", "blue")})
    page = msms_jax.report(run, gamma=1).read_text()
    assert all(
        text in page
        for text in ("No sign of poor mixing", "Mean seats (vote) over the rungs", "Swap rates", "at gamma 1,")
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_the_tutorials_commands(tmp_path, monkeypatch):
    frame = precincts(4, 6)  # the middle county can be split in many ways, so the run can mix
    datasets = [{"T_20_CENS": {"Total": 100}, "E_20_PRES": {"Dem": 20 + 3 * n, "Rep": 45}} for n in range(24)]
    state_zip(tmp_path / "RI_precincts_dra.zip", frame, datasets)
    with zipfile.ZipFile(tmp_path / "RI_demographics_dra.zip", "w") as archive:
        archive.writestr("data.csv", table(("GEOID20", "V_20_VAP_Black"), *((name, 9) for name in frame["GEOID20"])))
    saved(tmp_path / "enacted.csv", table(*((name, 1 + n // 12) for n, name in enumerate(frame["GEOID20"]))))
    text = (DOCS / "start" / "tutorial.md").read_text()
    saved(tmp_path / "state.toml", re.search(r"```toml\n(.*?)```", text, re.S)[1])
    commands = re.findall(r"(?m)^msms-jax (.*)$", text)
    assert [command.split()[0] for command in commands] == ["check", "sample", "report", "report", "export", "export"]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli.sampling, "start_quickly", lambda: None)  # which changes the whole process
    for command in commands:
        cli.commands(shlex.split(command), standalone_mode=False)
    page = (tmp_path / "runs" / "state" / "report.html").read_text()
    assert all(
        text in page for text in ("The districts of enacted", "percentile", "Mean Polsby-Popper", "A sampled plan")
    )
    assert not re.search(r"<(h\d|th|figcaption)[^<]*(datasets\.|\.zip|\.csv)", page)
    assert "V_20_VAP_Black" in msms_jax.load(tmp_path / "runs" / "state").map.columns


@pytest.mark.slow
def test_the_demo(tmp_path):
    assert "Report:" in msms("demo", "--steps", 1000, "--chains", 2, cwd=tmp_path)
    assert "made-up data" in (tmp_path / "runs" / "demo" / "report.html").read_text()
