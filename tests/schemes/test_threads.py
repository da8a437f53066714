"""Loops over long vectors keep the CPU's threads, as the compiled program shows."""

import functools

import jax
import jax.numpy as jnp
import pytest
from jax import lax
from numpy.testing import assert_array_equal

import jaxresample as jr
from jaxresample._xla.loops.threads import on_all_cores
from tests.support.threads import longest_on_one_thread

KEY = jax.random.key(0)
LONG = jax.ShapeDtypeStruct((2**17,), jnp.float32)


def ramp(values, counter=on_all_cores):
    return lax.fori_loop(0, 5, lambda n, x: 2 * x + counter(n, x).astype(x.dtype), values)


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="it keeps its threads anyway")
def test_a_plain_loop_is_found_on_one_thread():
    plain = functools.partial(ramp, counter=lambda n, x: n)
    assert longest_on_one_thread(plain, LONG) == LONG.size


def test_only_loops_over_many_values_get_threads_and_a_batch_counts_whole():
    def has_threads(function, *shape):
        return " sort(" in jax.jit(function).lower(jnp.zeros(shape)).compile().as_text()

    assert longest_on_one_thread(ramp, LONG) == 0
    assert not has_threads(ramp, 256) and not has_threads(jax.vmap(ramp), 2, 256)
    assert has_threads(jax.vmap(jax.vmap(ramp)), 16, 32, 256)


def test_threads_change_no_value_or_derivative():
    def square(x):
        return jnp.mean(ramp(jnp.full(LONG.shape, x))[:4]) ** 2

    both = jax.value_and_grad(jax.grad(square))
    # The ramp takes x to 32 x + 26.
    slopes, curvatures = jax.jit(jax.vmap(both))(jnp.array([0.0, 1.0]))
    assert_array_equal(slopes, [64 * 26, 64 * 58])
    assert_array_equal(curvatures, [2 * 32**2] * 2)


@pytest.mark.parametrize(
    "scheme",
    [
        functools.partial(jr.metropolis, num_steps=6),
        pytest.param(jr.megopolis, marks=pytest.mark.long),
        pytest.param(jr.rejection, marks=pytest.mark.long),
    ],
    ids=["metropolis-steps", "megopolis", "rejection"],
)
def test_the_chains_and_their_fallback_keep_their_threads_inside_scan(scheme):
    def repeated(log_weights):
        return lax.map(lambda key: scheme(key, log_weights), jax.random.split(KEY))

    # The loops over single numbers compute a few at a time.
    assert longest_on_one_thread(repeated, LONG) <= 8
