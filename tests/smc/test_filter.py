"""The filter against exact answers. `assert_mean` states the false-alarm rate."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

import jaxresample as jr
from tests.support.covering import in_turn
from tests.support.state_space import (
    GAPPY,
    KEY,
    OBSERVED,
    SCHEMES,
    SYMBOLS,
    THETA,
    Y,
    assert_mean,
    enumerate_paths,
    guided_model,
    hidden_markov_model,
    kalman,
    linear_model,
    over_keys,
    weighted_mean,
)

slow = pytest.mark.slow


def assert_matches_kalman(model, data, exact, position=lambda x: x, **options):
    """With 10,000 particles the O(1 / N) bias is a small part of one standard error."""

    def moments(particles, log_weights):
        x = position(particles)
        mean = weighted_mean(x, log_weights)
        return mean, weighted_mean((x - mean) ** 2, log_weights)

    def run(key):
        result = jr.particle_filter(key, model, data, 10_000, summary=moments, **options)
        return result.log_likelihood, result.increments, *result.summaries

    for samples, expected in zip(over_keys(run, 64), exact, strict=True):
        assert_mean(samples, expected, resolution=0.05)


def test_the_kalman_oracle_agrees_with_the_joint_gaussian():
    decay, drift, noise = THETA.astype(float)
    t = np.arange(1, len(Y) + 1)
    variances = decay ** (2 * t) + drift**2 * (1 - decay ** (2 * t)) / (1 - decay**2)
    prior = decay ** abs(t[:, None] - t) * variances[np.minimum.outer(t, t) - 1]
    seen = (prior + noise**2 * np.eye(len(Y)))[OBSERVED][:, OBSERVED]
    expected = multivariate_normal(cov=seen).logpdf(Y[OBSERVED])
    assert_allclose(kalman(GAPPY).log_likelihood, expected)


def test_bootstrap_filter():
    assert_matches_kalman(linear_model(), Y, kalman(Y))


@pytest.mark.parametrize(
    "options",
    [
        {"in_place": True},
        {"ess_threshold": 1},
        {"scheme": jr.soft, "ess_threshold": 0.9},
    ],
    ids=["in_place", "always", "soft"],
)
@slow
def test_gaps(options):
    assert_matches_kalman(
        linear_model(), GAPPY, kalman(GAPPY), observed=OBSERVED, **options
    )


@slow
def test_guided_filter_with_gaps():
    data = GAPPY, OBSERVED
    assert_matches_kalman(guided_model(), data, kalman(GAPPY), observed=OBSERVED)


@slow
def test_inputs_and_time_in_the_data_and_a_pytree_as_state():
    decay, drift, noise = THETA

    def propagate(key, state, row):
        x = decay * state["x"] + row["push"] + drift * jax.random.normal(key)
        return {"x": x, "age": state["age"] + 1}

    def log_weight(previous, state, row):
        on_time = (previous["age"] == row["t"]) & (state["age"] == row["t"] + 1)
        return jnp.where(on_time, norm.logpdf(row["y"], state["x"], noise), jnp.nan)

    model = jr.Model(
        lambda key: {"x": jax.random.normal(key), "age": 0}, propagate, log_weight
    )
    data = {"y": Y, "push": 0.5 * np.sin(np.arange(len(Y))), "t": np.arange(len(Y))}
    exact = kalman(Y, pushes=data["push"])
    assert_matches_kalman(model, data, exact, position=lambda state: state["x"])


def assert_unbiased_on_the_chain(**options):
    """Three particles: the evidence, and its split over the last state."""
    model, exact = hidden_markov_model(), enumerate_paths()[-1]

    def run(key):
        result = jr.particle_filter(key, model, SYMBOLS, 3, **options)
        shares = jnp.zeros(3).at[result.particles].add(jax.nn.softmax(result.log_weights))
        return jnp.exp(result.log_likelihood) * jnp.append(shares, 1.0), result.resampled

    samples, resampled = over_keys(run, 40_000)
    expected = np.append(exact / exact.sum(), 1)
    assert_mean(np.asarray(samples) / exact.sum(), expected, resolution=0.06)
    return np.mean(resampled)


@slow
@pytest.mark.parametrize("threshold", [0, 0.5, 1])
def test_evidence_is_unbiased_with_three_particles(threshold):
    share = assert_unbiased_on_the_chain(ess_threshold=threshold)
    assert 0.01 < share < 0.99 if threshold == 0.5 else share == threshold


@slow
def test_evidence_is_unbiased_with_a_weighted_scheme():
    assert_unbiased_on_the_chain(scheme=jr.soft, ess_threshold=0.8)


@slow
@pytest.mark.parametrize(
    ("name", "in_place"),
    in_turn(["residual", "multinomial", "partial_rejection", "metropolis"], [True, False]),
)
def test_evidence_is_unbiased_with_each_kind_of_scheme(name, in_place):
    assert_unbiased_on_the_chain(
        scheme=SCHEMES[name], ess_threshold=0.8 if in_place else 1, in_place=in_place
    )


@slow
def test_the_evidence_test_notices_a_biased_scheme():
    def short_chains(key, log_weights, num_samples):
        return jr.metropolis(key, log_weights, num_samples, num_steps=1)

    with pytest.raises(AssertionError, match="biased"):
        assert_unbiased_on_the_chain(scheme=short_chains, ess_threshold=1)


@slow
def test_filtered_probabilities_match_enumeration():
    def shares(particles, log_weights):
        return jnp.exp(log_weights) @ jax.nn.one_hot(particles, 3)

    model = hidden_markov_model()
    result = over_keys(
        lambda key: jr.particle_filter(key, model, SYMBOLS, 10_000, summary=shares), 64
    )
    joint = np.array([enumerate_paths(SYMBOLS[: t + 1])[-1] for t in range(len(SYMBOLS))])
    assert result.particles.dtype == jnp.int32
    assert_mean(result.summaries, joint / joint.sum(axis=1)[:, None], resolution=0.01)
    assert_mean(result.log_likelihood, np.log(joint[-1].sum()), resolution=0.02)


@slow
def test_a_move_keeps_a_static_parameter_diverse_and_correct():
    # The mean of N(mean, 1) data under a N(0, 1) prior. The move is an exact Gibbs step.
    data = {"y": Y, "count": np.arange(len(Y), dtype=float), "total": np.cumsum(Y) - Y}
    model = jr.Model(
        jax.random.normal, lambda key, x, row: x, lambda _, x, row: norm.logpdf(row["y"], x)
    )

    def move(key, particles, log_weights, row):
        precision = 1 + row["count"]
        spread = jax.random.normal(key, particles.shape) / jnp.sqrt(precision)
        return row["total"] / precision + spread

    exact = kalman(Y, theta=[1, 0, 1])
    assert_matches_kalman(model, data, exact, move=move, ess_threshold=0.8)


@pytest.mark.parametrize("threshold", [0, 0.5])
@pytest.mark.long
@pytest.mark.optimised
def test_100_000_steps_lose_nothing_in_float32(threshold):
    # Every particle gets the row as its log-weight, so the answer is the rows' sum.
    rows = np.random.default_rng(0).choice(np.float32([-1.1, -2.3, -7.7]), 100_000)
    model = jr.Model(jax.random.normal, lambda key, x, row: x, lambda _, x, row: row)
    result = jr.particle_filter(KEY, model, rows, 4, ess_threshold=threshold)
    exact = math.fsum(rows)
    assert abs(float(np.cumsum(rows)[-1]) - exact) > 10, "a plain sum would fail"
    assert abs(float(result.log_likelihood) - exact) <= np.spacing(np.float32(-exact))
    assert_array_equal(result.ess, 4)


@slow
@pytest.mark.optimised
def test_100_000_steps_match_kalman():
    decay, drift, noise = THETA.astype(float)
    rng, x, ys = np.random.default_rng(0), 0.0, np.empty(100_000, np.float32)
    for t in range(len(ys)):
        x = decay * x + drift * rng.normal()
        ys[t] = x + noise * rng.normal()
    data = ys, np.ones(len(ys), bool)
    result, exact = jr.particle_filter(KEY, guided_model(), data, 4096), kalman(ys)
    errors = np.asarray(result.increments, float) - exact.increments
    # The total is about N(-v / 2, v). Sums over blocks far longer than the filter's
    # memory estimate v. Five standard deviations: 6e-7 false alarms.
    variance = 1000 * errors.reshape(1000, -1).sum(axis=1).var()
    assert variance < 25
    error = float(result.log_likelihood) - exact.log_likelihood
    assert abs(error + variance / 2) < 5 * math.sqrt(variance)
    assert abs(error - errors.sum()) < 0.02


@pytest.mark.long
@pytest.mark.optimised
def test_the_default_filter_holds_two_populations_of_a_large_state():
    size, width = 4096, 256
    model = jr.Model(
        lambda key: jax.random.normal(key, (width,)),
        lambda key, x, y: 0.9 * x + jax.random.normal(key, x.shape),
        lambda _, x, y: -((y - x.mean()) ** 2),
    )
    run = jax.jit(lambda key, ys: jr.particle_filter(key, model, ys, size))
    plan = run.lower(KEY, jnp.zeros(20)).compile().memory_analysis()
    assert plan.temp_size_in_bytes + plan.output_size_in_bytes < 2.2 * 4 * size * width
