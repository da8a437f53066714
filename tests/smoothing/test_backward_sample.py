"""Backward sampling has the law of its definition, and estimates the true smoother."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxresample as jr
from tests.support import pair_model as pm
from tests.support import state_space as ss
from tests.support.stats import Rejected, assert_frequencies

KEY = ss.KEY
N, M = 101, 100_000
DRIFTS = np.array([9.0, 0.5, -0.5], np.float32)


def made_up_history(size=N):
    """Dead particles hold NaN, and many an ancestor is dead or too far away."""
    rng = np.random.default_rng(0)
    dead = rng.random((3, size)) < 0.2
    x = np.where(dead, np.nan, rng.uniform(-2, 2, (3, size))).astype(np.float32)
    log_weights = np.where(dead, -np.inf, 300 + rng.normal(size=(3, size)))
    slots = np.tile(np.arange(size, dtype=np.int32), (3, 1))
    ancestors = rng.integers(size, size=(3, size), dtype=np.int32)
    return jr.History({"x": x, "slot": slots}, log_weights.astype(np.float32), ancestors)


def log_triangle(previous, x, drift):
    return jnp.log(jnp.maximum(1 - jnp.abs(x["x"] - previous["x"] - drift) / 1.5, 0))


def pair_laws(history, num_steps=None):
    """The joint law of the slots at rows (1, 2), then (0, 1), in float64."""
    x = np.asarray(history.particles["x"], float)
    weights = np.exp(np.asarray(history.log_weights, float))
    weights /= weights.sum(1, keepdims=True)
    later = weights[2]
    for t in (1, 0):
        law = np.zeros((len(later), len(later)))
        for j in np.flatnonzero(later):
            density = np.nan_to_num(1 - abs(x[t + 1, j] - x[t] - DRIFTS[t + 1]) / 1.5).clip(
                0
            )
            law[:, j] = target = weights[t] * density / (weights[t] @ density)
            if num_steps is not None:
                moves = weights[t] * np.minimum(1, density / (density[:, None] + 1e-300))
                moves += np.diag(1 - moves.sum(1))
                end = np.linalg.matrix_power(moves, num_steps)[history.ancestors[t + 1, j]]
                law[:, j] = end * (density > 0) + end[density == 0].sum() * target
        yield law * later
        later = law @ later


def assert_pairs(slots, laws):
    for t, law in zip((1, 0), laws, strict=True):
        counts = np.bincount(slots[t] * len(law) + slots[t + 1], minlength=law.size)
        assert_frequencies(counts, law)


def draw(key, history, count, **options):
    return jr.backward_sample(key, history, log_triangle, DRIFTS, count, **options)


@pytest.mark.long
def test_metropolis_has_the_law_of_one_step_from_the_ancestor():
    history = made_up_history()
    paths = jax.tree.map(np.asarray, draw(KEY, history, M))
    assert paths["slot"].shape == (3, M) and paths["slot"].dtype == np.int32
    assert_array_equal(
        paths["x"], np.take_along_axis(history.particles["x"], paths["slot"], 1)
    )
    assert_pairs(paths["slot"], pair_laws(history, 1))
    for other in (0, 2, None):
        with pytest.raises(Rejected):
            assert_pairs(paths["slot"], pair_laws(history, other))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "rejection"])
def test_the_exact_methods_have_the_backward_law(method):
    # The bound is tight at row 2, and so loose at row 1 that nothing is accepted.
    history = made_up_history()
    paths = draw(KEY, history, M, method=method, log_max_density=[0, 60, 0])
    assert_pairs(np.asarray(paths["slot"]), pair_laws(history))


@pytest.mark.slow
def test_few_paths_take_exactly_the_steps_asked_for():
    history = made_up_history()
    run = partial(draw, history=history, count=50, num_steps=3)
    slots = np.hstack(np.asarray(jax.lax.map(run, jax.random.split(KEY, M // 50))["slot"]))
    assert_pairs(slots, pair_laws(history, 3))
    with pytest.raises(Rejected):
        assert_pairs(slots, pair_laws(history, 4))


@partial(jax.jit, static_argnames=["scheme", "move"])
def filtered(key, ess_threshold, **options):
    options |= {"observed": pm.OBSERVED, "history": True, "ess_threshold": ess_threshold}
    return jr.particle_filter(key, pm.MODEL, pm.ROWS, 1000, **options).history


@partial(jax.jit, static_argnames="method")
def smoothed_pairs(key, history, method):
    paths = jr.backward_sample(
        key, history, pm.log_transition, pm.ROWS, method=method, log_max_density=0
    )["state"]
    return jnp.mean(jax.nn.one_hot(3 * paths[:-1] + paths[1:], 9), 1)


def assert_smooths(method, ess_threshold, edit=lambda history: history, **options):
    pairs = [
        smoothed_pairs(second, edit(filtered(first, ess_threshold, **options)), method)
        for first, second in jax.random.split(KEY, (100, 2))
    ]
    law = pm.posterior().sum(0)
    ss.assert_mean(pairs, [law.sum(2).ravel(), law.sum(0).ravel()], resolution=0.025)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["metropolis", "rejection"])
@pytest.mark.parametrize("ess_threshold", [0.0, 0.3, 1.0])
def test_paths_estimate_the_enumerated_smoother(method, ess_threshold):
    assert_smooths(method, ess_threshold, scheme=jr.soft)


def redraw(key, particles, log_weights, row):
    """A move: drawing each particle afresh from the population keeps the filter's law."""
    return jr.gather(particles, jr.multinomial(key, log_weights))


@pytest.mark.slow
def test_after_a_move_rejection_holds_but_one_metropolis_step_does_not():
    assert_smooths("rejection", 1.0, move=redraw)
    # A plain History does not record the move, so the chains are not replaced.
    with pytest.raises(AssertionError, match="biased"):
        assert_smooths("metropolis", 1.0, lambda moved: jr.History(*moved), move=redraw)


@pytest.mark.slow
@pytest.mark.optimised
def test_float32_reaches_a_crowd_of_tiny_weights():
    # A float32 sum with the first loses each of the crowd, which holds a fifth in all.
    size = 2**23 + 3
    log_weights = jnp.full((2, size), -25 * np.log(2)).at[:, 0].set(0)
    slots = jnp.tile(jnp.arange(size), (2, 1))
    history = jr.History(slots, log_weights, jnp.zeros_like(slots))
    first = jr.backward_sample(
        KEY, history, lambda *_: -3.0, DRIFTS[:2], 100, method="exact"
    )[0]
    cells = np.where(first == 0, 0, 1 + np.asarray(first) * 2 // size)
    expected = np.array([0.8, 0.1, 0.1])
    assert_frequencies(np.bincount(cells, minlength=3), expected)
    assert set(cells) == {0, 1, 2}
