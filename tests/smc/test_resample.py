"""One resampling step: its weights, its threshold, its particles and its errors."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from tests.support.covering import in_turn
from tests.support.state_space import KEY, SCHEMES, assert_mean, assert_same, over_keys

X = np.array([0, 10, 20, 30], np.int32)
W = np.array([1.1, 0.6, 0.2, 0.1], np.float32)  # The ESS is 4 / 1.62, or 0.617 N.
LOG_W = np.log(W)
INF, NAN = np.inf, np.nan


def test_old_weights_do_not_outlive_the_resampling():
    new = jr.resample(KEY, X, jnp.log(jnp.array([0.75, 0.25, 0, 0])))
    assert_array_equal(new.particles, [0, 0, 0, 10])
    assert_array_equal(new.ancestors, [0, 0, 0, 1])
    assert_allclose(np.exp(new.log_weights), 0.25, rtol=1e-6)
    assert new.resampled


def test_the_number_of_particles_can_change():
    new = jr.resample(KEY, X[:2], np.log([0.25, 0.75]), num_samples=8)
    assert_array_equal(new.particles, [0] * 2 + [10] * 6)
    assert_allclose(np.exp(new.log_weights), [0.5] * 8, rtol=1e-6)


@pytest.mark.parametrize("offset", [-1e8, -1000, 1000])
def test_weights_keep_their_scale(offset):
    # At -1e8 only float64 holds the ratio, so it must be shifted before it is narrowed.
    new = jr.resample(KEY, X, np.array([0, np.log(3), -INF, -INF]) + offset)
    assert_array_equal(new.ancestors, [0, 1, 1, 1])
    assert_allclose(new.log_weights, offset, rtol=1e-6)


def weight_by_parent(key, **options):
    new = jr.resample(key, X, LOG_W, **options)
    shares = jnp.exp(new.log_weights) / len(new.log_weights)
    return jnp.zeros(4).at[new.particles // 10].add(shares)


# Each scheme that the filter's tests do not run in place is run in place here.
@pytest.mark.slow
@pytest.mark.parametrize(("name", "in_place"), in_turn(SCHEMES, [False, True]))
def test_each_parent_keeps_its_weight_on_average(name, in_place):
    options = {"in_place": True} if in_place else {"num_samples": 7}
    draw = partial(weight_by_parent, scheme=SCHEMES[name], **options)
    assert_mean(over_keys(draw, 20_000), W / 4, resolution=0.01)


@pytest.mark.long
def test_a_single_draw_follows_the_weights():
    draw = partial(weight_by_parent, scheme=jr.multinomial, num_samples=1)
    assert_mean(over_keys(draw, 20_000), W / 4, resolution=0.01)


@pytest.mark.long
def test_the_mean_test_notices_slightly_flattened_weights():
    def flattened(key, log_weights, num_samples):
        return jr.systematic(key, 0.95 * log_weights, num_samples)

    samples = over_keys(partial(weight_by_parent, scheme=flattened), 20_000)
    with pytest.raises(AssertionError, match="biased"):
        assert_mean(samples, W / 4, resolution=0.01)


@pytest.mark.parametrize("traced", [False, True])
def test_the_threshold_is_a_share_of_the_particles(traced):
    def step(log_weights, threshold):
        return jr.resample(KEY, X, log_weights, ess_threshold=threshold).resampled

    step = jax.jit(step, static_argnums=() if traced else 1)
    assert not step(LOG_W, 0.61)
    assert step(LOG_W, 0.62)
    assert step(jnp.zeros(4), 1.0), "1 resamples even equal weights"
    assert not step(jnp.array([0, -INF, -INF, -INF]), 0.0)


@pytest.mark.parametrize("in_place", [False, True])
def test_a_skipped_step_returns_its_input(in_place):
    new = jr.resample(KEY, X, LOG_W, ess_threshold=0.5, in_place=in_place)
    assert_same(new, jr.Resampled(X, LOG_W, np.arange(4, dtype=np.int32), np.False_), 0)


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.long
def test_any_pytree_moves_with_its_ancestors(in_place):
    particles = {
        "matrix": jnp.arange(24.0).reshape(4, 2, 3).astype(jnp.bfloat16),
        "rest": (X, X > 10, None, jnp.zeros((4, 0))),
        "keys": jax.random.split(KEY, 4),
    }
    step = jax.jit(partial(jr.resample, ess_threshold=0.9, in_place=in_place))
    new = step(KEY, particles, LOG_W[::-1])
    assert np.sum(new.ancestors == 3) >= 2

    def check(moved, leaf):
        assert moved.dtype == leaf.dtype
        assert jnp.all(moved == leaf[new.ancestors])

    jax.tree.map(check, new.particles, particles)


def test_without_particles_it_gives_the_ancestors():
    assert_array_equal(jr.resample(KEY, None, [0, -INF, -INF, 0]).ancestors, [0, 0, 3, 3])


def test_in_place_keeps_survivors_at_home_and_weights_with_their_parents():
    def scheme(key, log_weights, num_samples):
        return jr.Weighted(jnp.array([2, 0, 2, 1]), jnp.array([-2.0, 0.0, -2.5, -1.0]))

    new = jr.resample(KEY, X, LOG_W, scheme=scheme, in_place=True)
    assert_array_equal(new.particles, [0, 10, 20, 20])
    assert_array_equal(new.log_weights[:2], [0, -1])
    assert_array_equal(np.sort(new.log_weights[2:]), [-2.5, -2])


@pytest.mark.parametrize(
    ("log_weights", "message"),
    [
        ([0, NAN, 0, 0], r"log_weights\[1\] is NaN"),
        ([0, 0, INF, 0], r"log_weights\[2\] is \+inf"),
        ([-INF] * 4, "no positive weight"),
        ([[0.0] * 4], "must be a vector"),
        ([0.0] * 3, "4 particles but 3 log_weights"),
    ],
)
def test_bad_weights_are_named(log_weights, message):
    with pytest.raises(ValueError, match=message):
        jr.resample(KEY, X, log_weights)


@pytest.mark.parametrize(
    ("log_weights", "ancestors", "new_weight"),
    [
        ([0, NAN, NAN, 0], [0, 0, 3, 3], NAN),
        ([0, INF, 0, INF], [1, 1, 3, 3], INF),
        ([-INF] * 4, [0, 1, 2, 3], -INF),
    ],
)
def test_traced_bad_weights_stay_visible(log_weights, ancestors, new_weight):
    new = jax.jit(jr.resample)(KEY, X, jnp.array(log_weights), ess_threshold=0.9)
    assert new.resampled
    assert_array_equal(new.ancestors, ancestors)
    assert_array_equal(new.log_weights, [new_weight] * 4)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"ess_threshold": 2}, ValueError, "share of the number of particles"),
        ({"ess_threshold": -0.1}, ValueError, "between 0 and 1"),
        ({"ess_threshold": NAN}, ValueError, "between 0 and 1"),
        ({"ess_threshold": [0.5, 0.5]}, ValueError, "ess_threshold must be a scalar"),
        ({"num_samples": 8, "ess_threshold": 0.5}, ValueError, "ess_threshold=1"),
        ({"num_samples": 8, "in_place": True}, ValueError, "in_place=False"),
        ({"num_samples": -1}, ValueError, "num_samples must be between"),
        ({"scheme": "systematic"}, TypeError, "scheme must be a function"),
        ({"scheme": lambda key, lw, m: lw}, TypeError, "4 integer ancestors"),
        ({"scheme": lambda key, lw, m: jnp.arange(3)}, TypeError, "4 integer ancestors"),
        ({"scheme": lambda key, lw, m: None}, TypeError, "4 integer ancestors"),
        (
            {"scheme": lambda key, lw, m: jr.Weighted(jnp.arange(m), lw[:2])},
            (TypeError, ValueError),
            "scheme",
        ),
        ({"key": 0}, TypeError, "PRNG key"),
        ({"particles": {"x": X, "scale": 1.0}}, ValueError, r"particles\['scale'\]"),
        (
            {"scheme": partial(jr.rejection, log_max_weight=0.0)},
            ValueError,
            "partial_rejection",
        ),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        jr.resample(**{"key": KEY, "particles": X, "log_weights": LOG_W, **options})


def test_an_ess_exactly_at_the_threshold_does_not_resample():
    log_weights = jnp.array([0.0, 0.0, -jnp.inf, -jnp.inf])
    new = jr.resample(jax.random.key(0), jnp.arange(4), log_weights, ess_threshold=0.5)
    assert not new.resampled
