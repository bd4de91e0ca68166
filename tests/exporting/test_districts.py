"""The table by draw and district, against GerryChain's tallies."""

import gerrychain
import gerrychain.metrics
import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
from gerrychain.updaters import Tally

import msms_jax
from msms_jax import InputError, cli
from msms_jax.maps.networks import to_networkx
from msms_jax.results import districts

from support.made_runs import stripes
from support.reports import made, sizes_from

ADDED = {"groups": {"few": ("incumbent", "pop")}, "effective": "few,target=0.25"}


def test_each_district_agrees_with_gerrychain(small_run):
    table = small_run.district_table(chains=slice(1, 3), draws=slice(0, 500, 50), compare="county", **ADDED)
    plans = [pd.factorize(small_run.map.columns["county"])[0], *small_run.plans()[1:3, ::50].reshape(-1, 12)]
    assert table["draw"].dropna()[::3].tolist() == [*range(0, 500, 50)] * 2
    assert table[["plan", "label"]][:3].to_numpy().tolist() == [["county", label] for label in "abc"]
    updaters = {name: Tally(name) for name in ("pop", "incumbent", "red", "blue")}
    updaters["vote"] = gerrychain.Election("vote", ["red", "blue"])
    graph = to_networkx(small_run.map)
    for plan, row in zip(np.repeat(plans, 3, axis=0), table.itertuples(), strict=True):
        theirs = gerrychain.GeographicPartition(graph, dict(zip(graph, plan.tolist(), strict=True)), updaters)
        own, vote = {name: theirs[name][row.district] for name in ("pop", "incumbent", "red", "blue")}, theirs["vote"]
        expected = {
            "population": own["pop"],
            "deviation": own["pop"] / 4 - 1,
            "count_few": own["incumbent"],
            "total_few": own["pop"],
            "share_few": own["incumbent"] / own["pop"],
            "first_vote": own["red"],
            "second_vote": own["blue"],
            "share_vote": vote.percent("red", row.district),
            "won_vote": vote.won("red", row.district),
            "effective_few": own["incumbent"] / own["pop"] > 0.25 and vote.won("red", row.district),
            "boundary_edges": len(theirs["cut_edges_by_part"][row.district]),
            "polsby_popper": gerrychain.metrics.polsby_popper(theirs)[row.district],
        }
        assert {key: getattr(row, key) for key in table.columns[5:]} == pytest.approx(expected)
    assert table["effective_few"].nunique() == 2


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_the_export_is_the_table_in_small_blocks(small_run, tmp_path, monkeypatch, suffix):
    whole, path = small_run.district_table(chains=slice(2, 3), compare="county"), tmp_path / f"table.{suffix}"
    monkeypatch.setattr(districts, "_BLOCK_ROWS", 3 * 77)
    flags = ["--format", "districts", "--chain", "2", "--compare", "county", "--out", str(path)]
    cli.commands(["export", str(small_run.path), *flags], standalone_mode=False)
    read = pd.read_csv(path, dtype=whole.dtypes.to_dict()) if suffix == "csv" else pd.read_parquet(path)
    pd.testing.assert_frame_equal(read, whole)
    assert suffix == "csv" or pyarrow.parquet.ParquetFile(path).num_row_groups == 1 + 7


def test_numbers_match_a_plan_and_deviations_are_by_seat(tmp_path):
    sizes, like = sizes_from(21, 28), np.array(["south", "north"])[stripes(6, np.array(24))]
    run = made(tmp_path, sizes, seats=[2, 1], tolerance=0.3)
    table = run.district_table(number_like=like, compare=[like])
    south = table[table["label"] == "south"]
    assert set(zip(south["district"], south["seats"], strict=True)) == {(1, 2)}
    np.testing.assert_allclose(south["deviation"], np.append(24, sizes) / 24 - 1)


def test_ranked_columns_are_called_ranks(small_run, tmp_path):
    path = msms_jax.export(small_run, "parquet", tmp_path / "plans.parquet", chain=0)
    shares = pd.read_parquet(path).filter(like="shares_")
    assert list(shares) == ["shares_vote_rank1", "shares_vote_rank2", "shares_vote_rank3"]
    np.testing.assert_array_equal(shares, np.sort(small_run.statistic("shares_vote")[0]))
    assert b"A rank is not a district" in pyarrow.parquet.read_schema(path).metadata[b"shares_vote"]
    assert "A rank is not a district" in small_run.to_xarray()["shares_vote"].attrs["comment"]


def test_refusals(small_run, tmp_path):
    with pytest.raises(InputError, match="--groups does not apply to --format csv"):
        msms_jax.export(small_run, "csv", tmp_path / "plans.csv", groups=ADDED["groups"])
    with pytest.raises(InputError, match="Did you mean 'groups'"):
        small_run.district_table(group="few")
    with pytest.raises(InputError, match="Choose some of the run's 8 chains and 500 draws"):
        small_run.district_table(draws=slice(600, 700))
