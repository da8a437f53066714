"""Ordering particles along a Hilbert curve."""

import math
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxresample._ancestry.axes import count_particles
from jaxresample._checks.inputs import as_size
from jaxresample._types import Numbers, Particles
from jaxresample._xla.control import indices, kernel, varying_like
from jaxresample._xla.explicit import replicated
from jaxresample._xla.loops.threads import on_all_cores

# A corner of the cube is one 32-bit word.
_MAX_DIMENSION = 32


def hilbert_order(particles: Particles) -> Array:
    """Orders the particles so that neighbours in the order are close in space.

    In this order, the variance that `stratified` adds to the mean of a smooth function
    of d coordinates is O(N**(-1 - 1/d)) rather than O(1/N). The gain fades with d:
    expect little beyond 5 coordinates, so of a larger state pass the few that matter.
    Only the first 32 are read. One coordinate takes a plain stable sort, and d take
    d + 1 sorts.

    The curve runs through each coordinate's ranks, so location, scale and outliers do
    not matter. NaN ranks last, and equal particles keep their order.

    Args:
        particles: A pytree of real or boolean arrays with a leading axis of length N.
            Each entry of a particle is one coordinate.

    Returns:
        A permutation of 0, ..., N - 1 as int32, which lists the particles in order.

    Example:
        >>> jaxresample.hilbert_order(jnp.array([0.3, -1.0, 7.0, 0.1]))
        Array([1, 3, 0, 2], dtype=int32)
        >>> jaxresample.hilbert_order(jnp.array([[0, 0], [0, 9], [1, 0], [1, 9]]))
        Array([0, 1, 3, 2], dtype=int32)

    Reference:
        Gerber, Chopin and Whiteley (2019), Negative association, ordering and
        convergence of resampling methods.
    """
    size, blocks = coordinates_of(particles)
    return _order(list(map(_narrowed, blocks))) if blocks else indices(size)


def coordinates_of(particles: Particles) -> tuple[int, list[Numbers]]:
    """N, and the coordinates that an order reads, as matrices with N rows."""
    size = count_particles(particles)
    if size is None:
        raise ValueError("particles holds no array, so there is nothing to order.")
    as_size(size, "The number of particles")
    blocks: list[Numbers] = []
    for path, leaf in jax.tree.leaves_with_path(particles):
        kinds = jnp.floating, jnp.integer, jnp.bool_
        if not any(jnp.issubdtype(leaf.dtype, kind) for kind in kinds):
            raise TypeError(
                f"particles{jax.tree_util.keystr(path)} must hold real numbers, got dtype "
                f"{leaf.dtype}. Pass hilbert_order only the leaves that are coordinates."
            )
        room = _MAX_DIMENSION - sum(block.shape[1] for block in blocks)
        block = replicated(leaf).reshape(size, math.prod(leaf.shape[1:]))[:, :room]
        if block.size:
            blocks.append(block)
    return size, blocks


def _narrowed(block: Numbers) -> Numbers:
    """The same order within each column, in 32 bits or fewer."""
    if block.dtype.itemsize <= 4:
        # JAX may read a NumPy array after the call has returned.
        return block if isinstance(block, Array) else block.copy()
    # Ranks keep apart what a cast would round together, such as times since 1970.
    xp: ModuleType = jnp if isinstance(block, Array) else np
    ranks = [xp.searchsorted(xp.sort(column), column) for column in block.T]
    return xp.stack(ranks, axis=1).astype(np.int32)


@kernel()
def _order(blocks: list[Array]) -> Array:
    keys = jnp.concatenate([_sort_keys(block).T for block in blocks])
    dimension, size = keys.shape
    index_bits = (size - 1).bit_length()
    if dimension == 1 or size == 1:
        return sort_with_origins(keys[0], index_bits)[1]
    levels = min(index_bits, (64 - index_bits) // dimension)
    ranks = _ranks(keys, index_bits)
    cells = lax.div(ranks.astype(jnp.uint64) << levels, jnp.uint64(size))
    return sort_with_origins(
        hilbert_distance(cells.astype(jnp.uint32), levels), index_bits
    )[1]


def _sort_keys(values: Array) -> Array:
    """Unsigned integers in the order of the values, with -0 equal to 0 and NaN last."""
    if jnp.issubdtype(values.dtype, jnp.floating):
        raw = values.astype(jnp.float32).view(jnp.int32)
        magnitude = raw & 0x7FFFFFFF
        signed = jnp.where(raw < 0, -magnitude, magnitude)
        values = jnp.where(magnitude > 0x7F800000, 0x7FFFFFFF, signed)
    if jnp.issubdtype(values.dtype, jnp.signedinteger):
        return values.astype(jnp.int32).view(jnp.uint32) ^ jnp.uint32(1 << 31)
    return values.astype(jnp.uint32)


def sort_with_origins(keys: Array, index_bits: int) -> tuple[Array, Array]:
    """The sorted keys, and where each came from. Ties keep their order."""
    # On the CPU, sorting one packed array is 6 times faster than jnp.argsort.
    packed = (keys.astype(jnp.uint64) << index_bits) | lax.iota(jnp.uint64, len(keys))
    packed = lax.sort(packed, is_stable=False)
    return packed >> index_bits, (packed & (2**index_bits - 1)).astype(jnp.int32)


def _ranks(keys: Array, index_bits: int) -> Array:
    """How many keys of its coordinate lie strictly below each."""
    ordered, origins = jax.vmap(
        lambda coordinate: sort_with_origins(coordinate, index_bits)
    )(keys)
    starts = jnp.where(ordered != jnp.roll(ordered, 1, 1), indices(keys.shape[1])[None], 0)
    ranks, axes = lax.cummax(starts, 1), indices(len(keys))[:, None]
    return jnp.zeros_like(origins).at[axes, origins].set(ranks, unique_indices=True)


class _Descent(NamedTuple):
    distance: Array
    entry: Array
    turn: Array


def hilbert_distance(cells: Array, levels: int, unroll: bool = False) -> Array:
    """How far along the curve each column of ``cells`` lies, on a grid of side 2**levels.

    The curve visits the 2**d half-size cubes in Gray-code order, and within each is a
    copy of itself, reflected to start at the corner ``entry`` and with its axes rotated
    by ``turn`` (Hamilton and Rau-Chaplin 2008, Compact Hilbert indices).

    With ``unroll`` all levels are one pass, which runs faster but suits only a few.
    """
    d, coordinates = len(cells), list(cells)

    def rotate_right(word: Array, by: Array) -> Array:
        return ((word >> by) | (word << (d - by))) & jnp.uint32(2**d - 1)

    def descend(level: Array, state: _Descent) -> _Descent:
        distance, entry, turn = state
        level = level if unroll else on_all_cores(level, distance)
        bits = [
            (x >> (levels - 1 - level) & 1) << axis for axis, x in enumerate(coordinates)
        ]
        corner = sum(bits[1:], bits[0])
        place = rotate_right(corner ^ entry, turn)
        for step in range((d - 1).bit_length()):  # undoes the Gray code
            place ^= place >> 2**step
        before = jnp.maximum(place, 1) - 1
        even, odd = before >> 1 << 1, before | 1
        entry ^= rotate_right(even ^ (even >> 1), d - turn)
        ones = lax.population_count(odd & ~(odd + 1))
        turn += jnp.where((place == 0) | (ones == d), 0, ones) + 1
        turn = jnp.where(turn < d, turn, turn - d)
        return _Descent((distance << d) | place.astype(jnp.uint64), entry, turn)

    zero = varying_like(jnp.zeros(cells.shape[1], jnp.uint32), cells)
    state = _Descent(zero.astype(jnp.uint64), zero, zero + 1)
    bounds = np.uint32(0), np.uint32(levels)
    return lax.fori_loop(*bounds, descend, state, unroll=unroll).distance
