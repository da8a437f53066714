"""From log-weights of any scale, with any special values, to weights in [0, 1]."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._numerics.elementary import exp
from jaxresample._xla.control import indices, pad, padded
from jaxresample._xla.fusion import stored
from jaxresample._xla.moments import less, moments
from jaxresample._xla.scans import largest


def peak(log_weights: Array) -> Array:
    """The largest log-weight that is not NaN, as a constant to differentiation."""
    log_weights = lax.stop_gradient(log_weights)
    return jnp.max(jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights))


def any_nan(values: Array) -> Array:
    """NaN if any value is, or else 0. A literal NaN would trip ``jax.debug_nans``."""
    return jnp.sum(jnp.where(jnp.isnan(values), lax.stop_gradient(values), 0))


def nan_unless(holds: Array) -> Array:
    """0 where a flag is true, and NaN elsewhere, again without a literal NaN."""
    return 0 * jnp.where(holds, 0, jnp.inf)


def scale(log_weights: Array) -> Array:
    """What to add to a result computed from `shifted`: the `peak`, or NaN if any is."""
    return peak(log_weights) + any_nan(log_weights)


def shifted(log_weights: Array, top: Array | None = None) -> Array:
    """Log-weights less their `peak` ``top``, so that the largest is exactly 0.

    NaN becomes weight zero, particles at +inf share all the weight, and if no
    weight is positive all are equal.
    """
    top = peak(log_weights) if top is None else top
    return less(jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights), top)


@jax.jit
def normalised(log_weights: Array) -> Array:
    """Log-weights whose exponentials sum to 1, or all NaN if any is NaN."""
    # A filter has these moments already, for its ESS.
    top, total, _ = moments(log_weights)
    return less(log_weights, top) - jnp.log(total)


def relative_weights(log_weights: Array, top: Array | None = None) -> Array:
    """``w / max(w)`` in float32, followed by zeros up to the padded length."""
    size = len(log_weights)
    log_weights = pad(jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights), -jnp.inf)
    weights = exp(less(log_weights, largest(log_weights) if top is None else top))
    weights = jnp.where(indices(padded(size)) < size, weights, 0)
    return stored(weights)
