"""Inverting a cumulative distribution at many points. For use in a kernel.

Each function finds, for each point below the total weight, the first particle whose
cumulative weight exceeds it. The strict comparison passes over zero weights, where the
paper's Lower-Bound would stop at a tie.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxresample._numerics.fixed_point import divide
from jaxresample._xla.control import max_in_batch, padded, varying_like
from jaxresample._xla.fusion import stored
from jaxresample._xla.indexing import histogram, take
from jaxresample._xla.loops.serial import read, repeat, scalar_loops, write
from jaxresample._xla.scans import prefix_sum

# The CPU's search looks up a multiple of _STRIDE, and bisects 8 particles from there.
_STRIDE = 4
_CELLS_PER_STRIDE = 2
# The sign bit of an index marks a search that is not finished.
_UNFINISHED = np.uint32(2**31)
_LANES = 4
_BLOCKS = 16
_LEAST_BLOCK = 512
_MOST_BLOCK = 2**14  # so that the passes over a block stay in the cache


class Points(Protocol):
    """Gives at least ``size`` points below ``limit``, for the slots from ``start`` on."""

    def __call__(
        self, seed: tuple[Array, Array], limit: Array, size: int, start: Array | int
    ) -> Array: ...


def search(cumulative: Array, points: Array) -> Array:
    """Searches for points in any order."""
    return lax.platform_dependent(
        cumulative,
        points,
        cpu=lambda sums, points: _guided_search(sums)(points),
        default=_bisect,
    )


def search_sorted(cumulative: Array, points: Array) -> Array:
    """Searches for points that never decrease."""
    return lax.platform_dependent(cumulative, points, cpu=_merge, default=_bisect)


def search_first(
    cumulative: Array, points: Points, seed: tuple[Array, Array], size: int, needed: Array
) -> Array:
    """Searches for the first ``needed`` of ``size`` points; other results are arbitrary.

    The CPU makes few of the points that are not needed.
    """
    length = padded(min(size, max(-(-size // _BLOCKS), _LEAST_BLOCK), _MOST_BLOCK))

    def in_blocks() -> Array:
        find = _guided_search(cumulative)

        def fill(block: Array, found: Array) -> Array:
            return write(
                found, block, find(points(seed, cumulative[-1], length, block * length))
            )

        found = jnp.zeros((max(1, -(-size // length)), length), jnp.int32)
        found = varying_like(found, cumulative, *seed)
        blocks = (max_in_batch(needed).astype(jnp.int32) - 1) // length + 1
        return lax.fori_loop(jnp.int32(0), blocks, fill, found).ravel()[:size]

    def at_once() -> Array:
        found = _bisect(cumulative, points(seed, cumulative[-1], size, 0))[:size]
        return varying_like(found, needed)

    return lax.platform_dependent(cpu=in_blocks, default=at_once)


# Unrolled, and with one number of state, it is a few kernels of a GPU.
def _bisect(cumulative: Array, points: Array) -> Array:
    def halve(found: Array, half: Array) -> tuple[Array, None]:
        passed = take(cumulative, found + (half - 1)) <= points
        return jnp.where(passed, found + half, found), None

    last = len(cumulative) - 1
    halves = np.array([((last >> k) + 1) // 2 for k in range(last.bit_length())], np.int32)
    found = varying_like(jnp.zeros_like(points, jnp.int32), cumulative)
    return lax.scan(halve, found, jnp.asarray(halves), unroll=True)[0]


# On the CPU this is 3 to 4 times faster than jnp.searchsorted.
def _guided_search(cumulative: Array) -> Callable[[Array], Array]:
    """A search that starts from a table over equal cells (Chen and Asau, 1974).

    Whatever the weights, a uniform point expects to lie at most 5 particles past its start.
    """
    num_cells = padded(_CELLS_PER_STRIDE * len(cumulative) // _STRIDE)
    spare_bits = lax.clz(cumulative[-1])

    # The leading 31 bits settle nearly every comparison, in half the cache.
    def leading_bits(values: Array) -> Array:
        return (values << spare_bits >> 33).astype(jnp.uint32)

    sums = stored(leading_bits(cumulative))
    scale = divide(jnp.uint64(num_cells << 31), sums[-1].astype(jnp.uint64) + 1)

    def cell(bits: Array) -> Array:
        return (bits.astype(jnp.uint64) * (scale & 0xFFFFFFFF) >> 31).astype(jnp.uint32)

    # For each cell, how many strides of particles end in earlier cells.
    ends = sums[_STRIDE - 1 :: _STRIDE]
    strides_before = prefix_sum(histogram(stored(cell(ends) + 1), num_cells))

    def find(points: Array) -> Array:
        points = stored(points)
        bits = stored(leading_bits(points))

        def advance(found: Array, step: int) -> Array:
            probe = jnp.minimum((found & ~_UNFINISHED) + (step - 1), len(sums) - 1)
            probed = take(sums, probe)
            found += step * (probed < bits).astype(jnp.uint32)
            return found | _UNFINISHED * (probed == bits).astype(jnp.uint32)

        # A pass for each load lets the cache misses of many points overlap.
        strides = take(strides_before, stored(cell(bits)))
        start = stored(_STRIDE * strides.astype(jnp.uint32))
        found = advance(stored(advance(stored(advance(start, 4)), 2)), 1)
        # A point that passed every probe may lie further on.
        found |= _UNFINISHED * (found == start + 7).astype(jnp.uint32)
        return _finish_by_steps(cumulative, points, found.view(jnp.int32))

    return find


@scalar_loops
def _finish_by_steps(cumulative: Array, points: Array, found: Array) -> Array:
    """Finishes the searches that are marked `_UNFINISHED`, a particle at a time."""

    def are_finished(count: int, slot: Array) -> Array:
        width = min(count, len(found))
        marks = lax.dynamic_slice_in_dim(found, slot, width, allow_negative_indices=False)
        return (slot < len(found)) & (reduce(jnp.bitwise_or, marks) >= 0)

    def next_unfinished(slot: Array) -> Array:
        # Few are marked, so it pays to pass over eight at a time.
        slot = lax.while_loop(partial(are_finished, 8), lambda slot: slot + 8, slot)
        return lax.while_loop(partial(are_finished, 1), lambda slot: slot + 1, slot)

    def finish(state: tuple[Array, Array]) -> tuple[Array, Array]:
        slot, result = state
        point = read(points, slot)
        # Under vmap a lane that needs no draw may have no weight. Its walk must end too.
        k = lax.while_loop(
            lambda k: (read(cumulative, k) <= point) & (point < cumulative[-1]),
            lambda k: k + 1,
            read(found, slot).astype(jnp.uint32) & ~_UNFINISHED,
        )
        return next_unfinished(slot + 1), write(result, slot, k)

    first = next_unfinished(jnp.zeros_like(points[0]))
    return lax.while_loop(lambda state: state[0] < len(found), finish, (first, found))[1]


@scalar_loops
def _merge(cumulative: Array, points: Array) -> Array:
    """Merges in lanes of equal length, whose loads overlap (Odeh and others, 2012).

    After ``step`` steps a merge has passed ``k`` particles and ``step - k`` points.
    """
    length = -(-(len(cumulative) + len(points)) // _LANES)
    bits, zero = len(cumulative).bit_length(), jnp.zeros_like(points[0])

    def passes(k: Array, slot: Array) -> Array:
        return read(cumulative, k) <= read(points, slot)

    def count(holds: Callable[[Array], Array]) -> Array:
        def halve(trip: Array, k: Array) -> Array:
            trial = k + (jnp.uint64(1 << bits - 1) >> trip)
            return jnp.where(holds(trial - 1), trial, k)

        return repeat(bits, halve, zero)

    def start(lane: Array, starts: Array) -> Array:
        step = lane * length
        return write(starts, lane, count(lambda k: (k < step) & passes(k, step - 1 - k)))

    def advance(trip: Array, state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        places, found = [], state[1]
        for lane, k in enumerate(state[0]):
            slot = lane * length + trip - k
            found = write(found, slot, k)
            places.append(k + passes(k, slot).astype(k.dtype))
        return places, found

    # A lane that stops short of a point's particle overwrites what the next lane found.
    def repair_boundary(lane: Array, found: Array) -> Array:
        slot = lane * length - read(starts, lane)
        return write(found, slot, count(lambda k: passes(k, slot)))

    starts = repeat(_LANES, start, jnp.zeros_like(zero, shape=_LANES))
    _, found = repeat(length, advance, (list(starts), jnp.zeros_like(points, jnp.int32)))
    return repeat(_LANES, repair_boundary, found)
