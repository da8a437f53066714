"""Sums of integers, which are the same in any order of work."""

import itertools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._xla.control import pad
from jaxresample._xla.fusion import stored
from jaxresample._xla.indexing import add_at, take

# Longer rows take the loop past the size that XLA compiles as a single function.
_ROW = 4


def prefix_sum(values: Array) -> Array:
    """The inclusive prefix sum of a vector of integers."""
    return lax.platform_dependent(values, cpu=_serial_prefix_sum, default=lax.cumsum)


def exact_sum(values: Array) -> Array:
    """The sum of a vector of integers of a padded length."""
    # XLA fuses nothing into a sum, but does into these additions, which is faster.
    first, *others = values.reshape(8, -1)
    return jnp.sum(sum(others, first))


def at_next(marked: Array, flags: Array) -> Array:
    """The flag of the next marked entry after each, as int32, or 0 if there is none."""
    both = stored(marked.astype(jnp.int32) * (1 + 2 * flags.astype(jnp.int32)))
    rank = prefix_sum(both & 1)
    by_rank = add_at(jnp.zeros(len(both) + 1, jnp.int32), rank - (both & 1), both >> 1)
    return stored(take(by_rank, rank))


# On the CPU this loop is 3 to 5 times faster than lax.cumsum.
@jax.custom_batching.custom_vmap
def _serial_prefix_sum(values: Array) -> Array:
    def next_row(at: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        carry, rows = state
        _, *sums = itertools.accumulate(rows[at], initial=carry)
        rows = lax.dynamic_update_index_in_dim(rows, jnp.stack(sums), at, 0)
        # Read back from the new rows: a read of the old ones makes XLA copy them all.
        return rows[at][-1], rows

    rows = pad(values).reshape(-1, _ROW)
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
