"""`report` on a folder that holds no run."""

import numpy as np
import pytest

import msms_jax
from msms_jax import InputError, cli
from msms_jax.outliers.result import OutlierTest


def test_an_outlier_tests_folder_gets_its_own_page(tmp_path, unillustrated):
    values, moved = {"Cut edges": np.arange(100)}, np.full(99, 0.5)
    test = OutlierTest(
        "enacted", 50, values, {"Cut edges": "Cut edges"}, moved, moved, [], {"config": {"elections": {}}, "notes": []}
    )
    test.save(tmp_path)
    cli.commands(["report", str(tmp_path)], standalone_mode=False)
    assert "Besag and Clifford" in (tmp_path / "report.html").read_text()
    with pytest.raises(InputError, match="takes only --out"):
        msms_jax.report(test, title="Mine")
