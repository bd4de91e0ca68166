"""Series and stored runs whose mixing is known because they are made up, not sampled."""

import numpy as np
from scipy.signal import lfilter

import msms_jax
from msms_jax.measure.model import Outcome
from msms_jax.measure.target import Energies
from msms_jax.problem.posing import pose
from msms_jax.problem.reading import read_target_map
from msms_jax.settings.config import as_json, resolve
from msms_jax.statistics.recorder import Recorder
from msms_jax.store import arrays
from msms_jax.store import folder as store
from msms_jax.store.durable import write_arrays
from msms_jax.store.maps import write_map
from msms_jax.store.migrations import FORMAT_VERSION
from msms_jax.store.scouted import Scouted, write_scouted
from msms_jax.tempering.ladder import Draw


def autoregressive(rng, start, draws, time):
    """Paths that relax from `start` to a standard normal, by a factor e every `time` draws. Draws are the last axis."""
    keep = np.exp(-1 / time)
    noise = rng.normal(0, np.sqrt(1 - keep**2), (*np.shape(start), draws))
    return lfilter([1], [1, -keep], noise, zi=keep * np.asarray(start)[..., None])[0]


def swapped(rng, chains, draws, rungs, rounds):
    """Which replica is on each rung, with `rounds` rounds of swaps between draws that succeed nine times in ten."""
    now, replica = np.tile(np.arange(rungs), (chains, 1)), np.zeros((chains, draws, rungs), int)
    for turn in range(draws * rounds):
        chain, low = np.nonzero((rng.random((chains, rungs - 1)) < 0.9) & (np.arange(rungs - 1) % 2 == turn % 2))
        now[chain, low], now[chain, low + 1] = now[chain, low + 1], now[chain, low]
        replica[:, turn // rounds] = now
    return replica


def on_rungs(paths, replica):
    return np.take_along_axis(np.moveaxis(paths, -1, 1), replica, axis=2)


def stripes(side, first):
    """Plans of a square grid in two districts, with the `first` nodes in row order in one of them."""
    return (np.arange(side * side) >= first[..., None]).astype(np.int8)


def stored(folder, map_, plans, cut_edges, replica=None, **settings):
    """`plans` has the axes (chain, draw, rung, node). The statistic `cut_edges` need not be true of them."""
    chains, draws, rungs, nodes = plans.shape
    gamma = np.linspace(0, 1, rungs)
    target = {"graph": map_, "population": "population", "districts": int(plans.max()) + 1, "tolerance": 0.9}
    settings = resolve(None, target | {"chains": chains, "steps": draws, "warmup": 0, "gamma": gamma} | settings)
    problem = pose(settings, read_target_map(settings))
    recorder, zeros = Recorder(settings, problem), np.zeros(plans.shape[:3], np.int32)
    replica = zeros + np.arange(rungs) if replica is None else replica
    populations = zeros[..., None].repeat(settings.districts, axis=-1)
    terms = np.zeros((*zeros.shape, len(settings.scores)))
    draw = Draw(plans, populations, cut_edges, zeros, Energies(zeros, zeros * 1.0, zeros, terms), replica)
    values = recorder.arrays(draw, counts_trees=False)
    arrays.create_draws(folder, values, {})
    arrays.append_draws(folder, 0, values)
    write_map(folder, problem.map, units=problem.units, comparisons=np.zeros(0))
    record = {
        "format_version": FORMAT_VERSION,
        "config": as_json(settings) | {"flips": 0},
        "shares": {"merge_split": 1.0},
        "statistics": [name for name in values if name != "plans" and name[0] != "_"],
        "traces": [name for name in values if name[0] == "_"],
        "kept_rungs": recorder.kept_rungs.tolist(),
        "distinct_starts": settings.starts or chains,
        "population_bounds": [problem.rules.low, problem.rules.high],
    }
    empty = {"input_sha256": {}, "plan_sha256": {}, "comparisons": []}
    store.write_record(folder, record | empty | {"nodes": nodes, "map_name": map_.name})
    counts = {f"swaps.{name}": np.ones((chains, rungs), int) for name in ("offered", "accepted", "round_trips")}
    counts["outcomes.merge_split"] = np.ones((chains, rungs, len(Outcome)), int)
    progress = {"step": draws, "draws": draws, "seconds": np.ones(2), "gamma": gamma, "beta": np.ones(rungs)}
    write_arrays(folder / store.CHECKPOINT, counts | progress)
    write_scouted(folder, Scouted(starts=16, trapped=0, steps=draws, by_both_roads=True))
    return msms_jax.load(folder)
