"""A particle of weight zero has no effect on any result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from tests.support.meshes import line
from tests.support.state_space import KEY, run_table, weighted_mean

INF, NAN = np.inf, np.nan
slow = pytest.mark.slow


@pytest.mark.parametrize("said", [NAN, INF, 5.0])
def test_the_dead_stay_dead_whatever_the_model_says(said):
    rows = [[-INF, 0, 0, 0], [said, 0, np.log(2), np.log(3)]]
    state, infos = run_table(rows)
    assert_allclose(state.log_likelihood, np.log(6 / 4), rtol=1e-6)
    assert_allclose(infos.ess, [3, 36 / 14], rtol=1e-6)
    assert_array_equal(infos.status, jr.Status.OK)


def test_a_nan_from_a_live_particle_is_still_reported():
    _, infos = run_table([[-INF, 0, 0, 0], [0, NAN, 0, 0]])
    assert_array_equal(infos.status, [jr.Status.OK, jr.Status.NAN])


# Two in 64 particles are negative or zero, and die in row 0 with a NaN or an infinite
# derivative. Their state then turns NaN.
X = np.concatenate([[-1, 0], np.linspace(0.5, 2, 62)]).astype(np.float32)


def roots(theta):
    return jr.Model(
        init=lambda key: 0.0,
        propagate=lambda key, x, t: jnp.sqrt(theta * x),
        log_weight=lambda _, x, t: jnp.where((t > 0) | (x > 0), jnp.log(theta * x), -INF),
    )


def without_the_dead(theta):
    first = np.sqrt(theta * X[2:].astype(float))
    second = np.sqrt(theta * first)
    weights = theta * first * theta * second
    return np.array([np.log(weights.sum() / len(X)), weights @ second / weights.sum()])


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        lambda: {},
        pytest.param(lambda: {"in_place": True, "remat": True}, marks=slow),
        pytest.param(lambda: {"mesh": line(2)}, marks=slow),
        pytest.param(
            lambda: {"lookahead": lambda x, t: 0 * jnp.log(abs(x) + 1)}, marks=slow
        ),
    ],
    ids=["plain", "in_place", "mesh", "lookahead"],
)
def test_results_and_gradients_are_as_if_the_dead_were_absent(options):
    def run(theta):
        result = jr.particle_filter(
            KEY,
            roots(theta),
            jnp.arange(2),
            len(X),
            start=jr.filter_state(X),
            summary=weighted_mean,
            **options(),
        )
        values = jnp.stack([result.log_likelihood, result.summaries[-1]])
        return values, (values, result)

    slopes, (values, result) = jax.jit(jax.jacrev(run, has_aux=True))(1.5)
    assert np.isnan(result.particles[0]) and not result.resampled.any()
    assert_array_equal(result.status, jr.Status.OK)
    assert_allclose(values, without_the_dead(1.5), rtol=1e-5)
    expected = (without_the_dead(1.5001) - without_the_dead(1.4999)) / 2e-4
    assert_allclose(slopes, expected, rtol=1e-4)


@slow
def test_a_truncated_prior_gives_its_exact_evidence():
    model = jr.Model(
        init=lambda key: jax.random.uniform(key, minval=-0.1, maxval=0.9),
        propagate=lambda key, x, t: x,
        log_weight=lambda _, x, t: jnp.where(t == 0, jnp.where(x > 0, 0, -INF), jnp.log(x)),
    )
    result = jr.particle_filter(KEY, model, jnp.arange(2), 100_000)
    # The standard error is 0.0022.
    assert_allclose(result.log_likelihood, np.log(0.405), atol=0.011)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, marks=pytest.mark.long, id="plain"),
        pytest.param({"in_place": True}, marks=slow, id="in_place"),
        pytest.param({"batched": True, "ess_threshold": 0}, marks=slow, id="batched"),
        pytest.param(
            {"scheme": jr.chopthin, "ess_threshold": 1}, marks=slow, id="chopthin"
        ),
        pytest.param({"scheme": jr.soft, "ess_threshold": 1}, marks=slow, id="soft"),
        pytest.param(
            {"scheme": jr.fearnhead_clifford, "ess_threshold": 1}, marks=slow, id="thinning"
        ),
    ],
)
def test_no_function_of_the_users_is_handed_a_dead_particle(options):
    handed, options = [], dict(options)

    def watched(level):
        jax.debug.callback(lambda level: handed.append(np.min(level)), level)
        return level

    def log_weight(previous, level, y):
        return jnp.where(level > 0, 0 * watched(previous), -INF)

    functions = lambda key, level, y: watched(level) - 1, log_weight
    model = jr.Model(lambda key: 0.0, *functions)
    if options.pop("batched", False):
        model = jr.BatchedModel(lambda key, size: jnp.zeros(size), *functions)
    start = jr.filter_state(np.arange(16, dtype=np.float32) + 0.5)
    result = jr.particle_filter(
        KEY,
        model,
        np.zeros(4),
        16,
        start=start,
        lookahead=lambda level, y: 0 * watched(level),
        **options,
    )
    # Without resampling exactly a quarter die. A scheme may move that by a few particles.
    assert_allclose(np.exp(result.log_likelihood), 0.75, atol=0.2)
    jax.effects_barrier()
    assert min(handed) == 0.5
