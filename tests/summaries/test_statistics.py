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


@pytest.mark.long
def test_every_dtype_has_quantiles_in_its_own_order():
    signed = RNG.integers(-100, 100, size=50)
    particles = [signed.astype(kind) for kind in (np.int8, np.uint32, jnp.bfloat16, bool)]
    particles.append(np.float32([-np.inf, np.inf, *signed[2:]]))
    found = jax.jit(summaries.quantiles(LEVELS))(particles, np.zeros(50, np.float32))
    for band, values in zip(found, particles, strict=True):
        assert band.dtype == values.dtype
        exact = np.quantile(np.float64(values), LEVELS, method="inverted_cdf")
        assert_array_equal(np.float64(band), exact)


@pytest.mark.long
@pytest.mark.optimised
def test_many_quantiles_need_a_few_times_the_populations_memory():
    x, levels = np.float32(RNG.permutation(10**6)), np.arange(1, 1000)
    program = jax.jit(summaries.quantiles(levels / 1000)).lower(x, x).compile()
    assert program.memory_analysis().temp_size_in_bytes < 12 * x.nbytes
    assert_array_equal(program(x, 0 * x), 1000 * levels - 1)


def test_each_leaf_of_a_mixed_state_gets_its_own_mean():
    shapes = [(), (2, 3), (0,), (4,)]
    particles = {
        f"{shape} {kind}": RNG.integers(9, size=(50, *shape)).astype(kind)
        for shape in shapes
        for kind in ("float32", "int32")
    }
    found = jax.jit(summaries.mean())(particles, np.float32(np.log(UNEQUAL)))
    for name, values in particles.items():
        exact = np.tensordot(UNEQUAL / UNEQUAL.sum(), values, 1)
        assert found[name].shape == exact.shape
        assert_allclose(found[name], exact, 1e-6)


SUMMARIES = pytest.mark.parametrize(
    "summary", [summaries.mean(), summaries.quantiles(0.5)], ids=["mean", "quantiles"]
)


@pytest.mark.long
@SUMMARIES
def test_weights_that_define_no_distribution_are_refused_or_give_nan(summary):
    x, jitted = np.float32([1, 2, 3, 4]), jax.jit(summary)
    for bad, message in [(-np.inf, "no positive"), (np.nan, "NaN"), (np.inf, r"\+inf")]:
        log_weights = np.float32([-np.inf, bad, -np.inf if bad < 0 else 0, -np.inf])
        with pytest.raises(ValueError, match=message):
            summary(x, log_weights)
        assert np.isnan(jitted(x, log_weights))


@SUMMARIES
def test_particles_are_checked_as_by_other_functions(summary):
    with pytest.raises(ValueError, match="4 particles but 1 log_weights"):
        summary(np.float32([1, 2, 3, 4]), [0.0])
    with pytest.raises(ValueError, match="which int32 cannot"):
        summary(np.int64([3e9, 4e9, 5e9]), np.zeros(3))
    with pytest.raises(ValueError, match="masked"):
        summary(np.ma.masked_equal([1, 2, 3], 2), np.zeros(3))


@pytest.mark.long
@SUMMARIES
def test_a_list_of_numbers_is_a_population(summary):
    assert summary([1, 2, 3], [0, 0, 0]) == 2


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
