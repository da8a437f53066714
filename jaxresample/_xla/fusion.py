"""Telling XLA's CPU backend where one vectorised loop ends and the next begins.

Left alone, it repeats cheap work in each consumer, and a loop that holds one gather
runs all its arithmetic a particle at a time. None of this changes a value.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._xla.derivatives import detached, differentiated_as

T = TypeVar("T")


@jax.jit
def stored(values: T) -> T:
    """The same pytree of arrays, computed once and written to memory."""
    return differentiated_as(values, _stored(detached(values)))


def _stored(values: T) -> T:
    # A loop of no trips does what optimization_barrier does only from JAX 0.12.
    def through_loop(values: T) -> T:
        state = lax.optimization_barrier(jnp.bool_(False)), values
        return lax.while_loop(
            lambda state: state[0],
            lambda _: (jnp.bool_(False), jax.tree.map(jnp.zeros_like, values)),
            state,
        )[1]

    barrier = lax.optimization_barrier if jax.__version_info__ >= (0, 12) else through_loop
    return lax.platform_dependent(values, cpu=barrier, default=lambda values: values)


@jax.jit
def stored_pair(first: Array, second: Array) -> tuple[Array, Array]:
    """Two 32-bit arrays `stored` by one loop, so that the work they share runs once."""
    # Packing them into 64 bits would halve the vector width, and a stack makes two loops.
    left, right = (x.view(jnp.uint32)[..., None] for x in (first, second))
    pairs = stored(jnp.where(lax.iota(jnp.int32, 2) == 0, left, right))
    return pairs[..., 0].view(first.dtype), pairs[..., 1].view(second.dtype)


def as_written(values: T) -> T:
    """`stored` on every platform, so that all their readers see the very same bits."""
    return differentiated_as(values, lax.optimization_barrier(_stored(detached(values))))
