"""The Srinivasan sampling process, with all its coins tossed at once."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample._ancestry.conversions import expand
from jaxresample._checks.inputs import as_problem
from jaxresample._numerics.fixed_point import expected_count, integer_weights
from jaxresample._random.bits import seed_from
from jaxresample._random.points import uniform_points
from jaxresample._xla.control import kernel
from jaxresample._xla.scans import at_next, prefix_sum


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
    weights = integer_weights(log_weights)
    cumulative = prefix_sum(weights)
    one = cumulative[-1]
    # Each particle pairs with the holder of the fraction left open by those before it.
    # Whoever wins, the fraction open afterwards is that of the prefix sum.
    _, own = expected_count(weights, one, num_samples)
    settled, after = expected_count(cumulative, one, num_samples)
    child = after < own
    # The newcomer becomes the holder with probability f / s, or (1 - f) / (2 - s)
    # if s reaches 1, and in that case the old holder gets the child.
    odds, out_of = jnp.where(child, one - own, own), jnp.where(child, one - after, after)
    takes_over = uniform_points(seed_from(key), out_of, len(weights)) < odds
    # One more child is owed to those so far if their holder leaves with one.
    return expand(settled + at_next(takes_over, child), num_samples)
