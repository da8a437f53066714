"""The two options that change only how ancestors are drawn."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from tests.support import state_space as ss
from tests.support.meshes import line
from tests.support.state_space import GAPPY, KEY, OBSERVED, THETA, Y, assert_same

slow = pytest.mark.slow
INF, NAN = np.inf, np.nan


def exact_guess(x, row):
    return row[x] - 1e3


def guided(rows, observed=None):
    return ss.run_table(rows, observed, lookahead=exact_guess)


@pytest.mark.long
def test_ancestors_and_the_ess_test_follow_the_guess_which_is_divided_out():
    state, infos = guided([[0, 0, 0, 0], [-INF, -INF, -2, -INF], [0, -1, 0, 0]])
    assert_array_equal(infos.resampled, [False, True, False])
    assert_array_equal(infos.ancestors[1], 2)
    assert_allclose(infos.ess, 4, rtol=1e-6)
    assert_allclose(state.log_likelihood, np.log(0.25) - 2, rtol=1e-6)


def test_a_row_that_every_guess_rules_out_is_impossible():
    _, infos = guided([[-INF] * 4, [-1] * 4])
    assert_array_equal(infos.status, [jr.Status.IMPOSSIBLE, jr.Status.OK])
    assert_array_equal(infos.increment, [-INF, -1])


@pytest.mark.long
def test_a_missing_row_has_no_lookahead():
    _, infos = guided([[NAN] * 4], [False])
    assert not infos.resampled[0] and infos.status[0] == jr.Status.OK


@pytest.mark.long
def test_a_nan_guess_is_reported():
    _, infos = ss.run_table([[0, 0]], lookahead=lambda x, row: jnp.where(x, NAN, 0))
    assert infos.status[0] == jr.Status.NAN


@slow
def test_full_adaptation_gives_equal_weights():
    model = ss.guided_model()
    options = {"lookahead": lambda x, row: model.log_weight(x, None, row)}
    result = jr.particle_filter(
        KEY, model, (GAPPY, OBSERVED), 64, observed=OBSERVED, ess_threshold=1, **options
    )
    assert_allclose(result.ess, 64, rtol=1e-5)


def poor_guess(x, y):
    return norm.logpdf(y, 0.5 * x + 0.3, 1.5)


@slow
@pytest.mark.parametrize(
    "options",
    [
        # XLA's old emitters, which --unoptimised turns on for JAX 0.10, miscompile this.
        pytest.param({"lookahead": poor_guess}, marks=pytest.mark.optimised),
        {"lookahead": poor_guess, "order": jnp.argsort, "in_place": True},
        {"lookahead": poor_guess, "order": jnp.argsort, "scheme": jr.soft},
    ],
    ids=["lookahead", "ordered-in-place", "ordered-weighted"],
)
def test_the_evidence_and_the_means_are_unbiased_at_every_threshold(options):
    def run(key, threshold):
        result = jr.particle_filter(
            key,
            ss.linear_model(),
            GAPPY,
            8,
            observed=OBSERVED,
            ess_threshold=threshold,
            summary=ss.weighted_mean,
            **options,
        )
        return result.log_likelihood, result.summaries[-2]

    each = jax.vmap(run, (None, 0))
    totals, means = ss.over_keys(lambda key: each(key, jnp.array([0.3, 0.8, 1])), 20_000)
    exact = ss.kalman(GAPPY)
    ratios = np.exp(np.asarray(totals) - exact.log_likelihood)
    ss.assert_mean(ratios, 1, resolution=0.06)
    ss.assert_mean(ratios * means, exact.means[-2], resolution=0.08)


@slow
def test_the_gradient_and_the_history_stay_right():
    def run(theta, key):
        options = {"lookahead": lambda x, y: norm.logpdf(y, theta[0] * x, 1.5)}
        result = jr.particle_filter(
            key,
            ss.linear_model(theta),
            Y,
            1000,
            ess_threshold=0.8,
            history=True,
            order=jnp.argsort,
            **options,
        )
        paths = jr.trace_lineages(result.history)
        return result.log_likelihood, paths @ jax.nn.softmax(result.log_weights)

    slopes, means = ss.over_keys(partial(jax.grad(run, has_aux=True), THETA), 100)
    exact = ss.finite_differences(lambda theta: ss.kalman(Y, theta).log_likelihood, THETA)
    ss.assert_mean(slopes, exact, resolution=0.3)
    ss.assert_mean(means, ss.smoothed_means(Y), resolution=0.04)


@slow
@pytest.mark.parametrize("explicit", [False, True])
def test_a_lookahead_on_a_mesh_is_that_of_one_device(explicit):
    run = partial(jr.particle_filter, KEY, ss.linear_model(), GAPPY, 24, observed=OBSERVED)
    run = partial(run, lookahead=poor_guess)
    assert_same(run(mesh=line(2, explicit)), run())


def test_ancestors_index_the_particles_as_they_were_given():
    x, log_weights = jnp.array([3.0, NAN, 1, 2]), jnp.log(jnp.array([1.0, 0, 1, 2]))
    new = jr.resample(KEY, x, log_weights, order=jnp.argsort)
    assert new.ancestors.tolist() == [2, 3, 3, 0] and new.particles.tolist() == [1, 2, 2, 3]


def test_an_order_that_is_no_permutation_is_never_silent():
    call = partial(jr.resample, KEY, log_weights=jnp.zeros(4), order=lambda x: x)
    with pytest.raises(ValueError, match="does not hold 0 exactly once"):
        call(jnp.array([0, 0, 1, 2]))
    with pytest.raises(ValueError, match="does not hold 3 exactly once"):
        call(jnp.array([0, 1, 2, 4]))
    with pytest.raises(TypeError, match="permutation of 4 integers"):
        call(jnp.zeros(4))
    assert np.isnan(jax.jit(call)(jnp.array([0, 0, 1, 2])).log_weights).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"order": jnp.argsort, "mesh": line(2)}, ValueError, "order cannot be sharded"),
        ({"order": "hilbert"}, TypeError, "order must be a function"),
        ({"lookahead": 1.0}, TypeError, "lookahead must be a function"),
        ({"lookahead": lambda x, y: jnp.ones(2)}, ValueError, "lookahead must return one"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        jr.particle_filter(KEY, ss.linear_model(), Y, 8, **options)


@pytest.mark.slow
@pytest.mark.parametrize("guided", [False, True])
def test_a_bound_on_the_likelihood_never_caps_the_filters_weights(guided):
    # The likelihood reaches 4, so a product of several rows is far above its bound.
    theta, ys = (0.9, 0.05, 0.1), np.zeros(10, np.float32)
    bound = -np.log(0.1 * np.sqrt(2 * np.pi))

    @jax.jit
    def scheme(key, log_weights):
        return jr.rejection(key, log_weights, log_max_weight=bound)

    def estimate(key):
        return jr.particle_filter(
            key,
            ss.linear_model(theta)._replace(init=lambda key: 0.1 * jax.random.normal(key)),
            ys,
            2000,
            scheme=lambda key, log_weights, _: scheme(key, log_weights),
            lookahead=(lambda x, y: 3 - 10 * x * x) if guided else None,
        ).log_likelihood

    # In units of 0.1 the first state has the variance 1 that the Kalman filter assumes.
    exact = ss.kalman(ys, (0.9, 0.5, 1)).log_likelihood - len(ys) * np.log(0.1)
    ss.assert_mean(ss.over_keys(estimate, 200), exact, resolution=0.02)
