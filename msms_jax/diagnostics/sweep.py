"""Statistics at any point along a ladder, by multistate reweighting (MBAR, Shirts and Chodera)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from scipy.special import logsumexp, softmax, stdtrit

from msms_jax.diagnostics.convergence import diagnose
from msms_jax.diagnostics.reading import evenly, group_count
from msms_jax.diagnostics.series import Statistic, series_of
from msms_jax.errors import InputError
from msms_jax.exponents import is_printed_as, link_gamma_for
from msms_jax.results.run import Run

MIN_OVERLAP = 0.03
MIN_WEIGHTED_DRAWS = 100
_MOST_DRAWS = 2**18
_MOST_GROUPS = 8
_FEWEST_BLOCKS = 32  # so that an error is seldom too small by luck


class Reweighted(NamedTuple):
    value: np.ndarray | float
    error: np.ndarray | float  # the jackknife standard error over ladders, and over stretches of them


@jax.jit
def _log_normalisers(
    log_density: Float[Array, "rung sample"], used: Float[Array, " sample"], guess: Float[Array, " rung"]
) -> Float[Array, " rung"]:
    """Minimise MBAR's convex objective over the samples that are `used`, equally many from each rung."""

    def objective(log_z: Array) -> Array:
        mixture = jax.nn.logsumexp(log_density - log_z[:, None], axis=0)
        return len(guess) * (used * mixture).sum() / used.sum() + log_z.sum()

    solver, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(objective)

    def step(carry: tuple[Array, optax.OptState, Array, Array]) -> tuple[Array, optax.OptState, Array, Array]:
        log_z, state, _, count = carry
        value, grad = value_and_grad(log_z, state=state)
        updates, state = solver.update(grad, state, log_z, value=value, grad=grad, value_fn=objective)
        return log_z + updates, state, jnp.abs(grad).max(), count + 1

    start = (guess, solver.init(guess), jnp.array(jnp.inf), jnp.array(0))
    log_z, _, residual, _ = jax.lax.while_loop(lambda carry: (carry[2] > 1e-6) & (carry[3] < 500), step, start)
    return jnp.where(residual < 1e-4, log_z - log_z[0], jnp.nan)


def _exponents(points: Float[np.ndarray, "*point 3+term"]) -> Float[np.ndarray, "*point 2+term"]:
    """From gamma, link_gamma, beta and the weights."""
    return np.concatenate([points[..., :2], points[..., 2:3] * points[..., 3:]], axis=-1)


class Sweep:
    """Estimates at any point between a ladder's rungs, each with a `value` and an `error`. See docs/guides/sweeps.md.

    A point is a `gamma`, or on a ladder in beta alone a `beta`. The rest follows the ladder, unless `beta` or `weights`
    are given too. Several points give a first axis. It uses the rungs from the lowest up to the first that has not
    mixed, unless told to `include_unmixed`.
    """

    def __init__(self, run: Run, *, include_unmixed: bool = False) -> None:
        if len(run.gammas) < 2 or run.chains < 2:
            raise InputError("A sweep needs two or more ladders, of two or more rungs. See docs/guides/sweeps.md.")
        along = {"gamma": run.gammas, "beta": run.betas, "rung": np.arange(len(run.gammas))}
        self.axis: str = next(name for name, own in along.items() if len(set(own)) == len(own))
        rungs = np.argsort(along[self.axis])
        if not include_unmixed:
            mixed = np.array([rung.mixed for rung in diagnose(run).rungs])
            rungs = rungs[np.logical_and.accumulate(mixed[rungs])]
        if len(rungs) < 2 or not run.draws:
            raise InputError(f"The lowest two rungs of {run.path} have not both mixed. Resume it with more steps.")
        self._run, self._rungs, self._along = run, rungs, along[self.axis][rungs]
        self._named = functools.cache(self._read)
        self._draws = evenly(run.draws, _MOST_DRAWS // (run.chains * len(rungs)))
        self.gammas: Float[np.ndarray, " rung"] = run.gammas[rungs]
        # Formats up to 6 stored the score, and not its terms.
        self._has_terms = "score_terms" in run.statistics and "score_terms" not in run.config["statistics"]
        weights = run.weights if self._has_terms else np.ones(len(run.gammas))
        self._points = np.column_stack([run.gammas, run.link_gammas, run.betas, weights])[rungs]
        self._parameters = _exponents(self._points)
        names = ("log_trees", "log_links", "score_terms" if self._has_terms else "score")
        energies = np.column_stack(
            [self._named(name) if name in run.statistics else 0 * self._named("log_links") for name in names]
        )
        self._centre = energies.mean(axis=0)
        self._energies = (energies - self._centre).T

        log_density = -self._parameters @ self._energies
        by_rung = log_density.reshape(len(rungs), len(rungs), -1)
        rises = [(by_rung[k + 1, k : k + 2] - by_rung[k, k : k + 2]).mean() for k in range(len(rungs) - 1)]
        # Ladders that share a start are left out together.
        groups = group_count(run) if 0 < group_count(run) <= 2 * _MOST_GROUPS else min(run.chains, _MOST_GROUPS)
        # A 95% interval is this many errors each way: 12.7 with two ladders, and 2.4 with eight.
        self.errors_for_95: float = float(stdtrit(groups - 1, 0.975))
        # Two ladders can agree by luck, so a few are also cut into stretches.
        self._stretches = 1 << (min(-(-_FEWEST_BLOCKS // groups), len(self._draws)).bit_length() - 1)
        stretch = np.arange(len(self._draws)) * self._stretches // len(self._draws)
        block = np.tile((np.arange(run.chains)[:, None] % groups * self._stretches + stretch).ravel(), len(rungs))
        # Row 0 uses all draws. Each later row leaves one block of them out.
        self._log_weights = np.empty((groups * self._stretches + 1, len(block)))
        log_z = np.cumsum([0, *rises])
        for row in range(len(self._log_weights)):
            used = block != row - 1
            with jax.enable_x64(True):
                solved = np.asarray(_log_normalisers(log_density, used.astype(float), log_z))
            if np.isnan(solved).any():
                raise InputError("The rungs overlap too little to be combined. Sample with more rungs.")
            log_z = solved if row == 0 else log_z
            mixture = logsumexp(log_density - solved[:, None], axis=0)
            self._log_weights[row] = np.where(used, -mixture - np.log(used.sum() / len(rungs)), -np.inf)
        weights = np.exp(log_density - log_z[:, None] + self._log_weights[0])
        overlap = weights @ weights.T * by_rung.shape[2]
        self._overlap = np.array([overlap[: k + 1, k + 1 :].sum() for k in range(len(rungs) - 1)])

    def _read(self, statistic: Statistic) -> Float[np.ndarray, "sample *part"]:
        series = series_of(self._run, statistic)
        values = np.array([series.read(self._draws, int(rung)) for rung in self._rungs], float)
        return values.reshape(-1, *values.shape[3:])

    def _pooled(self, statistic: Statistic) -> Float[np.ndarray, "sample *part"]:
        return self._named(statistic) if isinstance(statistic, str) else self._read(statistic)

    def _nearest_place(self, gamma: float | None, beta: float | None, weights: Any) -> float:
        """On a ladder that no one number orders, a point needs all those that vary."""
        spans = np.ptp(self._points, axis=0)
        given = {"gamma": (gamma, [0]), "beta": (beta, [2]), "weights": (weights, list(range(3, len(spans))))}
        varied = {name: own for name, own in given.items() if spans[own[1]].any()}
        if self.axis != "rung" or any(value is None for value, _ in varied.values()):
            needed = " and ".join(varied) if self.axis == "rung" else self.axis
            raise InputError(f"Give the {needed} at which to estimate.")
        places = np.linspace(0, len(self._along) - 1, 64 * len(self._along) - 63)
        path = np.column_stack([np.interp(places, self._along, own) for own in self._points.T])
        gaps = ((path[:, own] - value) / np.where(spans[own], spans[own], 1) for value, own in varied.values())
        return float(places[(np.column_stack([*gaps]) ** 2).sum(axis=1).argmin()])

    def _point(self, gamma: float | None, beta: float | None, weights: Any) -> tuple[np.ndarray, float, bool]:
        """With its place along the ladder, and whether it lies on it."""
        if weights is not None and not (self._has_terms and len(weights) == self._points.shape[1] - 3):
            raise InputError("`weights` needs a number for each term of the score, and a run that has `score_terms`.")
        ends, place = self._along[[0, -1]], {"gamma": gamma, "beta": beta}.get(self.axis)
        if place is None:
            place = self._nearest_place(gamma, beta, weights)
        nearest = np.clip(place, *ends)
        if not (abs(place - nearest) <= 1e-9 or is_printed_as(nearest, place)):
            raise InputError(f"{self.axis.title()} {place:g} is outside the usable rungs, {ends[0]:g} to {ends[1]:g}.")
        on_ladder = np.array([np.interp(place, self._along, column) for column in self._points.T])
        point = on_ladder.copy()
        if gamma is not None and self.axis != "gamma":
            if gamma and "log_trees" not in self._run.statistics:
                raise InputError(
                    "This run counted no trees, so it cannot reach another gamma. Sample a ladder in gamma."
                )
            point[:2] = gamma, link_gamma_for(gamma, self._run.config["link_gamma"])
        point[2], point[3:] = point[2] if beta is None else beta, point[3:] if weights is None else weights
        return point, place, np.allclose(point, on_ladder)

    def _at(self, *given: Any) -> tuple[np.ndarray, float, Float[np.ndarray, "block+1 sample"]]:
        point, place, is_on_ladder = self._point(*given)
        log_weights = self._log_weights - _exponents(point) @ self._energies
        # Beside the ladder no rung lies beyond the point, to show what the draws have missed.
        fewest = max(MIN_WEIGHTED_DRAWS, 0 if is_on_ladder else MIN_OVERLAP * self._run.chains * len(self._draws))
        if 1 / (softmax(log_weights[0]) ** 2).sum() < fewest:
            where = f"at {self.axis} {place:g}" if is_on_ladder else "so far from the ladder"
            raise InputError(f"Overlap is too poor {where}: few draws carry its weight. Add a rung near it.")
        self._require_overlap((self._along[:-1] < place) & (place < self._along[1:]))
        return _exponents(point), place, log_weights

    def _require_overlap(self, gaps: np.ndarray) -> None:
        for gap in np.flatnonzero(gaps & (self._overlap < MIN_OVERLAP)):
            low, high = self._along[gap : gap + 2]
            raise InputError(f"Overlap is too poor between {self.axis} {low:g} and {high:g}. Add rungs between them.")

    def _jackknifed(self, rows: np.ndarray) -> Reweighted:
        """The largest of the errors from the spread between blocks, between whole ladders, and at a length between.

        Short blocks are many, and long ones are nearer to independent.
        """
        pseudovalues = (len(rows) - 2) * rows[1:]
        lengths = {1, min(4, self._stretches), self._stretches}
        spreads = (pseudovalues.reshape(-1, length, *rows.shape[1:]).mean(axis=1) for length in lengths)
        return Reweighted(rows[0], np.max([each.std(axis=0, ddof=1) / np.sqrt(len(each)) for each in spreads], axis=0))

    def _each(self, reduce: Callable[..., np.ndarray], gamma: Any, beta: Any, weights: Any) -> Reweighted:
        """`reduce` takes what `_at` gives for one point, and has a row for each row of its weights."""
        given: list[Any] = [gamma, beta, None if weights is None else np.atleast_1d(weights)]
        counts = {len(own) for own, axes in zip(given, (0, 0, 1), strict=True) if np.ndim(own) > axes}
        if len(counts) > 1:
            raise InputError("Give `gamma`, `beta` and `weights` each once, or once for each point.")
        each = [
            own if np.ndim(own) > axes else [own] * max(counts or [1])
            for own, axes in zip(given, (0, 0, 1), strict=True)
        ]
        found = [self._jackknifed(reduce(*self._at(*point))) for point in zip(*each, strict=True)]
        return Reweighted(*map(np.array, zip(*found, strict=True))) if counts else found[0]

    def mean(self, name: Statistic, gamma: Any = None, *, beta: Any = None, weights: Any = None) -> Reweighted:
        """The mean of a statistic: a name, a function of one plan, or an array with the axes (chain, draw, rung)."""
        values = self._pooled(name)
        return self._each(lambda _, __, logs: np.tensordot(softmax(logs, axis=1), values, 1), gamma, beta, weights)

    def histogram(
        self, name: Statistic, gamma: Any, edges: Float[np.ndarray, " bin+1"], *, beta: Any = None, weights: Any = None
    ) -> Reweighted:
        """The probability of each bin, as in `numpy.histogram`. A statistic by district gives one row each."""
        values = self._pooled(name)

        def shares(chances: np.ndarray) -> np.ndarray:
            return np.apply_along_axis(lambda part: np.histogram(part, edges, weights=chances)[0], 0, values).T

        return self._each(lambda _, __, logs: np.array([*map(shares, softmax(logs, axis=1))]), gamma, beta, weights)

    def log_z(self, gamma: Any = None, *, beta: Any = None, weights: Any = None) -> Reweighted:
        """log Z at the point, minus log Z at the lowest rung."""

        def log_ratio(exponents: np.ndarray, place: float, log_weights: np.ndarray) -> np.ndarray:
            self._require_overlap(self._along[:-1] < place)
            return logsumexp(log_weights, axis=1) - (exponents - self._parameters[0]) @ self._centre

        return self._each(log_ratio, gamma, beta, weights)

    def draw_weights(
        self, gamma: float | None = None, *, beta: float | None = None, weights: Any = None
    ) -> Float[np.ndarray, "chain draw rung"]:
        """Each draw's share of the target at one point. They add up to 1, and draws that are not used have 0."""
        run, shares = self._run, softmax(self._at(gamma, beta, weights)[2][0])
        found = np.zeros((run.chains, run.draws, len(run.gammas)))
        found[:, :: self._draws.step, self._rungs] = np.moveaxis(shares.reshape(len(self._rungs), run.chains, -1), 0, 2)
        return found
