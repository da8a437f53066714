"""The exponential and logarithm in float32, with the same bits in every program.

The last bit of ``jnp.exp`` depends on what XLA fuses it with, which would make the
ancestors depend on the surrounding code, and ``jnp.log`` splits the loop it is in.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_EXP_SERIES = [1 / math.factorial(order) for order in range(8)]
_LOG_FIT = np.polynomial.Chebyshev.interpolate(
    lambda t: np.log1p(t) / t, 8, domain=[0.5**0.5 - 1, 2**0.5 - 1]
)
_LOG_SERIES = [float(term) for term in _LOG_FIT.convert(kind=np.polynomial.Polynomial)]


def exp(x: Array) -> Array:
    """``min(1, e**x)``, and 0 for NaN or where that would be subnormal."""
    x = x.astype(jnp.float32)
    # Adding 1.5 * 2**23 leaves the nearest integer in the low bits of the float.
    power = (x * math.log2(math.e) + 1.5 * 2**23).view(jnp.int32) - 0x4B400000
    # ln 2 comes in two parts, the first so short that its product is exact.
    k, ln2_leading = power.astype(jnp.float32), 355 / 512
    reduced = (x - k * ln2_leading) - k * (math.log(2) - ln2_leading)
    raw = _polynomial(_EXP_SERIES, reduced).view(jnp.int32) + (power << 23)
    return jnp.where(x >= 0, 1, jnp.where(x > -87, raw.view(jnp.float32), 0))


def log(x: Array) -> Array:
    """The logarithm of a positive normal number, and exactly 0 at 1."""
    # Split off the power of two that leaves a factor between sqrt(1/2) and sqrt(2).
    power = (x.view(jnp.int32) - 0x3F3504F3) >> 23
    t = (x.view(jnp.int32) - (power << 23)).view(jnp.float32) - 1
    return power.astype(jnp.float32) * math.log(2) + t * _polynomial(_LOG_SERIES, t)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    value = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = lax.add(lax.mul(value, x), np.float32(coefficient))
    return value
