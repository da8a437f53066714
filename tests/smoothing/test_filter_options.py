"""The smoothers stay right after a move and over padding, or say that they cannot."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from tests.support import state_space as ss
from tests.support.state_space import KEY

# The state keeps the law N(0, 1). Row 0 says nothing, and row 1 sees 1.5 with sd 0.2.
THETA = 0.995, (1 - 0.995**2) ** 0.5, 0.2
YS = np.array([np.nan, 1.5], np.float32)
DENSITY = ss.linear_density(THETA)
OPTIONS = {
    "observed": [False, True],
    "ess_threshold": 1,
    "move": lambda key, x, *_: jax.random.normal(key, x.shape),
}
# The standard error of the mean at row 0 is about 0.02.
EXACT = 0.995 * 1.5 / 1.04


@pytest.fixture(scope="module")
def moved():
    model = ss.linear_model(THETA)
    return jr.particle_filter(KEY, model, YS, 4000, history=True, **OPTIONS).history


@pytest.mark.long
def test_the_default_method_is_right_after_a_move(moved):
    stored = pickle.loads(pickle.dumps(jax.device_get(moved)))
    draw = jax.jit(lambda history: jr.backward_sample(KEY, history, DENSITY, YS, 500))
    assert_allclose(draw(stored)[0].mean(), EXACT, atol=0.1)
    with pytest.warns(UserWarning, match="lineages are biased"):
        jr.trace_lineages(stored, 0)


@pytest.mark.slow
@pytest.mark.parametrize("bound", [None, 1.4])
def test_smooth_picks_a_method_that_is_right_after_a_move(bound):
    options = OPTIONS | {"log_transition": DENSITY, "log_max_density": bound}
    paths = jr.smooth(KEY, ss.linear_model(THETA), YS, 4000, 500, **options).paths
    assert_allclose(paths[0].mean(), EXACT, atol=0.1)


@pytest.mark.slow
def test_a_missing_row_that_cannot_be_crossed_after_a_move_gets_a_warning(moved):
    def reading(previous, x, y):
        return DENSITY(previous, x, y) + 0 * y

    with pytest.raises(UserWarning, match="masked row"):
        jr.backward_sample(KEY, moved, reading, np.ma.masked_invalid(YS))
    model = ss.linear_model()._replace(log_weight=lambda old, x, y: norm.logpdf(y, x - old))
    with pytest.raises(UserWarning, match="put the observed flags in data"):
        jr.smooth(KEY, model, YS, 8, 2, log_transition=reading, **OPTIONS)


@pytest.mark.slow
def test_paths_stand_still_in_the_padding():
    ys = np.r_[ss.Y[:4], np.full(3, np.nan, np.float32)]
    result = jr.particle_filter(
        KEY, ss.linear_model(), ys, 20_000, num_rows=4, history=True
    )

    def density(previous, x, y):
        return ss.linear_density()(previous, x, y) + 0 * y

    paths = jr.backward_sample(KEY, result.history, density, ys)
    assert_array_equal(paths[4:], jnp.stack([paths[3]] * 3))
    # The standard errors are under 0.01.
    assert_allclose(paths[:4].mean(1), ss.smoothed_means(ys[:4]), atol=0.05)


@pytest.mark.slow
def test_the_gradient_of_an_em_objective_does_not_pass_through_the_paths():
    def objective(decay):
        theta = decay, 1.0, 1.0
        model, density = ss.linear_model(theta), ss.linear_density(theta)
        history = jr.particle_filter(KEY, model, ss.Y, 100, history=True).history
        paths = jr.backward_sample(KEY, history, density, ss.Y)
        path = jr.conditional_filter(KEY, model, ss.Y, 10, log_transition=density)
        paths = jnp.column_stack([paths, path[1:]])
        return density(paths[:-1], paths[1:], None).sum(), paths

    slope, x = jax.jit(jax.grad(objective, has_aux=True))(0.6)
    assert_allclose(slope, np.sum((x[1:] - 0.6 * x[:-1]) * x[:-1]), rtol=1e-3)
