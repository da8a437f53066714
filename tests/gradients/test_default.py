"""Derivatives through resampling. `assert_mean` states the false-alarm rate."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.random import bernoulli
from jax.scipy.stats import norm
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from tests.support.state_space import (
    GAPPY,
    KEY,
    OBSERVED,
    SCHEMES,
    THETA,
    Y,
    assert_mean,
    assert_same,
    guided_model,
    kalman,
    kalman_score,
    linear_model,
    over_keys,
)

pytestmark = pytest.mark.long

slow = pytest.mark.slow

X = np.array([1.0, -2.0, 0.5, 3.0], np.float32)
W = np.array([1.1, 0.6, 0.0, 0.3], np.float32)
LOG_W = np.log(W, where=W > 0, out=np.full(4, -np.inf, np.float32))


def test_a_zero_weight_has_a_zero_gradient():
    def evidence(t):
        return jr.log_mean_weight(jnp.array([t, -jnp.inf, 2 * t]))

    assert_allclose(jax.grad(evidence)(0.0), 1.5)


def test_new_weights_carry_the_derivative_of_their_parents_and_keep_their_value():
    def new_weights(log_weights):
        new = jr.resample(KEY, X, log_weights)
        return new.log_weights, new

    jacobian, new = jax.jit(jax.jacrev(new_weights, has_aux=True))(LOG_W)
    assert_allclose(jacobian, np.eye(4)[new.ancestors], atol=1e-6)
    assert_same(new, jax.jit(new_weights)(LOG_W)[1], 0)


def test_a_skipped_step_has_the_identity_as_derivative():
    def skip(particles, log_weights):
        return jr.resample(KEY, particles, log_weights, ess_threshold=0.1)[:2]

    (xx, xw), (wx, ww) = jax.jit(jax.jacfwd(skip, (0, 1)))(X, LOG_W)
    assert_array_equal([xx, ww], [np.eye(4)] * 2)
    assert_array_equal([xw, wx], 0)


@pytest.mark.parametrize(
    ("scheme", "in_place"),
    [
        pytest.param(jr.systematic, True, id="in_place"),
        pytest.param(partial(jr.soft, alpha=0), False, id="soft", marks=slow),
        pytest.param(
            SCHEMES["partial_rejection"], True, id="weighted_in_place", marks=slow
        ),
        *(
            pytest.param(scheme, False, id=name, marks=slow)
            for name, scheme in SCHEMES.items()
            if name != "soft"
        ),
    ],
)
def test_the_gradient_of_a_weighted_sum_is_unbiased(scheme, in_place):
    def estimate(key, particles, log_weights):
        new = jr.resample(key, particles, log_weights, scheme=scheme, in_place=in_place)
        return jnp.exp(new.log_weights) @ new.particles

    by_x, by_log_w = over_keys(
        lambda key: jax.grad(estimate, (1, 2))(key, X, LOG_W), 40_000
    )
    assert_mean(by_x, W, resolution=0.03)
    assert_mean(by_log_w, W * X, resolution=0.05)


def log_likelihood(theta, key, ys, num_particles=8, **options):
    observed = ~jnp.isnan(ys)
    return jr.particle_filter(
        key, linear_model(theta), ys, num_particles, observed=observed, **options
    ).log_likelihood


@pytest.mark.parametrize("ys", [pytest.param(Y, marks=slow), GAPPY], ids=["full", "gaps"])
def test_the_score_matches_kalman(ys):
    score = partial(jax.grad(log_likelihood), THETA, ys=ys, num_particles=10_000)
    assert_mean(over_keys(score, 64), kalman_score(ys), resolution=0.15)


@slow
def test_the_score_of_a_guided_filter_matches_kalman():
    def guided(theta, key):
        return jr.particle_filter(
            key, guided_model(theta), (GAPPY, OBSERVED), 10_000, observed=OBSERVED
        ).log_likelihood

    scores = over_keys(partial(jax.grad(guided), THETA), 64)
    assert_mean(scores, kalman_score(GAPPY), resolution=0.15)


def assert_unbiased_gradient(**options):
    ys = Y[:3]
    exact = kalman(ys).log_likelihood

    def ratio(theta, key):
        return jnp.exp(log_likelihood(theta, key, ys, 4, **options) - float(exact))

    samples = over_keys(partial(jax.grad(ratio), THETA), 100_000)
    assert_mean(samples, kalman_score(ys), resolution=0.15)


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
@slow
def test_the_gradient_of_the_evidence_is_unbiased_with_four_particles(threshold):
    assert_unbiased_gradient(ess_threshold=threshold)


@slow
def test_the_gradient_test_notices_a_missing_correction():
    def uncorrected(key, log_weights, num_samples):
        equal = jnp.full(num_samples, jr.log_mean_weight(log_weights))
        return jr.Weighted(jr.systematic(key, log_weights, num_samples), equal)

    with pytest.raises(AssertionError, match="biased"):
        assert_unbiased_gradient(ess_threshold=1, scheme=uncorrected)


@slow
def test_the_in_place_gradient_is_unbiased():
    assert_unbiased_gradient(ess_threshold=0.8, in_place=True, remat=True)


@slow
def test_a_discrete_transition_gets_its_gradient_from_a_score_term():
    # Independent coins of bias p, seen through noise, so the likelihood is a product.
    def run(p, key):
        def log_weight(_, heads, y):
            log_p = jnp.log(jnp.where(heads, p, 1 - p))
            return norm.logpdf(y, heads.astype(float)) + log_p - lax.stop_gradient(log_p)

        def propagate(key, *_):
            return bernoulli(key, lax.stop_gradient(p))

        model = jr.Model(lambda key: False, propagate, log_weight)
        return jr.particle_filter(key, model, Y, 10_000).log_likelihood

    heads, tails = np.exp(-0.5 * (Y - 1) ** 2), np.exp(-0.5 * Y**2)
    expected = np.sum((heads - tails) / (0.3 * heads + 0.7 * tails))
    assert_mean(over_keys(partial(jax.grad(run), 0.3), 64), expected, resolution=0.2)


value_and_score = jax.jit(jax.value_and_grad(log_likelihood), static_argnames="remat")


@slow
def test_differentiating_leaves_the_value_unchanged():
    value, _ = value_and_score(THETA, KEY, GAPPY)
    assert_same(value, jax.jit(log_likelihood)(THETA, KEY, GAPPY))


@slow
def test_remat_gives_the_same_gradient():
    expected = value_and_score(THETA, KEY, GAPPY)
    assert_same(value_and_score(THETA, KEY, GAPPY, remat=True), expected, 1e-4)


@slow
def test_forward_mode_gives_the_same_gradient():
    forward = jax.jit(jax.jacfwd(log_likelihood))(THETA, KEY, GAPPY)
    assert_same(forward, value_and_score(THETA, KEY, GAPPY)[1], 1e-4)


@pytest.mark.parametrize("vmap_inside", [True, pytest.param(False, marks=slow)])
def test_data_sets_with_different_gaps_have_their_own_finite_gradients(vmap_inside):
    batch = np.stack([GAPPY, GAPPY[::-1]])
    expected = sum(value_and_score(THETA, KEY, ys)[1] for ys in batch)
    over_data = partial(jax.vmap, in_axes=(None, None, 0))
    if vmap_inside:
        score = jax.grad(lambda *arguments: over_data(log_likelihood)(*arguments).sum())
        total = jax.jit(score)(THETA, KEY, batch)
    else:
        total = jax.jit(over_data(jax.grad(log_likelihood)))(THETA, KEY, batch).sum(axis=0)
    assert np.all(np.isfinite(total))
    assert_same(total, expected, 1e-4)


@slow
def test_impossible_particles_leave_the_gradient_finite():
    # The likelihood is exp(t) for each row that a particle survives.
    def survival(t):
        model = linear_model()._replace(
            log_weight=lambda _, x, y: jnp.where(x > -0.3, t, -jnp.inf)
        )
        return jr.particle_filter(KEY, model, Y, 64).log_likelihood

    assert_allclose(jax.jit(jax.grad(survival))(0.5), len(Y), rtol=1e-5)


def test_with_remat_the_stored_values_do_not_grow_with_the_work_in_a_step():
    def stored(depth, remat):
        def propagate(theta, key, x, y):
            for _ in range(depth):
                x = jnp.sin(theta * x)
            return x + jax.random.normal(key)

        def run(theta):
            model = linear_model()._replace(propagate=partial(propagate, theta))
            return jr.particle_filter(KEY, model, Y, 1000, remat=remat).log_likelihood

        pullback = jax.eval_shape(lambda theta: jax.vjp(run, theta)[1], 0.5)
        return sum(leaf.size for leaf in jax.tree.leaves(pullback)) / (len(Y) * 1000)

    assert stored(1, remat=True) == stored(20, remat=True) < 4
    assert stored(20, remat=False) > 20
