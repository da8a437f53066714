"""Passing shards round the devices of a mesh axis, only as far as they are wanted.

A shard is cut into blocks. Each block travels from neighbour to neighbour, the shorter
way round, until it has reached the last device that wants it. For use in ``shard_map``.
"""

from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._xla.control import indices, max_in_batch, varying_like
from jaxresample._xla.indexing import take

T = TypeVar("T")

# The name of a mesh axis, or a tuple of names that count as one axis.
AxisName = Hashable

_MOST_BLOCKS = 32
_FEWEST_ROWS = 16


def blocks(size: int) -> tuple[int, int]:
    """How many blocks a shard is cut into, and the rows in each but the last."""
    rows = max(-(-size // _MOST_BLOCKS), min(size, _FEWEST_ROWS))
    return -(-size // rows), rows


def visit(
    read: Callable[[T, Array, Array], T],
    state: T,
    shard: Array,
    wanted: Array,
    axis_name: AxisName,
) -> T:
    """Folds ``read(state, device, its_shard)`` over the other devices' shards.

    ``wanted[device, block]`` flags what this device needs. The other blocks of
    ``its_shard`` hold arbitrary rows, and a device with no flag may be left out.
    """
    count, rows = blocks(len(shard))

    def travel(way: int, carry: tuple[T, Array]) -> tuple[T, Array]:
        reach = _reach(wanted, way, axis_name)

        def hop(distance: Array, carry: tuple[T, Array]) -> tuple[T, Array]:
            def send(start: Array, visitor: Array) -> Array:
                own = take(shard, jnp.minimum(start + indices(rows), len(shard) - 1))
                passing = lax.dynamic_slice_in_dim(visitor, start, rows)
                block = _shift(lax.select(distance == 1, own, passing), -way, axis_name)
                return lax.dynamic_update_slice_in_dim(visitor, block, start, 0)

            visitor = _for_blocks(reach >= distance, rows, send, carry[1])
            device = _neighbour(way * distance, axis_name)
            return read(carry[0], device, visitor[: len(shard)]), visitor

        return lax.fori_loop(jnp.int32(1), jnp.max(reach) + 1, hop, carry)

    # Both directions use the one buffer.
    carry = state, jnp.broadcast_to(shard[0], (count * rows, *shard.shape[1:]))
    for way in _ways(axis_name):
        carry = travel(way, carry)
    return carry[0]


def send_back(
    write: Callable[[Array, Array], Array], own: Array, wanted: Array, axis_name: AxisName
) -> Array:
    """The transpose of `visit`: adds to ``own`` what other devices have for this one.

    ``write(sums, device)`` adds this device's part to the sums bound for ``device``.
    """
    count, rows = blocks(len(own))

    def travel(way: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        reach = _reach(wanted, way, axis_name)
        farthest = jnp.max(reach)

        def hop(done: Array, sums: Array) -> Array:
            distance = farthest - done

            def send(start: Array, sums: Array) -> Array:
                block = _shift(lax.dynamic_slice_in_dim(sums, start, rows), way, axis_name)
                return lax.dynamic_update_slice_in_dim(sums, block, start, 0)

            sums = write(sums, _neighbour(way * distance, axis_name))
            return _for_blocks(reach >= distance, rows, send, sums)

        own, sums = carry[0], lax.fori_loop(jnp.int32(0), farthest, hop, carry[1])
        # Zeros that depend on the old sums take their place, where new ones would not.
        return own + sums[: len(own)], lax.select(farthest > 0, jnp.zeros_like(sums), sums)

    carry = own, varying_like(jnp.zeros((count * rows, *own.shape[1:]), own.dtype), own)
    for way in _ways(axis_name):
        carry = travel(way, carry)
    return carry[0]


def _ways(axis_name: AxisName) -> tuple[int, ...]:
    """The directions in which there are other devices."""
    return (1, -1)[: lax.axis_size(axis_name) - 1]


def _neighbour(offset: Array, axis_name: AxisName) -> Array:
    return (lax.axis_index(axis_name) + offset) % lax.axis_size(axis_name)


def _reach(wanted: Array, way: int, axis_name: AxisName) -> Array:
    """For each block, the farthest that any device looks for it in one direction."""
    distances = 1 + indices((len(wanted) - (way < 0)) // 2)
    flags = take(wanted, _neighbour(way * distances, axis_name))
    reach = max_in_batch(jnp.max(jnp.where(flags, distances[:, None], 0), axis=0))
    # Rings that lie side by side in the mesh must make the same hops, or they deadlock.
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return lax.pmax(varying_like(reach, lax.axis_index(axes)), axes)


def _shift(block: Array, way: int, axis_name: AxisName) -> Array:
    """Sends a block to the next device, and takes in that of the one before."""
    devices = lax.axis_size(axis_name)
    return lax.ppermute(
        block, axis_name, [(i, (i + way) % devices) for i in range(devices)]
    )


def _for_blocks(
    flags: Array, rows: int, update: Callable[[Array, Array], Array], buffer: Array
) -> Array:
    """Folds ``update(first_row, buffer)`` over the flagged blocks."""
    starts = rows * jnp.argsort(~flags).astype(jnp.int32)
    return lax.fori_loop(
        jnp.int32(0),
        jnp.sum(flags, dtype=jnp.int32),
        lambda number, buffer: update(take(starts, number), buffer),
        buffer,
    )
