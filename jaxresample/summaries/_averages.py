"""Weighted means of a matrix's lines, which keep their digits at any offset and scale.

The weights are from 0 to 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxresample._xla.derivatives import detached, differentiated_as


class Centred(NamedTuple):
    """Lines as ``unit * (mean + deviations)``, where ``unit`` is a power of two."""

    unit: Array
    mean: Array
    deviations: Array


@jax.jit
def average(values: Array, weights: Array) -> Array:
    """The mean of each line."""
    values = as_floats(values, weights)
    unit, mean, _ = centred(*detached((values, weights)))
    mean = times(mean, unit)
    # A derivative that passed through the unit could overflow or underflow.
    return differentiated_as(_plain_mean(values - mean[:, None], weights), mean)


def centred(values: Array, weights: Array) -> Centred:
    """Splits lines of floats into parts that are safe to add up and to square."""
    unit = _power_of_two(jnp.max(times(abs(values), weights[None]), 1))
    values = times(values, 1 / unit[:, None])
    # The first sum's rounding error is in proportion to the values' offset. The second
    # measures that error, and its own is in proportion to their spread.
    rough = _plain_mean(values, weights)
    rough = jnp.where(jnp.isfinite(rough), rough, 0)
    gaps = values - rough[:, None]
    correction = _plain_mean(gaps, weights)
    return Centred(unit, rough + correction, gaps - correction[:, None])


def as_floats(values: Array, weights: Array) -> Array:
    """The values in a real or complex dtype that is as precise as the weights'."""
    with jax.numpy_dtype_promotion("standard"):
        return values.astype(jnp.result_type(values, weights))


def times(values: Array, factors: Array) -> Array:
    """The product in the values' dtype, which may be wider or complex."""
    return values * factors.astype(values.dtype)


def _plain_mean(values: Array, weights: Array) -> Array:
    # A matrix product would add up in one long chain, and lose digits in proportion to N.
    return times(jnp.sum(times(values, weights[None]), 1), 1 / jnp.sum(weights))


def _power_of_two(sizes: Array) -> Array:
    """One near each size, whose reciprocal is a normal number too."""
    bits = f"int{8 * sizes.dtype.itemsize}"
    exponent_bits = jnp.array(jnp.inf, sizes.dtype).view(bits)
    tiny = jnp.finfo(sizes.dtype).tiny
    return jnp.clip((sizes.view(bits) & exponent_bits).view(sizes.dtype), tiny, 1 / tiny)
