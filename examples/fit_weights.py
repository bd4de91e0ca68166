"""Fits the weights of a score with optax, so that the ensemble's means match given ones.

python examples/fit_weights.py

The means here are the exact ones under known weights, which the fit must find again.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from grids import grid

import msms_jax
from msms_jax import kernel

GRAPH = grid(4)
TARGET = {"population": "people", "districts": 3, "bounds": (4, 7), "scores": ["cut_edges", "population_deviation"]}
GAMMA, TRUE_WEIGHTS = 0.5, (0.4, 3.0)
STEPS_A_ROUND = 5


def fitted_weights(wanted: np.ndarray, chains: int = 512, rounds: int = 400) -> np.ndarray:
    model = kernel.build_model(GRAPH, **TARGET)
    step = jax.vmap(kernel.merge_split(model), (0, 0, None))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, rounds))

    def loss(weights: jax.Array, plans: jax.Array) -> jax.Array:
        """With plans drawn at these weights, its gradient is that of minus the log likelihood."""
        densities = jax.vmap(kernel.log_density, (None, 0, None))(
            model, plans, kernel.Parameters(GAMMA, weights=weights)
        )
        return weights @ wanted + densities.mean()

    def fit(carry: tuple, key: jax.Array) -> tuple[tuple, jax.Array]:
        states, weights, memory = carry
        keys, parameters = jax.random.split(key, (STEPS_A_ROUND, chains)), kernel.Parameters(GAMMA, weights=weights)
        states, _ = jax.lax.scan(lambda states, key: step(key, states, parameters), states, keys)
        change, memory = optimiser.update(jax.grad(loss)(weights, states.assignment), memory)
        return (states, weights + change, memory), weights

    first = kernel.init(model, chains=chains), jnp.zeros(2), optimiser.init(jnp.zeros(2))
    _, path = jax.lax.scan(fit, first, jax.random.split(jax.random.key(0), rounds))
    return np.asarray(path[rounds // 2 :].mean(axis=0))


def exact_means() -> np.ndarray:
    exact = msms_jax.enumerate_plans(GRAPH, **TARGET)
    return exact.probabilities(GAMMA, weights=TRUE_WEIGHTS) @ exact.score_terms


if __name__ == "__main__":
    print(f"Fitted {fitted_weights(exact_means()).round(2)}. The true weights are {TRUE_WEIGHTS}.")
