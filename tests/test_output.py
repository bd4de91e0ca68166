"""Exports, the report and the tutorial."""

import csv
import json
import re
import shlex
from pathlib import Path

import binary_ensemble
import geopandas
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import shapely
from command import msms
from oracle import canonical
from small_maps import TOWNS

import msms_jax
from msms_jax.maps.plans import read_plan
from msms_jax.maps.synthetic import grid
from msms_jax.maps.units import read_levels
from msms_jax.reporting.measures import Placement, efficiency_gap, shape_measures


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


def test_gerrychain_partitions(small_run):
    partition = next(small_run.partitions(chain=2))
    assert len(partition["cut_edges"]) == small_run.statistic("cut_edges")[2, 0]
    assert canonical(partition.assignment[node] for node in sorted(partition.graph.nodes)) == canonical(
        small_run.plans()[2, 0]
    )


def test_measures_by_hand():
    # The first party wastes 25 + 40 votes and the second 25 + 10.
    assert efficiency_gap(np.array([75, 40]), np.array([25, 60])) == pytest.approx(-30 / 200)
    assert Placement.of(2, np.array([1, 2, 2, 3, 3])).percentile == pytest.approx(40)
    square = grid(4, (2,))
    outer = sum((square.columns[axis].isin([0, 3]).astype(int) for axis in "xy"), 0)
    square = type(square)(
        **vars(square) | {"columns": square.columns.assign(area=1, boundary_perim=outer), "lengths": np.ones(24)}
    )
    found = shape_measures(square, read_levels(square, ["level1"]), (np.arange(16) >= 4).astype(int)[None], 2)
    expected = {"Cut edges": 4, "Mean Polsby-Popper": 2 * np.pi * (4 / 100 + 12 / 196), "Split level1 units": 2}
    assert {name: values[0] for name, values in found.items()} == pytest.approx(expected)


def test_users_text_stays_text(tmp_path):
    hostile = "<script>$\\frac{$</script>"
    graph = nx.relabel_nodes(TOWNS.graph, {0: "=1+1"})
    nx.set_node_attributes(graph, dict(graph.nodes(data="county")), hostile)
    nx.set_node_attributes(graph, dict(graph.nodes(data="red")), "$x^$")
    run = TOWNS.sample(tmp_path / "run", graph=graph, steps=600)
    with msms_jax.export(run, "csv").open() as file:
        assert "'=1+1" in next(csv.reader(file))
    page = msms_jax.report(run, compare=[hostile], elections={"<b>": ("$x^$", "blue")}).read_text()
    assert "<script" not in page
    assert "<b>" not in page
    assert "&lt;script&gt;" in page
    assert page.index("not mixed") < page.index("Election")
    assert "Not a result" in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    assert len(list((run.path / "report.figures").glob("*.png"))) == page.count("<img") > 10


def test_a_ladders_report(tmp_path):
    run = TOWNS.sample(tmp_path, gamma=[0, 0.3, 1], steps=24_000, thin=80, elections={"vote": ("red", "blue")})
    page = msms_jax.report(run, gamma=1).read_text()
    assert all(
        text in page
        for text in ("No sign of poor mixing", "Mean seats_vote over the rungs", "Swap rates", "at gamma 1,")
    )


def test_the_tutorials_commands(tmp_path):
    cells = [(x, y) for y in range(6) for x in range(6)]
    columns = {
        "GEOID20": [f"0{x}{y}" for x, y in cells],
        "TOTPOP": 100,
        "COUNTY": [f"{x // 3}{y // 2}" for x, y in cells],
        "DEM20": [20 + 9 * x for x, _ in cells],
        "REP20": 45,
    }
    shapes = [shapely.box(x, y, x + 1, y + 1) for x, y in cells]
    geopandas.GeoDataFrame(columns, geometry=shapes, crs=32617).to_file(tmp_path / "precincts.shp")
    (tmp_path / "enacted.csv").write_text(
        "GEOID20,District\n" + "".join(f"0{x}{y},{x // 3 * 2 + y // 3 + 1}\n" for x, y in cells)
    )
    text = (Path(__file__).parents[1] / "docs" / "tutorial.md").read_text()
    (tmp_path / "state.toml").write_text(re.search(r"```toml\n(.*?)```", text, re.S)[1])
    commands = re.findall(r"(?m)^msms-jax (.*)$", text)
    assert [command.split()[0] for command in commands] == ["check", "sample", "report", "resume", "report", "export"]
    for command in commands:
        msms(*shlex.split(command), cwd=tmp_path)
    page = (tmp_path / "runs" / "state" / "report.html").read_text()
    assert all(text in page for text in ("enacted.csv", "percentile", "Mean Polsby-Popper", "A late draw"))


@pytest.mark.slow
def test_the_demo(tmp_path):
    assert "Report:" in msms("demo", "--steps", 1000, "--chains", 2, cwd=tmp_path)
    assert "made-up data" in (tmp_path / "runs" / "demo" / "report.html").read_text()
