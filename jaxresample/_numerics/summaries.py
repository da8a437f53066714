"""Summaries of a vector of weights."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_log_weights
from jaxresample._xla.moments import moments


def effective_sample_size(log_weights: ArrayLike) -> Array:
    """Gives ``sum(w)**2 / sum(w**2)``, the number of particles that the weights are worth.

    Args:
        log_weights: N log-weights, on any scale.

    Returns:
        A scalar from 1 to N. It is 0 if no weight is positive, and NaN if any is NaN.

    Example:
        >>> jaxresample.effective_sample_size(jnp.array([0.0, 0.0, -jnp.inf]))
        Array(2., dtype=float32)
    """
    return summarise(as_log_weights(log_weights)[0])[0]


def log_mean_weight(log_weights: ArrayLike) -> Array:
    """Gives ``log(mean(w))``, which estimates the log evidence, without underflow.

    Args:
        log_weights: N log-weights, on any scale.

    Returns:
        A scalar. It is -inf if no weight is positive, and NaN if any is NaN.

    Example:
        >>> jaxresample.log_mean_weight(jnp.array([-200.0, -200.0]))
        Array(-200., dtype=float32)
    """
    log_weights, offset = as_log_weights(log_weights)
    return summarise(log_weights)[1] + offset


@jax.jit
def summarise(log_weights: Array) -> tuple[Array, Array]:
    """The effective sample size and the log mean weight, of checked log-weights."""
    top, total, squares = moments(log_weights)
    size = len(log_weights)
    ess = jnp.clip(total * (total / squares), 1, size)
    ess = jnp.where(jnp.isnan(total), total, jnp.where(top == -jnp.inf, 0, ess))
    return ess, top + jnp.log(total / size)
