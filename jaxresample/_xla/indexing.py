"""Gathers and scatters without the handling of negative indices that slows them."""

import jax.numpy as jnp
from jax import Array


def take(values: Array, index: Array) -> Array:
    """``values[index]`` for indices known to be in range."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(values: Array, index: Array, amount: Array | int) -> Array:
    """``values[index] += amount``, ignoring indices out of range."""
    return values.at[index].add(amount, mode="drop", wrap_negative_indices=False)


def histogram(index: Array, size: int) -> Array:
    """How often each of 0, ..., size - 1 occurs in ``index``."""
    return add_at(jnp.zeros(size, jnp.int32), index, 1)
