"""How often plans that were drawn from the target are called outliers, by the report and by the outlier test.

Each map is sampled twice, until mixed. The first run is the report's ensemble, and the second gives the plans.
"""

from typing import Any

import common
import numpy as np
import pandas as pd

import msms_jax
from msms_jax.engine.engine import Chains
from msms_jax.maps.plans import read_plan
from msms_jax.outliers.result import OutlierTest
from msms_jax.outliers.settings import outlier_settings
from msms_jax.outliers.spokes import Wheel
from msms_jax.outliers.testing import named_measures
from msms_jax.reporting import answer
from msms_jax.reporting.ensemble import Ensemble
from msms_jax.run.checking import checked_run, measurer_for
from msms_jax.settings.config import as_json
from msms_jax.settings.recorded import Recorded
from msms_jax.words.names import Names

ELECTIONS = {name: (f"{name}D", f"{name}R") for name in ("PRES12", "PRES16", "SEN14", "SEN16")}
HOUSE = {
    "population": "datasets.T_20_CENS.Total",
    "districts": 124,
    "tolerance": 0.05,
    "crossing": {"county": 0.15},
    "elections": {"PRES20": ("datasets.E_20_PRES.Dem", "datasets.E_20_PRES.Rep")},
    "groups": {"Black": ("datasets.V_20_VAP.Black", "datasets.V_20_VAP.Total")},
}


def by_report(run: msms_jax.Run, plans: np.ndarray) -> pd.DataFrame:
    return answer.table(Ensemble(run, 0, Recorded.of_run(run.config, {"compare": list(plans)})))


def by_spokes(settings: dict[str, Any], plans: np.ndarray) -> pd.DataFrame:
    """As `outlier` does it, with a seed for each plan, but with one reading of the map and one compiled sampler."""
    asked = outlier_settings(None, settings | {"compare": plans[0], "progress": False})
    problem, tables = checked_run(asked).problem, []
    wheel, measurer = Wheel(problem, asked), measurer_for(asked, problem.map)
    unused, record = np.zeros(asked.chains), {"config": as_json(asked)}
    for seed, plan in enumerate(plans):
        wheel.engine.chains = Chains.of(asked, seed=seed)
        ends = problem.merging.on_map(np.asarray(wheel.spun(read_plan(problem.map, plan)).plan))[:, 0, 0]
        values, titles = named_measures(measurer, Names(asked), ends)
        tables.append(OutlierTest(str(seed), asked.steps, values, titles, unused, unused, [], record).answers)
    return pd.concat(tables)


def print_rows(name: str, method: str, table: pd.DataFrame) -> None:
    for question, own in table.groupby("question", sort=False):
        below = [f"{(own['p'] <= level).mean():.1%}" for level in (0.25, 0.5)]
        common.row(name, method, question, f"{own['outlier'].sum()} of {len(own)}", *below)
    if table["question"].nunique() > 1:
        on_any = table.groupby("plan")["outlier"].any()
        common.row(name, method, "either", f"{on_any.sum()} of {len(on_any)}", "", "")


if __name__ == "__main__":
    arguments = common.parser(__doc__, "neutral_plans")
    arguments.add_argument("--plans", type=int, default=200, help="rounded down to a multiple of the 4 chains")
    arguments.add_argument("--spokes", type=int, default=39)
    arguments.add_argument("--steps", type=int, default=100, help="in each spoke")
    options = arguments.parse_args()
    targets = {
        "congress": common.north_carolina(options.data) | {"elections": ELECTIONS},
        "house": HOUSE | {"graph": common.public_map(options.data, "states/SC.zip")},
    }
    common.header(["map", "by", "question", "outliers", "p up to 0.25", "p up to 0.5"])
    for name, target in targets.items():
        settings = target | {"link_gamma": 1, "cores": options.cores}
        folders = {seed: options.out / f"{name}-{seed}" for seed in (1, 2)}
        ensemble, other = (common.sample_until_mixed(path, **settings, seed=seed) for seed, path in folders.items())
        each = options.plans // other.chains
        plans = np.concatenate(other.plans(draws=slice(0, None, other.draws // each))[:, :each])
        print_rows(name, "report", by_report(ensemble, plans))
        print_rows(name, "outlier", by_spokes(settings | {"spokes": options.spokes, "steps": options.steps}, plans))
