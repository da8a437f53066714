"""Loops over single numbers, for the CPU's branch of an operation.

XLA compiles a loop whose body touches few bytes as one function, which then costs about
what it would in C. A test checks that these loops stay that small.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._xla.control import varying_like

T = TypeVar("T")

_UNROLL = 4


def scalar_loops(function: Callable[..., T]) -> Callable[..., T]:
    """Runs a batch lane by lane, which keeps a function's loops scalar under ``vmap``.

    Arrays are passed by position, and static options by name.
    """

    @functools.wraps(function)
    def call(*arrays: Array, **static: int) -> T:
        @jax.custom_batching.sequential_vmap
        def lane(*arrays: Array) -> T:
            with jax.enable_x64(True):
                return function(*arrays, **static)

        return lane(*(varying_like(array, *arrays) for array in arrays))

    return call


def repeat(trips: Array | int, body: Callable[[Array, T], T], state: T) -> T:
    """A ``fori_loop`` from 0, with a uint64 counter: signed indices cost more to clip."""
    return lax.fori_loop(jnp.uint64(0), jnp.uint64(trips), body, state)


def for_each(size: int, body: Callable[[Array, T], T], state: T) -> T:
    """`repeat` for a body so short that it pays to run several on each trip."""

    def several(trip: Array, state: T) -> T:
        for extra in range(_UNROLL):
            state = body(trip * _UNROLL + extra, state)
        return state

    state = repeat(size // _UNROLL, several, state)
    for at in range(size - size % _UNROLL, size):
        state = body(jnp.uint64(at), state)
    return state


def read(values: Array, index: Array) -> Array:
    """One entry. An index out of range is clipped."""
    return lax.dynamic_index_in_dim(values, index, 0, False, allow_negative_indices=False)


def write(values: Array, index: Array, value: Array) -> Array:
    """The values with one entry replaced. An index out of range is clipped."""
    return lax.dynamic_update_index_in_dim(
        values, value.astype(values.dtype), index, 0, allow_negative_indices=False
    )
