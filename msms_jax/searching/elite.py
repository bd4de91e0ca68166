"""The best states that a search has seen."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from msms_jax.maps.units import numbered
from msms_jax.measure.chain import State
from msms_jax.problem.batches import joined, taken

MOST_BEST, MOST_ON_CURVE = 10, 100


def is_undominated(costs: Float[np.ndarray, "plan 2"]) -> Bool[np.ndarray, " plan"]:
    """The rows are sorted. Of equal ones, only the first counts."""
    return costs[:, 1] < np.minimum.accumulate(np.append(np.inf, costs[:-1, 1]))


class Elite(eqx.Module):
    """On the host, with a leading axis of plans. Costs are the objectives, signed so that lower is better."""

    states: State
    costs: Float[np.ndarray, "plan objective"]
    guides: Float[np.ndarray, "plan objective"]  # the same, smoothed
    rounds: Int[np.ndarray, " plan"]  # in which each was found

    def __len__(self) -> int:
        return len(self.rounds)

    def with_others(self, others: "Elite") -> "Elite":
        both = joined([self, others])
        return taken(both, both.kept())

    def kept(self) -> Int[np.ndarray, " kept"]:
        """Best first. With one objective each round gives one plan, so that they differ by more than a few nodes."""
        order = np.lexsort([*self.guides.T[::-1], *self.costs.T[::-1]])
        if self.costs.shape[1] == 2:
            return self._spread(order[is_undominated(self.costs[order])])
        order = order[np.sort(np.unique(self.rounds[order], return_index=True)[1])]
        distinct: dict[bytes, Any] = {}
        for place in order:
            distinct.setdefault(numbered(np.asarray(self.states.assignment[place])).tobytes(), place)
        return np.array(list(distinct.values())[:MOST_BEST])

    def _spread(self, curve: Int[np.ndarray, " point"]) -> Int[np.ndarray, " kept"]:
        """A curve with too many points loses the most crowded."""
        while len(curve) > MOST_ON_CURVE:
            points = self.costs[curve] / np.ptp(self.costs[curve], axis=0)
            curve = np.delete(curve, 1 + np.abs(points[2:] - points[:-2]).sum(axis=1).argmin())
        return curve

    def restarts(self, weights: Float[np.ndarray, " objective"], chains: int) -> State:
        """For each ladder, the state that is best under these weights."""
        return taken(self.states, np.full((chains, 1), (self.guides @ weights).astype(np.float32).argmin()))
