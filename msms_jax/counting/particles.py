"""The total weight at gamma 0, from independent swarms of partial plans that are resampled after each cut."""

import functools
import time
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import logsumexp, softmax

from msms_jax.counting.splitting import split, walks_back
from msms_jax.native import call
from msms_jax.problem.batches import joined, taken
from msms_jax.problem.posing import Problem
from msms_jax.starts.starter import Starter

_BLOCK = 256  # particles a call
_FEWEST_SWARMS, _SWARMS_A_ROUND = 32, 16
# Of one swarm's estimate, as a share of the mean. Above it the mean rests on rare swarms, and their spread misleads.
_MOST_SPREAD = 0.5
_FEWEST_EFFECTIVE = 32  # particles after each cut, in the usual swarm
_MOST_BYTES = 2**28  # of one swarm
_SPLITTING, _WALKING_BACK = 4, 5  # streams under the seed

_SPLIT = jax.jit(jax.vmap(functools.partial(call.run, split), (None, None, None, 0, 0)))
_WALK_BACK = jax.jit(jax.vmap(functools.partial(call.run, walks_back), (None, 0, 0, 0)))


class Logged(NamedTuple):
    value: float = 0.0
    error: float = 0.0


def _keys(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)


class Swarms:
    """Each swarm's estimate is unbiased. They grow until they agree, and only those of the last size are used."""

    def __init__(self, problem: Problem, link_gamma: float, cores: int | None) -> None:
        self._starter = Starter(problem.model, problem.target.seed, counts_trees=True, cores=cores)
        self._link_gamma, self._regions = np.float32(link_gamma), problem.rules.regions.districts
        self._region = problem.merging.merged(problem.rules.regions.region)
        rests = np.array([own[-1] for own in self._regions])
        cuts = [(each, own[-1], len(own) - 1 - place) for own in self._regions for place, each in enumerate(own[:-1])]
        self._cuts = np.column_stack([cuts, range(len(cuts))[::-1]]).astype(np.int32)
        whole = self._starter.survey_one(rests[self._region], None)[0]
        self._whole = taken(whole, None)
        # A walk back may start from any district of a region, and a cut's resistance is in units of the heaviest edge.
        weights = problem.model.edges.weight
        self._log_scale = float(
            np.sum(whole.summary.log_trees[rests], dtype=float)
            - np.log([len(own) for own in self._regions]).sum()
            - len(cuts) * (0 if weights is None else np.log(np.max(weights)))
        )
        self._most = max(_BLOCK, _MOST_BYTES // sum(leaf.nbytes for leaf in jax.tree.leaves(whole)))
        self.size, self._sent, self._found = _BLOCK, 0, np.zeros((0, 2))
        self._last_fault = "too few tries of splitting were finished"

    def _swarm(self, number: int, deadline: float) -> tuple[float, float]:
        """The log of its estimate, and its least effective size. Both are NaN if time ran out."""
        rng, model = np.random.default_rng([self._starter.seed, _SPLITTING, number]), self._starter.model
        states, log_factors, log_total, least = self._whole, np.zeros(1), self._log_scale, np.inf
        for cut in self._cuts:
            spokes = (rng.random() + np.arange(self.size)) / self.size
            parents, parts = np.searchsorted(softmax(log_factors).cumsum()[:-1], spokes, "right"), []
            for block in parents.reshape(-1, _BLOCK):
                if time.monotonic() > deadline:
                    return np.nan, np.nan
                with jax.enable_x64(False):
                    tries = jax.device_get(
                        _SPLIT(model, self._link_gamma, cut, _keys(rng, _BLOCK), taken(states, block))
                    )
                parts.append(taken(tries, np.isfinite(tries[1])))
            states, found = joined(parts)
            if not len(log_factors := found.astype(float)):
                return -np.inf, 0
            log_total += logsumexp(log_factors) - np.log(self.size)
            least = min(least, 1 / (softmax(log_factors) ** 2).sum())
        return log_total, least

    @property
    def _shares(self) -> Float[np.ndarray, " swarm"]:
        """Each estimate over their mean."""
        return softmax(self._found[:, 0]) * len(self._found)

    @property
    def _fault(self) -> str:
        """Of swarms that are too small."""
        if len(self._found) < _SWARMS_A_ROUND:
            return ""
        if np.isneginf(self._found[:, 0]).all():
            return f"none of {len(self._found) * self.size:,} tries of splitting ended in a legal plan"
        is_uneven = np.median(self._found[:, 1]) < _FEWEST_EFFECTIVE or self._shares.std(ddof=1) > _MOST_SPREAD
        return f"a few of {len(self._found) * self.size:,} tries of splitting carry most of the weight" * bool(
            is_uneven
        )

    @property
    def doubt(self) -> str:
        """Why the estimate cannot be trusted, if it cannot."""
        return self._fault or self._last_fault * (len(self._found) < _FEWEST_SWARMS)

    def add(self, deadline: float) -> None:
        if self._fault and 4 * self.size <= self._most:
            self._last_fault, self.size, self._found = self._fault, 4 * self.size, self._found[:0]
        numbers = range(self._sent, self._sent + max(_SWARMS_A_ROUND, len(self._found) // 2))
        found = np.array(self._starter.each(functools.partial(self._swarm, deadline=deadline), numbers))
        # A swarm that dies ends sooner, so none after an unfinished one is kept.
        self._sent, self._found = numbers.stop, np.vstack([self._found, found[~np.isnan(found[:, 0].cumsum())]])

    @property
    def total(self) -> Logged:
        count = len(self._found)
        return Logged(logsumexp(self._found[:, 0]) - np.log(count), self._shares.std(ddof=1) / np.sqrt(count))

    def reach(self, plans: Int[np.ndarray, "plan node"]) -> Bool[np.ndarray, " plan"]:
        """One walk back from each plan. The swarms count a plan in the share of its walks that get through."""
        rng = np.random.default_rng([self._starter.seed, _WALKING_BACK])
        rests = np.zeros((len(plans), len(self._cuts)), np.int32)
        for row, plan in zip(rests, plans, strict=True):
            present = (np.unique(plan[self._region == region]) for region in range(len(self._regions)))
            row[:] = np.concatenate([np.full(len(own) - 1, rng.choice(own)) for own in present])
        blocks = np.resize(np.arange(len(plans)), (-(-len(plans) // _BLOCK), _BLOCK))
        with jax.enable_x64(False):
            found = [
                _WALK_BACK(self._starter.model, _keys(rng, _BLOCK), plans[own].astype(np.int32), rests[own])
                for own in blocks
            ]
        return np.concatenate(found)[: len(plans)]
