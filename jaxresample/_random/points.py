"""Random points on the scale of the integer weights. For use in a kernel."""

import jax.numpy as jnp
from jax import Array

from jaxresample._numerics.fixed_point import bit_length, multiply_high, to_fixed
from jaxresample._random.bits import Seed, random_bits, random_log_uniform
from jaxresample._xla.control import indices, padded
from jaxresample._xla.fusion import stored
from jaxresample._xla.scans import prefix_sum


def uniform_below(seed: Seed, limit: Array, index: Array | int = 0) -> Array:
    """A uniform integer below ``limit`` for each index."""
    return multiply_high(random_bits(seed, index), limit)


def uniform_points(seed: Seed, total: Array, size: int) -> Array:
    """Independent points below ``total``, for the padded number of slots."""
    return uniform_below(seed, total, indices(padded(size)))


def sorted_points(seed: Seed, cumulative: Array, size: int) -> tuple[Array, Array]:
    """The cumulative weights on a new scale, and `uniform_points` on it, in order."""
    # M sorted uniforms are the first M of M + 1 exponential arrivals, over the last.
    log_u = random_log_uniform(seed, indices(padded(size + 1)))
    arrivals = prefix_sum(to_fixed(jnp.abs(log_u) / 64, 63 - len(log_u).bit_length()) + 1)
    arrivals <<= 64 - bit_length(arrivals[size])
    # Each side is scaled by the other's total, so that neither has to be divided.
    scaled = stored(multiply_high(cumulative << 3, arrivals[size]))
    return scaled, jnp.minimum(multiply_high(arrivals, cumulative[-1] << 3), scaled[-1] - 1)
