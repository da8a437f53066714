"""Data in parts, with padding, or with nothing observed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from tests.support import state_space as ss
from tests.support.state_space import GAPPY, KEY, OBSERVED, THETA, Y, linear_model

slow = pytest.mark.slow


@pytest.mark.long
def test_a_run_is_its_steps_and_is_traced_once():
    traces = []

    def summary(particles, log_weights):
        traces.append(1)
        return ss.weighted_mean(particles, log_weights)

    online = jr.make_filter(linear_model(), 50, summary=summary, scheme=jr.soft)
    state = stepped = online.init(KEY)
    for part, key in zip(np.split(np.arange(10), 2), jax.random.split(KEY), strict=True):
        traces.clear()
        state, result = online.run(key, state, GAPPY[part], observed=OBSERVED[part])
        for at, step_key in enumerate(jax.random.split(key, 6)[1:]):
            stepped, info = online.step(
                step_key, stepped, GAPPY[part[at]], OBSERVED[part[at]]
            )
            assert_allclose(result.summaries[at], info.summary, atol=1e-5)
        ss.assert_same(state, stepped)
        assert result.log_likelihood == state.log_likelihood
    assert not traces


@slow
def test_particle_filter_is_init_and_run():
    online = jr.make_filter(linear_model(), 50)
    first = online.init(jax.random.split(KEY, len(Y) + 1)[0])
    result = online.run(KEY, first, Y, history=True)[1]
    ss.assert_same(result, jr.particle_filter(KEY, linear_model(), Y, 50, history=True))


def filtered(theta, ys, num_rows=None):
    result = jr.particle_filter(
        KEY, linear_model(theta), ys, 50, num_rows=num_rows, summary=ss.weighted_mean
    )
    return result.log_likelihood, result


@pytest.mark.long
def test_padding_changes_neither_the_state_nor_the_gradient():
    run, lengths = jax.grad(filtered, has_aux=True), np.array([4, 0, 10])
    padded = np.where(np.arange(10) < lengths[:, None], Y, np.nan)
    scores, results = jax.jit(jax.vmap(run, (None, 0, 0)))(THETA, padded, lengths)
    score, short = jax.jit(run)(THETA, Y[:4])
    first = jax.tree.map(lambda leaf: leaf[0], results)
    ss.assert_same((scores[0], *first[:3]), (score, *short[:3]), 1e-4)
    assert_allclose(first.summaries, np.pad(short.summaries, (0, 6), "edge"), atol=1e-5)
    for field in (first.increments, first.ess, first.resampled, first.status):
        assert_array_equal(field[4:], 0)
    assert_array_equal([results.log_likelihood[1], *scores[1]], 0)
    assert np.all(np.isfinite(scores)) and np.all(results.ess[2] > 0)


@slow
def test_a_padded_result_goes_on_from_its_last_real_row():
    padded = filtered(THETA, np.r_[Y[:4], np.float32([np.nan])], 4)[1]
    short = filtered(THETA, Y[:4])[1]
    ours, expected = (
        jr.particle_filter(KEY, linear_model(), Y[4:], 50, start=x) for x in (padded, short)
    )
    ss.assert_same(ours, expected)


@pytest.mark.parametrize(
    ("num_rows", "error"), [(-1, ValueError), (11, ValueError), (2.0, TypeError)]
)
def test_a_bad_number_of_rows_is_named(num_rows, error):
    with pytest.raises(error, match="num_rows"):
        filtered(THETA, Y, num_rows)


@slow
@pytest.mark.optimised
def test_a_long_sum_survives_being_continued_from_results():
    model = jr.Model(lambda key: 0.0, lambda key, x, y: x, lambda _, x, y: y)
    ys = np.random.default_rng(0).normal(-1.1, 0.001, (100_000, 1)).astype(np.float32)

    def go_on(result, y):
        return jr.particle_filter(KEY, model, y, 2, start=result), None

    result = jax.lax.scan(go_on, jr.particle_filter(KEY, model, ys[0], 2), ys[1:])[0]
    assert_allclose(result.log_likelihood, ys.sum(dtype=float), atol=0.1, rtol=0)


@pytest.mark.long
def test_a_forecast_needs_no_observation_in_its_rows():
    model = jr.Model(
        lambda key: 0.0, lambda key, x, row: x + row["u"], lambda _, x, row: row["y"] - x
    )
    rows = {"u": np.float32([1, 2])}
    result = jr.particle_filter(KEY, model, rows, 4, observed=jnp.zeros(2, bool))
    assert_array_equal(result.particles, 3)
    init, step = jr.make_filter(model, 4)
    assert_array_equal(step(KEY, init(KEY), {"u": 5.0}, False)[0].particles, 5)
    with pytest.raises(KeyError, match="y"):
        jr.particle_filter(KEY, model, rows, 4, observed=[False, True])


@pytest.mark.long
def test_integers_from_init_become_the_floats_that_reach_them():
    model = jr.Model(lambda key: (0, 0), lambda key, x, y: (y, x[0]), lambda *_: 0.0)
    result = jr.particle_filter(KEY, model, Y[:2], 4)
    assert_array_equal(result.particles, [[Y[1]] * 4, [Y[0]] * 4])


def test_indexing_a_numpy_array_by_the_state_gets_its_remedy():
    model = ss.TABLE._replace(log_weight=lambda _, x, y: Y[x])
    with pytest.raises(jax.errors.TracerArrayConversionError, match=r"jnp.asarray\(table"):
        jr.particle_filter(KEY, model, Y, 4)


@pytest.mark.long
def test_a_failure_in_a_missing_row_shows():
    no_permutation = lambda x: (x > 0).astype(int)  # noqa: E731
    options = {"observed": [False, True], "ess_threshold": 1, "order": no_permutation}
    result = jr.particle_filter(KEY, linear_model(), Y[:2], 8, **options)
    assert result.status[0] == jr.Status.NAN and np.isnan(result.log_likelihood)


@pytest.mark.long
def test_an_empty_run_loses_nothing_that_waits_to_be_counted():
    def run(start, seen, num_rows):
        options = {"observed": [seen], "num_rows": num_rows, "ess_threshold": 0}
        return jr.particle_filter(KEY, linear_model(), Y[:1], 8, start=start, **options)

    first = run(jr.filter_state(jnp.arange(8.0)), False, 1)
    edited = first._replace(log_weights=first.log_weights + 5)
    expected = run(first, True, 1).log_likelihood + 5
    assert_allclose(run(run(edited, True, 0), True, 1).log_likelihood, expected, atol=1e-5)
