"""Statistics of the user's own, and a run as xarray sees it."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray

import msms_jax
from msms_jax import InputError
from msms_jax.maps.synthetic import grid
from msms_jax.run.checking import checked_run
from msms_jax.settings.config import resolve
from msms_jax.store import arrays

from support.made_runs import stored, stripes

SIZES = np.random.default_rng(0).integers(9, 28, (4, 200, 3))
WATCHED = [0, 9]


def made(folder, sizes, /, **statistics):
    return stored(folder, grid(6), stripes(6, sizes), sizes, statistics=statistics)


def sizes_and_one(plan):
    return jnp.array([(plan == 0).sum(), (plan == 1).sum(), 1])


def at_watched(plan):
    return plan[jnp.array(WATCHED)]


def test_a_vector_is_stored_and_exported(tmp_path):
    run = made(tmp_path, SIZES[..., :1], sizes=sizes_and_one)
    expected = np.stack([SIZES[..., 0], 36 - SIZES[..., 0], np.ones((4, 200))], axis=-1)
    np.testing.assert_array_equal(run.statistic("sizes"), expected)
    table = pd.read_csv(msms_jax.export(run, "csv"))
    np.testing.assert_array_equal(table[["sizes_0", "sizes_1", "sizes_2"]], expected.reshape(-1, 3))
    assert msms_jax.diagnose(run).mixed


def test_vectors_of_two_lengths_open_in_xarray(tmp_path):
    run = made(tmp_path, SIZES[..., :1], sizes=sizes_and_one, watched=at_watched)
    arrays.publish(tmp_path)
    for dataset in (run.to_xarray(), xarray.open_zarr(tmp_path)):
        assert (dataset.sizes["sizes_dim_0"], dataset.sizes["watched_dim_0"]) == (3, 2)


def test_a_later_part_of_a_vector_fails_the_verdict(tmp_path):
    run = made(tmp_path, SIZES[..., :1], odd=lambda plan: jnp.array([1, jnp.where(plan[20] == 0, jnp.nan, 0)]))
    assert any("odd" in problem for problem in msms_jax.diagnose(run).rungs[0].problems)


def test_a_statistic_reads_the_present_value_of_a_global(tmp_path, monkeypatch):
    for watched in ([0, 9], [12, 20], [15, 16, 17]):
        monkeypatch.setitem(globals(), "WATCHED", watched)
        run = made(tmp_path / str(watched[0]), SIZES[..., :1], watched=at_watched)
        np.testing.assert_array_equal(run.statistic("watched"), run.plans()[..., watched])


def test_a_whole_ladder_has_gamma_as_a_coordinate(tmp_path):
    run = made(tmp_path, SIZES, first=lambda plan: (plan == 0).sum())
    ladder = run.to_xarray()
    assert ladder["first"].dims == ("chain", "draw", "rung")
    assert ladder["populations"].dims == ("chain", "draw", "rung", "district")
    assert ladder["gamma"].values.tolist() == [0, 0.5, 1]
    np.testing.assert_array_equal(ladder["first"].sel(gamma=0.5), SIZES[..., 1])
    np.testing.assert_array_equal(run.to_xarray(0.5)["first"], SIZES[..., 1])


def recorder(**statistics):
    settings = {"graph": grid(6), "population": "population", "districts": 2, "tolerance": 0.5}
    return checked_run(resolve(None, settings | {"statistics": statistics})).recorder


@pytest.mark.parametrize(
    ("statistics", "message"),
    [
        ({"table": lambda plan: plan.reshape(6, 6)}, "one number or one vector"),
        ({"empty": lambda plan: plan[:0]}, "one number or one vector"),
        ({"pair": lambda plan: (plan[0], plan[1])}, "one number or one vector"),
        ({"sizes": sizes_and_one, "sizes_1": jnp.sum}, "taken by a part of the vector 'sizes'"),
    ],
)
def test_refusal(statistics, message):
    with pytest.raises(InputError, match=message):
        recorder(**statistics)


def test_a_vector_cannot_change_its_length_within_a_run(tmp_path):
    made(tmp_path, SIZES[..., :1], own=sizes_and_one)
    with pytest.raises(InputError, match=r"shape \(2,\), but the run was made with \(3,\)"):
        recorder(own=at_watched).require_stored_shapes(tmp_path)
