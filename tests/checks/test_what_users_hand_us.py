"""What a user hands us is what we take it for, or we say so. JAX's debug switches work."""

import datetime
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from tests.support import state_space as ss
from tests.support.state_space import KEY, Y

LOG_W = np.float32([0, -np.inf, -np.inf])


def traced(model, **options):
    return jax.eval_shape(lambda: jr.particle_filter(KEY, model, Y, 4, **options))


@pytest.mark.parametrize("stored", [lambda key: key, jax.random.key_data])
def test_noise_from_a_key_in_the_particle_gets_a_warning(stored):
    def init(key):
        return 0.0, stored(jax.random.wrap_key_data(jax.random.bits(key, (2,), "uint32")))

    def own_noise(_, state, y):
        key, noise = jax.random.split(state[1])
        return state[0] + jax.random.normal(noise), key

    def fresh_noise(key, state, y):
        return state[0] + jax.random.normal(key), state[1]

    model = jr.Model(init, fresh_noise, lambda _, state, y: -(state[0] ** 2))
    traced(model)
    with pytest.warns(UserWarning, match="key that propagate is given"):
        traced(model._replace(propagate=own_noise))


@pytest.mark.parametrize("particle", [np.ones, lambda size: {"x": np.ones(size)}])
def test_a_list_of_particles_names_the_remedy(particle):
    with pytest.warns(UserWarning, match=r"jnp\.stack"):
        jr.resample(KEY, [particle(3)] * 3, LOG_W)
    with pytest.warns(UserWarning, match=r"jnp\.stack"):
        jr.gather([particle(3)] * 3, [0, 0, 1])
    with pytest.warns(UserWarning, match=r"jnp\.stack"):
        jr.hilbert_order([particle(3)] * 3)
    for shape in 2, ():
        with pytest.raises(ValueError, match=r"jnp\.stack"):
            jr.resample(KEY, [particle(shape)] * 3, LOG_W)


@pytest.mark.parametrize(
    "read", [jr.summaries.mean(), jr.summaries.quantiles([0.5]), jr.filter_state]
)
def test_a_list_of_jax_arrays_is_not_silently_read_as_one_particle_in_parts(read):
    # `filter_state` also warns that the items may be rows.
    with pytest.warns(UserWarning) as warned:
        read([jnp.ones(3)] * 3, LOG_W)
    assert any("jnp.stack" in str(warning.message) for warning in warned)
    with pytest.raises(ValueError, match=r"jnp\.stack"):
        read([jnp.ones(2), jnp.ones((2, 2))], LOG_W)


def test_a_series_is_resampled_and_text_is_refused_by_name():
    assert_array_equal(jr.resample(KEY, pl.Series([4.0, 5, 6]), LOG_W).particles, 4)
    for text in np.array(["a", "b", "c"]), pl.Series(["a", "b", "c"]):
        with pytest.raises(TypeError, match=r"particles\['name'\] must hold numbers"):
            jr.resample(KEY, {"name": text}, LOG_W)


@pytest.mark.parametrize(
    "time",
    [datetime.date(2020, 1, 1), datetime.datetime(2020, 1, 1), datetime.timedelta(1)],
)
def test_dates_in_a_polars_frame_are_refused(time):
    frame = pl.DataFrame({"t": [time] * 3, "y": [0.1, 0.2, 0.3]})
    with pytest.raises(TypeError, match="Turn dates into numbers"):
        jr.particle_filter(KEY, ss.linear_model(), frame, 4)
    with pytest.raises(TypeError, match="Turn dates into numbers"):
        jr.resample(KEY, frame, LOG_W)


@pytest.mark.long
@pytest.mark.parametrize("in_place", [False, True])
def test_an_ancestor_out_of_range_is_an_error_or_a_failed_row(in_place):
    def off_by_one(key, log_weights, count):
        return jnp.arange(count) + 1

    options = {"scheme": off_by_one, "ess_threshold": 1, "in_place": in_place}
    run = partial(jr.particle_filter, KEY, ss.linear_model(), Y[:2], 4, **options)
    with pytest.raises(ValueError, match="out of range in row 0"):
        run()
    assert jax.jit(run)().status[0] == jr.Status.NAN
    step = jax.jit(partial(jr.resample, **options))(KEY, jnp.arange(4), jnp.zeros(4))
    assert np.all(np.isnan(step.log_weights))


def test_a_key_that_is_used_twice_is_reported_as_jax_would():
    def twice(key):
        return jr.systematic(key, LOG_W), jr.systematic(key, LOG_W)

    with jax.debug_key_reuse(True), pytest.raises(jax.errors.KeyReuseError):
        jax.jit(twice)(jax.random.key(0))


ONCE = {
    "resample": lambda key: jr.resample(key, Y, Y, scheme=jr.soft, ess_threshold=0.5),
    "filter": lambda key: jr.particle_filter(key, ss.linear_model(), Y, 4, num_rows=3),
    "smooth": lambda key: jr.smooth(
        key, ss.linear_model(), Y, 4, 2, log_transition=ss.linear_density()
    ),
    "gibbs": lambda key: jr.conditional_filter(key, ss.linear_model(), Y, 4),
    "quasi": lambda key: jr.particle_filter(key, ss.linear_model(), Y, 4, quasi=True),
    "move": lambda key: jr.particle_filter(key, ss.linear_model(), Y, 4, move=jitter),
    "block": lambda key: jr.block.particle_filter(key, UNITS, Y, 4, 1),
    "pmmh": lambda key: jr.pmmh.sample(
        key, jnp.negative, lambda key, _: ONCE["filter"](key), 0.5, num_samples=2
    ),
}
UNITS = jr.Model(
    init=lambda key: jnp.zeros(2),
    propagate=lambda key, x, y: jax.random.normal(key, (2,)),
    log_weight=lambda _, x, y: -((x - y) ** 2),
)


def jitter(key, x, log_weights, y):
    return x + jax.random.normal(key, x.shape)


@pytest.mark.long
@pytest.mark.parametrize("name", ONCE)
def test_a_key_that_is_used_once_is_not(name):
    def batch(key):
        return jax.vmap(ONCE[name])(jax.random.split(key))

    # JAX checks a program as soon as it is traced.
    with jax.debug_key_reuse(True):
        shapes = jax.jit(batch).eval_shape(jax.random.key(0))
    assert {len(leaf) for leaf in jax.tree.leaves(shapes)} == {2}


@pytest.mark.long
def test_a_mask_writes_no_nan_under_debug_nans():
    with jax.debug_nans(True):
        data = np.ma.array(Y[:2], mask=[True, False])
        result = jr.particle_filter(KEY, ss.linear_model(), data, 4, ess_threshold=0)
    assert result.increments[0] == 0 and result.increments[1] < 0


@pytest.mark.long
def test_no_real_row_gives_no_summary():
    summary = jr.summaries.mean()
    result = jr.particle_filter(KEY, ss.linear_model(), Y, 4, num_rows=0, summary=summary)
    assert np.all(np.isnan(result.summaries)) and result.log_likelihood == 0


@pytest.mark.long
def test_lineages_begin_afresh_only_if_the_population_was_replaced():
    # Each particle keeps its label, so its lagged state is its own.
    model = jr.Model(lambda key: 0.0, lambda key, x, y: x, lambda _, x, y: y * x)
    summary = jr.summaries.fixed_lag(2, lambda x, log_weights: x)
    step = jr.make_filter(model, 4, ess_threshold=0, summary=summary).step
    state, _ = step(KEY, jr.filter_state(jnp.arange(4.0)), 1.0)
    state = jax.device_get(state)

    def lagged(**edits):
        return step(KEY, state._replace(**edits), 0.0)[1].summary

    new = jr.resample(KEY, state.particles, state.log_weights)
    assert_array_equal(
        lagged(particles=new.particles, log_weights=new.log_weights), new.particles
    )
    assert_array_equal(lagged(particles=state.particles + 10), range(4))
    assert_array_equal(lagged(log_weights=new.log_weights), range(4))


@pytest.mark.long
@pytest.mark.lenient
def test_a_float32_checkpoint_goes_on_under_x64():
    model = jr.Model(lambda key: 0.0, lambda key, x, y: x, lambda _, x, y: y * x)
    summary = jr.summaries.log_likelihood_error()
    step = jr.make_filter(model, 64, ess_threshold=0, summary=summary).step
    state, _ = step(KEY, jr.filter_state(jnp.linspace(0, 1, 64)), 1.0)
    state, expected = jax.device_get((state, step(KEY, state, 1.0)[1].summary))
    with jax.enable_x64(True):
        assert_allclose(step(KEY, state, 1.0)[1].summary, expected, rtol=1e-3)
