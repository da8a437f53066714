"""Resampling by other weights, to a live count, and with what was drawn along.

`assert_mean` has the false-alarm rate.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from tests.support.state_space import KEY, assert_mean, over_keys

W = np.float32([0.05, 0, 0.4, 0.15, 0.1, 0, 0.1, 0.2])
GUESSES = np.float32([2, np.nan, -1, 0.5, 0, 3, 1, -0.5])
with np.errstate(divide="ignore"):
    LOG_W = np.log(W)
X = np.arange(8, dtype=np.int32)
long, slow = pytest.mark.long, pytest.mark.slow


def weight_of_each(new):
    """The new weight of each old particle's copies, which is unbiased for its old one."""
    return jnp.zeros(8).at[new.particles].add(jnp.exp(new.log_weights))


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"scheme": jr.soft, "in_place": True}, marks=slow),
        pytest.param(
            {"ess_threshold": 0.9, "order": lambda x: jnp.argsort(-x)}, marks=slow
        ),
        pytest.param({"scheme": partial(jr.rejection, log_max_weight=-9.0)}, marks=slow),
    ],
)
def test_guesses_steer_the_draw_and_are_divided_out(options):
    def draw(key):
        new = jr.resample(key, X, LOG_W, log_guesses=GUESSES + 500, **options)
        return weight_of_each(new), jr.ancestors_to_offspring(new.ancestors)

    weights, counts = over_keys(draw, 20_000)
    assert_mean(weights, W, resolution=0.03)
    if options.get("scheme") is not jr.soft:
        tilted = np.nan_to_num(W * np.exp(GUESSES))
        assert_mean(counts, 8 * tilted / tilted.sum(), resolution=0.06)


@pytest.mark.long
def test_the_ess_test_uses_the_guesses_and_a_skip_returns_the_input():
    call = partial(jr.resample, KEY, X, ess_threshold=0.7)
    assert call(np.zeros(8, np.float32), log_guesses=LOG_W).resampled
    skipped = call(LOG_W, log_guesses=-np.maximum(LOG_W, -9))
    assert not skipped.resampled
    assert_array_equal(skipped.log_weights, LOG_W)


@slow
def test_guesses_and_a_live_count_keep_the_gradient_of_the_evidence():
    def evidence(slope, key):
        options = {"log_guesses": slope * GUESSES, "num_live": 5}
        new = jr.resample(key, X, LOG_W + slope * jnp.float32(X), **options)
        return jnp.exp(jr.log_mean_weight(new.log_weights))

    slopes = over_keys(partial(jax.grad(evidence), 0.2), 20_000)
    assert_mean(slopes, np.mean(X * W * np.exp(0.2 * X)), resolution=0.03)


@pytest.mark.parametrize(
    "scheme",
    [
        jr.systematic,
        pytest.param(partial(jr.multinomial, ordered=True), marks=long),
        *(pytest.param(s, marks=slow) for s in (jr.stratified, jr.residual, jr.killing)),
    ],
)
def test_one_program_draws_any_live_count_without_bias(scheme):
    @jax.jit
    @partial(jax.vmap, in_axes=(0, None))
    def draw(key, live):
        new = jr.resample(key, X, LOG_W, scheme=scheme, num_samples=12, num_live=live)
        return new.particles, new.log_weights

    for live in (1, 5, 12):
        particles, log_weights = map(np.asarray, draw(jax.random.split(KEY, 20_000), live))
        assert np.all(W[particles] > 0) and np.all(log_weights[:, live:] == -np.inf)
        assert_allclose(log_weights[:, :live], np.log(W.mean() * 12 / live), atol=1e-5)
        counts = (particles[:, :live, None] == X).sum(1)
        assert_mean(counts, live * W, resolution=0.07)
        if scheme is jr.systematic:
            assert np.all(abs(counts - live * W) < 1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"num_live": 0}, ValueError, "between 1 and the 8"),
        ({"num_live": 9}, ValueError, "between 1 and the 8"),
        ({"num_live": 2.0}, TypeError, "num_live"),
        ({"num_live": 2, "ess_threshold": 0.5}, ValueError, "ess_threshold=1"),
        ({"num_live": 2, "in_place": True}, ValueError, "in_place=False"),
        ({"num_live": 2, "scheme": lambda _, w, m: jr.Weighted(X, w)}, TypeError, "equal"),
        ({"log_guesses": GUESSES[:3]}, ValueError, "8 log_weights but 3"),
        ({"log_guesses": np.roll(GUESSES, 1)}, ValueError, r"log_guesses\[2\] is NaN"),
        ({"log_guesses": np.where(W, -np.inf, 0)}, ValueError, "none can be drawn"),
    ],
)
def test_a_mistake_is_named(options, error, message):
    with pytest.raises(error, match=message):
        jr.resample(KEY, X, LOG_W, **options)


@pytest.mark.parametrize("method", ["fill", "parallel", "serial"])
def test_the_order_carries_each_draw_to_its_slot(method):
    for ancestors in np.random.default_rng(0).integers(0, 8, (20, 8), np.int32):
        permuted, order = jr.permute(ancestors, method=method, return_order=True)
        assert_array_equal(permuted, jr.permute(ancestors, method=method))
        assert_array_equal(permuted, ancestors[np.asarray(order)])
        assert_array_equal(np.sort(order), X)
