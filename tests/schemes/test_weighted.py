"""The new weights of `partial_rejection` and `soft`, and the summaries of weights."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from tests.support import oracles
from tests.support.schemes import LOG_WEIGHTS, WEIGHTS, N, keys, log, random_log_weights
from tests.support.stats import Rejected, assert_law, assert_mean

KEY = jax.random.key(0)
INF, NAN = np.inf, np.nan
# Not normalised, so that a lost scale shows.
W = 3 * WEIGHTS
X = np.float32([2, -1, 5, 0.5, 3])
M = 7
OPTION = {jr.partial_rejection: "log_cap", jr.soft: "alpha"}
both_schemes = pytest.mark.parametrize("scheme", OPTION, ids=lambda f: f.__name__)


@functools.cache
def compiled(scheme):
    def estimate(log_weights, key, option):
        draws = scheme(key, log_weights, M, **{OPTION[scheme]: option})
        weights = jnp.exp(draws.log_weights)
        return jnp.mean(weights * jnp.asarray(X)[draws.ancestors]), (
            draws.ancestors,
            weights,
        )

    return jax.jit(jax.vmap(jax.grad(estimate, has_aux=True), (None, 0, None)))


def run(scheme, option):
    """Ancestors, weights, and the gradient of the weighted mean of X, for many keys."""
    gradients, (ancestors, weights) = compiled(scheme)(log(W), keys(), np.float32(option))
    return np.asarray(ancestors), np.asarray(weights), np.asarray(gradients)


def weight_by_particle(ancestors, weights):
    return np.mean(weights[:, :, None] * (ancestors[:, :, None] == np.arange(5)), axis=1)


@pytest.mark.parametrize("cap", [0.1, 0.6, 2.0])
@pytest.mark.long
def test_partial_rejection_draws_from_capped_weights_and_corrects(cap):
    ancestors, weights, _ = run(jr.partial_rejection, np.log(cap))
    v = np.minimum(W, cap)
    assert_law(ancestors, oracles.partial_rejection(W, M, cap))
    assert_allclose(weights, v.mean() * W[ancestors] / v[ancestors], rtol=1e-5)


@pytest.mark.parametrize("alpha", [0, 0.3, 1])
@pytest.mark.long
def test_soft_draws_from_the_mixture_and_corrects(alpha):
    ancestors, weights, _ = run(jr.soft, alpha)
    q = oracles.soft_proposal(WEIGHTS, alpha)
    assert_law(ancestors, oracles.soft(WEIGHTS, M, alpha))
    assert_allclose(weights, W.mean() * WEIGHTS[ancestors] / q[ancestors], rtol=1e-5)


@both_schemes
@pytest.mark.parametrize("option", [0.0, 0.25])
@pytest.mark.long
def test_weighted_sums_and_the_evidence_are_unbiased(scheme, option):
    ancestors, weights, _ = run(scheme, option)
    assert_mean(weight_by_particle(ancestors, weights), W / 5)
    assert_mean(weights.mean(axis=1), W.mean())
    with pytest.raises(Rejected):
        assert_mean(weight_by_particle(ancestors, np.full_like(weights, W.mean())), W / 5)


@pytest.mark.parametrize(
    ("scheme", "option"),
    [(jr.partial_rejection, -2.0), (jr.partial_rejection, -0.5), (jr.soft, 0.0)],
)
@pytest.mark.long
def test_gradients_of_weighted_sums_are_unbiased(scheme, option):
    assert_mean(run(scheme, option)[2], W * X / 5)


@pytest.mark.parametrize("alpha", [0.3, 1.0])
def test_soft_differentiates_through_the_weights_and_the_mixture(alpha):
    ancestors, _, gradients = run(jr.soft, alpha)
    ancestors, h = ancestors[:100], 1e-6

    def estimate(w):
        q = oracles.soft_proposal(w / w.sum(), alpha)
        return np.mean((w * X)[ancestors] / (5 * q[ancestors]), axis=1)

    slopes = [(estimate(W * e) - estimate(W / e)) / (2 * h) for e in np.exp(h * np.eye(5))]
    assert_allclose(gradients[:100], np.transpose(slopes), atol=1e-5)


@both_schemes
@pytest.mark.long
def test_new_weights_never_hide_bad_ones(scheme):
    def new_weights(log_weights):
        return np.asarray(compiled(scheme)(np.float32(log_weights), keys(), half)[1][1])

    half = np.float32(0.5)
    assert np.all(np.isnan(new_weights([0, NAN, 0, 0, 0])))
    assert np.all(new_weights([-INF] * 5) == 0)
    assert np.all(new_weights([0, INF, 0, 0, 0]) == INF)


@pytest.mark.parametrize("offset", [-1000, 1e5 + 1 / 3])
def test_new_weights_stay_on_the_scale_of_the_input(offset):
    def draw(offset):
        log_weights = LOG_WEIGHTS.astype(float) + offset
        return (
            jr.soft(KEY, log_weights, alpha=0.7).log_weights,
            jr.partial_rejection(KEY, log_weights, log_cap=offset - 1.25).log_weights,
        )

    assert_allclose(draw(offset), np.array(draw(0), float) + offset, rtol=3e-7)


class TestSummaries(chex.TestCase):
    @chex.all_variants(with_pmap=False)
    def test_against_float64(self):
        ess = self.variant(jr.effective_sample_size)
        log_mean = self.variant(jr.log_mean_weight)
        for spread, offset in [(0.01, 0), (1, 0), (1, -1000), (1, 1000), (300, 0)]:
            log_weights = spread * random_log_weights(N) + np.float32(offset)
            mean = scipy.special.logsumexp(log_weights.astype(float)) - np.log(N)
            squares = np.sum(oracles.normalise(log_weights) ** 2)
            assert_allclose(ess(log_weights), 1 / squares, rtol=1e-5)
            assert_allclose(log_mean(log_weights), mean, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("log_weights", "ess", "log_mean"),
    [
        ([-1e8] * 4, 4, -1e8),
        ([-200, -201] * 2, 2 * (1 + np.e) ** 2 / (1 + np.e**2), -200.37989),
        ([0, -INF, -INF, -INF], 1, -np.log(4)),
        ([3e38, -3e38, 3e38, 0], 2, 3e38),
        ([-INF] * 4, 0, -INF),
        ([0, NAN, 0, 0], NAN, NAN),
        ([-INF, NAN, -INF, INF], NAN, NAN),
        ([INF, 0, INF, 0], 2, INF),
    ],
)
def test_summaries_of_extreme_weights(log_weights, ess, log_mean):
    for function, expected in (
        (jr.effective_sample_size, ess),
        (jr.log_mean_weight, log_mean),
    ):
        assert_allclose(function(log_weights), expected, rtol=1e-6)
        assert_allclose(jax.jit(function)(np.float32(log_weights)), expected, rtol=1e-6)


def test_summaries_shift_float64_before_narrowing_it():
    log_weights = np.log([1, 1, 3, 3]) + 1e9
    assert_allclose(jr.effective_sample_size(log_weights), 64 / 20, rtol=1e-6)
    assert_allclose(jr.log_mean_weight(log_weights), 1e9, rtol=1e-6)


def test_summaries_follow_float64_with_x64_on():
    with jax.enable_x64(True):
        log_weights = jnp.asarray(np.log([1, 1, 3, 3]))
        assert_allclose(jr.effective_sample_size(log_weights), 64 / 20, rtol=1e-14)
        assert_allclose(jr.log_mean_weight(log_weights), np.log(2), rtol=1e-14)


@pytest.mark.long
def test_gradients_pass_a_zero_weight():
    def slope(summary, t):
        return jax.jit(jax.grad(lambda t: summary(jnp.array([t, -INF, 2 * t]))))(t)

    assert_allclose(slope(jr.log_mean_weight, 0.0), 1.5, rtol=1e-6)
    # The ESS is 1 + sech(t).
    assert_allclose(
        slope(jr.effective_sample_size, 1.0), -np.tanh(1) / np.cosh(1), rtol=1e-5
    )


def test_a_dead_row_leaves_the_summaries_of_others_alone():
    rows = np.float32([[0, 0, 0], [-INF] * 3])
    assert_array_equal(jax.vmap(jr.effective_sample_size)(rows), [3, 0])
    assert_array_equal(jax.vmap(jr.log_mean_weight)(rows), [0, -INF])


@pytest.mark.parametrize("summary", [jr.effective_sample_size, jr.log_mean_weight])
@pytest.mark.parametrize("log_weights", [[], [[0.0]], 0.0, [1j]])
def test_summaries_refuse_malformed_weights(summary, log_weights):
    with pytest.raises((ValueError, TypeError), match="log_weights must"):
        summary(log_weights)
