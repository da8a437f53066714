"""A sweep of particle Gibbs leaves the smoothing law invariant, and mixes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxresample as jr
from tests.support import pair_model as pm
from tests.support import state_space as ss
from tests.support.stats import Rejected, assert_frequencies

SWEEPS = 30_000
LAW = pm.posterior()

pytestmark = pytest.mark.slow


def assert_invariant(size=2, rows=pm.ROWS, observed=None, **options):
    """Sweeps once from each of many exact draws, and tests the law of the whole path."""
    cells = np.random.default_rng(0).choice(LAW.size, SWEEPS, p=LAW.ravel())
    before = np.stack(np.unravel_index(cells, LAW.shape), 1)

    def sweep(key, path):
        return jr.conditional_filter(
            key, MODEL, rows, size, {"state": path}, observed=observed, **options
        )["state"]

    after = np.asarray(jax.jit(jax.vmap(sweep))(jax.random.split(ss.KEY, SWEEPS), before))
    # Returning the reference would be invariant too.
    assert np.all(np.mean(after != before, 0) > 0.005)
    cells = np.ravel_multi_index(after.T, LAW.shape)
    assert_frequencies(np.bincount(cells, minlength=LAW.size), LAW)


# Without `observed` the model must itself give a missing row no weight.
MODEL = pm.MODEL._replace(
    log_weight=lambda previous, x, row: jnp.where(
        row[1], pm.MODEL.log_weight(previous, x, row), 0
    )
)


@pytest.mark.parametrize(
    "log_transition", [None, pm.log_transition], ids=["plain", "backward"]
)
@pytest.mark.parametrize("name", jr.conditional.__all__)
def test_two_particles_keep_the_smoothing_law(name, log_transition):
    assert_invariant(scheme=getattr(jr.conditional, name), log_transition=log_transition)


def test_three_particles_keep_it_across_a_missing_row():
    # The placeholder in the missing row claims to be an observation.
    def log_transition(previous, x, row):
        return pm.log_transition(previous, x, (row[0], True))

    assert_invariant(3, observed=pm.OBSERVED, log_transition=log_transition)


def without_the_symbol(previous, x, row):
    return pm.log_transition(previous, x, (row[0], False))


def test_a_wrong_sweep_is_rejected():
    with pytest.raises(Rejected):
        assert_invariant(log_transition=without_the_symbol)


def test_backward_sampling_mixes_at_the_start_where_the_plain_sweep_sticks():
    ys, model = np.tile(ss.Y, 20), ss.linear_model()
    decay, drift, _ = ss.THETA

    def first_states(log_transition):
        def sweep(path, key):
            path = jr.conditional_filter(
                key, model, ys, 5, path, log_transition=log_transition
            )
            return path, path[1]

        keys = jax.random.split(ss.KEY, 600)
        return np.asarray(jax.lax.scan(sweep, jnp.zeros(len(ys) + 1), keys)[1])

    plain = first_states(None)
    renewed = first_states(lambda previous, x, y: norm.logpdf(x, decay * previous, drift))
    assert np.mean(np.diff(plain) != 0) < 0.02
    assert np.mean(np.diff(renewed) != 0) > 0.5
    batches = renewed.reshape(60, -1).mean(1)
    ss.assert_mean(batches, ss.smoothed_means(ys)[0], resolution=0.25)
