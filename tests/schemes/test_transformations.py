"""Every scheme gives its eager draw under each of JAX's transformations."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from tests.support.schemes import (
    LOG_WEIGHTS,
    N,
    eager,
    every_loop_slow_except,
    every_scheme,
    every_scheme_slow_except,
    some_schemes,
)

pytestmark = pytest.mark.long

KEY = jax.random.key(0)
DEAD = np.full(N, -np.inf, np.float32)


def two_keys():
    return jnp.stack([jax.random.key(0), jax.random.key(1)])


def two_draws(scheme):
    return np.stack([eager(scheme, 0), eager(scheme, 1)])


@every_loop_slow_except("systematic", "metropolis", "partial_rejection")
def test_grad_of_scan_of_cond_of_vmap(scheme):
    def total(scale):
        def step(total, wanted):
            # A tangent reaches the log-weights, whose value stays as it is.
            log_weights = LOG_WEIGHTS + (scale - lax.stop_gradient(scale))
            ancestors = lax.cond(
                wanted,
                lambda: jax.vmap(lambda key: scheme(key, log_weights))(two_keys()),
                lambda: jnp.zeros((2, N), jnp.int32),
            )
            positions = scale * jnp.arange(N, dtype=jnp.float32)
            return total + jnp.sum(positions[ancestors]), ancestors

        return lax.scan(step, 0.0, jnp.array([True, False]))

    gradient, ancestors = jax.jit(jax.grad(total, has_aux=True))(1.0)
    assert_array_equal(ancestors[0], two_draws(scheme))
    assert_allclose(gradient, two_draws(scheme).sum(), rtol=1e-6)


@some_schemes("systematic", "rejection", slow=["residual", "metropolis", "chopthin"])
def test_a_dead_row_in_a_branch_that_it_does_not_take(scheme):
    def maybe(log_weights):
        alive = jnp.max(log_weights) > -jnp.inf
        return lax.cond(alive, lambda: scheme(KEY, log_weights), lambda: jnp.arange(N))

    ancestors = jax.jit(jax.vmap(maybe))(np.stack([LOG_WEIGHTS, DEAD]))
    assert_array_equal(ancestors, [eager(scheme), np.arange(N)])


@every_loop_slow_except("metropolis")
def test_checkify_of_vmap_finds_only_the_bad_row(scheme):
    draw = jax.vmap(lambda key, log_weights: scheme(key, log_weights))
    checked = jax.jit(checkify.checkify(draw))
    error, ancestors = checked(two_keys(), np.stack([LOG_WEIGHTS, LOG_WEIGHTS]))
    assert error.get() is None
    assert_array_equal(ancestors, two_draws(scheme))
    error, _ = checked(two_keys(), np.stack([LOG_WEIGHTS, DEAD]))
    assert "no positive weight" in error.get()


@some_schemes("systematic", "partial_rejection", slow=["metropolis", "chopthin"])
def test_x64_on(scheme):
    expected = eager(scheme)
    with jax.enable_x64(True):
        ancestors = scheme(KEY, LOG_WEIGHTS)
    assert ancestors.dtype == np.int32
    assert_array_equal(ancestors, expected)


@every_loop_slow_except("systematic", "partial_rejection")
def test_traced_float64_keeps_its_accuracy(scheme):
    # Float32 would round all of these to one number.
    log_weights = np.where(np.arange(N) % 2, -1e12, -1e12 - 200)
    with jax.enable_x64(True):
        ancestors = jax.jit(lambda lw: scheme.shifted(-1e12)(KEY, lw))(log_weights)
    assert ancestors.dtype == np.int32
    assert ancestors.tolist() == scheme(KEY, np.float32(log_weights + 1e12)).tolist()


@every_scheme
def test_x64_stays_off_for_the_caller(scheme):
    def draw(log_weights):
        return scheme(KEY, log_weights), jnp.zeros(()), jnp.arange(1)

    dtypes = [result.dtype for result in jax.eval_shape(draw, LOG_WEIGHTS)]
    assert dtypes == [np.int32, np.float32, np.int32]
    assert not jax.config.jax_enable_x64


def export(scheme, platforms):
    """Exports all of the scheme's result. JAX refuses to export a host callback."""
    draw = jax.jit(lambda key, lw: scheme.function(key, lw, **scheme.options))
    return jax.export.export(draw, platforms=platforms)(jax.random.PRNGKey(0), LOG_WEIGHTS)


@some_schemes("systematic", "partial_rejection", slow=["multinomial", "megopolis"])
def test_export_survives_serialisation(scheme):
    restored = jax.export.deserialize(export(scheme, ["cpu", "cuda"]).serialize())
    draws = restored.call(jax.random.PRNGKey(0), LOG_WEIGHTS)
    weighted = isinstance(draws, jr.Weighted)
    assert_array_equal(draws.ancestors if weighted else draws, eager(scheme))


@every_scheme_slow_except("systematic", "multinomial", "metropolis", "rejection")
def test_lowers_for_accelerators_and_can_be_serialised(scheme):
    restored = jax.export.deserialize(export(scheme, ["cuda", "tpu"]).serialize())
    assert restored.platforms == ("cuda", "tpu")


def on_each_device(scheme, own_key, own_weights):
    split, whole = PartitionSpec("devices"), PartitionSpec()
    draw = jax.shard_map(
        lambda keys, rows: scheme(keys[0], rows[0])[None],
        mesh=Mesh(jax.devices()[:2], ["devices"]),
        in_specs=(split if own_key else whole, split if own_weights else whole),
        out_specs=split,
    )
    return functools.partial(jax.jit(draw), two_keys(), np.stack([LOG_WEIGHTS] * 2))


@every_scheme_slow_except("systematic", "metropolis")
def test_each_device_resamples_alone_in_shard_map(scheme):
    # A loop that mixes shared values with a device's own is refused while it is traced.
    for varying in (True, False), (False, True):
        assert jax.eval_shape(on_each_device(scheme, *varying)).shape == (2, N)
    assert_array_equal(on_each_device(scheme, True, True)(), two_draws(scheme))


@some_schemes("systematic", slow=["metropolis"])
@pytest.mark.parametrize("own_key", [False, True])
def test_devices_may_share_the_key_or_the_weights(scheme, own_key):
    ancestors = on_each_device(scheme, own_key, not own_key)()
    assert_array_equal(ancestors, [eager(scheme, 0), eager(scheme, int(own_key))])
