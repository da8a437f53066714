"""From log-weights of any scale, with any special values, to weights in [0, 1]."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxresample._numerics.control import indices, pad, padded


def peak(log_weights: Array) -> Array:
    """The largest log-weight that is not NaN, as a constant to differentiation."""
    log_weights = lax.stop_gradient(log_weights)
    return jnp.max(jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights))


def scale(log_weights: Array) -> Array:
    """What to add to a result computed from `shifted`: the `peak`, or NaN if any is."""
    return jnp.where(jnp.any(jnp.isnan(log_weights)), jnp.nan, peak(log_weights))


def shifted(log_weights: Array, top: Array | None = None) -> Array:
    """Log-weights less their `peak` ``top``, so that the largest is exactly 0.

    NaN becomes weight zero, particles at +inf share all the weight, and if no
    weight is positive all are equal.
    """
    top = peak(log_weights) if top is None else top
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    return jnp.where(jnp.isinf(top) & (log_weights == top), 0, log_weights - top)


def relative_weights(log_weights: Array, top: Array | None = None) -> Array:
    """``w / max(w)`` in float32, followed by zeros up to the padded length."""
    size = len(log_weights)
    top = peak(log_weights) if top is None else top
    weights = exp(shifted(pad(log_weights), top))
    return jnp.where(indices(padded(size)) < size, weights, 0)


def exp(x: Array) -> Array:
    """``min(1, e**x)`` in float32, and 0 for NaN or where that would be subnormal.

    The last bit of ``jnp.exp`` depends on what XLA fuses it with, which would make
    the ancestors depend on the surrounding program. This polynomial's does not.
    """
    x = x.astype(jnp.float32)
    # Adding 1.5 * 2**23 leaves the nearest integer in the low bits of the float.
    rounded = x * math.log2(math.e) + 1.5 * 2**23
    power = lax.bitcast_convert_type(rounded, jnp.int32) - 0x4B400000
    # ln 2 comes in two parts, the first so short that its product is exact.
    k, head = power.astype(jnp.float32), 355 / 512
    rest = (x - k * head) - k * (math.log(2) - head)
    series = jnp.full_like(rest, 1 / math.factorial(7))
    for order in reversed(range(7)):
        series = series * rest + 1 / math.factorial(order)
    raw = lax.bitcast_convert_type(series, jnp.int32) + (power << 23)
    value = lax.bitcast_convert_type(raw, jnp.float32)
    return jnp.where(x >= 0, 1, jnp.where(x > -87, value, 0))
