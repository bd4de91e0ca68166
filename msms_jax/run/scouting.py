"""Whether chains from further starts come to the plans of a run that has passed."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from msms_jax.diagnostics.evidence import RARE_EVENT_FLOOR, Evidence, least_ess, rows_of
from msms_jax.diagnostics.reading import evenly, read_spaced
from msms_jax.results.run import Run
from msms_jax.run.scouts import Scouts
from msms_jax.store.scouted import ENOUGH_STARTS, Scouted

_PARTY, _MOST_SCOUTS = 12, 128
# In the run's steps for each effective sample, warm-up included.
_FIRST_WINDOWS, _JOURNEYS = (0.25, 16), (32, 512)
# A class that takes this share of the run's steps to leave may hold about as much of the target, unseen.
_SLOW_SHARE = 1 / 16
_DRAWS, _RUN_DRAWS, _CHAINS_READ = 32, 2**10, 256
_APART = 1.25  # standard deviations of one draw, between two chains' shares of draws that cut an edge
_FOLLOWED_FAR = 4  # ladders


def _cut_shares(run: Run, plans: Int[np.ndarray, "chain draw *replica node"]) -> Float[np.ndarray, "chain ... edge"]:
    tail, head = run.map.edges.T
    return np.array([(own[..., tail] != own[..., head]).mean(axis=0, dtype=np.float32) for own in plans])


def _usual_shares(run: Run, scouts: Scouts) -> list[Float[np.ndarray, " edge"]]:
    """One for each rung whose plans are stored. The ladders' last plans stand for any others."""
    chains = min(run.chains, _CHAINS_READ)
    draws = evenly(run.draws, _RUN_DRAWS // chains)
    usual = [_cut_shares(run, read_spaced(run, "plans", draws, rung, chains)).mean(axis=0) for rung in run.kept_rungs]
    if len(usual) < len(run.gammas):
        usual.append(_cut_shares(run, scouts.last_plans(chains)).mean(axis=0))
    return usual


def _followed(
    run: Run, scouts: Scouts, usual: list[Float[np.ndarray, " edge"]], first_window: float, most_steps: float
) -> Float[np.ndarray, "ladder replica edge"]:
    """For the ladders that stay apart: how near each edge ever came to its share on some rung of the run.

    A scout has arrived once each edge has come near in some window, since a closed class keeps some edge apart for
    good. On a large map that is far sooner than all edges are near at once.
    """
    nearest = np.array(np.inf)
    while True:
        gap = math.ceil(max(first_window, scouts.step / 2) / _DRAWS)
        shares = _cut_shares(run, scouts.advance(range(scouts.step + gap, scouts.step + gap * _DRAWS + 1, gap)))
        for own in usual:
            nearest = np.minimum(nearest, np.abs(shares - own) / np.sqrt(own * (1 - own) + RARE_EVENT_FLOOR))
        distances = nearest.max(axis=(1, 2))
        apart = np.argsort(-distances, kind="stable")[: (distances > _APART).sum()]
        if not len(apart) or scouts.step >= most_steps:
            return nearest[apart]
        apart = apart[: _FOLLOWED_FAR if scouts.step > most_steps / 4 else None]
        scouts.keep(apart)
        nearest = nearest[apart]


def scouted(run: Run, evidence: Sequence[Evidence], passing: Sequence[int], scouts: Scouts) -> Scouted:
    """Parties leave until there are enough starts, whatever that costs, and then for as long as they are cheap."""
    usual = _usual_shares(run, scouts)
    all_steps = run.chains * (run.config["warmup"] + run.steps)
    time = all_steps / min(least_ess(rows_of(evidence, rung)) for rung in passing)
    first_window = float(np.clip(scouts.allowance / (2 * _MOST_SCOUTS), *np.multiply(time, _FIRST_WINDOWS)))
    most_steps = float(np.clip(_SLOW_SHARE * all_steps, *np.multiply(time, _JOURNEYS)))
    fewest, starts, steps = max(_PARTY, ENOUGH_STARTS - run.record["distinct_starts"]), 0, 0
    while ladders := scouts.set_out(max(fewest - starts, _PARTY)):
        distances = _followed(run, scouts, usual, first_window, most_steps)
        starts, steps = starts + ladders * len(run.gammas), max(steps, scouts.step)
        if len(distances):
            trapped, edge = (distances.max(axis=2) > _APART).sum(), distances[0].max(axis=0).argmax()
            return Scouted(starts, int(trapped), steps, passing[-1], int(edge), by_both_roads=True)
        is_next_cheap = scouts.spent * (1 + max(_PARTY, len(run.gammas)) / starts) <= scouts.allowance
        if starts >= fewest and (starts >= _MOST_SCOUTS or not is_next_cheap):
            break
    return Scouted(starts, 0, steps, by_both_roads=True)
