"""Sums and scans of integers, which are the same in any order of work."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._xla.control import indices, pad
from jaxresample._xla.fusion import stored
from jaxresample._xla.loops.serial import for_each, read, scalar_loops, write

# Longer rows take the loop past the size that XLA compiles as a single function.
_ROW = 8
# XLA scans rows of up to this length in one kernel of a GPU.
_RADIX = 16


def prefix_sum(values: Array) -> Array:
    """The inclusive prefix sum of a vector of integers."""
    return lax.platform_dependent(values, cpu=_serial_prefix_sum, default=_tree_prefix_sum)


def prefix_sums(*rows: Array) -> Array:
    """The prefix sum of each row, as uint64, for the launches of one."""
    # The loop that stacks the rows is not vectorised, so it must only copy them.
    return jax.vmap(prefix_sum)(jnp.stack([stored(row).astype(jnp.uint64) for row in rows]))


def exact_sum(values: Array) -> Array:
    """The sum of a vector of integers of a padded length."""
    return _reduce(values, jnp.add, jnp.sum)


def largest(values: Array) -> Array:
    """The maximum of a vector of a padded length that holds no NaN."""
    return _reduce(values, lambda a, b: jnp.where(a > b, a, b), jnp.max)


def at_next(marked: Array, flags: Array) -> Array:
    """The flag of the next marked entry after each, as int32, or 0 if there is none."""
    return lax.platform_dependent(marked, flags, cpu=_serial_at_next, default=_tree_at_next)


def _reduce(
    values: Array, pair: Callable[[Array, Array], Array], whole: Callable[[Array], Array]
) -> Array:
    # On the CPU XLA fuses nothing into a reduction, but does into these pairs.
    def folded(values: Array) -> Array:
        return whole(functools.reduce(pair, values.reshape(8, -1)))

    return lax.platform_dependent(values, cpu=folded, default=whole)


# On a GPU this takes fewer launches than lax.cumsum.
@jax.jit
def _tree_prefix_sum(values: Array) -> Array:
    size = len(values)
    if size <= _RADIX**3:
        # So few values can afford long rows, in which each sum is added up afresh.
        width = min(size, _RADIX**2) or 1
        rows = jnp.pad(values, (0, -size % width)).reshape(-1, 1, width)
        up_to = jnp.tri(width, dtype=bool)[None]
        sums = jnp.sum(jnp.where(up_to, rows, 0), axis=2, dtype=values.dtype)
        totals, count = sums[:, -1:], len(sums)
        # This is lax.cumsum, whose form for a GPU aborts the CPU's compiler on JAX 0.12.
        window, margins = (count, 1), ((count - 1, 0), (0, 0))
        so_far = lax.reduce_window(
            totals, totals.dtype.type(0), lax.add, window, padding=margins
        )
        return (so_far - totals + sums).ravel()[:size]
    rows = jnp.pad(values, (0, -size % _RADIX)).reshape(-1, _RADIX)
    totals = jnp.sum(rows, axis=1, dtype=values.dtype)
    before = _tree_prefix_sum(totals) - totals
    return (before[:, None] + lax.cumsum(rows, axis=1)).ravel()[:size]


# On the CPU this loop is 3 to 5 times faster than lax.cumsum.
@jax.custom_batching.custom_vmap
def _serial_prefix_sum(values: Array) -> Array:
    def next_row(at: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        carry, rows = state
        terms = (jnp.where(indices(_ROW) >= k, x, 0) for k, x in enumerate(read(rows, at)))
        rows = write(rows, at, sum(terms, carry))
        # Read back from the new rows: a read of the old ones makes XLA copy them all.
        return read(rows, at)[-1], rows

    # Without the barrier the values would be computed in short rows too, which is slower.
    rows = lax.optimization_barrier(pad(values)).reshape(-1, _ROW)
    state = jnp.zeros_like(values[0]), rows
    _, rows = lax.fori_loop(jnp.uint32(0), jnp.uint32(len(rows)), next_row, state)
    return rows.ravel()[: len(values)]


@_serial_prefix_sum.def_vmap
def _one_loop_for_all_lanes(size: int, _: list[bool], lanes: Array) -> tuple[Array, bool]:
    if size == 0:
        return lanes, True
    # The sum may wrap around, but the differences are still right.
    with jax.enable_x64(True):
        sums = _serial_prefix_sum(lanes.ravel()).reshape(lanes.shape)
        return sums - jnp.pad(sums[:-1, -1:], ((1, 0), (0, 0))), True


def _tree_at_next(marked: Array, flags: Array) -> Array:
    # The nearest mark has the least code, and a code's last bit is the flag.
    none = jnp.uint32(2**32 - 2)
    codes = 2 * lax.iota(jnp.uint32, len(marked)) + flags.astype(jnp.uint32)
    later = jnp.append(jnp.where(marked, codes, none)[1:], none)
    return (lax.cummin(later, reverse=True) & 1).astype(jnp.int32)


@scalar_loops
def _serial_at_next(marked: Array, flags: Array) -> Array:
    # Bit 1 passes the carried flag on and bit 0 sets it: a choice would become a branch.
    codes = 2 * (~marked).astype(jnp.int32) + (marked & flags).astype(jnp.int32)

    def step(trip: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        carried, found = state
        at = len(codes) - 1 - trip
        code = read(codes, at)
        return (carried & (code >> 1)) | (code & 1), write(found, at, carried)

    return for_each(len(codes), step, (jnp.zeros_like(codes[0]), jnp.zeros_like(codes)))[1]
