"""Killing resampling."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_problem
from jaxresample._numerics.fixed_point import quantise, weights_and_total
from jaxresample._random.bits import seed_from
from jaxresample._random.points import failures
from jaxresample._schemes.multinomial import independent_draws
from jaxresample._xla.control import indices, kernel
from jaxresample._xla.indexing import take
from jaxresample._xla.scans import prefix_sum

# Independent streams of one key.
DRAWS, FLIPS = range(2)


def killing(key: Array, log_weights: ArrayLike, num_samples: int | None = None) -> Array:
    """Keeps particle ``i`` with probability ``w[i] / max(w)``, or else draws anew.

    Unbiased. This is the law of `rejection` under the tightest bound, at no more
    than about twice the cost of `multinomial` whatever the weights. Nearly equal
    weights move few particles.

    Args:
        key: A PRNG key.
        log_weights: N log-weights, on any scale.
        num_samples: M, by default N.

    Returns:
        M ancestors as int32.

    Example:
        >>> jaxresample.killing(key, jnp.array([0.0, -jnp.inf, 0.0]))[::2]
        Array([0, 2], dtype=int32)

    Reference:
        Karppinen, Singh and Vihola (2024), Conditional particle filters with bridge
        backward sampling.
    """
    return kill(*as_problem(key, log_weights, num_samples))


@kernel("num_samples")
def kill(key: Array, log_weights: Array, num_samples: int) -> Array:
    """`killing` on checked arguments."""
    size, (weights, coarse) = len(log_weights), weights_and_total(log_weights)
    # Slots own the particles in whole rounds of N. To own a uniform particle comes to an
    # independent draw, so the slots after those rounds keep nothing.
    own = jnp.resize(indices(size), (num_samples,))
    chances = jnp.tile(weights[:size], num_samples // size)
    killed = failures(seed_from(key, FLIPS), chances, num_samples)

    # The new draws have one law, so they are made as a pool and dealt out in order.
    queue = prefix_sum(killed)
    cumulative = prefix_sum(quantise(weights, coarse))
    pool = independent_draws(seed_from(key, DRAWS), cumulative, len(queue), queue[-1])
    dealt = take(pool, queue - killed)[:num_samples]
    # Arithmetic, as jnp.where beside a gather becomes a branch that cannot be predicted.
    return own + killed[:num_samples] * (dealt - own)
