"""A NumPy buffer may be overwritten as soon as the call that took it has returned."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxresample as jr
from jaxresample._xla.reuse import plain_call

N = 64
SUM = jr.Model(lambda key: 0.0, lambda key, x, row: x, lambda _, x, row: x + jnp.sum(row))
INIT, STEP = jr.make_filter(SUM, N, ess_threshold=0)


def aligned():
    """0, 1, ..., N - 1, at an address from which JAX takes them without a copy."""
    spare = np.zeros(N + 64, np.float32)
    buffer = spare[-spare.ctypes.data % 64 // spare.itemsize :][:N]
    buffer[:] = np.arange(N)
    return buffer


@jax.jit
def late(seed):
    """A key and a vector of zeros, for which whatever uses them has to wait."""
    seed = jnp.sort(jax.random.bits(jax.random.key(seed), (1_000_000,)))[-1]
    return jax.random.key(seed), jnp.full(N, seed == 0, jnp.float32)


def filtered(key, model=SUM, data=(0.0,), **options):
    return jr.particle_filter(key, model, np.asarray(data), N, ess_threshold=0, **options)


def closing_over(buffer):
    return SUM._replace(log_weight=lambda *_: jnp.sum(jnp.asarray(buffer)))


CALLS = {
    "closed over": lambda key, zeros, x: plain_call(lambda z: z + x, zeros),
    "in a jit": lambda key, zeros, x: plain_call(jax.jit(lambda z: z + x), zeros),
    "argument": lambda key, zeros, x: plain_call(jnp.add, zeros, x),
    "resample": lambda key, zeros, x: jr.resample(key, x, np.zeros(N)).particles,
    "model": lambda key, zeros, x: filtered(key, closing_over(x)).log_likelihood,
    "data": lambda key, zeros, x: filtered(key, data=x).log_likelihood,
    "start": lambda key, zeros, x: filtered(key, start=jr.filter_state(x)).particles,
    "row": lambda key, zeros, x: STEP(key, INIT(key), x)[0].log_likelihood,
    "state": lambda key, zeros, x: STEP(key, INIT(key)._replace(particles=x), 0.0)[0][:3],
}


@pytest.mark.long
@pytest.mark.parametrize("name", CALLS)
def test_a_buffer_is_not_read_later(name):
    buffer, ready = aligned(), jax.block_until_ready(late(0))
    expected = jax.tree.map(np.array, CALLS[name](*ready, buffer.copy()))
    result = CALLS[name](*late(0), buffer)
    buffer[:] = 0
    jax.tree.map(assert_array_equal, result, expected)
