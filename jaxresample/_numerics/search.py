"""Inverting a cumulative distribution at many points. For use in a kernel."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._numerics.fixed_point import bit_length
from jaxresample._xla.control import indices, padded, varying_like
from jaxresample._xla.fusion import stored
from jaxresample._xla.indexing import add_at, histogram, take
from jaxresample._xla.scans import prefix_sum

_PROBES = 3


def search(cumulative: Array, points: Array, needed: Array | int) -> Array:
    """For each point, the first particle whose cumulative weight exceeds it.

    The strict comparison passes over zero weights, where the paper's Lower-Bound would
    stop at a tie. Only the first ``needed`` points matter, and they must be below the
    total weight; the other results are arbitrary.
    """
    arguments = cumulative, points, jnp.asarray(needed, jnp.int32)
    return lax.platform_dependent(*arguments, cpu=_guided, default=_bisected)


def _bisected(cumulative: Array, points: Array, needed: Array) -> Array:
    found = jnp.searchsorted(cumulative, points, side="right").astype(jnp.int32)
    return varying_like(found, needed)


# On the CPU this is 2 to 3 times faster than jnp.searchsorted.
def _guided(cumulative: Array, points: Array, needed: Array) -> Array:
    """Starts from a table over equal cells of the total weight (Chen and Asau, 1974).

    A uniform point then expects to pass at most two particles, whatever the weights.
    """
    table_bits = min((len(cumulative) - 1).bit_length(), 30)
    shift = jnp.maximum(bit_length(cumulative[-1]), table_bits) - table_bits
    cells = (cumulative >> shift).astype(jnp.int32)
    guide = prefix_sum(histogram(cells + 1, padded(2**table_bits)))
    first = stored(take(guide, (points >> shift).astype(jnp.int32))).astype(jnp.uint32)
    # Probes without a branch finish nearly all points, and overlap their cache misses.
    probes = (
        cumulative.at[first + ahead].get(mode="clip") <= points for ahead in range(_PROBES)
    )
    passed = stored(sum(probe.astype(jnp.uint32) for probe in probes))
    slots = indices(len(points))
    late = ((passed == _PROBES) & (slots < needed)).astype(jnp.int32)
    count = prefix_sum(late)
    queue = add_at(jnp.zeros_like(late), count - late, slots * late)
    found = varying_like(first + passed, needed)
    return _walk(cumulative, points, found, queue, count[-1]).astype(jnp.int32)


@jax.custom_batching.sequential_vmap
def _walk(
    cumulative: Array, points: Array, found: Array, queue: Array, count: Array
) -> Array:
    """Finishes the searches of the first ``count`` slots in the queue."""

    def finish(place: Array, found: Array) -> Array:
        slot = queue[place].astype(jnp.uint32)
        point = points[slot]
        k = lax.while_loop(lambda k: cumulative[k] <= point, lambda k: k + 1, found[slot])
        return lax.dynamic_update_index_in_dim(found, k, slot, 0)

    return lax.fori_loop(jnp.uint32(0), count.astype(jnp.uint32), finish, found)
