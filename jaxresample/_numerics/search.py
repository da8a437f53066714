"""Inverting a cumulative distribution at many points. For use in a kernel."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxresample._numerics.control import indices, padded, while_any
from jaxresample._numerics.fixed_point import bit_length
from jaxresample._numerics.fusion import stored
from jaxresample._numerics.indexing import histogram, take
from jaxresample._numerics.scans import prefix_sum


def search(
    cumulative: Array,
    points: Callable[[Array], Array],
    size: int,
    needed: Array | None = None,
) -> Array:
    """For each slot, the first particle whose cumulative weight exceeds its point.

    ``points`` maps slots to values below the total weight. The strict comparison
    passes over zero weights, where the paper's Lower-Bound would stop at a tie.
    If only the first ``needed`` of the ``size`` slots matter, the rest may stay 0.
    """
    # A guide table (Chen and Asau, 1974) leaves 2 to 4 steps of each bisection, which
    # is several times faster than jnp.searchsorted.
    table_bits = min((len(cumulative) - 1).bit_length(), 30)
    shift = jnp.maximum(bit_length(cumulative[-1]), table_bits) - table_bits

    def cell(value: Array) -> Array:
        return (value >> shift).astype(jnp.int32)

    guide = prefix_sum(histogram(cell(cumulative) + 1, padded(2**table_bits + 1)))

    def locate(point: Array) -> Array:
        point = stored(point)
        low, high = take(guide, cell(point)), take(guide, cell(point) + 1)
        return _bisect(cumulative, point, low, jnp.max(high - low))

    return _in_blocks(lambda slots: locate(points(slots)), size, needed)


def _bisect(cumulative: Array, point: Array, low: Array, width: Array) -> Array:
    """Finishes searches whose answers lie between ``low`` and ``low + width``."""

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = state
        step = width - (width >> 1)
        probe = cumulative.at[low + (step - 1)].get(mode="clip")
        return low + step * (probe <= point).astype(jnp.uint32), width >> 1

    state = low.astype(jnp.uint32), width.astype(jnp.uint32)
    return while_any(lambda state: state[1] > 0, halve, state)[0].astype(jnp.int32)


def _in_blocks(
    function: Callable[[Array], Array], size: int, needed: Array | None
) -> Array:
    """Evaluates an int32 function of the slots, as far as the first ``needed``."""
    block = padded(max(-(-size // 16), min(size, 256)))
    # Count blocks, not slots: JAX 0.10 gives `while i < 1: i += 8` no trips at all.
    num_blocks = -(-size // block)
    limit = num_blocks if needed is None else -(-needed // block)

    def next_block(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, out = state
        values = function(number * block + indices(block))
        return number + 1, lax.dynamic_update_index_in_dim(out, values, number, 0)

    state = jnp.int32(0), jnp.zeros((max(1, num_blocks), block), jnp.int32)
    return while_any(lambda state: state[0] < limit, next_block, state)[1].ravel()[:size]
