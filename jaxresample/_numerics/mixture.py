"""Weights mixed with equal ones, in integers that are the same in every program."""

import jax.numpy as jnp
from jax import Array, lax

from jaxresample._numerics.elementary import exp
from jaxresample._numerics.fixed_point import (
    coarse_total,
    multiply_high,
    quantise,
    to_fixed,
)
from jaxresample._xla.control import pad
from jaxresample._xla.fusion import stored
from jaxresample._xla.scans import exact_sum, prefix_sum


def cumulative_mixture(log_w: Array, alpha: Array, num_alive: Array) -> Array:
    """`cumulative_weights` of ``alpha * W``, with the rest shared by the living equally.

    For use in a kernel, on log-weights whose largest is 0.
    """
    log_w = pad(log_w, -jnp.inf)
    ratios = stored(exp(log_w))
    weights = quantise(ratios, coarse_total(ratios)) << 1
    kept = to_fixed(jnp.abs(alpha.astype(jnp.float32)), 63)
    rest = multiply_high(exact_sum(weights), jnp.uint64(1 << 63) - kept)
    share = lax.div(rest, num_alive.astype(jnp.uint64))
    return prefix_sum(multiply_high(weights, kept) + jnp.where(log_w > -jnp.inf, share, 0))
