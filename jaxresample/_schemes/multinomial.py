"""Multinomial resampling, and the exact draws that other schemes build on."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_problem
from jaxresample._numerics.fixed_point import (
    bit_length,
    cumulative_weights,
    multiply_high,
    to_fixed,
)
from jaxresample._numerics.search import search
from jaxresample._random.bits import Seed, random_bits, random_log_uniform, seed_from
from jaxresample._xla.control import indices, kernel, padded
from jaxresample._xla.fusion import stored
from jaxresample._xla.scans import prefix_sum


def multinomial(
    key: Array,
    log_weights: ArrayLike,
    num_samples: int | None = None,
    *,
    ordered: bool = False,
) -> Array:
    """Draws each ancestor independently, in proportion to the weights.

    Unbiased. The cost is about O(N + M), and at worst O(N + M log N).

    Args:
        key: A PRNG key.
        log_weights: N log-weights, on any scale.
        num_samples: M, by default N.
        ordered: Whether to return the draws sorted. They come from sorted uniforms,
            so no sort runs and memory is read in order.

    Returns:
        M ancestors as int32.

    Example:
        >>> jaxresample.multinomial(key, jnp.array([-jnp.inf, 0.0]), 3)
        Array([1, 1, 1], dtype=int32)

    Reference:
        Murray, Lee and Jacob (2016), appendix B.
    """
    draw = _ordered if ordered else _independent
    return draw(*as_problem(key, log_weights, num_samples))


def independent_draws(
    seed: Seed, cumulative: Array, size: int, needed: Array | None = None
) -> Array:
    """Draws from cumulative integer weights, in the first ``needed`` of ``size`` slots."""
    points = multiply_high(random_bits(seed, indices(padded(size))), cumulative[-1])
    return search(cumulative, points, size if needed is None else needed)[:size]


@kernel("num_samples")
def _independent(key: Array, log_weights: Array, num_samples: int) -> Array:
    return independent_draws(seed_from(key), cumulative_weights(log_weights), num_samples)


@kernel("num_samples")
def _ordered(key: Array, log_weights: Array, num_samples: int) -> Array:
    # M sorted uniforms are the first M of M + 1 exponential arrivals, over the last.
    log_u = random_log_uniform(seed_from(key), indices(padded(num_samples + 1)))
    arrivals = prefix_sum(to_fixed(jnp.abs(log_u) / 64, 63 - len(log_u).bit_length()) + 1)
    spare_bits = 64 - bit_length(arrivals[num_samples])
    span = arrivals[num_samples] << spare_bits
    # Each side is scaled by the other's total, so that neither has to be divided.
    weights = cumulative_weights(log_weights) << 3
    cumulative = stored(multiply_high(weights, span))
    points = multiply_high(arrivals << spare_bits, weights[-1])
    points = jnp.minimum(points, cumulative[-1] - 1)
    return search(cumulative, points, num_samples)[:num_samples]
