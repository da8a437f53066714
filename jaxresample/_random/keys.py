"""JAX keys for a population, whose draws compile to one vectorised loop.

On the CPU, ``jax.random`` runs Threefry as five passes over memory, which is half the
time of a simple filter. `UNROLLED` is the same generator, bit for bit, in one pass.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.random import define_prng_impl

from jaxresample._random.bits import Seed, seed_from, threefry
from jaxresample._xla.fusion import stored, stored_pair


def keys_for(key: Array | Seed, index: Array, impl: Any = "threefry2x32") -> Array:
    """An independent key for each index, from a key or its `seed_from`."""
    seed = key if isinstance(key, tuple) else seed_from(key)
    words = jnp.stack(stored_pair(*threefry(seed, index, 0)), axis=-1)
    return jax.random.wrap_key_data(words, impl=impl)


def _fold_in(words: Array, data: Array | int) -> Array:
    return jnp.stack(stored_pair(*threefry((words[0], words[1]), 0, data)), axis=-1)


def _counters(shape: tuple[int, ...]) -> Array:
    return lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)


def _random_bits(words: Array, width: int, shape: tuple[int, ...]) -> Array:
    high, low = threefry((words[0], words[1]), 0, _counters(shape))
    if width == 64:
        return stored((high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64))
    return stored((high ^ low).astype(f"uint{width}"))


UNROLLED = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="threefry2x32")),
    split=lambda words, shape: _fold_in(words, _counters(shape)),
    random_bits=_random_bits,
    fold_in=_fold_in,
    name="jaxresample_threefry2x32",
    tag="unrolled",
)
