"""Gathers and scatters without the handling of negative indices that slows them."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._xla.fusion import stored
from jaxresample._xla.loops.serial import for_each, read, scalar_loops, write


def take(values: Array, index: Array) -> Array:
    """``values[index]`` for indices known to be in range."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_computed(values: Array, index: Array) -> Array:
    """`take` from the result of arithmetic, which gets a vectorised pass of its own."""
    return take(stored(values), index)


def add_at(values: Array, index: Array, amount: Array | int) -> Array:
    """``values[index] += amount``, ignoring indices out of range."""
    return values.at[index].add(amount, mode="drop", wrap_negative_indices=False)


def histogram(index: Array, size: int) -> Array:
    """How often each of 0, ..., size - 1 occurs in ``index``, ignoring larger ones."""
    if size == 0 or len(index) == 0:
        return jnp.zeros(size, jnp.int32)
    return lax.platform_dependent(
        index, cpu=partial(_tally, size=size), default=partial(_scatter, size=size)
    )


def _scatter(index: Array, size: int) -> Array:
    # checkify would report an index that is left for the scatter to drop.
    return add_at(jnp.zeros(size + 1, jnp.int32), jnp.minimum(index, size), 1)[:size]


# On the CPU this loop is up to twice as fast as the scatter.
@scalar_loops
def _tally(index: Array, size: int) -> Array:
    def count(at: Array, counts: Array) -> Array:
        bin_ = read(index, at).astype(jnp.uint32)
        return write(counts, bin_, read(counts, bin_) + (bin_ < size).astype(jnp.int32))

    return for_each(len(index), count, jnp.zeros_like(index, jnp.int32, shape=size))


@jax.jit
def take_one(values: Array, index: Array) -> Array:
    """``values[index, None]``, in a form that leaves the loop that reads it vectorised."""
    if jax.sharding.get_abstract_mesh().empty:
        return lax.dynamic_slice_in_dim(values, index, 1, allow_negative_indices=False)
    # To slice a split axis, XLA would put the whole array on every device.
    return stored(take(values, index[None]))
