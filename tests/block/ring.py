"""A ring of coupled units, and its Kalman filter in NumPy float64.

x' = 0.6 x + coupling (left + right) + noise, from x = 0, and y = x + noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import jaxresample as jr

COUPLING = 0.15


def _drift(x, coupling, roll):
    return 0.6 * x + coupling * (roll(x, 1, -1) + roll(x, -1, -1))


def model(units, coupling=COUPLING):
    def propagate(key, x, y):
        return _drift(x, coupling, jnp.roll) + jax.random.normal(key, x.shape)

    def log_weight(_, x, y):
        return norm.logpdf(jnp.broadcast_to(y, x.shape), x)

    return jr.Model(lambda key: jnp.zeros(units), propagate, log_weight)


def batched_model(units, coupling=COUPLING):
    _, propagate, log_weight = model(units, coupling)
    return jr.BatchedModel(
        lambda key, size: jnp.zeros((size, units)), propagate, log_weight
    )


def simulate(rows, units, coupling=COUPLING):
    shocks, noise = np.random.default_rng(0).standard_normal((2, rows, units))
    states = [np.zeros(units)]
    for shock in shocks:
        states.append(_drift(states[-1], coupling, np.roll) + shock)
    return np.float32(states[1:] + noise)


class Exact(NamedTuple):
    log_likelihood: float
    means: np.ndarray


def kalman(ys, coupling=COUPLING):
    """Skips each NaN."""
    eye = np.eye(ys.shape[1])
    matrix, mean, covariance = _drift(eye, coupling, np.roll), 0 * eye[0], 0 * eye
    total, means = 0.0, []
    for y in ys:
        mean, covariance = matrix @ mean, matrix @ covariance @ matrix.T + eye
        if (seen := ~np.isnan(y)).any():
            spread = (covariance + eye)[np.ix_(seen, seen)]
            total += stats.multivariate_normal.logpdf(y[seen], mean[seen], spread)
            gain = np.linalg.solve(spread, covariance[seen]).T
            mean, covariance = (
                mean + gain @ (y - mean)[seen],
                covariance - gain @ covariance[seen],
            )
        means.append(mean)
    return Exact(total, np.array(means))
