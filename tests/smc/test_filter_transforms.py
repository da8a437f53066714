"""The filter under JAX's transformations."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from tests.support.state_space import (
    GAPPY,
    KEY,
    OBSERVED,
    THETA,
    Y,
    assert_same,
    linear_model,
    weighted_mean,
)

slow = pytest.mark.slow


def run(key, theta, ys, threshold, **options):
    return jr.particle_filter(
        key,
        linear_model(theta),
        ys,
        8,
        ess_threshold=threshold,
        observed=~jnp.isnan(ys),
        summary=weighted_mean,
        history=True,
        **options,
    )


compiled = jax.jit(run)
ARGUMENTS = KEY, THETA, GAPPY, np.float32(0.8)
OTHERS = jax.random.key(1), THETA / 2, Y, np.float32(0.0)


@slow
def test_jit_changes_nothing():
    assert_same(compiled(*ARGUMENTS), run(*ARGUMENTS))


@slow
@pytest.mark.parametrize(
    "axes",
    [
        (0, 0, 0, 0),
        (0, None, None, None),
        (None, 0, None, None),
        (None, None, 0, None),
        (None, None, None, 0),
    ],
    ids=["all", "keys", "parameters", "data", "thresholds"],
)
def test_each_lane_of_a_vmap_is_its_own_filter(axes):
    pairs = list(zip(ARGUMENTS, OTHERS, axes, strict=True))
    batch = [a if axis is None else jnp.stack([a, b]) for a, b, axis in pairs]
    second = [a if axis is None else b for a, b, axis in pairs]
    lanes = compiled(*ARGUMENTS), compiled(*second)
    expected = jax.tree.map(lambda *leaves: np.stack(leaves), *lanes)
    assert_same(jax.jit(jax.vmap(run, axes))(*batch), expected)


@pytest.mark.long
def test_an_online_step_is_traced_once():
    chex.clear_trace_counter()
    summary = chex.assert_max_traces(weighted_mean, n=1)
    init, step = jr.make_filter(linear_model(), 8, summary=summary)
    state = init(KEY)
    for y in Y[:3]:
        state, _ = step(KEY, state, y)


def test_an_online_step_can_be_scanned_from_a_python_scalar():
    model = jr.Model(lambda key: 0.0, lambda key, x, y: x + y, lambda _, x, y: -x)
    init, step = jr.make_filter(model, 8, ess_threshold=0)
    state, _ = jax.lax.scan(lambda state, y: step(KEY, state, y), init(KEY), Y)
    assert_allclose(state.log_likelihood, -np.cumsum(Y).sum(), rtol=1e-6)


@slow
def test_a_donated_state_is_overwritten():
    init, step = jr.make_filter(linear_model(), 8, in_place=True)
    step, state = jax.jit(step, donate_argnums=1), init(KEY)
    for y in Y[:2]:
        old, (state, _) = state, step(KEY, state, y)
        assert old.particles.is_deleted()


@slow
def test_a_legacy_key_gives_the_same_filter():
    assert_same(compiled(jax.random.key_data(KEY), *ARGUMENTS[1:]), compiled(*ARGUMENTS))


@slow
def test_an_rbg_key_works():
    result = compiled(jax.random.key(0, impl="rbg"), *ARGUMENTS[1:])
    assert_array_equal(result.status, jr.Status.OK)
    assert len(np.unique(result.particles)) == 8


@pytest.mark.long
def test_checkify_reports_a_nan_from_the_model():
    def checked(ys):
        return jr.particle_filter(KEY, linear_model(), ys, 8).log_likelihood

    checked = jax.jit(checkify.checkify(checked))
    assert checked(Y)[0].get() is None
    assert "is NaN" in checked(GAPPY)[0].get()


@slow
@pytest.mark.parametrize("in_place", [False, True])
def test_checkify_accepts_a_batch_of_filters(in_place):
    batch = jax.vmap(lambda key: run(key, *ARGUMENTS[1:], in_place=in_place))
    keys = jax.random.split(KEY)
    error, result = jax.jit(checkify.checkify(batch))(keys)
    assert error.get() is None
    assert_same(result, jax.jit(batch)(keys))


@slow
def test_checkify_tests_a_bound_against_the_models_log_weights():
    def checked(bound):
        model = linear_model()._replace(log_weight=lambda _, x, y: 1 - jnp.tanh(x - y) ** 2)
        scheme = partial(jr.rejection, log_max_weight=bound)
        return jr.particle_filter(KEY, model, Y, 8, scheme=scheme, ess_threshold=1)

    checked = jax.jit(checkify.checkify(checked))
    assert checked(1.0)[0].get() is None
    assert "partial_rejection" in checked(0.5)[0].get()


@slow
def test_the_filter_can_be_exported_and_serialised():
    arguments = jax.random.key_data(KEY), *ARGUMENTS[1:]
    restored = jax.export.deserialize(jax.export.export(compiled)(*arguments).serialize())
    assert_same(restored.call(*arguments), compiled(*arguments))


@slow
def test_an_online_step_can_be_exported_and_serialised():
    init, step = jr.make_filter(linear_model(), 8, ess_threshold=1)
    arguments = jax.random.key_data(KEY), init(KEY), Y[0]
    restored = jax.export.deserialize(jax.export.export(step)(*arguments).serialize())
    assert_same(restored.call(*arguments), step(*arguments))


@pytest.mark.parametrize("in_place", [False, pytest.param(True, marks=slow)])
@pytest.mark.long
def test_x64_gives_float64_accuracy(in_place):
    rows = np.array([-0.1, -1e-9, -1000.0])
    model = jr.Model(jax.random.normal, lambda key, x, row: x, lambda _, x, row: row)
    with jax.enable_x64(True):
        result = jr.particle_filter(KEY, model, rows, 8, in_place=in_place, history=True)
        assert jr.trace_lineages(result.history).dtype == np.float64
    assert result.history.ancestors.dtype == result.status.dtype == np.int32
    assert_allclose(np.asarray(result.log_likelihood), rows.sum(), rtol=1e-15)


@slow
def test_x64_leaves_a_float32_state_alone():
    model = linear_model()._replace(
        init=lambda key: jax.random.normal(key, dtype=np.float32),
        propagate=lambda key, x, y: x + jax.random.normal(key, dtype=np.float32),
    )
    with jax.enable_x64(True):
        result = jr.particle_filter(KEY, model, GAPPY, 8, observed=OBSERVED, scheme=jr.soft)
    assert result.particles.dtype == np.float32
    assert_array_equal(np.asarray(result.status), jr.Status.OK)
