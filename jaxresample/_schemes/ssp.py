"""The Srinivasan sampling process, with all its coins tossed at once."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample._ancestry.conversions import expand
from jaxresample._numerics.bits import random_bits, seed_from
from jaxresample._numerics.control import indices, kernel
from jaxresample._numerics.fixed_point import (
    cumulative_weights,
    expected_count,
    multiply_high,
)
from jaxresample._numerics.inputs import as_problem
from jaxresample._numerics.scans import suffix_min


def ssp(key: Array, log_weights: ArrayLike, num_samples: int | None = None) -> Array:
    """Rounds the expected counts ``M * W`` up or down, a pair at a time.

    Unbiased. Each count is the floor or the ceiling of its expectation, as with
    `systematic`, and the counts are negatively associated, which makes the scheme
    consistent whatever the order of the particles. The cost is O(N + M).

    Args:
        key: A PRNG key.
        log_weights: N log-weights, on any scale.
        num_samples: M, by default N.

    Returns:
        M sorted ancestors as int32.

    Example:
        >>> jaxresample.ssp(key, jnp.zeros(2), 4)
        Array([0, 0, 1, 1], dtype=int32)

    Reference:
        Gerber, Chopin and Whiteley (2019), Negative association, ordering and
        convergence of resampling methods.
    """
    return _ssp(*as_problem(key, log_weights, num_samples))


@kernel("num_samples")
def _ssp(key: Array, log_weights: Array, num_samples: int) -> Array:
    cumulative = cumulative_weights(log_weights)
    one, particle = cumulative[-1], indices(len(cumulative))
    # Each particle pairs with the holder of the fraction left open by those before it.
    # Whoever wins, the fraction open afterwards is that of the prefix sum.
    settled, after = expected_count(cumulative, one, num_samples)
    before = jnp.roll(after, 1)
    child = after < before
    own = jnp.where(child, after + one, after) - before
    # The newcomer becomes the holder with probability f / s, or (1 - f) / (2 - s)
    # if s reaches 1, and in that case the old holder gets the child.
    u = random_bits(seed_from(key), particle)
    takes_over = multiply_high(u, jnp.where(child, one - after, after)) < jnp.where(
        child, one - own, own
    )
    # So the holder at any point gets a child if the next takeover comes with one.
    event = 2 * particle.astype(jnp.uint32) + child.astype(jnp.uint32)
    never = jnp.uint32(2**32 - 2)
    following = jnp.append(jnp.where(takes_over, event, never)[1:], never)
    return expand(settled + (suffix_min(following) & 1).astype(jnp.int32), num_samples)
