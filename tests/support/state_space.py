"""Small state-space models, and their exact answers in NumPy float64."""

import itertools
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxresample as jr

KEY = jax.random.key(2016)

# Every unbiased way to resample. The chains run so long that their bias is negligible.
SCHEMES = {
    "systematic": jr.systematic,
    "stratified": jr.stratified,
    "multinomial": jr.multinomial,
    "residual": jr.residual,
    "ssp": jr.ssp,
    "killing": jr.killing,
    "rejection": jr.rejection,
    "metropolis": partial(jr.metropolis, num_steps=64),
    "megopolis": partial(jr.megopolis, num_steps=64),
    "soft": jr.soft,
    "partial_rejection": partial(jr.partial_rejection, log_cap=-1.0),
}


def over_keys(function, count):
    """``function(key)`` for ``count`` keys, stacked."""
    return jax.jit(jax.vmap(function))(jax.random.split(KEY, count))


def assert_mean(samples, expected, *, resolution):
    """A z-test at five standard errors: 6e-7 false alarms for each entry.

    It also fails if the samples are too noisy to notice an error of ``resolution``.
    """
    samples = np.asarray(samples, float)
    margin = 5 * samples.std(axis=0, ddof=1) / np.sqrt(len(samples)) + 1e-5
    assert np.all(margin < resolution), f"too noisy: {margin}"
    error = samples.mean(axis=0) - expected
    assert np.all(abs(error) <= margin), f"biased: {error}, allowed {margin}"


def assert_same(first, second, tolerance=1e-5):
    """Two pytrees agree in structure and dtypes, and in value up to rounding."""

    def compare(a, b):
        assert a.dtype == b.dtype
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)

    jax.tree.map(compare, first, second)


def weighted_mean(particles, log_weights):
    return jnp.exp(log_weights) @ particles.astype(log_weights.dtype)


# x0 ~ N(0, 1); x = decay * previous + push + N(0, drift^2); y = x + N(0, noise^2).
THETA = np.array([0.8, 0.6, 0.9], np.float32)  # decay, drift, noise
Y = np.array([0.3, 1.6, 2.1, 0.4, -1.2, -0.5, 1.1, 2.4, 1.0, -0.3], np.float32)
OBSERVED = np.array([0, 1, 1, 0, 0, 1, 1, 1, 1, 0], bool)
GAPPY = np.where(OBSERVED, Y, np.nan)


def linear_model(theta=THETA):
    decay, drift, noise = theta
    return jr.Model(
        init=jax.random.normal,
        propagate=lambda key, x, y: decay * x + drift * jax.random.normal(key),
        log_weight=lambda _, x, y: norm.logpdf(y, x, noise),
    )


def batched_model(theta=THETA):
    """`linear_model` on the whole population."""
    decay, drift, noise = theta
    return jr.BatchedModel(
        init=lambda key, size: jax.random.normal(key, (size,)),
        propagate=lambda key, x, y: decay * x + drift * jax.random.normal(key, x.shape),
        log_weight=lambda _, x, y: norm.logpdf(y, x, noise),
    )


def linear_density(theta=THETA):
    """The transition density of `linear_model`."""
    return lambda previous, x, row: norm.logpdf(x, theta[0] * previous, theta[1])


def simulate(length, theta=THETA, seed=0):
    """Observations of `linear_model`."""
    (decay, drift, noise), rng = theta, np.random.default_rng(seed)
    states = [rng.normal()]
    for _ in range(length):
        states.append(decay * states[-1] + drift * rng.normal())
    return (states[1:] + noise * rng.normal(size=length)).astype(np.float32)


def optimal_proposal(theta, previous, row):
    """The mean and deviation of x given the last state and a row ``(y, observed)``."""
    (decay, drift, noise), (y, observed) = theta, row
    gain = jnp.where(observed, drift**2 / (drift**2 + noise**2), 0)
    mean = (1 - gain) * decay * previous + gain * jnp.where(observed, y, 0)
    return mean, drift * jnp.sqrt(1 - gain)


def guided_model(theta=THETA):
    """The same model with its `optimal_proposal`."""
    decay, drift, noise = theta

    def propagate(key, previous, row):
        mean, deviation = optimal_proposal(theta, previous, row)
        return mean + deviation * jax.random.normal(key)

    def log_weight(previous, x, row):
        return norm.logpdf(row[0], decay * previous, jnp.hypot(drift, noise))

    return jr.Model(jax.random.normal, propagate, log_weight)


class Exact(NamedTuple):
    log_likelihood: float
    increments: np.ndarray
    means: np.ndarray
    variances: np.ndarray


def kalman(ys, theta=THETA, pushes=0.0):
    """The Kalman filter of `linear_model`, skipping each NaN."""
    decay, drift, noise = np.asarray(theta, float)
    ys, mean, variance, rows = np.asarray(ys, float), 0.0, 1.0, []
    for y, push in np.broadcast(ys, pushes):
        mean, variance, increment = decay * mean + push, decay**2 * variance + drift**2, 0
        if not np.isnan(y):
            spread = variance + noise**2
            increment = -0.5 * (np.log(2 * np.pi * spread) + (y - mean) ** 2 / spread)
            mean += variance / spread * (y - mean)
            variance *= noise**2 / spread
        rows.append((increment, mean, variance))
    increments, means, variances = np.transpose(rows)
    return Exact(increments.sum(), increments, means, variances)


def smoothed_law(ys, theta=THETA, pushes=0.0):
    """The mean and covariance of all T + 1 states, by conditioning the joint Gaussian."""
    decay, drift, noise = np.asarray(theta, float)
    t, seen = np.arange(len(ys) + 1), np.r_[False, ~np.isnan(ys)]
    powers = np.tril(decay ** np.subtract.outer(t, t))
    mean = powers @ np.r_[0, np.broadcast_to(pushes, len(ys))]
    loadings = powers * np.where(t > 0, drift, 1)
    prior = loadings @ loadings.T
    spread = prior[np.ix_(seen, seen)] + noise**2 * np.eye(seen.sum())
    gain = prior[:, seen] @ np.linalg.inv(spread)
    return mean + gain @ (np.r_[0, ys] - mean)[seen], prior - gain @ prior[seen]


def smoothed_means(ys):
    """E[x | y] after each row."""
    return smoothed_law(ys)[0][1:]


def finite_differences(function, point, step=1e-5):
    point = np.asarray(point, float)
    shifts = step * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in shifts]) / (
        2 * step
    )


def kalman_score(ys, theta=THETA):
    return finite_differences(lambda theta: kalman(ys, theta).log_likelihood, theta)


def kalman_hessian(ys, theta=THETA):
    return finite_differences(partial(kalman_score, ys), theta, 1e-3)


START = np.array([0.6, 0.3, 0.1])
TRANSITION = np.array([[0.8, 0.2, 0.0], [0.1, 0.6, 0.3], [0.3, 0.1, 0.6]])
EMISSION = np.array([[0.85, 0.15], [0.4, 0.6], [0.1, 0.9]])
SYMBOLS = np.array([1, 1, 0, 1, 0])


def hidden_markov_model():
    """Three integer states, and two symbols."""
    start, transition, emission = (jnp.log(p) for p in (START, TRANSITION, EMISSION))
    return jr.Model(
        init=lambda key: jax.random.categorical(key, start),
        propagate=lambda key, x, symbol: jax.random.categorical(key, transition[x]),
        log_weight=lambda _, x, symbol: emission[x, symbol],
    )


def forward_algorithm(symbols, transition=TRANSITION, emission=EMISSION):
    """The log-likelihood of `hidden_markov_model`. A negative symbol is missing."""
    joint = START
    for symbol in symbols:
        joint = joint @ transition * (emission[:, symbol] if symbol >= 0 else 1)
    return np.log(joint.sum())


def enumerate_paths(symbols=SYMBOLS):
    """The probability of the symbols and state k at row t, as an array [t, k]."""
    joint = np.zeros((len(symbols), len(START)))
    for path in itertools.product(range(len(START)), repeat=len(symbols) + 1):
        moves, emissions = TRANSITION[path[:-1], path[1:]], EMISSION[path[1:], symbols]
        joint[range(len(symbols)), path[1:]] += START[path[0]] * np.prod(moves * emissions)
    return joint


# Particles that never move, and rows that list the log-weight of each.
TABLE = jr.Model(
    init=lambda key: jnp.int32(0),
    propagate=lambda key, x, row: x,
    log_weight=lambda _, x, row: row[x],
)


table_filter = cache(partial(jr.make_filter, TABLE))


def run_table(rows, observed=None, **options):
    """Steps `TABLE` from particles 0, ..., N - 1. Gives the last state and the infos."""
    rows = jnp.asarray(rows, float)
    init, step = table_filter(rows.shape[1], **options)
    state, infos = init(KEY)._replace(particles=jnp.arange(rows.shape[1])), []
    for t, row in enumerate(rows):
        flag = None if observed is None else observed[t]
        state, info = step(jax.random.fold_in(KEY, t), state, row, flag)
        infos.append(info)
    return state, jax.tree.map(lambda *leaves: np.stack(leaves), *infos)
