"""Copying particles a block at a time, so that no array is ever held twice."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._xla.control import indices, while_any
from jaxresample._xla.explicit import whole_axes
from jaxresample._xla.fusion import stored
from jaxresample._xla.loops.threads import on_all_cores

_BLOCKS = 64
# With fewer blocks than this, one of them is too large a share of the array.
_FEWEST_BLOCKS = 8

# Called as write(leaf, block, start, cut), like lax.dynamic_update_slice_in_dim.
Write = Callable[[Array, Array, Array, int], Array]


def take_along(leaf: Array, index: Array, axis: int) -> Array:
    """``jnp.take`` for indices known to be in range."""
    entries = leaf.at[(slice(None),) * axis + (index,)]
    return entries.get(mode="promise_in_bounds", wrap_negative_indices=False)


def overwrite(leaves: list[Array], ancestors: Array, axes: tuple[int, ...]) -> list[Array]:
    """`take_along` of each leaf for permuted ancestors, with no derivative."""

    def in_blocks(widened: list[bool], leaves: list[Array]) -> list[Array]:
        cuts = [
            _cut(leaf, axis, is_widened)
            for leaf, axis, is_widened in zip(leaves, axes, widened, strict=True)
        ]
        return _in_blocks(cuts, leaves, ancestors)

    by_slices = partial(in_blocks, [False] * len(leaves))
    widened = [_is_widened_on_cpu(leaf) for leaf in leaves]
    if not any(widened):
        return by_slices(leaves)
    return lax.platform_dependent(
        leaves, cpu=partial(in_blocks, widened), default=by_slices
    )


class _Cut(NamedTuple):
    """How one array is cut into blocks."""

    particle_axis: int
    axis: int
    width: int
    num_blocks: int
    write: Write


def _cut(leaf: Array, particle_axis: int, is_widened: bool) -> _Cut:
    """Cuts along the particle axis if that is long, or else along the longest."""
    axis = particle_axis
    if leaf.shape[axis] < _FEWEST_BLOCKS:
        axis = max(whole_axes(leaf), key=lambda other: leaf.shape[other])
    write: Write
    count, write = _BLOCKS, lax.dynamic_update_slice_in_dim
    if is_widened:
        count, write = _FEWEST_BLOCKS, partial(_write_by_select, particle_axis)
    length = leaf.shape[axis]
    width = max(min(-(-length // count), length // _FEWEST_BLOCKS), 1)
    return _Cut(particle_axis, axis, width, -(-length // width) if leaf.size else 0, write)


# One loop for all leaves compiles faster, and makes a GPU's host wait less often.
def _in_blocks(cuts: list[_Cut], leaves: list[Array], ancestors: Array) -> list[Array]:
    trips = max(cut.num_blocks for cut in cuts)
    end = jnp.where(jnp.all(ancestors == indices(len(ancestors))), 0, jnp.int32(trips))

    def copy_blocks(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        trip, leaves = state
        cut, leaf = max(zip(cuts, leaves, strict=True), key=lambda pair: pair[1].size)
        block = lax.slice_in_dim(leaf, 0, cut.width, axis=cut.axis)
        trip = on_all_cores(trip, block, light=True)
        copy = partial(_copy_block, ancestors, trip)
        return trip + 1, list(map(copy, cuts, leaves))

    if not trips:
        return leaves
    return while_any(lambda state: state[0] < end, copy_blocks, (jnp.int32(0), leaves))[1]


def _copy_block(ancestors: Array, trip: Array, cut: _Cut, leaf: Array) -> Array:
    """Copying the last block again is harmless, since the sources never change."""
    if not cut.num_blocks:
        return leaf
    start = jnp.minimum(trip, cut.num_blocks - 1) * cut.width
    start = jnp.minimum(start, leaf.shape[cut.axis] - cut.width)
    part = partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=cut.width)
    if cut.axis == cut.particle_axis:
        block = take_along(leaf, part(ancestors), cut.particle_axis)
    else:
        block = take_along(part(leaf, axis=cut.axis), ancestors, cut.particle_axis)
    return cut.write(leaf, block, start, cut.axis)


def _is_widened_on_cpu(leaf: Array) -> bool:
    """Whether XLA updates a slice of this dtype by converting the whole array."""
    if leaf.dtype == jnp.bfloat16:
        return jax.__version_info__ < (0, 12)
    return jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.dtype.itemsize == 1


def _write_by_select(axis: int, leaf: Array, block: Array, start: Array, cut: int) -> Array:
    """Passes over the whole array, but entry by entry, which XLA does in place."""
    # XLA gathers with the particle axis first, and would hold any other order twice.
    block = jnp.moveaxis(stored(jnp.moveaxis(block, axis, 0)), 0, axis)
    place, width = indices(leaf.shape[cut]) - start, block.shape[cut]
    others = [other for other in range(leaf.ndim) if other != cut]
    inside = jnp.expand_dims((place >= 0) & (place < width), others)
    return jnp.where(inside, take_along(block, place.clip(0, width - 1), cut), leaf)
