"""The statistics of many chains, which are counted by native code."""

import jax
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st

import msms_jax
from msms_jax.maps.synthetic import grid
from msms_jax.run import driver
from msms_jax.statistics import counting
from msms_jax.statistics.tallies import Splits
from msms_jax.store import history

from support.runs import QUIET

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")  # which would say that it is not native

NODES, DISTRICTS = 40, 5
RECORDED = {
    "graph": grid(8, (2,)),
    "population": "population",
    "districts": 4,
    "tolerance": 0.2,
    "levels": "level1",
    "elections": {"vote": ("party_a", "party_b")},
    "splits": ["level1"],
    "chains": 128,
    "starts": 4,
    "warmup": 40,
    "steps": 40,
    "thin": 10,
}


def counter(rng, columns=3):
    splits = [Splits(rng.permutation(np.arange(NODES) % units) - 1) for units in (4, 11)]
    edges, signs = rng.integers(NODES, size=(70, 2)), rng.choice(np.float32([-1, 1]), (70, 4))
    return counting.Counter(DISTRICTS, 128, 1e6 * rng.random((columns, NODES)), splits, edges, signs), splits


@given(st.integers(0, 2**32), st.integers(1, 300), st.sampled_from([0, 3]))
@examples(max_examples=20)
def test_native_code_and_the_host_give_the_same_bits(seed, count, columns):
    rng = np.random.default_rng(seed)
    (count_of, splits), plans = counter(rng, columns), rng.integers(DISTRICTS, size=(count, NODES))
    on_host = count_of(plans)
    count_of.move_to(jax.devices("cpu")[0])
    jax.tree.map(lambda *both: np.testing.assert_array_equal(*both, strict=True), count_of(plans), on_host)
    for each, pieces in zip(splits, on_host.pieces, strict=True):
        assert pieces[0].tolist() == [len(set(plans[0, each.nodes[each.units == n]])) for n in range(pieces.shape[1])]


@pytest.mark.slow
def test_a_run_of_many_chains_records_what_the_host_would(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(counting, "district_totals", None)
        natively = msms_jax.sample(**RECORDED, **QUIET, out=tmp_path / "native")
    monkeypatch.setattr(counting, "_FEWEST_NATIVE", 10**6)
    on_host = msms_jax.sample(**RECORDED, **QUIET, out=tmp_path / "host")
    xarray.testing.assert_identical(*(xarray.open_zarr(run.path) for run in (natively, on_host)))
    np.testing.assert_equal(*(history.read_history(run.path) for run in (natively, on_host)))


def test_watching_the_warm_up_adds_no_commit(tmp_path, monkeypatch):
    commits, commit = [], driver.Driver.commit
    monkeypatch.setattr(driver, "COMMIT_SECONDS", np.inf)
    monkeypatch.setattr(
        driver.Driver, "commit", lambda self, to: commits.append(self.checkpoint.step) or commit(self, to)
    )
    run = msms_jax.sample(**RECORDED, **QUIET, out=tmp_path / "run")
    assert commits == [0, 80]
    assert history.read_history(run.path)[history.STEPS].tolist() == list(history.watched_steps(10, 80))
