"""The hook for summaries with a state, and the fixed lag that is built on it."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from jaxresample import summaries
from tests.support import state_space as ss
from tests.support.meshes import line
from tests.support.state_space import GAPPY, KEY, OBSERVED, THETA, Y, assert_mean, over_keys

MODEL = ss.linear_model()
COUNTER = summaries.Tracker(lambda *_: 0, lambda count, _: (count + 1, count + 1))
ALL = {
    "count": COUNTER,
    "band": summaries.quantiles([0.1, 0.9]),
    "errors": (summaries.log_likelihood_error(), summaries.standard_error()),
    "lagged": summaries.fixed_lag(2, summaries.mean()),
}


@pytest.mark.long
def test_a_tracker_sees_each_generation():
    def update(last, new):
        same = jnp.all(new.previous == last[new.ancestors])
        predicted = ss.weighted_mean(new.particles, new.previous_log_weights)
        noise = jax.random.normal(new.key)
        return new.particles, (same, predicted, new.observed, new.resampled, noise)

    summary = [summaries.Tracker(lambda x, _: x, update), ss.weighted_mean]
    result = jr.particle_filter(KEY, MODEL, GAPPY, 8192, observed=OBSERVED, summary=summary)
    (same, predicted, observed, resampled, noise), means = result.summaries
    exact = ss.kalman(GAPPY).means
    assert same.all() and len(set(noise.tolist())) == len(Y)
    assert_allclose(means, exact, atol=0.08)
    assert_allclose(predicted, THETA[0] * np.r_[0, exact[:-1]], atol=0.08)
    assert_array_equal([observed, resampled], [OBSERVED, result.resampled])


@pytest.mark.long
def test_a_trackers_state_goes_on_through_steps_runs_and_pickles():
    online = jr.make_filter(MODEL, 64, summary=ALL)
    whole = online.run(KEY, online.init(KEY), Y)[1]
    state, infos = online.init(KEY), []
    for key, y in zip(jax.random.split(KEY, len(Y) + 1)[1:], Y, strict=True):
        state, info = online.step(key, pickle.loads(pickle.dumps(state)), y)
        infos.append(info.summary)
    ss.assert_same(
        jax.tree.map(lambda *rows: jnp.stack(rows), *infos), whole.summaries, 1e-4
    )
    assert online.run(KEY, state, Y)[1].summaries["count"][0] == len(Y) + 1
    bare = jr.filter_state(state.particles, state.log_weights)
    assert online.run(KEY, bare, Y)[1].summaries["count"][0] == 1
    with pytest.raises(ValueError, match=r"Filter\.run"):
        jr.particle_filter(KEY, MODEL, Y, 64, summary=ALL, start=whole)
    with pytest.raises(ValueError, match="other trackers"):
        jr.particle_filter(KEY, MODEL, Y, 64, summary=COUNTER, start=state)


@pytest.mark.slow
def test_padding_a_batch_and_a_mesh_change_no_summary():
    def run(ys=GAPPY, **options):
        flags = ~jnp.isnan(ys)
        return jr.particle_filter(
            KEY, MODEL, ys, 64, observed=flags, summary=ALL, **options
        ).summaries

    plain = run()
    for explicit in (False, True):
        ss.assert_same(run(mesh=line(2, explicit)), plain, 1e-3)
    padded = jax.vmap(lambda count: run(num_rows=count))(jnp.array([6, 10]))
    ss.assert_same(jax.tree.map(lambda x: x[1], padded), plain, 1e-3)
    cut = jax.tree.map(lambda x: x[np.minimum(np.arange(10), 5)], plain)
    ss.assert_same(jax.tree.map(lambda x: x[0], padded), cut, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"in_place": True, "scheme": jr.soft}])
def test_a_fixed_lag_agrees_with_a_kalman_smoother(options):
    lagged = summaries.fixed_lag(3, summaries.mean(lambda x: jnp.stack([x, x * x])))
    run = partial(jr.particle_filter, observed=OBSERVED, summary=lagged, **options)
    samples = over_keys(lambda key: run(key, MODEL, GAPPY, 4000).summaries, 100)

    def exact(t):
        (means, covariance), at = ss.smoothed_law(GAPPY[: t + 1]), max(t + 1 - 3, 0)
        return means[at], means[at] ** 2 + covariance[at, at]

    assert_mean(samples, [exact(t) for t in range(len(Y))], resolution=0.04)


@pytest.mark.slow
def test_a_fixed_lag_is_right_again_soon_after_resampling_by_hand():
    lagged = summaries.fixed_lag(2, summaries.mean())
    online = jr.make_filter(MODEL, 4000, ess_threshold=0.1, summary=lagged)

    def run(key):
        keys = jax.random.split(key, 4)
        state, _ = online.run(keys[0], online.init(keys[1]), Y[:7])
        new = jr.resample(keys[2], state.particles, state.log_weights)
        state = state._replace(particles=new.particles, log_weights=new.log_weights)
        return online.run(keys[3], state, Y[7:])[1].summaries

    # No row before the edit is remembered, so row 7 reports row 6 in place of row 5.
    exact = [ss.smoothed_means(Y[: t + 1])[max(t - 2, 6)] for t in (7, 8, 9)]
    assert_mean(over_keys(run, 50), exact, resolution=0.04)


@pytest.mark.long
@pytest.mark.optimised
def test_a_fixed_lag_needs_no_memory_for_each_row():
    def run(ys):
        lagged = summaries.fixed_lag(4, summaries.mean())
        return jr.particle_filter(KEY, MODEL, ys, 4096, summary=lagged).summaries

    memory = jax.jit(run).lower(np.zeros(2000, np.float32)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 60 * 4 * 4096


@pytest.mark.long
def test_a_fixed_lag_warns_of_a_move():
    lagged = summaries.fixed_lag(2, summaries.mean())
    run = partial(jr.particle_filter, summary=lagged, move=lambda key, x, *_: x)
    with pytest.warns(UserWarning, match="fixed_lag"):
        jax.eval_shape(lambda: run(KEY, MODEL, Y, 8))


@pytest.mark.slow
def test_the_smoothed_gradient_of_a_lagged_mean_is_nan_and_harms_no_other():
    def run(theta):
        result = jr.particle_filter(
            KEY,
            ss.linear_model(theta),
            Y,
            64,
            summary=ALL,
            gradient=jr.gradients.smoothed(ss.linear_density(theta)),
        )
        return result.log_likelihood, result.summaries["lagged"]

    assert np.isnan(jax.jit(jax.jacfwd(run))(THETA)[1]).all()
    assert np.isfinite(jax.jit(jax.grad(lambda theta: run(theta)[0]))(THETA)).all()


@pytest.mark.parametrize(
    ("update", "error", "message"),
    [
        (lambda state, new: state, TypeError, r"the pair \(state, value\)"),
        (lambda state, new: (new.particles, 0), (TypeError, ValueError), "Tracker.update"),
        (lambda state: state, TypeError, "state, generation"),
    ],
)
def test_a_mistake_in_a_tracker_is_named(update, error, message):
    tracker = summaries.Tracker(lambda *_: 0.0, update)
    with pytest.raises(error, match=message):
        jr.particle_filter(KEY, MODEL, Y, 8, summary=tracker)


@pytest.mark.long
def test_a_state_of_python_numbers_may_read_the_guesses_and_the_move():
    def update(total, generation):
        total += generation.guesses.max() + jnp.where(generation.moved, 1.0, 0.0)
        return total, total

    options = {"lookahead": lambda x, y: -(x**2), "move": lambda key, x, *_: x}
    tracker = summaries.Tracker(lambda *_: 0, update)
    result = jr.particle_filter(KEY, MODEL, Y, 8, summary=tracker, **options)
    # The largest guess is always 0.
    assert_array_equal(result.summaries, np.cumsum(result.resampled))
