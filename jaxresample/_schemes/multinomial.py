"""Multinomial resampling, and the exact draws that other schemes build on."""

from jax import Array
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_problem
from jaxresample._numerics.fixed_point import cumulative_weights
from jaxresample._numerics.search import search, search_first, search_sorted
from jaxresample._random.bits import Seed, seed_from
from jaxresample._random.points import sorted_points, uniform_points
from jaxresample._xla.control import kernel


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
    if needed is None:
        return search(cumulative, uniform_points(seed, cumulative[-1], size))[:size]
    return search_first(cumulative, uniform_points, seed, size, needed)


@kernel("num_samples")
def _independent(key: Array, log_weights: Array, num_samples: int) -> Array:
    return independent_draws(seed_from(key), cumulative_weights(log_weights), num_samples)


@kernel("num_samples")
def _ordered(key: Array, log_weights: Array, num_samples: int) -> Array:
    cumulative = cumulative_weights(log_weights)
    points = sorted_points(seed_from(key), cumulative[-1], num_samples)
    return search_sorted(cumulative, points)[:num_samples]
