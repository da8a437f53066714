"""A coarser Hilbert order in one sort, for a filter that needs one in every row."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxresample._ancestry.hilbert import (
    coordinates_of,
    hilbert_distance,
    hilbert_order,
    sort_with_origins,
)
from jaxresample._types import Particles
from jaxresample._xla.control import indices, kernel, only_if
from jaxresample._xla.fusion import stored
from jaxresample._xla.indexing import add_at, take
from jaxresample._xla.loops.serial import read, repeat, scalar_loops, write
from jaxresample._xla.scans import prefix_sum

_SEGMENTS = 8
# The curve is cut into at least 2**_SPARE_BITS bins for each particle, up to a limit.
_SPARE_BITS, _MOST_BITS = 2, 24
# With more particles than this in a bin, a single coordinate is sorted exactly.
_CROWD = 16


def quick_order(particles: Particles) -> Array:
    """`hilbert_order`, with each coordinate's ranks estimated from a few quantiles."""
    particles = [_as_real(leaf) for leaf in jax.tree.leaves(particles)]
    size, blocks = coordinates_of(particles)
    dimension = sum(block.shape[1] for block in blocks)
    is_one_float = dimension == 1 and jnp.issubdtype(blocks[0].dtype, jnp.floating)
    if size <= _SEGMENTS or (dimension <= 1 and not is_one_float):
        return hilbert_order(particles)
    return _order(list(map(_as_floats, blocks)))


def _as_real(leaf: Array) -> Array:
    """A complex number has two coordinates, and a key has none."""
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return jnp.zeros((len(leaf), 0))
    return jnp.stack([leaf.real, leaf.imag], -1) if jnp.iscomplexobj(leaf) else leaf


def _as_floats(block: Array) -> Array:
    """float32, less an offset wherever that would cost digits, as of times since 1970."""
    if block.dtype.itemsize < 4 or block.dtype == jnp.float32:
        return block.astype(jnp.float32)
    if jnp.issubdtype(block.dtype, jnp.unsignedinteger):
        block = block.view(f"int{8 * block.dtype.itemsize}")
    sample = lax.sort(block[_sample(len(block), _SEGMENTS + 1)], 0)
    return (block - jnp.nan_to_num(sample[_SEGMENTS // 2])[None]).astype(jnp.float32)


@kernel()
def _order(blocks: list[Array]) -> Array:
    values = stored(jnp.concatenate([block.T for block in blocks]))
    return lax.platform_dependent(values, cpu=_by_counting, default=_by_sorting)


def _by_sorting(values: Array) -> Array:
    if len(values) == 1:
        return hilbert_order(values[0])
    return sort_with_origins(_bins(values)[0], (values.shape[1] - 1).bit_length())[1]


# On the CPU a counting sort is 3 to 5 times faster than lax.sort.
def _by_counting(values: Array) -> Array:
    bins, num_bins = _bins(values)
    counts, arrivals = _count_arrivals(bins, num_bins=num_bins)
    places = take(prefix_sum(counts) - counts, bins) + arrivals - 1
    order = add_at(jnp.zeros_like(bins), places, indices(len(bins)))
    if len(values) > 1:
        return order
    return only_if(jnp.max(arrivals) > _CROWD, lambda: _by_sorting(values), order)


def _bins(values: Array) -> tuple[Array, int]:
    """The stretch of the curve in which each column lies, and the number of stretches."""
    dimension, size = values.shape
    bits = min((size - 1).bit_length() + _SPARE_BITS, _MOST_BITS)
    levels = -(-bits // dimension)
    cells = (_shares_below(values) * 2**levels).astype(jnp.int32)
    cells = stored(jnp.minimum(cells, 2**levels - 1))
    if dimension == 1:
        return cells[0], 2**bits
    distances = hilbert_distance(cells.astype(jnp.uint32), levels, unroll=True)
    return (distances >> (levels * dimension - bits)).astype(jnp.int32), 2**bits


@scalar_loops
def _count_arrivals(bins: Array, num_bins: int) -> tuple[Array, Array]:
    """Each bin's count, and for each particle the count of its bin just after it came."""

    def arrive(at: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        counts, arrivals = state
        bin_ = read(bins, at).astype(jnp.uint32)
        counts = write(counts, bin_, read(counts, bin_) + 1)
        return counts, write(arrivals, at, read(counts, bin_))

    empty = jnp.zeros_like(bins, shape=num_bins), jnp.zeros_like(bins)
    return repeat(len(bins), arrive, empty)


def _shares_below(values: Array) -> Array:
    """Each row's distribution function at its values, drawn straight between quantiles."""
    size = values.shape[1]
    per_segment = min(max(size // 256, 4), (size - 1) // _SEGMENTS)
    sample = values[:, _sample(size, _SEGMENTS * per_segment + 1)]
    knots = lax.sort(sample, is_stable=False)[:, ::per_segment, None]
    slopes = stored(1 / (knots[:, 1:] - knots[:, :-1]))
    total = jnp.zeros_like(values)
    for at in range(_SEGMENTS):
        # Tied knots make a step. Its NaN, like that of any value, counts as 0.
        part = (values - knots[:, at]) * slopes[:, at]
        # The outer segments bend into tails, which keep the farthest values apart.
        if at == 0:
            part = 1 / (1 + 2 * jnp.maximum(1 - part, 0))
        elif at == _SEGMENTS - 1:
            part = 1 - 1 / (1 + 2 * jnp.maximum(part, 0))
        total += jnp.where(part > 0, jnp.minimum(part, 1), 0)
    return total / _SEGMENTS


def _sample(size: int, count: int) -> np.ndarray:
    """Slots spread by the golden ratio. A stride would meet the period of Sobol points."""
    return (np.arange(count) * (5**0.5 - 1) / 2 % 1 * size).astype(np.int32)
