"""Passing shards round the devices of a mesh axis, only as far as they are wanted.

A shard is cut into blocks. Each block travels from neighbour to neighbour, the shorter
way round, until it has reached the last device that wants it. For use in ``shard_map``.
"""

from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._xla.control import indices, max_in_batch, varying_like
from jaxresample._xla.indexing import take

T = TypeVar("T")

# The name of a mesh axis, or a tuple of names that count as one axis.
AxisName = Hashable

_MAX_BLOCKS = 32
_MIN_WIDTH = 16


class _Trip(NamedTuple, Generic[T]):
    result: T
    # The shard, or the sums, that are passing through this device.
    in_transit: Array


def blocks(size: int) -> tuple[int, int]:
    """How many blocks a shard is cut into, and the particles in each but the last."""
    width = max(-(-size // _MAX_BLOCKS), min(size, _MIN_WIDTH))
    return -(-size // width), width


def fold_shards(
    read: Callable[[T, Array, Array], T],
    state: T,
    shard: Array,
    wanted: Array,
    axis_name: AxisName,
) -> T:
    """Folds ``read(state, device, its_shard)`` over the other devices' shards.

    ``wanted[device, block]`` flags what this device needs. The other blocks of
    ``its_shard`` hold arbitrary particles, and a device with no flag may be left out.
    """
    count, width = blocks(len(shard))

    def travel(direction: int, trip: _Trip[T]) -> _Trip[T]:
        reach = _reach(wanted, direction, axis_name)

        def hop(distance: Array, trip: _Trip[T]) -> _Trip[T]:
            def send(start: Array, visitor: Array) -> Array:
                own = take(shard, jnp.minimum(start + indices(width), len(shard) - 1))
                passing = lax.dynamic_slice_in_dim(visitor, start, width)
                block = _shift(
                    lax.select(distance == 1, own, passing), -direction, axis_name
                )
                return lax.dynamic_update_slice_in_dim(visitor, block, start, 0)

            visitor = _for_blocks(reach >= distance, width, send, trip.in_transit)
            device = _neighbour(direction * distance, axis_name)
            return _Trip(read(trip.result, device, visitor[: len(shard)]), visitor)

        return lax.fori_loop(jnp.int32(1), jnp.max(reach) + 1, hop, trip)

    # Both directions use the one buffer.
    trip = _Trip(state, jnp.broadcast_to(shard[0], (count * width, *shard.shape[1:])))
    for direction in _directions(axis_name):
        trip = travel(direction, trip)
    return trip.result


def sum_to_owners(
    write: Callable[[Array, Array], Array], own: Array, wanted: Array, axis_name: AxisName
) -> Array:
    """The transpose of `fold_shards`: adds to ``own`` what other devices have for this one.

    ``write(sums, device)`` adds this device's part to the sums bound for ``device``.
    """
    count, width = blocks(len(own))

    def travel(direction: int, trip: _Trip[Array]) -> _Trip[Array]:
        reach = _reach(wanted, direction, axis_name)
        farthest = jnp.max(reach)

        def hop(done: Array, sums: Array) -> Array:
            distance = farthest - done

            def send(start: Array, sums: Array) -> Array:
                block = _shift(
                    lax.dynamic_slice_in_dim(sums, start, width), direction, axis_name
                )
                return lax.dynamic_update_slice_in_dim(sums, block, start, 0)

            sums = write(sums, _neighbour(direction * distance, axis_name))
            return _for_blocks(reach >= distance, width, send, sums)

        sums = lax.fori_loop(jnp.int32(0), farthest, hop, trip.in_transit)
        # Zeros that depend on the old sums take their place, where new ones would not.
        cleared = lax.select(farthest > 0, jnp.zeros_like(sums), sums)
        return _Trip(trip.result + sums[: len(own)], cleared)

    zeros = jnp.zeros((count * width, *own.shape[1:]), own.dtype)
    trip = _Trip(own, varying_like(zeros, own))
    for direction in _directions(axis_name):
        trip = travel(direction, trip)
    return trip.result


def _directions(axis_name: AxisName) -> tuple[int, ...]:
    """The directions, 1 and -1, in which there are other devices."""
    return (1, -1)[: lax.axis_size(axis_name) - 1]


def _neighbour(offset: Array, axis_name: AxisName) -> Array:
    return (lax.axis_index(axis_name) + offset) % lax.axis_size(axis_name)


def _reach(wanted: Array, direction: int, axis_name: AxisName) -> Array:
    """For each block, the farthest that any device looks for it in one direction."""
    distances = 1 + indices((len(wanted) - (direction < 0)) // 2)
    flags = take(wanted, _neighbour(direction * distances, axis_name))
    reach = max_in_batch(jnp.max(jnp.where(flags, distances[:, None], 0), axis=0))
    # Rings that lie side by side in the mesh must make the same hops, or they deadlock.
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return lax.pmax(varying_like(reach, lax.axis_index(axes)), axes)


def _shift(block: Array, direction: int, axis_name: AxisName) -> Array:
    """Sends a block to the next device, and takes in that of the one before."""
    devices = lax.axis_size(axis_name)
    return lax.ppermute(
        block, axis_name, [(i, (i + direction) % devices) for i in range(devices)]
    )


def _for_blocks(
    flags: Array, width: int, update: Callable[[Array, Array], Array], buffer: Array
) -> Array:
    """Folds ``update(first_particle, buffer)`` over the flagged blocks."""
    starts = width * jnp.argsort(~flags).astype(jnp.int32)
    return lax.fori_loop(
        jnp.int32(0),
        jnp.sum(flags, dtype=jnp.int32),
        lambda number, buffer: update(take(starts, number), buffer),
        buffer,
    )
