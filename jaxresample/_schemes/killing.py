"""Killing resampling."""

from functools import partial

from jax import Array
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_problem
from jaxresample._random.bits import unhashed_seed
from jaxresample._schemes import chains
from jaxresample._schemes.multinomial import independent_draws
from jaxresample._xla.control import kernel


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


def _killed(own: chains.Particle, log_u: Array) -> Array:
    """Whether ``u > w[i] / max(w)``, for weights whose largest is 1."""
    return log_u > own.log_w


@kernel("num_samples")
def kill(key: Array, log_weights: Array, num_samples: int) -> Array:
    """`killing` on checked arguments."""
    seed, log_w = unhashed_seed(key), chains.log_ratios(log_weights)
    draw = partial(independent_draws, seed, chains.cumulative_ratios(log_w))
    return chains.own_unless(_killed, draw, seed, log_w, num_samples)
