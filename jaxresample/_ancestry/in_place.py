"""Copying the particles of one array a block at a time, so that it is never held twice."""

from collections.abc import Callable
from functools import partial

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


def overwrite(leaf: Array, ancestors: Array, axis: int) -> Array:
    """`take_along` for permuted ancestors, with no derivative."""
    if not leaf.size:
        return leaf
    by_slices = partial(_in_blocks, axis, _BLOCKS, lax.dynamic_update_slice_in_dim)
    if not _is_widened_on_cpu(leaf):
        return by_slices(leaf, ancestors)
    by_selects = partial(_in_blocks, axis, _FEWEST_BLOCKS, partial(_write_by_select, axis))
    return lax.platform_dependent(leaf, ancestors, cpu=by_selects, default=by_slices)


def _in_blocks(axis: int, count: int, write: Write, leaf: Array, ancestors: Array) -> Array:
    """Cuts the array into about ``count`` blocks, along the particle axis if it is long."""
    size, cut = len(ancestors), axis
    if size < _FEWEST_BLOCKS:
        cut = max(whole_axes(leaf), key=lambda other: leaf.shape[other])
    length = leaf.shape[cut]
    width = min(-(-length // count), max(length // _FEWEST_BLOCKS, 1))
    end = jnp.where(jnp.all(ancestors == indices(size)), 0, jnp.int32(length))

    # Copying a block twice is harmless, since the sources never change.
    def copy_block(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, leaf = state
        done = on_all_cores(done, lax.slice_in_dim(leaf, 0, width, axis=cut), light=True)
        start = jnp.minimum(done, length - width)
        part = partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=width)
        if cut == axis:
            block = take_along(leaf, part(ancestors), axis)
        else:
            block = take_along(part(leaf, axis=cut), ancestors, axis)
        return start + width, write(leaf, block, start, cut)

    return while_any(lambda state: state[0] < end, copy_block, (jnp.int32(0), leaf))[1]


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
