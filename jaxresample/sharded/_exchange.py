"""Copying particles between the devices of a mesh axis. For use in ``shard_map``.

Ancestors are global indices, known to be in range.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._types import Particles
from jaxresample._xla.control import varying_like
from jaxresample._xla.indexing import add_at, take
from jaxresample.sharded import _ring as ring
from jaxresample.sharded._opaque import linear
from jaxresample.sharded._ring import AxisName


@jax.jit(static_argnames="axis_name")
def exchange(particles: Particles, ancestors: Array, axis_name: AxisName) -> Particles:
    """`fetch` for a pytree, with derivatives."""

    def move(leaf: Array) -> Array:
        leaf = varying_like(leaf, ancestors, lax.axis_index(axis_name))
        index = varying_like(ancestors, leaf)
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return fetch(leaf, index, axis_name)
        return linear(
            lambda leaf: fetch(leaf, index, axis_name),
            lambda copies: add_up(copies, index, axis_name, len(leaf)),
            leaf,
            len(index),
        )

    return jax.tree.map(move, particles)


def fetch(leaf: Array, ancestors: Array, axis_name: AxisName) -> Array:
    """Gives each local slot its ancestor's particle."""
    size = len(leaf)

    def copies_from(device: Array, shard: Array) -> Array:
        return take(shard, jnp.clip(ancestors - device * size, 0, size - 1))

    def read(copies: Array, device: Array, shard: Array) -> Array:
        here = (ancestors >= device * size) & (ancestors < (device + 1) * size)
        here = lax.broadcast_in_dim(here, copies.shape, (0,))
        return lax.select(here, copies_from(device, shard), copies)

    own = copies_from(lax.axis_index(axis_name), leaf)
    if not leaf.size:
        return own
    return ring.fold_shards(read, own, leaf, _wanted(ancestors, size, axis_name), axis_name)


def add_up(copies: Array, ancestors: Array, axis_name: AxisName, size: int) -> Array:
    """The transpose of `fetch`: each of ``size`` particles gets the sum over its copies."""

    def write(sums: Array, device: Array) -> Array:
        local = ancestors - device * size
        return add_at(sums, jnp.where(local < size, local, -1), copies)

    zeros = varying_like(jnp.zeros((size, *copies.shape[1:]), copies.dtype), copies)
    own = write(zeros, lax.axis_index(axis_name))
    if not copies.size:
        return own
    return ring.sum_to_owners(write, own, _wanted(ancestors, size, axis_name), axis_name)


def _wanted(ancestors: Array, size: int, axis_name: AxisName) -> Array:
    """Which blocks of which devices hold the ancestors."""
    devices, (count, width) = lax.axis_size(axis_name), ring.blocks(size)
    device, local = lax.div(ancestors, jnp.int32(size)), lax.rem(ancestors, jnp.int32(size))
    block = device * count + lax.div(local, jnp.int32(width))
    return jnp.zeros(devices * count, bool).at[block].set(True).reshape(devices, count)
