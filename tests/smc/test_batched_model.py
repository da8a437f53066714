"""A `BatchedModel` serves wherever a `Model` does."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxresample as jr
from tests.support import state_space as ss
from tests.support.meshes import line
from tests.support.state_space import GAPPY, KEY, OBSERVED, Y, batched_model

slow = pytest.mark.slow


@pytest.mark.parametrize(
    "options",
    [
        pytest.param(dict, marks=pytest.mark.long, id="plain"),
        pytest.param(lambda: {"in_place": True}, marks=slow, id="in_place"),
        pytest.param(lambda: {"mesh": line(4, explicit=True)}, marks=slow, id="mesh"),
    ],
)
def test_it_sees_the_whole_population_and_an_ordinary_key(options):
    model, seen = batched_model(), set()

    def propagate(key, x, y):
        seen.add((key.dtype, key.shape, x.shape))
        return model.propagate(key, x, y)

    size, exact = 20_004, ss.kalman(GAPPY)
    result = jr.particle_filter(
        KEY,
        replace(model, propagate=propagate),
        GAPPY,
        size,
        observed=OBSERVED,
        summary=ss.weighted_mean,
        **options(),
    )
    assert seen == {(KEY.dtype, (), (size,))}
    # Five standard deviations of each.
    assert_allclose(result.log_likelihood, exact.log_likelihood, atol=0.1)
    assert_allclose(result.summaries, exact.means, atol=0.05)


@slow
def test_a_sweep_of_particle_gibbs_keeps_the_smoothing_law():
    mean, covariance = ss.smoothed_law(Y[:3])
    paths = np.random.default_rng(0).multivariate_normal(mean, covariance, 20_000)

    def sweep(key, path):
        return jr.conditional_filter(key, batched_model(), Y[:3], 3, path)

    after = jax.jit(jax.vmap(sweep))(jax.random.split(KEY, len(paths)), paths)
    assert np.all(np.mean(abs(after - paths) > 1e-5, 0) > 0.02)
    ss.assert_mean(after, mean, resolution=0.04)
    ss.assert_mean((np.asarray(after) - mean) ** 2, np.diag(covariance), resolution=0.04)


@slow
def test_particles_that_die_leave_the_gradient_right():
    # Each row multiplies a positive state by theta, and has it as its likelihood.
    def log_likelihood(theta):
        model = jr.BatchedModel(
            lambda key, size: jnp.linspace(-1, 3, size),
            lambda key, x, y: theta * jnp.where(x > 0, jnp.sqrt(x) ** 2, -1),
            lambda _, x, y: jnp.log(jnp.maximum(x, 0)),
        )
        return jr.particle_filter(KEY, model, Y[:2], 9, ess_threshold=0).log_likelihood

    assert_allclose(jax.jit(jax.grad(log_likelihood))(2.0), 3 / 2, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "function", "error", "message"),
    [
        ("init", lambda key: 0.0, TypeError, r"init\(key, num_particles\)"),
        ("init", lambda key, size: jnp.zeros((2, size)), ValueError, "first axis"),
        ("propagate", lambda key, x, y: x[:, None], ValueError, "keep the structure"),
        ("log_weight", lambda _, x, y: x.sum(), ValueError, r"shape \(8,\)"),
        ("log_weight", lambda _, x, y: x[:, None], ValueError, "every axis but the first"),
    ],
)
def test_a_wrong_shape_names_the_function(name, function, error, message):
    with pytest.raises(error, match=f"(?s)model.{name}.*{message}"):
        jr.particle_filter(KEY, replace(batched_model(), **{name: function}), Y, 8)


@pytest.mark.parametrize(
    "init", [lambda key: jnp.zeros(8), lambda key, size: jnp.zeros(size)]
)
def test_a_model_written_for_the_population_is_sent_to_batched_model(init):
    model = jr.Model(init, batched_model().propagate, batched_model().log_weight)
    with pytest.raises((TypeError, ValueError), match="BatchedModel"):
        jr.particle_filter(KEY, model, Y, 8)
