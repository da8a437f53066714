"""`pool_runs`, against a jackknife that leaves each run out in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax

import jaxresample as jr
from jaxresample import pool_runs
from tests.support import state_space as ss

RNG = np.random.default_rng(0)


def jackknife(values):
    values = np.asarray(values, float)
    without = [logsumexp(np.delete(values, at, 0), 0) for at in range(len(values))]
    error = np.sqrt((len(values) - 1) * np.var(without, 0))
    return logsumexp(values, 0) - np.log(len(values)), error


def coverage(log_likelihoods, exact):
    pooled = pool_runs(log_likelihoods)
    return np.mean(abs(pooled.log_likelihood - exact) < 2 * pooled.standard_error)


@pytest.mark.parametrize("spread", [1e-3, 1, 30, 1000])
@pytest.mark.parametrize("centre", [0, -2000])
def test_it_is_the_log_mean_and_the_jackknife(centre, spread):
    values = np.float32(centre + spread * RNG.normal(size=(6, 20)))
    values[0, :5] = -np.inf
    pooled, (mean, error) = pool_runs(jnp.asarray(values)), jackknife(values)
    assert_allclose(pooled.log_likelihood, mean, rtol=1e-6, atol=1e-6)
    assert_allclose(pooled.standard_error, error, rtol=2e-3)


def test_float64_runs_keep_gaps_that_float32_cannot_hold():
    values = -1e9 + RNG.normal(size=(6, 20))
    assert_allclose(pool_runs(values).standard_error, jackknife(values)[1], rtol=1e-4)


@pytest.mark.parametrize(
    ("runs", "expected"),
    [
        ([-3.0], [-3, np.inf]),
        ([np.log(2), -np.inf], [0, np.inf]),
        ([-np.inf, -np.inf], [-np.inf, np.inf]),
        ([np.inf, 0], [np.inf, np.inf]),
        ([np.nan, 0], [np.nan, np.nan]),
        ([-4, -4], [-4, 0]),
    ],
)
def test_special_runs(runs, expected):
    assert_allclose(jax.tree.leaves(pool_runs(runs)), expected, atol=1e-6)


@pytest.mark.long
def test_the_gradient_weighs_each_run_by_its_likelihood():
    values = np.float32([-1, -2, -np.inf, 0.5])
    slopes = jax.jit(jax.jacrev(pool_runs))(values)
    assert_allclose(slopes.log_likelihood, softmax(values), rtol=1e-5)
    assert_array_equal(slopes.standard_error, 0)


@pytest.mark.long
@pytest.mark.parametrize(("spread", "least"), [(0.3, 0.92), (1, 0.87)])
def test_twenty_lognormal_runs_cover_the_truth(spread, least):
    # With 20,000 pools a share is known to 0.002, and the bounds are five times that away.
    runs = spread * np.random.default_rng(1).normal(size=(20, 20_000)) - spread**2 / 2
    assert least < coverage(runs, 0) < 0.96


@pytest.mark.slow
def test_twenty_runs_of_a_filter_cover_kalmans_answer():
    def run(key):
        return jr.particle_filter(key, ss.linear_model(), ss.Y, 50).log_likelihood

    # 1,000 pools: the bounds are four standard errors from 0.92, for 1e-4 false alarms.
    runs = ss.over_keys(run, 20_000).reshape(20, -1)
    assert 0.885 < coverage(runs, np.float32(ss.kalman(ss.Y).log_likelihood)) < 0.955


@pytest.mark.parametrize(
    ("runs", "error", "message"),
    [
        (-3.0, ValueError, "several keys"),
        ([], ValueError, "one entry for each run"),
        (["a"], TypeError, "real numbers"),
        (jr.FilterResult(*[0.0] * 9), TypeError, "each result's log_likelihood"),
        ([jr.FilterResult(*[0.0] * 9)], TypeError, "each result's log_likelihood"),
    ],
)
def test_a_mistake_is_named(runs, error, message):
    with pytest.raises(error, match=message):
        pool_runs(runs)
