"""With four particles, the chains have the law that a Kalman filter on a grid gives.

The chains are independent given their proposal, so each one's average is one sample for
a z-test at five standard errors: 6e-7 false alarms for each moment.
"""

import itertools
from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxresample as jr
from jaxresample import pmmh
from tests.support.state_space import (
    GAPPY,
    KEY,
    OBSERVED,
    assert_mean,
    kalman,
    linear_model,
    smoothed_law,
)

pytestmark = pytest.mark.long

DRIFT, NUM_CHAINS, NUM_STEPS = 0.6, 100, 1500
START, BOUNDS = {"decay": 0.5, "noise": 1.0}, {"decay": (-1, 1), "noise": (0.3, None)}


def log_prior(parameters):
    return parameters["decay"] - 2 * parameters["noise"]


def run_filter(key, parameters, **options):
    model = linear_model((parameters["decay"], DRIFT, parameters["noise"]))
    return jr.particle_filter(key, model, GAPPY, 4, observed=OBSERVED, **options)


def moments(decay, noise):
    return np.stack([decay, noise, decay**2, noise**-0.5, decay * noise], -1)


@cache
def exact():
    """The posterior means of `moments`, and of each state x, x ** 2 and decay * x."""
    nodes, widths = np.polynomial.legendre.leggauss(40)
    total, sums = 0, 0
    for (decay, a), (node, b) in itertools.product(
        zip(nodes, widths, strict=True), repeat=2
    ):
        theta = decay, DRIFT, (noise := 0.3 + 3.5 * (node + 1))
        prior = log_prior({"decay": decay, "noise": noise})
        mass = a * b * np.exp(prior + kalman(GAPPY, theta).log_likelihood)
        mean, covariance = smoothed_law(GAPPY, theta)
        states = mean[1:], (mean**2 + np.diag(covariance))[1:], decay * mean[1:]
        total += mass
        sums += mass * np.concatenate([moments(decay, noise), *states])
    return np.split(sums / total, [5])


def assert_posterior(parameters):
    by_chain = moments(**jax.device_get(parameters)).mean(axis=1)
    assert_mean(by_chain, exact()[0], resolution=0.08)


@pytest.mark.filterwarnings("ignore:Chain .* stuck")
def test_sample_draws_the_posterior_and_its_paths():
    chains = pmmh.sample(
        KEY,
        log_prior,
        lambda key, parameters: run_filter(key, parameters, history=True),
        START,
        bounds=BOUNDS,
        num_chains=NUM_CHAINS,
        num_warmup=400,
        num_samples=NUM_STEPS // 3,
        thin=3,
    )
    assert_posterior(chains.parameters)
    paths, decays = np.asarray(chains.paths), np.asarray(chains.parameters["decay"])
    states = np.concatenate([paths, paths**2, decays[..., None] * paths], -1)
    assert_mean(states.mean(axis=1), exact()[1], resolution=0.2)


@jax.jit
def walk(drops_jacobian, refreshes):
    """Draws from the kernel, or from one of two wrong samplers that are built on it."""

    def altered_prior(parameters):
        slope = (1 - parameters["decay"] ** 2) * (parameters["noise"] - 0.3)
        return log_prior(parameters) - jnp.where(drops_jacobian, jnp.log(slope), 0)

    init, step = pmmh.kernel(altered_prior, run_filter, bounds=BOUNDS)

    def draw(state, key):
        filter_key, key = jax.random.split(key)
        fresh = lambda: run_filter(filter_key, state.parameters).log_likelihood  # noqa: E731
        estimate = lax.cond(refreshes, fresh, lambda: state.log_likelihood)
        state, _ = step(key, replace(state, log_likelihood=estimate))
        return state, state.parameters

    def chain(keys):
        state = replace(init(keys[0], START), proposal=jnp.diag(jnp.array([1.5, 1.0])))
        return jax.tree.map(lambda x: x[300:], lax.scan(draw, state, keys[1:])[1])

    return jax.vmap(chain)(jax.random.split(KEY, (NUM_CHAINS, NUM_STEPS)))


def test_the_kernel_draws_the_posterior():
    assert_posterior(walk(False, False))


@pytest.mark.parametrize(
    "fault", [(True, False), (False, True)], ids=["jacobian", "refresh"]
)
def test_a_wrong_sampler_is_rejected(fault):
    with pytest.raises(AssertionError, match="biased"):
        assert_posterior(walk(*fault))


def test_every_kind_of_bound_has_its_jacobian():
    """The last two defeat float32 if a number is rebuilt from its logit."""

    def log_density(x):
        beta = jnp.log(x[0] - 2) + 2 * jnp.log(5 - x[0])
        gammas = 2 * jnp.log(x[1] + 1) - x[1] + jnp.log(-x[2]) + x[2]
        normals = -0.5 * x[3] ** 2 - 0.5 * (x[4] / 1e-3) ** 2
        return beta + gammas + normals - 1e9 * abs(x[5])

    lows = np.array([2, -1, -np.inf, -np.inf, -1e6, -1])
    highs = np.array([5, np.inf, 0, np.inf, 1e6, 0])
    chains = pmmh.sample(
        KEY,
        log_density,
        lambda key, x: 0.0,
        np.array([3, 1, -1, 0, 0.01, -1e-8]),
        bounds=(lows, highs),
        num_chains=NUM_CHAINS,
    )
    x = np.asarray(chains.parameters) * [1, 1, 1, 1, 1e3, 1e9]
    means, variances = [3.2, 2, -2, 0, 0, -1], [0.36, 3, 2, 1, 1, 1]
    assert_mean(x.mean(axis=1), means, resolution=0.15)
    assert_mean(((x - means) ** 2 / variances).mean(axis=1), 1, resolution=0.15)
