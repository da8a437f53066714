"""Brings a bound on the user's log-weights to the scale that `as_log_weights` chose."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxresample._checks.inputs import as_log_weights, as_numbers, as_scalar
from jaxresample._checks.require import readable, require
from jaxresample._types import Numbers, Offset


def with_bound(
    log_weights: ArrayLike, bound: ArrayLike, name: str, above_all: bool = False
) -> tuple[Array, Offset, Numbers]:
    """`as_log_weights`, and the bound less the same offset.

    ``above_all`` says that the bound is meant to be at least the largest log-weight, so
    that this one, rounded down to a narrower type, still counts.
    """
    checked, offset = as_log_weights(log_weights)
    given = as_numbers(log_weights, "log_weights", masked=-np.inf)
    value = readable(as_scalar(bound, name))
    message = f"{name} must be a number, got NaN or -inf."
    checked = require(lambda: value > -np.inf, message, of=checked)
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        # An offset is the largest of the given values, but rounded to a float.
        if isinstance(offset, Array):
            origin: Numbers = jnp.max(given)
        else:
            origin = given[np.argmax(checked)] if offset else 0
        gap = _difference(value, origin, checked.dtype)
        narrow = jnp.issubdtype(value.dtype, jnp.floating) and value.itemsize <= 4
        if above_all and narrow and not isinstance(origin, Array) and origin:
            gap = jnp.where(value == np.asarray(origin, value.dtype), abs(gap), gap)
    return checked, offset, gap


def _difference(value: Numbers, origin: Numbers, dtype: DTypeLike) -> Numbers:
    """``value - origin``, right to the last digits however large the two are."""
    if not isinstance(value, Array) and not isinstance(origin, Array):
        gap = np.longdouble(value) - np.longdouble(origin)
        return np.asarray(max(gap, np.finfo(dtype).min), dtype)
    (head, tail), (origin_head, origin_tail) = _head_and_tail(value), _head_and_tail(origin)
    # Without the barrier XLA adds the constants first, and the tail is lost.
    gap = lax.optimization_barrier(jnp.asarray(head - origin_head))
    return (gap + (tail - origin_tail)).astype(dtype)


def _head_and_tail(value: Numbers) -> tuple[Numbers, Numbers]:
    """Two floats whose sum is the value, which one float may be too short to hold."""
    real = jax.dtypes.canonicalize_dtype(float)
    if not isinstance(value, Array):
        head = np.asarray(value, real)
        tail = np.longdouble(value) - head if np.isfinite(head) else 0
        return head, np.asarray(tail, real)
    if jnp.issubdtype(value.dtype, jnp.integer) and value.itemsize >= 4:
        return (value >> 12 << 12).astype(real), (value & 0xFFF).astype(real)
    return lax.stop_gradient(value).astype(real), np.zeros((), real)
