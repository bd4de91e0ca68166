import contextlib

import numpy as np
import pytest
import xarray

from msms_jax.run import driver

QUIET = {"progress": False, "cores": 1}


def assert_same(first, second):
    np.testing.assert_array_equal(first.gammas, second.gammas)
    for rung in first.kept_rungs:
        np.testing.assert_array_equal(first.plans(rung=rung), second.plans(rung=rung))
    for rung in range(len(first.gammas)):
        xarray.testing.assert_identical(first.to_xarray(rung=rung), second.to_xarray(rung=rung))
        assert first.outcomes(rung=rung) == second.outcomes(rung=rung)
    np.testing.assert_array_equal(first.round_trips, second.round_trips)


@contextlib.contextmanager
def interrupted_after(step):
    """The run inside must end by Ctrl-C, at its first commit beyond this step."""
    commit = driver.Driver.commit

    def commit_and_stop(self, folder):
        commit(self, folder)
        if self.checkpoint.step > step:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(driver, "COMMIT_SECONDS", 0)
        patch.setattr(driver.Driver, "commit", commit_and_stop)
        yield
