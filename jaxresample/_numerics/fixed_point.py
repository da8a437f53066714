"""Weights as 64-bit integers, and exact arithmetic on them. For use in a kernel."""

import jax.numpy as jnp
from jax import Array, lax

from jaxresample._numerics.log_weights import relative_weights
from jaxresample._xla.scans import exact_sum, prefix_sum


def to_fixed(fraction: Array, bits: Array | int) -> Array:
    """``floor(fraction * 2**bits)`` for float32 in [0, 1] and at most 63 bits."""
    # Shifting the mantissa is faster than XLA's saturating cast, and exact.
    raw = lax.bitcast_convert_type(fraction, jnp.uint32).astype(jnp.uint64)
    mantissa = (raw << 40) | jnp.uint64(1 << 63)
    return mantissa >> (190 - bits - (raw >> 23))


def bit_length(value: Array) -> Array:
    """The number of binary digits of an unsigned 64-bit integer."""
    return 64 - lax.clz(value)


def coarse_total(weights: Array) -> Array:
    """The sum of `relative_weights` in units of 2**-31, each term rounded down."""
    return exact_sum(to_fixed(weights, 31))


def scale_bits(coarse: Array) -> Array:
    """The power of two that brings a `coarse_total` into [2**59, 2**61).

    A scale taken from N times the largest weight would round a crowd of tiny weights
    to zero.
    """
    # Fewer than 2**31 terms each lost less than one unit, so this is an upper bound.
    return 92 - bit_length(coarse + (1 << 31))


def quantise(weights: Array, coarse: Array) -> Array:
    """`relative_weights` as integers, given the `coarse_total` of all the weights."""
    return to_fixed(weights, scale_bits(coarse))


def integer_weights(log_weights: Array) -> Array:
    """The weights as uint64, followed by zeros up to the padded length."""
    weights = relative_weights(log_weights)
    return quantise(weights, coarse_total(weights))


def cumulative_weights(log_weights: Array) -> Array:
    """The prefix sum of `integer_weights`; its last entry is their total."""
    return prefix_sum(integer_weights(log_weights))


def multiply_high(a: Array, b: Array) -> Array:
    """``floor(a * b / 2**64)``, exactly."""
    low = 0xFFFFFFFF
    first = (a >> 32) * (b & low) + ((a & low) * (b & low) >> 32)
    second = (a & low) * (b >> 32) + (first & low)
    return (a >> 32) * (b >> 32) + (first >> 32) + (second >> 32)


def expected_count(weight: Array, total: Array, num_samples: int) -> tuple[Array, Array]:
    """``divmod(num_samples * weight, total)``, exactly, as int32 and uint64.

    ``total`` is a sum of `integer_weights`, and ``weight`` is at most ``total``.
    """
    # The product needs 92 bits. So estimate the quotient from the leading 32 bits,
    # always from below, and correct it by the remainder, whose low 64 bits are all of it.
    shift = 62 - num_samples.bit_length()
    reciprocal = lax.div(jnp.uint64(num_samples << shift), (total >> 29) + 1)
    whole = ((weight >> 29) * reciprocal) >> shift
    remainder = weight * num_samples - whole * total
    for _ in range(1 + (num_samples >> 28)):
        short = remainder >= total
        whole = jnp.where(short, whole + 1, whole)
        remainder = jnp.where(short, remainder - total, remainder)
    return whole.astype(jnp.int32), remainder
