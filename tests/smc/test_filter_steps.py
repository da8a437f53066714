"""The filter's bookkeeping, on particles whose weights are read from a table."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from jaxresample import Status
from tests.support.state_space import (
    GAPPY,
    KEY,
    OBSERVED,
    Y,
    assert_same,
    linear_model,
    run_table,
    weighted_mean,
)

INF, NAN = np.inf, np.nan


def test_evidence_without_resampling_uses_the_old_weights():
    state, infos = run_table(np.log([[0.9, 0.1]] * 2), ess_threshold=0)
    assert_allclose(state.log_likelihood, np.log(0.41), rtol=1e-6)
    assert_allclose(infos.increment, np.log([0.5, 0.82]), rtol=1e-6)
    assert_allclose(infos.ess, [1 / 0.82, 0.82**2 / (0.81**2 + 0.01**2)], rtol=1e-6)
    assert not infos.resampled.any()


def test_the_last_weights_count():
    state, infos = run_table(np.log([[0.4, 0.6]]), summary=weighted_mean)
    assert_allclose(infos.summary, [0.6], rtol=1e-6)
    assert_allclose(jax.nn.softmax(state.log_weights), [0.4, 0.6], rtol=1e-6)


def test_likelihoods_may_underflow():
    _, infos = run_table([[-200, -201]], ess_threshold=0)
    assert_allclose(infos.increment, -200 + np.log((1 + np.exp(-1)) / 2), rtol=1e-7)


def test_a_step_resamples_if_the_one_before_left_a_low_ess():
    rows = [[0, 0, 0, -INF], [-INF, 0, -INF, 0], [0, -1, 0, 0]]
    state, infos = run_table(rows)
    assert_allclose(infos.ess, [3, 1, 4], rtol=1e-6)
    assert_array_equal(infos.resampled, [False, False, True])
    assert_array_equal(infos.ancestors, [[0, 1, 2, 3], [0, 1, 2, 3], [1, 1, 1, 1]])
    assert_allclose(state.log_likelihood, np.log(0.25) - 1, rtol=1e-6)


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
@pytest.mark.parametrize(
    ("row", "status", "increment"),
    [
        ([-INF, -INF], Status.IMPOSSIBLE, -INF),
        ([0, NAN], Status.NAN, NAN),
        ([0, INF], Status.INFINITE, INF),
    ],
)
def test_a_bad_step_is_flagged_and_the_next_starts_afresh(
    threshold, row, status, increment
):
    state, infos = run_table([[-1, -1], row, [-2, -2]], ess_threshold=threshold)
    assert_array_equal(infos.status, [Status.OK, status, Status.OK])
    assert_array_equal(infos.increment, [-1, increment, -2])
    assert_array_equal(state.log_likelihood, increment)
    assert infos.ess[2] == 2


def test_a_nan_reaches_the_ess_and_the_summary():
    _, infos = run_table([[0, NAN]], summary=weighted_mean)
    assert np.isnan(infos.ess[0]) and np.isnan(infos.summary[0])


@pytest.mark.long
def test_a_missing_row_changes_no_weight():
    rows = [np.log([0.4, 0.6]), [NAN, NAN], [NAN, NAN], np.log([0.5, 0.25])]
    state, infos = run_table(rows, [True, False, False, True], summary=weighted_mean)
    assert_array_equal(infos.increment[1:3], 0)
    assert_array_equal(infos.status, Status.OK)
    assert_allclose(infos.summary, [0.6, 0.6, 0.6, 0.15 / 0.35], rtol=1e-6)
    assert_allclose(state.log_likelihood, np.log(0.35 / 2), rtol=1e-6)


def test_at_threshold_one_the_scheme_sees_exactly_the_last_log_weights():
    seen = []

    def spy(key, log_weights, num_samples):
        jax.debug.callback(lambda values: seen.append(np.array(values)), log_weights)
        return jnp.arange(num_samples)

    rows = np.random.default_rng(0).normal(-30, 3, (5, 4)).astype(np.float32)
    run_table(rows, [True, True, False, True, True], scheme=spy, ess_threshold=1)
    jax.effects_barrier()
    assert_array_equal(seen, [np.zeros(4), rows[0], rows[1], np.zeros(4), rows[3]])


@pytest.mark.long
def test_the_move_follows_each_resampling_and_sees_the_population():
    seen = []

    def move(key, particles, log_weights, row):
        jax.debug.callback(lambda *values: seen.append(values), particles, log_weights, row)
        return particles + 1

    rows = [[-INF, 0, -INF, -INF], [-1, -2, -3, -4], [0, 0, 0, 0]]
    state, infos = run_table(rows, move=move)
    jax.effects_barrier()
    ((particles, log_weights, row),) = seen
    assert_array_equal(particles, [1] * 4)
    assert_allclose(np.exp(log_weights), [0.25] * 4, rtol=1e-6)
    assert_array_equal(row, rows[1])
    assert_array_equal(state.particles, [2] * 4)
    assert infos.increment[1] == -3


@pytest.mark.long
def test_the_move_the_scheme_and_every_particle_get_their_own_key():
    seen = []

    def note(key):
        jax.debug.callback(lambda bits: seen.append(tuple(bits.tolist())), key_data(key))
        return 0.0

    def scheme(key, log_weights, num_samples):
        note(key)
        return jnp.arange(num_samples)

    key_data = jax.random.key_data
    model = jr.Model(note, lambda key, x, row: note(key), lambda *_: 0.0)
    options = {"scheme": scheme, "move": lambda key, x, *_: x + note(key)}
    jr.particle_filter(KEY, model, jnp.arange(2), 3, ess_threshold=1, **options)
    jax.effects_barrier()
    assert len(set(seen)) == len(seen) == 3 + 2 * (3 + 2)


@pytest.mark.slow
def test_the_online_filter_repeats_the_whole_one():
    model, options = linear_model(), {"summary": weighted_mean, "ess_threshold": 0.8}
    whole = jr.particle_filter(KEY, model, GAPPY, 8, observed=OBSERVED, **options)
    init, step = jr.make_filter(model, 8, **options)
    keys = jax.random.split(KEY, len(Y) + 1)
    state = init(keys[0])
    for t in range(len(Y)):
        state, info = step(keys[t + 1], state, GAPPY[t], OBSERVED[t])
        record = whole.increments, whole.ess, whole.resampled, whole.status, whole.summaries
        assert_same((*info[:4], info.summary), tuple(column[t] for column in record))
    assert whole.resampled.any() and whole.history is None
    assert_same(
        (state.log_likelihood, state.particles, state.log_weights), tuple(whole[:3])
    )


@pytest.mark.parametrize(
    "size", [67, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 1000))]
)
@pytest.mark.long
def test_in_place_propagates_each_particle_once_with_the_same_key(size):
    # 67 is no multiple of its block, so the last two blocks overlap.
    run = partial(jr.particle_filter, KEY, linear_model(), Y, size, ess_threshold=0)
    assert_same(run(in_place=True), run())


@pytest.mark.long
def test_python_scalars_take_the_types_of_the_state():
    model = jr.Model(
        init=lambda key: {"x": 0, "count": 0, "flag": False, "reset": jnp.float16(3)},
        propagate=lambda key, s, y: {
            "x": s["x"] + y,
            "count": s["count"] + 1,
            "flag": True,
            "reset": 1,
        },
        log_weight=lambda *_: -1,
    )
    result = jr.particle_filter(KEY, model, [0.5, 0.25], 2)
    expected = {
        "x": np.float32([0.75] * 2),
        "count": np.int32([2] * 2),
        "flag": np.array([True] * 2),
        "reset": np.float16([1] * 2),
    }
    assert_same(result.particles, expected, 0)
    assert result.log_likelihood == -2


def test_no_rows_give_the_initial_population():
    result = jr.particle_filter(KEY, linear_model(), Y[:0], 8)
    assert result.log_likelihood == 0
    assert (result.increments.shape, result.particles.shape) == ((0,), (8,))
    assert_array_equal(result.log_weights, 0)


@pytest.mark.slow
@pytest.mark.optimised
def test_memory_does_not_grow_with_time_unless_history_is_kept():
    def footprint(num_rows, history):
        def run(key, ys):
            options = {"summary": weighted_mean, "history": history, "ess_threshold": 0}
            return jr.particle_filter(key, linear_model(), ys, 10_000, **options)

        memory = jax.jit(run).lower(KEY, jnp.zeros(num_rows)).compile().memory_analysis()
        return memory.temp_size_in_bytes + memory.output_size_in_bytes

    population = 4 * 10_000
    assert footprint(1000, history=False) < 50 * population
    assert footprint(1000, history=True) > 1000 * population
