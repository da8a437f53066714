"""The smoothed gradient of states that have a part with no density, against Kalman."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.experimental import checkify
from jax.scipy.stats import gamma, multivariate_normal, norm
from numpy.testing import assert_allclose

import jaxresample as jr
from jaxresample._xla.flows import wholly_read
from jaxresample._xla.jaxprs import trace
from jaxresample.gradients import smoothed
from tests.support import state_space as ss
from tests.support.meshes import line
from tests.support.state_space import KEY, assert_mean

YS = ss.Y[:5]
long, slow = pytest.mark.long, pytest.mark.slow


def exact(transition, loading, first=(0, 0)):
    """The log-likelihood of x' = transition x + loading noise, with sum(x) seen in YS."""
    mean, effects, means, rows = np.array(first, float), np.zeros((2, len(YS))), [], []
    for t in range(len(YS)):
        mean, effects = transition @ mean, transition @ effects
        effects[:, t] = loading
        means.append(mean.sum())
        rows.append(effects.sum(0))
    spread = np.array(rows) @ np.transpose(rows) + np.eye(len(YS))
    return scipy.stats.multivariate_normal.logpdf(YS, means, spread)


def estimate(parts, theta, key, pack=tuple, says_so=True, size=2000, **options):
    """The state is (h, e). ``parts(theta)`` gives the first h, its rule, and e's scale."""
    first, rule, scale = parts(theta)

    def propagate(key, x, y):
        e = scale * jax.random.normal(key)
        return pack([rule(x, e), e])

    def log_propagate(previous, x, y):
        follows = abs(x[0] - rule(previous, x[1])) < 1e-5 if says_so else True
        return jnp.where(follows, norm.logpdf(x[1], 0, scale), -jnp.inf)

    model = jr.Model(
        lambda key: pack([first, 0.0]),
        propagate,
        lambda _, x, y: norm.logpdf(y, x[0] + x[1]),
    )
    gradient = smoothed(log_propagate)
    return jr.particle_filter(
        key, model, YS, size, gradient=gradient, **options
    ).log_likelihood


def over_keys(function, count=100):
    function = jax.jit(function)
    return np.array([function(key) for key in jax.random.split(KEY, count)])


def lagged(theta):
    return theta[2], lambda x, e: theta[0] * x[0] + x[1], theta[1]


def exact_lagged(theta):
    return exact(np.array([[theta[0], 1], [0, 0]]), [0, theta[1]], [theta[2], 0])


THETA = np.float32([0.5, 1, 0])


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        pytest.param(jax.grad, lambda: {"pack": jnp.array}, id="array", marks=long),
        pytest.param(
            jax.jacfwd,
            lambda: {"pack": jnp.array, "says_so": False, "mesh": line(2, explicit=True)},
            id="unsaid_on_a_mesh",
            marks=slow,
        ),
    ],
)
def test_a_part_with_no_noise_keeps_its_derivative(mode, options):
    expected = ss.finite_differences(exact_lagged, THETA)
    assert_allclose(expected[0], -0.562, atol=5e-4)
    score = partial(mode(partial(estimate, lagged, **options())), THETA)
    assert_mean(over_keys(score), expected, resolution=0.1)


@slow
def test_its_second_derivative_is_right_too():
    def of_decay(decay, key):
        return estimate(lagged, (decay, 1.0, 0.0), key)

    slope = partial(ss.finite_differences, exact_lagged)
    expected = ss.finite_differences(slope, THETA, 1e-3)[0, 0]
    assert_mean(over_keys(partial(jax.hessian(of_decay), 0.5)), expected, resolution=0.2)


@slow
def test_a_first_row_that_weighs_the_draw_of_init():
    def log_likelihood(mu, key):
        def propagate(key, x, row):
            return jnp.where(row["first"], x, x + jax.random.normal(key))

        def log_propagate(previous, x, row):
            stays = jnp.where(x == previous, 0, -jnp.inf)
            return jnp.where(row["first"], stays, norm.logpdf(x, previous))

        model = jr.Model(
            lambda key: mu + jax.random.normal(key),
            propagate,
            lambda _, x, row: norm.logpdf(row["y"], x),
        )
        rows = {"y": np.float32([2, 1]), "first": np.array([True, False])}
        gradient = smoothed(log_propagate)
        return jr.particle_filter(key, model, rows, 2000, gradient=gradient).log_likelihood

    # The readings have the mean (mu, mu), and the covariance [[2, 1], [1, 3]].
    expected = np.linalg.solve([[2, 1], [1, 3]], [2, 1]).sum()
    assert_mean(
        over_keys(partial(jax.grad(log_likelihood), 0.0)), expected, resolution=0.02
    )


@slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_part_tied_to_the_new_draw_is_not_differentiated_twice(mode):
    def parts(scale):
        return 0.0, lambda x, e: x[0] + e, scale

    def of_scale(theta):
        return exact(np.diag([1, 0]), [theta[0]] * 2)

    score = partial(mode(partial(estimate, parts, pack=jnp.array)), 0.8)
    assert_mean(over_keys(score), ss.finite_differences(of_scale, [0.8]), resolution=0.1)


@slow
def test_a_derivative_that_reaches_a_tied_part_is_not_finite():
    def parts(theta):
        decay, first, scale = theta
        return first, lambda x, e: decay * x[0] + e, scale

    def run(theta):
        return checkify.checkify(partial(estimate, parts, size=16))(theta, KEY)[::-1]

    (decay, first, scale), error = jax.jit(jax.grad(run, has_aux=True))((0.5, 0.0, 1.0))
    assert np.isnan(decay) and not np.isfinite(first) and np.isfinite(scale)
    assert "Give that part a little noise" in error.get()


def test_a_draw_that_jax_cannot_differentiate_twice_is_left_alone():
    def log_likelihood(shape):
        model = jr.Model(
            lambda key: 1.0,
            lambda key, x, y: jax.random.gamma(key, shape + x),
            lambda _, x, y: -x,
        )
        gradient = smoothed(lambda previous, x, y: gamma.logpdf(x, shape + previous))
        return jr.particle_filter(KEY, model, YS, 4, gradient=gradient).log_likelihood

    assert jax.eval_shape(jax.hessian(log_likelihood), 2.0).shape == ()


@pytest.mark.parametrize(
    ("density", "is_whole"),
    [
        (lambda x: norm.logpdf(x, 1.0, 2.0).sum(), True),
        (lambda x: -0.5 * x[0] ** 2 + norm.logpdf(x[1:]).sum(), True),
        (lambda x: sum(map(norm.logpdf, x)), True),
        (lambda x: multivariate_normal.logpdf(x, jnp.zeros(3), jnp.eye(3)), True),
        (lambda x: norm.logpdf(x[0]) + norm.logpdf(x[2]), False),
        (lambda x: norm.logpdf(x[::2]).sum(), False),
        (lambda x: norm.logpdf(x[::-1][:2]).sum() + x[0] * 0, False),
        (lambda x: norm.logpdf(x) @ jnp.array([1.0, 0, 1]), False),
        (lambda x: jnp.where(x[0] > 0, norm.logpdf(x).sum(), 0), False),
    ],
)
def test_the_search_is_skipped_only_if_every_entry_is_sure_to_have_a_density(
    density, is_whole
):
    traced = trace(jax.vmap(density), np.zeros((5, 3), np.float32))
    assert (len(traced.constants) in wholly_read(traced)) == is_whole
