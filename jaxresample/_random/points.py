"""Random points on the scale of the integer weights. For use in a kernel.

Threefry is the dearest step of a draw, so two uniforms share one call. Each takes one of
its words as its leading 32 bits. The trailing 32, which decide one comparison in 2**32,
step through an arithmetic progression that the seed picks. So each uniform has 64 random
bits, if the seed is a hash from `seed_from`.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxresample._numerics.fixed_point import fraction_of, multiply_high, to_fixed
from jaxresample._random.bits import Seed, log_uniform, threefry
from jaxresample._xla.control import padded
from jaxresample._xla.fusion import stored
from jaxresample._xla.indexing import take
from jaxresample._xla.scans import prefix_sum


def uniform_below(seed: Seed, limit: Array, index: Array | int = 0) -> Array:
    """A uniform integer below ``limit`` for each index."""
    index = jnp.asarray(index).astype(jnp.uint32)
    even, odd = threefry(seed, index >> 1, 0)
    word = jnp.where(index & 1 == 0, even, odd)
    return multiply_high(
        _with_trailing_bits(seed, index, stored(word) if word.ndim else word), limit
    )


def uniform_points(seed: Seed, limit: Array, size: int, start: Array | int = 0) -> Array:
    """`uniform_below` for the padded number of indices from an even ``start``."""
    return multiply_high(_uniforms(seed, size, start), limit)


def uniform_at(seed: Seed, limit: Array, index: Array, size: int) -> Array:
    """`uniform_below` for indices below ``size``, and arbitrary for any others."""

    def looked_up(index: Array) -> Array:
        index = stored(jnp.minimum(index.astype(jnp.uint32), max(size - 1, 0)))
        word = stored(take(_leading_words(seed, size, 0), index))
        return multiply_high(_with_trailing_bits(seed, index, word), limit)

    direct = partial(uniform_below, seed, limit)
    if size > len(index):
        return direct(index)
    return lax.platform_dependent(index, cpu=looked_up, default=direct)


def failures(seed: Seed, chances: Array, size: int) -> Array:
    """0 with each float32 chance of success and else 1, as int32, for the padded ``size``.

    Slots beyond ``chances`` fail. A chance of 0 or 1 is never overruled.
    """
    limits = to_fixed(jnp.pad(chances, (0, padded(size) - len(chances))), 63)
    return stored((_uniforms(seed, size, 0) >> 1 >= limits).astype(jnp.int32))


def sorted_points(seed: Seed, total: Array, size: int) -> Array:
    """``size`` uniform integers below ``total`` in order, and then some as padding."""
    # M sorted uniforms are the first M of M + 1 exponential arrivals, over the last.
    gaps = stored(jnp.abs(log_uniform(_uniforms(seed, size + 1, 0))) / 64)
    arrivals = prefix_sum(to_fixed(gaps, 63 - len(gaps).bit_length()) + 1)
    last, spare_bits = arrivals[size], lax.clz(arrivals[size])
    scale = fraction_of(total - 1, last << spare_bits)
    return multiply_high(jnp.minimum(arrivals, last) << spare_bits, scale)


def _uniforms(seed: Seed, size: int, start: Array | int) -> Array:
    index = jnp.uint32(start) + lax.iota(jnp.uint32, padded(size))
    return _with_trailing_bits(seed, index, _leading_words(seed, size, start))


def _leading_words(seed: Seed, size: int, start: Array | int) -> Array:
    pairs = (jnp.uint32(start) >> 1) + lax.iota(jnp.uint32, padded(size) // 2)
    even, odd = threefry(seed, pairs, 0)
    words = stored(jnp.where(lax.iota(jnp.int32, 2) == 0, even[:, None], odd[:, None]))
    return words.ravel()


def _with_trailing_bits(seed: Seed, index: Array, word: Array) -> Array:
    origin, stride = seed
    return (word.astype(jnp.uint64) << 32) | (origin + index * stride).astype(jnp.uint64)
