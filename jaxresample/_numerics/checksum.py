"""Telling whether arrays have been edited."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._types import PyTree


@jax.jit
def checksum(values: PyTree) -> Array:
    """A uint32 that almost surely changes if an entry does, or if two trade places.

    It reads floats as float32, so that widening them changes nothing.
    """
    return sum(map(_of_array, jax.tree.leaves(values)), jnp.uint32(0))


@jax.jit
def _of_array(values: Array) -> Array:
    if jnp.issubdtype(values.dtype, jax.dtypes.prng_key):
        values = jax.random.key_data(values)
    if jnp.issubdtype(values.dtype, jnp.inexact):
        values = lax.stop_gradient(values).real.astype(jnp.float32).view(jnp.uint32)
    slots = lax.broadcasted_iota(jnp.uint32, values.shape, 0)
    mixed = (values.astype(jnp.uint32) ^ slots) * jnp.uint32(0x9E3779B1)
    return jnp.sum((mixed ^ (mixed >> 15)) * (2 * slots + 1), dtype=jnp.uint32)
