"""Weights as 64-bit integers, and exact arithmetic on them. For use in a kernel."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._numerics.log_weights import relative_weights
from jaxresample._xla.fusion import stored
from jaxresample._xla.scans import exact_sum, prefix_sum

_LOW = 0xFFFFFFFF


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
    # This is to_fixed(weights, 31), in lanes of half the width.
    raw = lax.bitcast_convert_type(weights, jnp.uint32)
    terms = ((raw << 8) | jnp.uint32(1 << 31)) >> (127 - (raw >> 23))
    return exact_sum(terms.astype(jnp.uint64))


def weights_and_total(log_weights: Array, top: Array | None = None) -> tuple[Array, Array]:
    """The `relative_weights`, and their `coarse_total`."""
    weights = relative_weights(log_weights, top)
    # With a barrier after the sum, a GPU takes each exponential once, in the sum's kernel.
    return lax.optimization_barrier((weights, coarse_total(weights)))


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
    return quantise(*weights_and_total(log_weights))


def cumulative_weights(log_weights: Array) -> Array:
    """The prefix sum of `integer_weights`; its last entry is their total."""
    return prefix_sum(integer_weights(log_weights))


def expected_counts(log_weights: Array, num_samples: int) -> tuple[Array, Array]:
    """The `expected_count` of each particle, for the padded number of particles."""
    weights = stored(integer_weights(log_weights))
    return expected_count(weights, exact_sum(weights), num_samples)


def multiply_high(a: Array, b: Array) -> Array:
    """``floor(a * b / 2**64)``, exactly."""
    first = (a >> 32) * (b & _LOW) + ((a & _LOW) * (b & _LOW) >> 32)
    second = (a & _LOW) * (b >> 32) + (first & _LOW)
    return (a >> 32) * (b >> 32) + (first >> 32) + (second >> 32)


# checkify cannot test a 64-bit divisor for zero, and does not look inside a custom_vmap.
@jax.custom_batching.custom_vmap
def divide(a: Array, b: Array) -> Array:
    """``floor(a / b)`` for two uint64 of one shape, where ``b`` is positive."""
    return lax.div(a, b)


@divide.def_vmap
def _divide_lanes(size: int, _: list[bool], a: Array, b: Array) -> tuple[Array, bool]:
    with jax.enable_x64(True):
        return divide(*jnp.broadcast_arrays(a, b)), True


def fraction_of(part: Array, whole: Array) -> Array:
    """``part * 2**64 / whole`` less at most 8, if ``part < 2**62, whole >= 2**63``."""
    reciprocal = divide(jnp.uint64(2**64 - 1), (whole >> 32) + 1) << 31
    quotient = jnp.zeros_like(part)
    # Each round divides what is left, from below, and gains 30 bits.
    for _ in range(3):
        remainder = jnp.maximum(part - multiply_high(quotient, whole), 1) - 1
        quotient += multiply_high(remainder << 1, reciprocal)
    return quotient


def expected_count(weight: Array, total: Array, num_samples: int) -> tuple[Array, Array]:
    """``divmod(num_samples * weight, total)``, exactly, as int32 and uint64.

    ``total`` is a sum of `integer_weights`, and ``weight`` is at most ``total``.
    """
    # The product needs 92 bits. So estimate the quotient from the leading 32 bits,
    # always from below, and correct it by the remainder, whose low 64 bits are all of it.
    shift = 62 - num_samples.bit_length()
    reciprocal = divide(jnp.uint64(num_samples << shift), (total >> 29) + 1)
    # The masks change no value. They let the compiler multiply in 32 bits.
    whole = (((weight >> 29) & _LOW) * (reciprocal & _LOW) >> shift) & _LOW
    remainder = weight * num_samples - whole * total
    for _ in range(1 + (num_samples >> 28)):
        too_low = remainder.view(jnp.int64) >= total.view(jnp.int64)
        whole = jnp.where(too_low, whole + 1, whole)
        remainder = jnp.where(too_low, remainder - total, remainder)
    return whole.astype(jnp.int32), remainder
