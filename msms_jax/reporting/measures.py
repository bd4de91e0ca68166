"""The measures by which a report compares plans with the ensemble."""

import contextlib
import dataclasses

import numpy as np
from jaxtyping import Float

from msms_jax.errors import InputError
from msms_jax.maps import columns
from msms_jax.maps.map import Map
from msms_jax.maps.units import Levels
from msms_jax.run.statistics import Election, Plans, district_totals

PerPlan = Float[np.ndarray, "*plan"]


def efficiency_gap(first: Float[np.ndarray, "*plan district"], second: Float[np.ndarray, "*plan district"]) -> PerPlan:
    """The second party's wasted votes less the first's, as a share of all. Positive favours the first."""
    total = first + second
    return (second - first + np.sign(first - second) * total / 2).sum(axis=-1) / total.sum(axis=-1)


def partisan_measures(election: Election, plans: Plans, districts: int) -> tuple[dict[str, PerPlan], np.ndarray]:
    """The measures, and the rank-ordered shares. Positive values favour the first party."""
    first, second = election.totals(plans, districts)
    shares = election.shares(first, second)
    measures = {
        "Seats": election.seats(first, second),
        "Efficiency gap": efficiency_gap(first, second),
        "Mean-median": np.median(shares, axis=-1) - shares.mean(axis=-1),
    }
    return measures, shares


def shape_measures(map_: Map, levels: Levels, plans: Plans, districts: int) -> dict[str, PerPlan]:
    flat, (tail, head) = plans.reshape(-1, plans.shape[-1]), map_.edges.T
    cuts = [np.flatnonzero(plan[tail] != plan[head]) for plan in flat]
    measures = {"Cut edges": np.array([len(cut) for cut in cuts])}
    with contextlib.suppress(InputError):  # a map without lengths has cut edges alone
        area, outer = columns.shapes(map_)
        assert map_.lengths is not None
        inner = [
            np.bincount(plan[map_.edges[cut].ravel()], map_.lengths[cut].repeat(2), districts)
            for plan, cut in zip(flat, cuts, strict=True)
        ]
        perimeter = district_totals(flat, outer, districts) + inner
        measures["Mean Polsby-Popper"] = (4 * np.pi * district_totals(flat, area, districts) / perimeter**2).mean(
            axis=-1
        )
    for column, units in zip(levels.columns, levels.units, strict=True):
        first_node = np.unique(units, return_index=True)[1][units]
        measures[f"Split {column} units"] = np.array([len(np.unique(units[plan != plan[first_node]])) for plan in flat])
    return {name: values.reshape(plans.shape[:-1]) for name, values in measures.items()}


@dataclasses.dataclass(frozen=True)
class Placement:
    """Where a plan's value stands in the ensemble, as shares of the draws."""

    value: float
    below: float
    equal: float

    @property
    def percentile(self) -> float:
        return 100 * (self.below + self.equal / 2)

    @staticmethod
    def of(value: float, ensemble: np.ndarray) -> "Placement":
        equal = np.isclose(ensemble, value, rtol=0, atol=1e-12)
        return Placement(float(value), float(((ensemble < value) & ~equal).mean()), float(equal.mean()))
