"""Refusals name the cause and the remedy, and come before anything is written."""

import json
import random

import networkx as nx
import numpy as np
import pytest

import msms_jax
from msms_jax import InputError
from msms_jax.maps.synthetic import grid
from msms_jax.maps.units import components

from support.command import msms
from support.oracle import Oracle
from support.small_maps import COUNTIES, TOWNS, drawn


def edited(**values):
    graph = COUNTIES.graph.copy()
    graph.nodes[7].update(values)
    return {"graph": graph}


def with_island():
    graph = COUNTIES.graph.copy()
    graph.add_node("isle", **graph.nodes[3])
    return {"graph": graph}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (with_island(), "'isle'.*--add-edges isle:3"),
        (edited(pop=7) | {"districts": 4}, "Node '7' has more people"),
        (edited(pop=-1), "'pop'.* negative at '7'"),
        (edited(pop=None), "'pop'.* missing at '7'"),
        (edited(pop="many"), "'many' at '7'"),
        (edited(county=""), "'county'.* missing at '7'"),
        (edited(county="B"), "two ways: 'b', and 'B' at node '7'"),
        ({"bounds": (5, 6)}, "No plan can meet the bounds"),
        ({"districts": 4, "bounds": (3, 4), "max_split_units": 0}, "county 'b' must be split"),
        ({"districts": 4, "bounds": (3, 4), "max_districts_per_unit": 1}, "Raise it to at least 2"),
        ({"population": "popp"}, "Did you mean 'pop'"),
        ({"chians": 2}, "Unknown key 'chians'.*Did you mean 'chains'"),
        ({"tolerance": 0.1}, "exactly one of"),
        ({"gamma": 2}, "--gamma cannot be 2"),
        ({"initial": [0, 1, 1, 1, 1, 0, 1, 1, 2, 2, 2, 2]}, "district '0' is not connected"),
        ({"initial": [0, 0, 0, 0, 1, 1, 1, 0, 1, 2, 2, 2]}, "share both county 'a' and county 'b'"),
        (
            {
                "graph": drawn("1111 1111 1111", county="aaab bbbb cccc"),
                "initial": [0, 1, 0, 2, 0, 0, 0, 2, 2, 2, 2, 2],
            },
            "district '0' is not connected inside county 'a', so it has no hierarchical forest",
        ),
        ({"beta": 2}, "--beta multiplies the score"),
        ({"levels": [], "max_split_units": 2}, "Name them with --levels"),
        ({"unit_size": 8}, "needs --hierarchy"),
        ({"gamma": [0, 1], "flips": 0.5, "detours": 0.6}, "Lower their sum to 1"),
        ({"elections": ["vote=red,blue", "vote=blue,red"]}, "two elections have one name"),
        ({"add_edges": ",".join(["0:11"] * 60 + ["0:nowhere"])}, "'nowhere'"),
        ({"swap_every": 5}, "needs a ladder"),
        ({"links": 2, "gamma": 0.5, "redraw_links": False}, "only at gamma 0"),
        ({"gamma": [0, 1], "keep_plans": 0.5}, "not among"),
        ({"scores": [{"term": "cut_edges", "column": "town"}]}, "does not take column"),
        ({"constraints": [lambda plan: plan]}, "must return one number"),
        ({"chains": 2**24, "gamma": [0, 1], "rungs": 1000, "warmup": 10**5, "starts": 1}, "of memory"),
        ({"chains": 10**5, "steps": 2 * 10**9, "thin": 1}, "on disk"),
    ],
)
def test_refusal(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        COUNTIES.sample(tmp_path / "run", **settings)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_failed_start_names_what_blocked_it(tmp_path):
    with pytest.raises(InputError, match="blocked by the cap on split units"):
        COUNTIES.sample(tmp_path, bounds=(4, 5), max_split_units=0)
    with pytest.raises(InputError, match="blocked by the population bounds"):
        COUNTIES.sample(tmp_path, graph=drawn("4444 4000 0000", [(1, 6)], county="aabb aabb dccd"), bounds=(6, 7))


def test_the_command_line_has_no_traceback(tmp_path):
    config = tmp_path / "run.toml"
    config.write_text("tolerence = 0.1\n", encoding="utf-16")
    assert "Did you mean 'tolerance'" in msms("check", config, status=2)
    config.write_text("districts = 9\ntolerance = 0.1\n")
    assert "3 districts of 3 to 6" in msms("check", config, *COUNTIES.flags(tmp_path))
    assert "never overwritten" in msms("sample", *COUNTIES.flags(tmp_path), "--out", tmp_path, status=2)
    assert "is not a run" in msms("report", tmp_path, status=2)


def test_a_repeated_list_flag_adds_to_itself(tmp_path):
    for name, plan in zip(("one", "two"), COUNTIES.table(), strict=False):
        (tmp_path / f"{name}.json").write_text(json.dumps(dict(enumerate(plan))))
    findings = msms("check", *COUNTIES.flags(tmp_path), "--compare", "one.json", "--compare", "two.json", cwd=tmp_path)
    assert findings.count("is legal") == 2


@pytest.mark.slow
def test_awkward_but_valid_settings(tmp_path):
    order = random.Random(0).sample(list(TOWNS.graph), 12)
    graph = nx.Graph()
    graph.add_nodes_from((f"p-{node}", TOWNS.graph.nodes[node]) for node in order)
    graph.add_edges_from((f"p-{a}", f"p-{b}") for a, b in TOWNS.graph.edges if 3 not in (a, b))
    settings = {"bounds": None, "tolerance": 0.25, "chains": 1, "warmup": 0, "steps": 1000, "thin": 60}
    run = TOWNS.sample(tmp_path, graph=graph, add_edges="p-3:p-2,p-3:p-7", **settings)
    assert run.plans().shape == (1, 16, 12)
    assert {3, 5} <= set(run.statistic("populations").ravel()), "both bounds are inclusive"
    assert all(TOWNS.oracle.is_legal(plan[np.argsort(order)].tolist(), 3, (3, 5)) for plan in run.plans()[0])


@pytest.mark.slow
def test_200_districts_and_built_levels_below_the_users(tmp_path):
    map_ = grid(60, (10,))
    settings = {
        "population": "population",
        "levels": "level1",
        "hierarchy": "built",
        "unit_size": 8,
        "districts": 200,
        "tolerance": 0.2,
    }
    run = msms_jax.sample(
        graph=map_, **settings, chains=1, warmup=0, steps=2000, thin=1000, out=tmp_path, progress=False
    )
    graph = nx.Graph()
    graph.add_nodes_from(
        (node, {"pop": 1, "own": own, "built": built}) for node, (own, built) in enumerate(run.units.T)
    )
    graph.add_edges_from(map_.edges.tolist())
    assert np.bincount(run.units[1]).max() <= 8
    assert components(map_.edges, run.units[1]).max() == run.units[1].max()
    assert Oracle(graph, ["own", "built"]).is_legal(run.plans()[0, -1].tolist(), 200, (15, 21))
    assert run.plan_changes()[0] > 0
