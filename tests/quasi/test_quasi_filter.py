"""``quasi=True`` is unbiased with any model and option, and has far less variance."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from jax.scipy.stats import norm

import jaxresample as jr
from tests.support.state_space import (
    GAPPY,
    KEY,
    OBSERVED,
    SYMBOLS,
    THETA,
    Y,
    assert_mean,
    assert_same,
    forward_algorithm,
    guided_model,
    hidden_markov_model,
    kalman,
    kalman_score,
    linear_density,
    linear_model,
    over_keys,
    smoothed_means,
)

pytestmark = pytest.mark.long
DECAY, DRIFT, NOISE = map(float, THETA)


def log_likelihoods(model, data, size, runs, quasi=True, **options):
    def run(key):
        result = jr.particle_filter(key, model, data, size, quasi=quasi, **options)
        return result.log_likelihood

    return np.asarray(over_keys(run, runs), float)


def assert_unbiased(estimates, exact):
    assert_mean(np.exp(estimates - exact), 1, resolution=0.03)


def roundabout_normal(key):
    """A standard normal from split and folded keys, an integer and too many numbers."""
    first, second, third = random.split(key, 3)
    sign = jnp.where(random.randint(second, (), 0, 2) == 0, 1.0, -1.0)
    folded = random.normal(random.fold_in(key, 5))
    many = random.normal(third, (20,)).sum() / 20**0.5
    return (sign * abs(random.normal(first)) + folded + many) / 3**0.5


def test_it_is_unbiased_however_the_model_uses_its_key():
    model = linear_model()._replace(
        propagate=lambda key, x, y: DECAY * x + DRIFT * roundabout_normal(key)
    )
    assert_unbiased(log_likelihoods(model, Y[:3], 3, 50_000), kalman(Y[:3]).log_likelihood)


def test_it_is_unbiased_for_integer_states():
    estimates = log_likelihoods(hidden_markov_model(), SYMBOLS, 2, 50_000)
    assert_unbiased(estimates, forward_algorithm(SYMBOLS))


def pair_model(scale=1.0):
    """Two independent copies of `linear_model`, the second in other units."""

    def propagate(key, x, y):
        noise = random.normal(key, (2,))
        return DECAY * x[0] + DRIFT * noise[0], DECAY * x[1] + scale * DRIFT * noise[1]

    return jr.Model(
        lambda key: tuple(random.normal(key, (2,)) * jnp.array([1, scale])),
        propagate,
        lambda _, x, y: norm.logpdf(y, x[0], NOISE) + norm.logpdf(y, x[1] / scale, NOISE),
    )


def test_it_is_unbiased_in_two_dimensions_and_float64():
    with jax.enable_x64(True):
        estimates = log_likelihoods(pair_model(), np.float64(Y[:3]), 11, 30_000)
    assert_unbiased(estimates, 2 * kalman(Y[:3]).log_likelihood)


def test_it_is_unbiased_with_gaps_a_proposal_a_lookahead_and_padding():
    estimates = log_likelihoods(
        guided_model(),
        (GAPPY, OBSERVED),
        3,
        30_000,
        observed=OBSERVED,
        lookahead=lambda previous, row: norm.logpdf(row[0], previous, 2.0),
        num_rows=7,
    )
    assert_unbiased(estimates, kalman(GAPPY[:7]).log_likelihood)


@pytest.mark.parametrize(
    ("model", "copies", "gain"),
    [(linear_model(), 1, 80), (pair_model(1e6), 2, 7)],
    ids=["one dimension", "two on different scales"],
)
def test_it_cuts_the_squared_error(model, copies, gain):
    exact = copies * kalman(Y).log_likelihood
    ordinary, quasi = (
        np.mean((log_likelihoods(model, Y, 512, 200, quasi) - exact) ** 2)
        for quasi in (False, True)
    )
    # The gains are about 3 times these. F(200, 200) is below 1/2 with chance 6e-7.
    assert ordinary > gain * quasi


def test_it_goes_on_from_a_step_and_from_a_pickle():
    model, keys = linear_model(), random.split(KEY, 3)
    whole = jr.particle_filter(KEY, model, Y[:2], 512, quasi=True)
    init, step = jr.make_filter(model, 512, quasi=True)
    state = step(keys[2], step(keys[1], init(keys[0]), Y[0])[0], Y[1])[0]
    assert_same(state.particles, whole.particles)

    def go_on(key):
        start = pickle.loads(pickle.dumps(whole))
        return jr.particle_filter(key, model, Y[2:], 512, quasi=True, start=start)

    errors = over_keys(go_on, 20).log_likelihood - kalman(Y).log_likelihood
    # The ordinary filter's standard deviation is 0.15.
    assert np.abs(errors).max() < 0.08


@pytest.mark.parametrize("from_history", [True, False])
def test_smoothed_paths_have_the_exact_means(from_history):
    def mean_path(key):
        if not from_history:
            options = {"log_transition": linear_density(), "quasi": True}
            return jr.smooth(key, linear_model(), Y, 256, 256, **options).paths.mean(1)
        key, backward = random.split(key)
        past = jr.particle_filter(key, linear_model(), Y, 256, quasi=True, history=True)
        return jr.backward_sample(backward, past.history, linear_density(), Y).mean(1)

    assert_mean(over_keys(mean_path, 100), smoothed_means(Y), resolution=0.05)


@pytest.mark.parametrize(
    "gradient",
    [
        lambda theta: None,
        lambda theta: jr.gradients.smoothed(linear_density(theta)),
        lambda theta: jr.gradients.discounted(1.0),
    ],
    ids=["default", "smoothed", "discounted"],
)
def test_the_gradient_is_the_score(gradient):
    def estimate(key, theta):
        options = {"quasi": True, "gradient": gradient(theta)}
        result = jr.particle_filter(key, linear_model(theta), Y[:5], 512, **options)
        return result.log_likelihood

    scores = over_keys(lambda key: jax.grad(estimate, 1)(key, THETA), 100)
    assert_mean(scores, kalman_score(Y[:5]), resolution=0.15)
