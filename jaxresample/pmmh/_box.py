"""Steps that stay between bounds.

A number x walks on the scale u = log(x - low) - log(high - x), less the term of any bound
that is infinite. With no bound, u = x. Steps are applied to x itself, and u is never
formed: with bounds of -1e6 and 1e6, a float32 u could not tell 0.01 from 0.02.
"""

import jax.numpy as jnp
from jax import Array

from jaxresample.pmmh._types import Box


def inside(x: Array, box: Box) -> Array:
    """Whether each number is strictly between its bounds, and so finite."""
    low, high = box
    return (low < x) & (x < high)


def moved(x: Array, step: Array, box: Box) -> Array:
    """The x at u + step."""
    low, high = box
    lower_share, upper_share = _shares(x, box)
    divisor = lower_share * jnp.exp(step) + upper_share
    # The gaps to the two bounds are multiplied by these.
    lower_factor, upper_factor = jnp.exp(step) / divisor, 1 / divisor
    # Measure from a bound only if the step goes most of the way there.
    return jnp.select(
        [
            ~_is_bounded(box),
            jnp.isfinite(low) & (lower_factor < 0.5),
            jnp.isfinite(high) & (upper_factor < 0.5),
        ],
        [x + step, low + (x - low) * lower_factor, high - (high - x) * upper_factor],
        x + _slope(x, box) * jnp.expm1(step) / divisor,
    )


def log_jacobian(x: Array, box: Box) -> Array:
    """The log of the determinant of dx / du."""
    return jnp.log(_slope(x, box)).sum()


def natural_step(x: Array, box: Box) -> Array:
    """The step in u that changes x by about its own size, or by its gap to a bound."""
    step = jnp.where(x == 0, 1, abs(x)) / _slope(x, box)
    return jnp.where(_is_bounded(box), jnp.minimum(step, 1), step)


def _is_bounded(box: Box) -> Array:
    low, high = box
    return jnp.isfinite(low) | jnp.isfinite(high)


def _shares(x: Array, box: Box) -> tuple[Array, Array]:
    """The shares of the interval below and above x. An infinite side has all of it."""
    low, high = box
    return 1 / (1 + (high - x) / (x - low)), 1 / (1 + (x - low) / (high - x))


def _slope(x: Array, box: Box) -> Array:
    """dx / du."""
    low, high = box
    return jnp.where(_is_bounded(box), 1 / (1 / (x - low) + 1 / (high - x)), 1)
