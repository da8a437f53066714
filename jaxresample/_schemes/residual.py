"""Residual resampling."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample._ancestry.conversions import expand
from jaxresample._checks.inputs import as_problem
from jaxresample._numerics.fixed_point import expected_counts
from jaxresample._random.bits import seed_from
from jaxresample._schemes.multinomial import independent_draws
from jaxresample._xla.control import indices, kernel
from jaxresample._xla.scans import prefix_sum


def residual(key: Array, log_weights: ArrayLike, num_samples: int | None = None) -> Array:
    """Gives each particle ``floor(M * W[i])`` offspring, and draws the rest.

    Unbiased, and never of higher variance than `multinomial`. The remaining draws
    are independent, in proportion to the fractional parts of ``M * W``.

    Args:
        key: A PRNG key.
        log_weights: N log-weights, on any scale.
        num_samples: M, by default N.

    Returns:
        M ancestors as int32: the sure copies, sorted, and then the random ones.

    Example:
        >>> jaxresample.residual(key, jnp.zeros(2), 5)[:4]
        Array([0, 0, 1, 1], dtype=int32)

    Reference:
        Liu and Chen (1998), Sequential Monte Carlo methods for dynamic systems.
    """
    return _residual(*as_problem(key, log_weights, num_samples))


@kernel("num_samples")
def _residual(key: Array, log_weights: Array, num_samples: int) -> Array:
    copies, fractions = expected_counts(log_weights, num_samples)
    cumulative_copies = prefix_sum(copies)
    num_random = num_samples - cumulative_copies[-1]
    # The fractions sum to `num_random` times the total weight, which would overflow. The
    # shift keeps them finer than the integer weights that they came from.
    cumulative = prefix_sum(fractions >> max(num_samples.bit_length() - 3, 0))
    draws = independent_draws(seed_from(key), cumulative, num_samples, needed=num_random)
    is_copy = indices(num_samples) < cumulative_copies[-1]
    # The draws that were needed come first, so reversed they fill the last slots.
    return jnp.where(is_copy, expand(cumulative_copies, num_samples), draws[::-1])
