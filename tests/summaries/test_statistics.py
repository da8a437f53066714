"""Means and quantiles of one population, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxresample import summaries

RNG = np.random.default_rng(0)
LEVELS = [0, 0.05, 0.1, 0.5, 0.7, 0.95, 1]
UNEQUAL = RNG.exponential(size=50)


@pytest.mark.parametrize("weights", [UNEQUAL, np.ones(50)], ids=["unequal", "equal"])
def test_quantiles_are_numpys_inverted_cdf(weights):
    particles = {
        "real": np.float32(RNG.normal(size=(50, 2, 3))),
        "count": np.int32(2**30 + RNG.integers(9, size=50)),
    }
    found = jax.jit(summaries.quantiles(LEVELS))(particles, np.float32(np.log(weights)))
    for name, values in particles.items():
        expected = np.quantile(values, LEVELS, 0, weights=weights, method="inverted_cdf")
        assert found[name].dtype == values.dtype
        assert_array_equal(found[name], expected)


def test_a_dead_particle_takes_no_part():
    x = np.float32([np.nan, -9, 2, 1, 9, np.inf])
    log_weights = np.float32([-np.inf, -np.inf, 0, 0, -np.inf, -np.inf])
    both = summaries.quantiles([0, 0.5, 1]), summaries.mean(jnp.sqrt)
    band, mean = jax.jit(lambda *args: [one(*args) for one in both])(x, log_weights)
    assert_array_equal(band, [1, 1, 2])
    assert_allclose(mean, (1 + 2**0.5) / 2, rtol=1e-6)


@pytest.mark.long
def test_a_live_nan_shows_in_the_quantiles():
    assert np.isnan(summaries.quantiles(0.1)(np.float32([1, np.nan, 2]), np.zeros(3)))


def test_the_mean_of_half_precision_values_is_summed_in_float32():
    values = jnp.full(4096, 1.0078125, jnp.bfloat16)
    assert_allclose(jax.jit(summaries.mean())(values, jnp.zeros(4096)), 1.0078125, 1e-5)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: summaries.quantiles([5, 95]), ValueError, "Divide a percentage"),
        (lambda: summaries.quantiles([[0.5]]), ValueError, "a number or a vector"),
        (lambda: summaries.mean(3), TypeError, "must be a function"),
        (lambda: summaries.mean(lambda x, w: x), TypeError, r"function\(particle\)"),
        (lambda: summaries.fixed_lag(-1, summaries.mean()), ValueError, "lag must be"),
        (lambda: summaries.fixed_lag(2, "mean"), TypeError, "summary must be"),
        (lambda: summaries.fixed_lag(2, summaries.mean), TypeError, "Call it"),
    ],
)
def test_a_mistake_is_named(make, error, message):
    with pytest.raises(error, match=message):
        make()
