"""The summaries are right at any offset and scale, against NumPy in float64.

A seed picks each population's offset, spread and weights. All have one shape, so that they
share a compiled program.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxresample import summaries

SIZE, SEEDS = 1001, range(100)
LEVELS = np.float32([0, 0.01, 0.3, 0.5, 0.5, 0.9, 1])
MEAN, BAND = jax.jit(summaries.mean()), jax.jit(summaries.quantiles(LEVELS))


def population(seed, size=SIZE):
    """Two coordinates, their log-weights, and the weights in float64."""
    rng = np.random.default_rng(seed)
    noise = [rng.normal, rng.exponential, rng.poisson][rng.integers(3)](size=(size, 2))
    offset = rng.choice([0, -1, 1], 2) * 10 ** rng.uniform(0, 6, 2)
    x = np.float32((offset + noise) * 10 ** rng.uniform(-30, 30, 2))
    log_weights = np.float32(rng.choice([0, 1, 2]) * rng.normal(size=size))
    # Some weigh nothing, or too little for float32, and hold what would spoil any sum.
    idle = rng.random(size) < rng.choice([0, 0.5])
    log_weights[idle] = rng.choice([-np.inf, -5000], idle.sum())
    x[idle] = rng.choice([np.nan, np.inf, -3e38], (idle.sum(), 2))
    log_weights += np.float32(rng.choice([0, 700, -700]))
    weights = np.exp(np.float64(log_weights) - log_weights.max())
    return x, log_weights, weights / weights.sum()


def error_of(particles, log_weights, founders, function=None):
    """`standard_error` in a first row, whose ancestors are the founders."""
    tracker, yes = summaries.standard_error(function), jnp.array(True)
    pair = particles, jax.nn.log_softmax(log_weights)
    generation = summaries.Generation(None, None, yes, yes, founders, *pair, *pair)
    return tracker.update(tracker.init(*pair), generation)[1]


ERROR = jax.jit(error_of, static_argnames="function")


def jackknife(x, weights, founders):
    """From the mean without each family, widened as Student's t is at 95%."""
    x = np.where(weights[:, None] > 0, np.float64(x), 0)
    x -= weights @ x
    others = np.unique(founders)[:, None] != founders
    rest = others @ weights
    shifts = (others * weights) @ x / rest[:, None]
    return np.sqrt(np.sum(shifts**2, 0) * (1 + 2.5 * np.sum((1 - rest) ** 2)))


def test_a_mean_is_that_of_float64():
    for seed in SEEDS:
        x, log_weights, weights = population(seed)
        live, weights = np.float64(x[weights > 0]), weights[weights > 0]
        exact, found = weights @ live, MEAN(x, log_weights)
        # The weights themselves are rounded, which matters in proportion to the spread.
        allowed = abs(np.spacing(np.float32(exact))) + 3e-7 * (weights @ abs(live - exact))
        assert np.all(abs(np.float64(found) - exact) <= allowed), seed


def test_the_mean_of_a_constant_is_that_constant():
    for seed in SEEDS:
        x, log_weights, weights = population(seed)
        constant = np.float32([1, x[weights.argmax(), 0] if seed else 3.4e38])
        assert_array_equal(MEAN(np.tile(constant, (SIZE, 1)), log_weights), constant)


@pytest.mark.long
def test_a_quantile_is_the_least_value_that_reaches_its_level():
    for seed in SEEDS:
        x, log_weights, weights = population(seed)
        live, weights = x[weights > 0], weights[weights > 0]
        found = np.asarray(BAND(x, log_weights))
        assert_array_equal(found[[0, -1]], [live.min(0), live.max(0)])
        assert np.isin(found, live).all(), seed
        assert np.all(weights @ (live <= found[:, None]) > LEVELS[:, None] - 1e-6), seed
        assert np.all(weights @ (live < found[:, None]) < LEVELS[:, None] + 1e-6), seed


@pytest.mark.long
def test_an_error_is_the_jackknife_of_float64():
    for seed in SEEDS:
        x, log_weights, weights = population(seed)
        founders = np.random.default_rng(seed).integers(100, size=SIZE, dtype=np.int32)
        expected = jackknife(x, weights, founders) if weights @ weights < 0.4 else np.inf
        assert_allclose(ERROR(x, log_weights, founders), expected, 1e-4, err_msg=seed)


@pytest.mark.long
@pytest.mark.optimised
def test_a_position_in_metres_keeps_its_last_digit_among_many_particles():
    rng = np.random.default_rng(0)
    x = np.float32(5e6 + 30 * rng.normal(size=(100_000, 2)))
    log_weights = np.float32(rng.normal(size=len(x)))
    exact = np.average(np.float64(x), 0, np.exp(np.float64(log_weights)))
    assert_allclose(MEAN(x, log_weights), exact, rtol=0, atol=0.26)
    assert MEAN(np.ones(len(x), bool), log_weights) == 1


@pytest.mark.long
def test_a_weight_that_underflows_takes_no_part_in_a_value_or_a_gradient():
    x, log_weights = np.float32([0, 1, 0, 1, 100]), np.float32([0, 0, 0, 0, -5000])
    mean, slope = jax.jit(jax.value_and_grad(summaries.mean(jnp.exp)))(x, log_weights)
    assert_allclose(mean, (1 + np.e) / 2, 1e-6)
    assert_allclose(slope, np.array([1, np.e, 1, np.e, 0]) / 4, 1e-6)
    expected = jackknife(np.exp(np.float64(x))[:, None], np.r_[[0.25] * 4, 0], np.arange(5))
    assert_allclose(ERROR(x, log_weights, np.arange(5), jnp.exp), expected[0], 1e-5)


@pytest.mark.long
def test_the_derivatives_of_a_mean_are_right_at_any_scale():
    slopes = jax.jit(jax.grad(summaries.mean(), (0, 1)))
    weights = np.array([0.2, 0.3, 0.5])
    for x in np.float32([[0, 0, 0], [1e-30, 2e-30, 4e-30], [1e30, 2e30, 4e30]]):
        by_value, by_weight = slopes(x, np.float32(np.log(weights)))
        assert_allclose(by_value, weights, 1e-5)
        assert_allclose(by_weight, weights * (x - weights @ x), 1e-5)


@pytest.mark.long
def test_large_integers_and_complex_numbers_have_errors_too():
    rng, founders = np.random.default_rng(0), np.arange(50, dtype=np.int32)
    steps, weights = rng.integers(9, size=(50, 2)), np.full(50, 0.02)
    values = np.int32(2**30 + steps), np.complex64(steps @ [1, 1j])
    counts, waves = ERROR(values, np.zeros(50, np.float32), founders)
    expected = jackknife(steps, weights, founders)
    assert_allclose(counts, expected, 1e-5)
    assert_allclose(waves, np.hypot(*expected), 1e-5)
    assert_allclose(MEAN(values[1], np.log(weights)), values[1].mean(), 1e-6)


@pytest.mark.long
@pytest.mark.lenient
def test_float64_keeps_its_own_precision():
    rng = np.random.default_rng(0)
    x, weights = 1e200 * (1e9 + rng.normal(size=200)), rng.exponential(size=200)
    with jax.enable_x64(True):
        mean, band = MEAN(x, np.log(weights)), BAND(x, np.log(weights))
    assert_allclose(mean, np.average(np.longdouble(x), weights=weights), 3e-16)
    assert_array_equal(band, np.quantile(x, LEVELS, weights=weights, method="inverted_cdf"))
