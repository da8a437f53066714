"""Vectors with a lane for each chain or particle, in the forms that XLA runs fastest.

A vector has some spare lanes at its end, up to the `padded` length. They are computed
like the others, and the caller cuts them off. For use in a kernel.
"""

from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._xla.control import indices, pad, padded
from jaxresample._xla.fusion import stored
from jaxresample._xla.indexing import take
from jaxresample._xla.loops.steps import in_blocks
from jaxresample._xla.scans import prefix_sum

# An int32 vector and a float32 vector, in a tuple of any class.
Pair = TypeVar("Pair", bound=tuple[Array, Array])
# XLA fuses the random numbers of this many steps into the GPU kernel that uses them.
_FUSED_STEPS = 16


class Pool(Protocol):
    """Gives ``size`` integers, of which only the first ``needed`` are read."""

    def __call__(self, size: int, needed: Array | int, /) -> Array: ...


def numbers(count: int) -> Array:
    """0, 1, 2, ... for ``count`` lanes and the spare ones."""
    return indices(padded(count))


def each(function: Callable[[Array], Array], values: Array, spare: float = 0) -> Array:
    """``function(values)`` in one vectorised pass, with ``spare`` in the spare lanes."""
    return stored(function(pad(values, spare)))


def shared(*scalars: Array) -> Array:
    """Scalars of one dtype, worked out once and not again in each lane that reads them."""
    return stored(jnp.stack(scalars))


def with_differences(cumulative: Array) -> tuple[Array, Array]:
    """A prefix sum and its terms. Each entry is computed once, not for each reader."""
    cumulative = stored(cumulative)
    return cumulative, cumulative - jnp.pad(cumulative[:-1], (1, 0))


def lookup_table(values: Array) -> Array:
    """The same values, computed once and not again in each gather that reads them."""
    return lax.optimization_barrier(values)


def look_up(table: Array, index: Array) -> Array:
    """``table[index]``, in a pass of its own so that what follows is vectorised."""
    return stored(take(table, index))


def one_entry_each(table: Array) -> tuple[Array, Array]:
    """``i`` and ``table[i]`` for each lane ``i``, without a gather."""
    return jnp.minimum(numbers(len(table)), len(table) - 1), pad(table)


def rotations(table: Array, count: int) -> Callable[[Array], tuple[Array, Array]]:
    """Maps ``d`` to ``j = (i + d) % len(table)`` and ``table[j]``, for each lane ``i``.

    The entries are one slice of the repeated table, which is faster than a gather.
    """
    size, i = len(table), numbers(count)
    own = i if len(i) <= size else stored(i % size)
    ring = stored(jnp.resize(table, (len(i) + size,)))

    def rotated(d: Array) -> tuple[Array, Array]:
        entries = lax.dynamic_slice_in_dim(ring, d.astype(jnp.uint32), len(i))
        return rotate(own, d, size), entries

    return rotated


def rotate(i: Array, d: Array, size: int) -> Array:
    """``(i + d) % size`` for ``i`` and ``d`` below ``size``, without passing int32."""
    j = i - (size - d)
    return jnp.where(j < 0, j + size, j)


def by_step(*blocks: Array) -> Iterator[tuple[Array, ...]]:
    """``zip(*blocks)``. A GPU computes a long block whole, in one launch and not many."""
    if len(blocks[0]) <= _FUSED_STEPS:
        return zip(*blocks, strict=True)
    whole = lax.platform_dependent(
        blocks, cpu=lambda blocks: blocks, default=lax.optimization_barrier
    )
    return zip(*whole, strict=True)


def advance(count: Array | int, run: Callable[[Array, Pair], Pair], start: Pair) -> Pair:
    """`in_blocks` for a pair of vectors, which it carries as one of 64 bits.

    XLA then updates both in one pass and in place. Apart, each would repeat the work.
    """

    def packed(pair: Pair) -> Array:
        high, low = (vector.view(jnp.uint32).astype(jnp.uint64) for vector in pair)
        return (high << 32) | low

    def unpacked(both: Array) -> Pair:
        halves = (both >> 32).astype(jnp.int32), both.astype(jnp.uint32).view(jnp.float32)
        return jax.tree.unflatten(jax.tree.structure(start), halves)

    def run_packed(steps: Array, both: Array) -> Array:
        return packed(run(steps, unpacked(both)))

    ends = in_blocks(count, run_packed, packed(start))
    return unpacked(lax.optimization_barrier(ends))


def deal(pool: Pool, waiting: Array, others: Array) -> Array:
    """The pool's entries, in order, in the waiting lanes, and ``others`` in the rest."""
    flags = stored(waiting.astype(jnp.int32))
    queue = prefix_sum(flags)
    dealt = take(pool(len(flags), queue[-1]), queue - flags)
    return others + flags * (dealt - others)
