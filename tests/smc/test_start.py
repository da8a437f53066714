"""Filters that begin from a given population, go on from a stored one, or are edited."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from tests.support import state_space as ss
from tests.support.meshes import line
from tests.support.state_space import KEY, TABLE, assert_same

slow = pytest.mark.slow
ROWS = np.log(np.float32([[1, 2, 3, 4], [4, 1, 1, 2], [1, 3, 1, 1]]))


def refuse(key):
    raise AssertionError("init was called")


def run(rows, start, **options):
    model = TABLE._replace(init=refuse)
    return jr.particle_filter(KEY, model, rows, 4, start=start, ess_threshold=0, **options)


@pytest.mark.parametrize("offset", [0, -1e9])
def test_only_the_ratios_of_the_first_weights_count(offset):
    weights = np.array([0.1, 0.2, 0.3, 0.4])
    start = jr.filter_state(np.arange(4), np.log(weights) + offset, log_likelihood=-2.0)
    expected = np.log(weights @ np.exp(ROWS[0])) - 2
    assert_allclose(run(ROWS[:1], start).log_likelihood, expected, rtol=1e-6)
    assert_allclose(start.ess, 1 / 0.3, rtol=1e-6)


@pytest.mark.long
def test_the_first_weights_are_not_capped_by_a_bound_on_the_likelihood():
    start = jr.filter_state(jnp.arange(4), [0.0, -30, -30, -30])
    options = {"scheme": partial(jr.rejection, log_max_weight=-40.0), "ess_threshold": 1}
    result = jr.particle_filter(KEY, TABLE, ROWS[1:2] - 42, 4, start=start, **options)
    assert_array_equal(result.particles, 0)
    assert_allclose(result.log_likelihood, np.log(4) - 42, rtol=1e-6)


@pytest.mark.parametrize("stored", [lambda x: x, jax.device_get], ids=["device", "host"])
def test_a_result_goes_on_where_it_stopped(stored):
    result = jr.filter_state(jnp.arange(4))
    for t in range(3):
        result = pickle.loads(pickle.dumps(stored(run(ROWS[t : t + 1], result))))
    weights = np.exp(np.cumsum(ROWS, 0)).mean(1)
    assert_allclose(result.log_likelihood, np.log(weights[-1]), rtol=1e-6)
    assert_allclose(result.increments, np.log([weights[2] / weights[1]]), rtol=1e-6)


@pytest.mark.long
def test_a_cut_after_a_missing_row_keeps_the_mean_weight_of_a_weighted_scheme():
    def doubling(key, log_weights, count):
        return jr.Weighted(jnp.arange(count), log_weights + np.float32(np.log(2)))

    options = {"scheme": doubling, "ess_threshold": 1}
    part = partial(jr.particle_filter, KEY, TABLE, np.zeros((2, 4)), 4, **options)
    second = part(observed=[True, True], start=part(observed=[True, False]))
    assert_allclose(second.log_likelihood, 4 * np.log(2), rtol=1e-6)


@slow
def test_a_run_cut_in_two_and_a_forecast_have_the_law_of_the_whole():
    ys = np.append(ss.Y, np.float32([np.nan] * 3))

    def halves(key):
        part = partial(jr.particle_filter, model=ss.linear_model(), num_particles=16)
        first, second = jax.random.split(key)
        result = part(
            second,
            data=ys[4:],
            observed=~np.isnan(ys[4:]),
            summary=ss.weighted_mean,
            start=part(first, data=ys[:4]),
        )
        return result.log_likelihood, result.summaries[-1]

    log_likelihoods, forecasts = ss.over_keys(halves, 20_000)
    exact = ss.kalman(ys)
    ratios = np.exp(np.asarray(log_likelihoods) - exact.log_likelihood)
    ss.assert_mean(ratios, 1, resolution=0.06)
    ss.assert_mean(ratios * forecasts, exact.means[-1], resolution=0.03)


@slow
@pytest.mark.parametrize("explicit", [False, True])
def test_a_run_moves_onto_a_mesh_and_off_it(explicit):
    part = partial(jr.particle_filter, KEY, ss.linear_model(), ss.Y[:3], 8, ess_threshold=0)
    first = jax.device_put(part(), jax.devices()[5])
    spread = part(start=first, mesh=line(2, explicit))
    plain = part(start=first)
    assert len(spread.particles.sharding.device_set) == 2
    assert_same(spread, plain)
    assert_same(part(start=spread, mesh=line(2, explicit)), part(start=plain))
    assert_same(part(start=spread), part(start=plain))


@pytest.mark.parametrize("edit", [[0, -np.inf, -np.inf, -np.inf], [-3.0, -3, -4, -3]])
@pytest.mark.parametrize("kind", [jnp.float32, np.float64])
def test_edited_weights_count_as_if_the_model_had_given_them(edit, kind):
    expected, infos = ss.run_table([edit, ROWS[1]])
    state, _ = ss.run_table(ROWS[:1])
    state = state._replace(log_weights=kind(np.array(edit)))
    step = ss.table_filter(4).step
    state, info = step(jax.random.fold_in(KEY, 1), state, ROWS[1])
    assert_same(state[:4], expected[:4])
    assert_same(info, jax.tree.map(lambda column: column[1], infos))


def test_a_replaced_log_likelihood_inherits_no_roundoff():
    state, _ = ss.run_table(np.full((2, 4), [[-1e7], [-0.3]]))
    state = state._replace(log_likelihood=jnp.zeros(()))
    state, _ = ss.table_filter(4).step(KEY, state, jnp.zeros(4))
    assert_allclose(state.log_likelihood, 0, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jr.filter_state(np.ones(4), np.ones(3)), ValueError, "4 particles but 3"),
        (lambda: jr.filter_state(np.ones(2), [0, np.nan]), ValueError, "is NaN"),
        (lambda: jr.filter_state(None), ValueError, "at least one particle"),
        (lambda: jr.filter_state(np.full(2, 2**40)), ValueError, "particles holds"),
        (lambda: run(ROWS, jr.filter_state(np.arange(3))), ValueError, "num_particles = 4"),
        (lambda: run(ROWS, np.arange(4)), TypeError, "start must be.*filter_state"),
    ],
)
def test_a_bad_start_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_traced_weights_that_are_no_distribution_reach_the_log_likelihood():
    total = jax.jit(lambda lw: jr.filter_state(jnp.arange(2), lw).log_likelihood)
    for value in (np.nan, np.inf, -np.inf):
        assert_array_equal(total(np.float32([value, -np.inf])), value)
