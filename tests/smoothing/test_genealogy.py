"""The filter's history, and the trajectories traced through it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from tests.support.state_space import (
    KEY,
    Y,
    assert_mean,
    linear_model,
    over_keys,
    smoothed_means,
)

HISTORY = jr.History(
    particles=jnp.array([[10, 11, 12], [20, 21, 22], [30, 31, 32]]),
    log_weights=jnp.zeros((3, 3)),
    ancestors=jnp.array([[2, 2, 2], [1, 2, 0], [0, 0, 1]]),
)


def test_lineages_follow_the_ancestors():
    assert_array_equal(
        jr.trace_lineages(HISTORY), [[11, 11, 12], [20, 20, 21], [30, 31, 32]]
    )


def test_chosen_lineages_can_be_traced_alone():
    expected = [[12, 11], [21, 20], [32, 30]]
    assert_array_equal(jr.trace_lineages(HISTORY, [2, 0]), expected)
    assert_array_equal(jax.jit(jr.trace_lineages)(HISTORY, jnp.array([2, 0])), expected)


def test_one_index_gives_one_path_with_no_particle_axis():
    heaviest = jnp.argmax(jnp.array([0.0, 0.0, 1.0]))
    assert jr.trace_lineages(HISTORY, heaviest).tolist() == [12, 21, 32]


@pytest.mark.parametrize("in_place", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.long
def test_lineages_equal_the_paths_that_particles_carry(in_place):
    plain = linear_model()

    def propagate(key, state, t):
        x = plain.propagate(key, state["x"], None)
        return {"x": x, "path": state["path"].at[t].set(x)}

    model = jr.Model(
        init=lambda key: {"x": plain.init(key), "path": jnp.zeros(len(Y))},
        propagate=propagate,
        log_weight=lambda _, state, t: plain.log_weight(
            None, state["x"], jnp.asarray(Y)[t]
        ),
    )
    rows = np.arange(len(Y))
    result = jr.particle_filter(KEY, model, rows, 67, history=True, in_place=in_place)
    history, skipped = result.history, ~np.asarray(result.resampled)
    assert 0 < skipped.sum() < len(Y)
    assert_array_equal(jr.trace_lineages(history)["x"].T, result.particles["path"])
    assert np.all(np.asarray(history.ancestors)[skipped] == np.arange(67))
    assert_array_equal(history.log_weights[-1], result.log_weights)
    weights = np.exp(np.asarray(history.log_weights, float))
    assert_allclose(result.ess, weights.sum(1) ** 2 / (weights**2).sum(1), rtol=1e-5)


@pytest.mark.slow
def test_weighted_lineages_match_the_exact_smoother():
    def smooth(key):
        result = jr.particle_filter(key, linear_model(), Y, 10_000, history=True)
        return jr.trace_lineages(result.history) @ jax.nn.softmax(result.log_weights)

    assert_mean(over_keys(smooth, 64), smoothed_means(Y), resolution=0.03)


@pytest.mark.parametrize(
    ("history", "final", "error", "message"),
    [
        (None, None, TypeError, "history=True"),
        (HISTORY, [3], ValueError, None),
        (HISTORY, [0.5], TypeError, "integers"),
        (HISTORY, [[0]], ValueError, "final must be one index or a vector"),
        (jax.tree.map(lambda leaf: leaf[None], HISTORY), None, ValueError, "vmap"),
    ],
    ids=["none", "range", "float", "matrix", "batch"],
)
def test_bad_arguments_are_named(history, final, error, message):
    with pytest.raises(error, match=message):
        jr.trace_lineages(history, final)
