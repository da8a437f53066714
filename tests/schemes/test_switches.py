"""Every scheme, and the filter, under JAX's own switches."""

import contextlib
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.scipy.stats import norm
from numpy.testing import assert_array_equal

import jaxresample as jr
from jaxresample._xla import quiet_checks
from tests.support import state_space as ss
from tests.support.schemes import (
    LOG_WEIGHTS,
    assert_valid,
    eager,
    every_loop_slow_except,
    some_schemes,
)

pytestmark = pytest.mark.long

KEY = jax.random.key(0)
slow = pytest.mark.slow


@contextlib.contextmanager
def debugging():
    with jax.disable_jit(), jax.debug_nans(True):
        yield


def two_lanes(scheme):
    return jax.vmap(lambda lw: scheme(KEY, lw))(np.stack([LOG_WEIGHTS] * 2))


@every_loop_slow_except("systematic", "soft")
def test_debug_nans_without_jit(scheme):
    expected = eager(scheme)
    with debugging():
        assert_array_equal(two_lanes(scheme), [expected] * 2)


@every_loop_slow_except("systematic", "soft")
def test_enable_checks(scheme):
    expected = eager(scheme)
    with jax.enable_checks(True):
        assert_array_equal(jax.jit(lambda lw: scheme(KEY, lw))(LOG_WEIGHTS), expected)


# Not together with enable_checks: that trips an assertion in JAX, for any custom_jvp.
@every_loop_slow_except("systematic", "killing")
def test_index_checks_raise_no_false_alarm(scheme):
    errors = checkify.index_checks | checkify.user_checks
    draw = checkify.checkify(lambda lw: scheme(KEY, lw), errors)
    error, ancestors = jax.jit(draw)(LOG_WEIGHTS)
    assert error.get() is None
    assert_array_equal(ancestors, eager(scheme))


@some_schemes("systematic", slow=["multinomial", "megopolis"])
def test_another_default_key(scheme):
    with jax.default_prng_impl("unsafe_rbg"), jax.threefry_partitionable(False):
        ancestors = scheme(jax.random.PRNGKey(0), LOG_WEIGHTS)
        assert_array_equal(ancestors, scheme(jax.random.key(0), LOG_WEIGHTS))
    assert_valid(ancestors, LOG_WEIGHTS)


def score(log_weights):
    return jnp.sum(log_weights[jr.systematic(KEY, log_weights)])


SPOILT = np.where(np.arange(len(LOG_WEIGHTS)) == 7, np.nan, LOG_WEIGHTS)


@pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="JAX prunes inside loops too")
def test_a_check_survives_the_gradient_of_a_jitted_function():
    checked = jax.jit(checkify.checkify(jax.grad(jax.jit(score))))
    assert "log_weights[7] is NaN" in checked(SPOILT)[0].get()
    assert checked(LOG_WEIGHTS)[0].get() is None


def test_a_gradient_inside_jit_is_checked_and_can_be_serialised():
    gradient = jax.jit(jax.grad(jax.jit(score)))
    restored = jax.export.deserialize(jax.export.export(gradient)(LOG_WEIGHTS).serialize())
    assert restored.call(LOG_WEIGHTS).sum() == len(LOG_WEIGHTS)

    # With checkify innermost, no JAX loses the check.
    def checked(log_weights):
        return checkify.checkify(jax.jit(score))(log_weights)[::-1]

    _, error = jax.jit(jax.grad(checked, has_aux=True))(SPOILT)
    assert "log_weights[7] is NaN" in error.get()


def test_checks_declare_no_effect_and_still_report_if_jax_stops_allowing_that(monkeypatch):
    assert not jax.make_jaxpr(lambda lw: score(lw))(SPOILT).effects
    monkeypatch.setattr(quiet_checks, "_without_effects", lambda closed: closed.gone)
    monkeypatch.setattr(
        quiet_checks, "_can_undeclare", quiet_checks._can_undeclare.__wrapped__
    )
    assert jax.make_jaxpr(lambda lw: score(lw))(SPOILT).effects
    error, _ = jax.jit(checkify.checkify(lambda lw: score(lw)))(SPOILT)
    assert "log_weights[7] is NaN" in error.get()


def run(**options):
    options = {"summary": ss.weighted_mean, "ess_threshold": 0.9} | options
    return jr.particle_filter(KEY, ss.linear_model(), ss.Y[:3], 8, **options)


@pytest.mark.parametrize(
    "switch",
    [debugging, pytest.param(partial(jax.enable_checks, True), marks=slow)],
    ids=["debugging", "enable_checks"],
)
@pytest.mark.parametrize(
    "options",
    [
        {"remat": True},
        pytest.param(
            {"in_place": True, "order": jnp.argsort, "lookahead": lambda x, y: x * y},
            marks=slow,
        ),
    ],
    ids=["remat", "options"],
)
def test_the_filter_is_the_same_under_a_switch(switch, options):
    expected = run(**options)
    with switch():
        ss.assert_same(run(**options), expected)


@slow
@pytest.mark.parametrize("in_place", [False, True])
def test_the_filter_raises_no_false_alarm(in_place):
    scheme = partial(jr.rejection, log_max_weight=norm.logpdf(0, 0, ss.THETA[2]) + 1e-6)
    errors = checkify.index_checks | checkify.user_checks
    options = {"scheme": scheme, "ess_threshold": 1, "in_place": in_place}
    checked = checkify.checkify(
        lambda: run(observed=[True, False, True], **options), errors
    )
    assert jax.jit(checked)()[0].get() is None


@slow
def test_a_sampler_that_needs_threefry_works_under_another_default_key():
    def propagate(key, x, y):
        return x + jax.random.poisson(key, 2.0)

    model = jr.Model(lambda key: 0, propagate, lambda *_: 0.0)
    with jax.default_prng_impl("rbg"):
        result = jr.particle_filter(jax.random.key(0), model, ss.Y, 400, ess_threshold=0)
    ss.assert_mean(result.particles, 20, resolution=1.5)


@pytest.mark.parametrize("partitionable", [False, True])
def test_the_models_keys_draw_the_bits_of_threefry(partitionable):
    def init(key):
        own = jax.random.wrap_key_data(jax.random.key_data(key), impl="threefry2x32")
        return [jax.random.bits(jax.random.split(k)[1], (3,)) for k in (key, own)]

    with jax.threefry_partitionable(partitionable):
        state = jr.make_filter(ss.TABLE._replace(init=init), 4).init(KEY)
    assert_array_equal(*state.particles)
