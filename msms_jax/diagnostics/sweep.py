"""Statistics at any gamma along a ladder, by multistate reweighting (MBAR, Shirts and Chodera)."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from scipy.special import logsumexp, softmax, stdtrit

from msms_jax.diagnostics.convergence import diagnose
from msms_jax.diagnostics.reading import evenly, group_count, read_spaced
from msms_jax.errors import InputError, suggestion
from msms_jax.exponents import is_printed_as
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


class Sweep:
    """Estimates at any gamma between a ladder's rungs, each with a `value` and an `error`. See
    docs/guides/sweeps.md.

    It uses the rungs from the lowest gamma up to the first that has not mixed, unless told to `include_unmixed`.
    """

    def __init__(self, run: Run, *, include_unmixed: bool = False) -> None:
        if len(set(run.gammas)) < max(2, len(run.gammas)) or run.chains < 2:
            raise InputError(
                "A sweep needs two or more ladders whose rungs differ in gamma. See docs/guides/sweeps.md."
            )
        rungs = np.argsort(run.gammas)
        if not include_unmixed:
            mixed = np.array([rung.mixed for rung in diagnose(run).rungs])
            rungs = rungs[np.logical_and.accumulate(mixed[rungs])]
        if len(rungs) < 2 or not run.draws:
            raise InputError(f"The lowest two rungs of {run.path} have not both mixed. Resume it with more steps.")
        self._run, self._rungs = run, rungs
        self._pooled = functools.cache(self._read)
        self._draws = evenly(run.draws, _MOST_DRAWS // (run.chains * len(rungs)))
        self.gammas: Float[np.ndarray, " rung"] = run.gammas[rungs]
        self._parameters = np.stack([run.gammas, run.link_gammas, run.betas], axis=1)[rungs]
        names = ("log_trees", "log_links", "score")
        energies = [self._pooled(name) if name in run.statistics else 0 * self._pooled("log_links") for name in names]
        self._centre = np.mean(energies, axis=1)
        self._energies = np.array(energies) - self._centre[:, None]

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

    def _read(self, name: str) -> np.ndarray:
        if name not in self._run.statistics:
            raise InputError(f"This run has no statistic {name!r}. {suggestion(name, self._run.statistics)}")
        values = np.moveaxis(read_spaced(self._run, name, self._draws, slice(None)), 2, 0)[self._rungs].astype(float)
        return values.reshape(-1, *values.shape[3:])

    def _at(self, gamma: float) -> tuple[Float[np.ndarray, "3"], Float[np.ndarray, "block+1 sample"]]:
        nearest = np.clip(gamma, self.gammas[0], self.gammas[-1])
        if not (abs(gamma - nearest) <= 1e-9 or is_printed_as(nearest, gamma)):
            raise InputError(f"Gamma {gamma:g} is outside the usable rungs, {self.gammas[0]:g} to {self.gammas[-1]:g}.")
        parameters = np.array([np.interp(gamma, self.gammas, column) for column in self._parameters.T])
        log_weights = self._log_weights - parameters @ self._energies
        around = (self.gammas[:-1] < gamma) & (gamma < self.gammas[1:])
        if 1 / (softmax(log_weights[0]) ** 2).sum() < MIN_WEIGHTED_DRAWS:
            raise InputError(f"Overlap is too poor at gamma {gamma:g}: few draws carry its weight. Add a rung near it.")
        self._require_overlap(around)
        return parameters, log_weights

    def _require_overlap(self, gaps: np.ndarray) -> None:
        for gap in np.flatnonzero(gaps & (self._overlap < MIN_OVERLAP)):
            low, high = self.gammas[gap : gap + 2]
            raise InputError(f"Overlap is too poor between gamma {low:g} and {high:g}. Add rungs between them.")

    def _jackknifed(self, rows: np.ndarray) -> Reweighted:
        """The largest of the errors from the spread between blocks, between whole ladders, and at a length between.

        Short blocks are many, and long ones are nearer to independent.
        """
        pseudovalues = (len(rows) - 2) * rows[1:]
        lengths = {1, min(4, self._stretches), self._stretches}
        spreads = (pseudovalues.reshape(-1, length, *rows.shape[1:]).mean(axis=1) for length in lengths)
        return Reweighted(rows[0], np.max([each.std(axis=0, ddof=1) / np.sqrt(len(each)) for each in spreads], axis=0))

    def _average(self, gamma: float, reduce: Callable[[np.ndarray], np.ndarray]) -> Reweighted:
        return self._jackknifed(np.array([reduce(weights) for weights in softmax(self._at(gamma)[1], axis=1)]))

    def mean(self, name: str, gamma: float) -> Reweighted:
        """The mean of a recorded statistic."""
        return self._average(gamma, lambda weights: weights @ self._pooled(name))

    def histogram(self, name: str, gamma: float, edges: Float[np.ndarray, " bin+1"]) -> Reweighted:
        """The probability of each bin, as in `numpy.histogram`. A statistic by district gives one row each."""
        values = self._pooled(name)

        def shares(weights: np.ndarray) -> np.ndarray:
            return np.apply_along_axis(lambda part: np.histogram(part, edges, weights=weights)[0], 0, values).T

        return self._average(gamma, shares)

    def log_z(self, gamma: float) -> Reweighted:
        """log Z(gamma) minus log Z at the lowest rung."""
        parameters, log_weights = self._at(gamma)
        self._require_overlap(self.gammas[:-1] < gamma)
        return self._jackknifed(logsumexp(log_weights, axis=1) - (parameters - self._parameters[0]) @ self._centre)
