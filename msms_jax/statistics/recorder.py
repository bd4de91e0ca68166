"""The statistics of a draw. The sampler supplies some, and the rest are tallied from the plans."""

import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Int

from msms_jax.errors import InputError, caution
from msms_jax.measure.scores import by_first_appearance
from msms_jax.problem.posing import Problem
from msms_jax.problem.strict import Function
from msms_jax.problem.terms import check_function
from msms_jax.settings.sampling import Settings
from msms_jax.statistics.counting import Counter
from msms_jax.statistics.layout import Layout
from msms_jax.statistics.tallies import Election, Group, Plans, Splits, is_effective
from msms_jax.store.arrays import open_array
from msms_jax.store.durable import Arrays
from msms_jax.tempering.ladder import Draw

_RESERVED = {
    *("plans", "populations", "cut_edges", "split_units", "log_trees", "log_links", "score", "boundaries"),
    *("gamma", "link_gamma", "beta", "chain", "draw", "rung", "kept_rung", "node", "district", "rank"),
    *("export", "plan", "step", "score_terms", "score_term", "score_weights"),
}


def _check_names(names: Iterable[str], what: str) -> None:
    for name in names:
        if not re.fullmatch(r"\w[\w -]{0,63}", name):
            raise InputError(f"The {what} {name!r} names an array on disk. Use letters, digits, spaces, - and _.")


def _array_name(column: str) -> str:
    return re.sub(r"\W", "_", column)[:64]


class OnPlans:
    """A user's function of one plan, applied to many. Batches have one size, so that it compiles once."""

    def __init__(self, function: Function, nodes: int, districts: int) -> None:
        self.shape = check_function(function, nodes, "statistic", may_be_vector=True)
        self._compiled = jax.jit(jax.vmap(lambda plan: function(by_first_appearance(plan, districts))))
        self._size = int(np.clip(2**20 // nodes, 1, 256))

    def __call__(self, plans: Plans) -> np.ndarray:
        flat, size = plans.reshape(-1, plans.shape[-1]), self._size
        batches = (np.resize(flat[first : first + size], (size, flat.shape[1])) for first in range(0, len(flat), size))
        values = np.concatenate([self._compiled(batch.astype(np.int32)) for batch in batches])
        return values[: len(flat)].reshape(plans.shape[:-1] + self.shape).astype(np.float64)


class Recorder:
    """Turns the sampler's draws into the arrays that are stored."""

    def __init__(self, settings: Settings, problem: Problem, stored: Collection[str] | None = None) -> None:
        """A run that is resumed has the arrays `stored`, and goes on without any that its format lacked."""
        self._settings, map_ = settings, problem.map
        self._has_terms = stored is None or ("score_terms" in stored and "score_terms" not in settings.statistics)
        self._merging = problem.merging
        self._layout = (
            Layout(map_, map_.level_columns, list(settings.crossing)) if stored is None or "_layout" in stored else None
        )
        plans = [Path(plan).name if isinstance(plan, str | Path) else "the plan" for plan in settings.compare]
        settings.require_known_names(settings.names, map_.columns, plans)
        _check_names(settings.elections, "election")
        _check_names(settings.statistics, "statistic")
        _check_names(settings.groups, "group")
        _check_names([each.name for each in settings.effective], "count of effective districts")
        self._elections = {name: Election(map_, pair, settings.seats) for name, pair in settings.elections.items()}
        for name, election in self._elections.items():
            for text in election.cautions(name, map_, problem.rules.low):
                caution(text)
        self._groups = {name: Group(map_, *pair) for name, pair in settings.groups.items()}
        self._splits = {_array_name(column): Splits.of_column(map_, column) for column in settings.splits}
        if len(self._splits) < len(settings.splits):
            raise InputError(f"Two of --splits {','.join(settings.splits)} would be stored under one name. Drop one.")
        for name in settings.statistics if stored is None else ():
            self._require_free(name)
        self._functions = {
            name: OnPlans(function, len(map_.ids), settings.districts) for name, function in settings.statistics.items()
        }
        self._require_distinct_parts()
        pairs = [*(each.votes for each in self._elections.values()), *(each.people for each in self._groups.values())]
        self.counter = Counter(
            settings.districts,
            settings.chains * settings.rung_count,
            np.reshape(pairs, (2 * len(pairs), len(map_.ids))),
            [*self._splits.values(), *(self._layout.splits if self._layout else ())],
            *((self._layout.edges, self._layout.signs) if self._layout else ()),
        )
        gamma = settings.first_rungs()[0]
        self.kept_rungs = np.flatnonzero(np.isin(gamma, settings.keep_plans or gamma))

    def _require_free(self, name: str) -> None:
        counts = [f"{kind}_{column}" for column in self._splits for kind in ("splits", "pieces")]
        counts += [f"effective_{each.name}" for each in self._settings.effective]
        if name in (*_RESERVED, *counts) or name.startswith(("seats_", "shares_", "_")):
            raise InputError(f"The name {name!r} is taken by a built-in array. Give the statistic another.")

    def _require_distinct_parts(self) -> None:
        """A vector's parts are exported as NAME_0, NAME_1 and so on, and its axis is NAME_dim_0."""
        for vector in (name for name, function in self._functions.items() if function.shape):
            for name in self._functions:
                if re.fullmatch(rf"{re.escape(vector)}_(\d+|dim_0)", name):
                    raise InputError(f"The name {name!r} is taken by a part of the vector {vector!r}. Rename one.")

    def require_stored_shapes(self, folder: Path) -> None:
        """Before draws are added to a run."""
        for name, function in self._functions.items():
            if function.shape != (stored := open_array(folder, name).shape[3:]):
                raise InputError(
                    f"The statistic {name!r} has the shape {function.shape}, but the run was made with {stored}. "
                    "Pass the same function."
                )

    def arrays(self, draws: Draw, counts_trees: bool) -> Arrays:
        plans, energies = self._merging.on_map(np.asarray(draws.plan)), draws.energies
        optional: Mapping[str, tuple[object, np.ndarray]] = {
            "split_units": (self._settings.levels, np.asarray(draws.split_units)),
            "log_trees": (counts_trees, np.asarray(energies.log_trees, np.float64).sum(axis=-1)),
            "score": (self._settings.scores, np.asarray(energies.score)),
            "score_terms": (self._settings.scores and self._has_terms, np.asarray(energies.terms)),
        }
        arrays = {
            "plans": plans[:, :, self.kept_rungs],
            "populations": np.asarray(draws.populations),
            "cut_edges": np.asarray(draws.cut_edges) + self._merging.fixed_cut_edges,
            "log_links": np.asarray(energies.log_links),
            **{name: values for name, (wanted, values) in optional.items() if wanted},
            **self.tallied(plans),
        }
        if self._layout and plans.shape[2] > 1:
            arrays["_replica"] = np.asarray(draws.replica, np.int16)
        return arrays

    def tallied(self, plans: Int[np.ndarray, "chain draw rung node"]) -> Arrays:
        """Most proposals change nothing, so a plan that repeats the draw before is not tallied again."""
        is_new = np.ones(plans.shape[:-1], bool)
        is_new[:, 1:] = (plans[:, 1:] != plans[:, :-1]).any(axis=-1)
        source = np.maximum.accumulate(is_new * (is_new.cumsum().reshape(is_new.shape) - 1), axis=1)
        new = plans[is_new]
        tallies = {name: function(new) for name, function in self._functions.items()}
        totals, pieces, over_cuts = self.counter(new)
        pairs = dict(zip([*self._elections, *self._groups], zip(totals[::2], totals[1::2], strict=True), strict=True))
        for name, election in self._elections.items():
            tallies |= election.results(name, *pairs[name])
        for name in self._groups:
            tallies[f"shares_{name}"] = np.sort(Group.share_of(*pairs[name])).astype(np.float32)
        for each in self._settings.effective:
            share, votes = Group.share_of(*pairs[each.group]), (pairs[name] for name in each.elections)
            found = is_effective(share, each.target, votes, each.wins or 1)
            tallies[f"effective_{each.name}"] = found.sum(axis=-1, dtype=np.int16)
        for name, own in zip(self._splits, pieces, strict=False):
            tallies[f"splits_{name}"], tallies[f"pieces_{name}"] = Splits.summed(own)
        if self._layout:
            tallies |= self._layout.traces_from(new, pieces[len(self._splits) :], over_cuts)
        return {name: values[source] for name, values in tallies.items()}
