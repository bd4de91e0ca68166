"""A stored run, opened for reading."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from msms_jax.errors import InputError, suggestion
from msms_jax.exponents import is_printed_as, link_gamma_for
from msms_jax.maps.checked import Map
from msms_jax.maps.networks import to_networkx
from msms_jax.measure.model import Outcome
from msms_jax.moves.registry import BEYOND_THE_RULES, move_named
from msms_jax.store import folder as store
from msms_jax.store.arrays import dimensions, read_block
from msms_jax.store.checkpoint import Lengths, as_set
from msms_jax.store.durable import Arrays
from msms_jax.store.maps import read_map
from msms_jax.traced import long_counts

if TYPE_CHECKING:
    import pandas
    import xarray

RANKS_ARE_NOT_DISTRICTS = "Sorted from lowest to highest within each plan. A rank is not a district."


class Run:
    """A stored run, with the draws that were committed when `load` was called. See docs/reference/runs.md.

    If the run sampled a ladder of several gammas, choose one by its value `gamma` or by its position `rung`.
    """

    def __init__(self, folder: str | Path) -> None:
        self.path = Path(folder).resolve()
        self.record = store.read_record(Path(folder))
        self._progress = store.read_checkpoint(self.path, without="states.")
        chosen = Lengths.stored(self._progress)
        self.config: dict[str, Any] = chosen.over(as_set(self.record)) if chosen else as_set(self.record)
        self.chains: int = self.config["chains"]
        self.districts: int = self.config["districts"]
        self.draws = int(self._progress["draws"])
        self.gammas: Float[np.ndarray, " rung"] = self._progress["gamma"]
        self.betas: Float[np.ndarray, " rung"] = self._progress["beta"]
        self.link_gammas: Float[np.ndarray, " rung"] = link_gamma_for(self.gammas, self.config["link_gamma"])
        stated = np.tile([score["weight"] for score in self.config["scores"]], (len(self.gammas), 1))
        self.weights: Float[np.ndarray, "rung term"] = self._progress.get("weights", stated)
        self.statistics: list[str] = self.record["statistics"]
        self.kept_rungs: list[int] = self.record["kept_rungs"]
        # Proposals made by each chain, and the time spent on all of them, since warm-up ended.
        self.steps = max(0, int(self._progress["step"]) - self.config["warmup"])
        self.seconds, self.cpu_seconds = (float(value) for value in self._progress["seconds"])

    def __repr__(self) -> str:
        gammas = self.gammas.round(4).tolist()
        return f"Run({str(self.path)!r}, {self.chains} chains, {self.draws:,} draws, gammas {gammas})"

    @functools.cached_property
    def _stored(self) -> tuple[Map, Arrays]:
        return read_map(self.path, self.record["map_name"])

    @property
    def map(self) -> Map:
        """The map, with its `ids`, `columns` and `edges`."""
        return self._stored[0]

    @property
    def units(self) -> Int[np.ndarray, "level node"]:
        """The hierarchy's connected units, coarse to fine. A dynamic run's built levels have since moved."""
        return self._stored[1]["units"]

    @property
    def comparisons(self) -> dict[str, Int[np.ndarray, " node"]]:
        """The plans that were given to `compare`."""
        return dict(zip(self.record["comparisons"], self._stored[1]["comparisons"], strict=True))

    @property
    def first_plans(self) -> Int[np.ndarray, "start node"] | None:
        """The plans that were given to `initial`, with -1 for a random one. None if there were none to keep."""
        return self._stored[1].get("initial")

    @property
    def restarts(self) -> Int[np.ndarray, "restart 3"]:
        """Each time that the draws so far became warm-up: the step, and the warm-up and thinning until then."""
        return self._progress.get("restarts", np.zeros((0, 3), int))

    def rung(self, gamma: float | None = None, rung: int | None = None) -> int:
        """The position on the ladder of a gamma, which may be rounded as a summary prints it."""
        ladder = ", ".join(f"{value:.6g}" for value in self.gammas)
        if rung is not None:
            if gamma is not None or not -len(self.gammas) <= rung < len(self.gammas):
                raise InputError(f"Give either a gamma or a rung from 0 to {len(self.gammas) - 1}.")
            return rung % len(self.gammas)
        matches = np.flatnonzero(np.abs(self.gammas - (self.gammas if gamma is None else gamma)) < 1e-6)
        if not len(matches):
            matches = np.flatnonzero([is_printed_as(own, gamma) for own in self.gammas])
        if len(matches) != 1:
            raise InputError(f"This run has the gammas {ladder}. Choose one with gamma, or its position with rung.")
        return int(matches[0])

    def kept_rung(self, gamma: float | None = None, rung: int | None = None) -> int:
        """Like `rung`, for a rung whose plans were kept. If there is only one, it is the default."""
        if gamma is None and rung is None and len(self.kept_rungs) == 1:
            return self.kept_rungs[0]
        position = self.rung(gamma, rung)
        if position not in self.kept_rungs:
            raise InputError(
                f"Plans were kept only at gamma {self.gammas[self.kept_rungs].tolist()}. Choose one of those."
            )
        return position

    def plans(
        self,
        gamma: float | None = None,
        *,
        rung: int | None = None,
        chains: slice = slice(None),
        draws: slice = slice(None),
    ) -> Int[np.ndarray, "chain draw node"]:
        """An array with the axes (chain, draw, node). Districts count from 0, and nodes are in the map's order."""
        kept = self.kept_rungs.index(self.kept_rung(gamma, rung))
        return read_block(self.path, "plans", (chains, slice(*draws.indices(self.draws)), kept))

    def iter_plans(
        self, gamma: float | None = None, *, rung: int | None = None, size: int | None = None
    ) -> Iterator[Int[np.ndarray, "chain draw node"]]:
        """Consecutive blocks of `size` draws of all chains. By default a block is about 32 MB."""
        size = max(1, 2**25 // (self.chains * self.record["nodes"])) if size is None else size
        if size < 1:
            raise InputError("A block needs a size of at least 1.")
        for first in range(0, self.draws, size):
            yield self.plans(gamma, rung=rung, draws=slice(first, first + size))

    def statistic(self, name: str, gamma: float | None = None, *, rung: int | None = None) -> np.ndarray:
        """An array with the axes (chain, draw), and a third for a vector: `populations` by district, shares by rank."""
        if name not in self.statistics:
            raise InputError(f"This run has no statistic {name!r}. {suggestion(name, self.statistics)}")
        return read_block(self.path, name, (slice(None), slice(self.draws), self.rung(gamma, rung)))

    def _by_move(self, prefix: str, gamma: float | None, rung: int | None) -> Arrays:
        """One rung's part of the checkpoint's arrays whose names begin so, by the rest of their names."""
        position, names = self.rung(gamma, rung), [name for name in self._progress if name.startswith(prefix)]
        return {name.removeprefix(prefix): self._progress[name][:, position] for name in names}

    def outcomes(self, gamma: float | None = None, *, rung: int | None = None) -> dict[str, dict[str, int]]:
        """How the proposals after warm-up ended, by move."""
        counts = {
            name: own.sum(axis=0, dtype=np.int64) for name, own in self._by_move("outcomes.", gamma, rung).items()
        }
        return {
            name: {outcome.name.lower(): int(counts[name][outcome]) for outcome in Outcome}
            for name in self.record["shares"]
            if name in counts and counts[name].any()
        }

    def work(self, gamma: float | None = None, *, rung: int | None = None) -> dict[str, dict[str, int]]:
        """By move, after warm-up: the elementary moves that were `tried` and `accepted`, and the counted `work`."""
        counts = {
            name: long_counts.values(own).sum(axis=0) for name, own in self._by_move("work.", gamma, rung).items()
        }
        return {
            name: dict(zip(("tried", "accepted", "work"), counts[name].tolist(), strict=True))
            for name in self.record["shares"]
            if name in counts and counts[name].any()
        }

    def plan_changes(self, gamma: float | None = None, *, rung: int | None = None) -> Int[np.ndarray, " chain"]:
        """How many proposals after warm-up changed each chain's plan."""
        return np.sum([own[:, Outcome.CHANGED] for own in self._by_move("outcomes.", gamma, rung).values()], axis=0)

    def detour_turns(self, gamma: float | None = None, *, rung: int | None = None) -> tuple[int, int]:
        """The moves that detours made after warm-up, and how many of those ended on an illegal plan."""
        stored = self._by_move(f"tuning.{BEYOND_THE_RULES}.", gamma, rung)
        counts = move_named(BEYOND_THE_RULES).counts(stored) if stored else {}
        return counts.get("turns", 0), counts.get("illegal", 0)

    @property
    def swap_rates(self) -> Float[np.ndarray, " rung-1"]:
        """The share of swaps after warm-up that were accepted, between each rung and the next."""
        accepted, offered = (self._progress[f"swaps.{name}"].sum(axis=0)[:-1] for name in ("accepted", "offered"))
        return accepted / np.maximum(offered, 1)

    @property
    def round_trips(self) -> Int[np.ndarray, " chain"]:
        """Journeys from the first rung to the last and back, in each ladder, that ended after warm-up."""
        return self._progress["swaps.round_trips"].sum(axis=1)

    def replica_paths(self) -> Int[np.ndarray, "chain draw replica"]:
        """The rung on which each replica of each ladder stands, at each draw."""
        if "_replica" not in self.record["traces"]:
            raise InputError("This run has no replicas' paths. They need a ladder, as with --gamma 0,1.")
        return np.argsort(read_block(self.path, "_replica", (slice(None), slice(self.draws), slice(None))), axis=-1)

    def round_trip_times(self) -> Int[np.ndarray, " trip"]:
        """The steps that each whole journey took, from the first rung to the last and back.

        A visit between two draws is not seen, so this needs `thin` to divide `swap_every`.
        """
        paths, thin, times = self.replica_paths(), self.config["thin"], []
        if self.config["swap_every"] % thin:
            raise InputError(
                f"With --thin {thin} a replica can reach an end of the ladder unseen. Sample with --thin "
                f"{self.config['swap_every']}, or divide the steps by `round_trips` for the mean time."
            )
        for path in np.moveaxis(paths, 1, 2).reshape(-1, self.draws):
            at_end = np.flatnonzero((path == 0) | (path == len(self.gammas) - 1))
            came_home = at_end[1:][np.diff(path[at_end]) < 0]
            times.append(np.diff(came_home) * thin)
        return np.concatenate(times)

    def to_xarray(self, gamma: float | None = None, *, rung: int | None = None) -> "xarray.Dataset":
        """Statistics with the dimensions `chain` and `draw` that ArviZ expects.

        If no rung of a ladder is chosen, all lie along the dimension `rung`, and `.sel(gamma=...)` picks from them.
        """
        import xarray

        is_whole = gamma is None and rung is None and len(self.gammas) > 1
        rungs = slice(None) if is_whole else self.rung(gamma, rung)
        dataset = xarray.Dataset(coords={"chain": np.arange(self.chains), "draw": np.arange(self.draws)})
        for name in self.statistics:
            values = read_block(self.path, name, (slice(None), slice(self.draws), rungs))
            dataset[name] = [axis for axis in dimensions(name, 4) if is_whole or axis != "rung"][: values.ndim], values
            if name.startswith("shares_"):
                dataset[name].attrs["comment"] = RANKS_ARE_NOT_DISTRICTS
        target = {"gamma": self.gammas[rungs], "link_gamma": self.link_gammas[rungs], "beta": self.betas[rungs]}
        if self.config["scores"]:
            dataset.coords["score_weights"] = ("rung", "score_term")[not is_whole :], self.weights[rungs]
        if not is_whole:
            return dataset.assign_attrs(target)
        along = {name: ("rung", values) for name, values in target.items()}
        return (
            dataset.assign_coords({"rung": np.arange(len(self.gammas)), **along}).set_xindex("gamma").set_xindex("beta")
        )

    def district_table(
        self,
        gamma: float | None = None,
        *,
        rung: int | None = None,
        chains: slice = slice(None),
        draws: slice = slice(None),
        number_like: Any = None,
        **added: Any,
    ) -> "pandas.DataFrame":
        """A row for each district of each compared plan, and then of each draw. See docs/reference/export.md.

        `elections`, `groups`, `effective` and `compare` add to those of the run.
        """
        import pandas

        from msms_jax.results.districts import DistrictTable  # which reads runs, and so imports this module

        table = DistrictTable.of(self, added, number_like)
        parts = table.parts(self.kept_rung(gamma, rung), range(self.chains)[chains], range(self.draws)[draws])
        return pandas.concat(parts, ignore_index=True)

    def partitions(
        self, gamma: float | None = None, *, rung: int | None = None, chain: int = 0, updaters: Any = None
    ) -> Iterator[Any]:
        """One chain's draws as GerryChain partitions, on a graph whose nodes are the map's ids, with its polygons."""
        try:
            import gerrychain
        except ImportError:
            raise InputError("Partitions need GerryChain: pip install gerrychain.") from None
        if not 0 <= chain < self.chains:
            raise InputError(f"This run has the chains 0 to {self.chains - 1}. Choose one of those.")
        ids, graph = self.map.ids, to_networkx(self.map)
        if (polygons := self.map.polygons) is not None:
            import geopandas  # which GerryChain needs too

            # A partition knows the nodes by their positions.
            graph.geometry = geopandas.GeoSeries.from_wkb(polygons.wkb(), crs=polygons.crs)
        for first in range(0, self.draws, 256):
            (plans,) = self.plans(gamma, rung=rung, chains=slice(chain, chain + 1), draws=slice(first, first + 256))
            for plan in plans:
                yield gerrychain.Partition(graph, dict(zip(ids, plan.tolist(), strict=True)), updaters)


def load(folder: str | Path) -> Run:
    """Open a run, finished or not."""
    return Run(folder)
