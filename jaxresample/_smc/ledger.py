"""The filter's account of the log-likelihood."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxresample._numerics.summaries import summarise
from jaxresample._smc.results import FilterState, Status
from jaxresample._xla.records import exportable


@exportable
class _Carry(NamedTuple):
    log_mean: Array  # of the weights
    counted: Array  # the part of log_mean that is already in the log-likelihood
    roundoff: Array  # what the log-likelihood's float is too short to hold


def first_state(particles: Any, zeros: Array) -> FilterState:
    """A state of equal weights, before any row."""
    zero = jnp.zeros(())
    return FilterState(particles, zeros, zero, zero + len(zeros), _Carry(zero, zero, zero))


def uncounted(log_weights: Array, carry: _Carry) -> Array:
    """The weights less what the log-likelihood holds, or equal ones after a bad step."""
    # Equal weights become exactly 0, so the scheme next sees the model's own.
    return jnp.where(jnp.isfinite(carry.log_mean), log_weights - carry.counted, 0)


def next_state(
    state: FilterState, particles: Any, log_weights: Array, observed: Array | None
) -> tuple[FilterState, Array]:
    """The state after a row, and that row's increment of the log-likelihood."""
    ess, log_mean = summarise(log_weights)
    increment = log_mean if observed is None else jnp.where(observed, log_mean, 0)
    total, roundoff = _add(state.log_likelihood, state.carry.roundoff, increment)
    carry = _Carry(log_mean, increment, roundoff)
    return FilterState(particles, log_weights, total, ess, carry), increment


def _add(total: Array, roundoff: Array, increment: Array) -> tuple[Array, Array]:
    """Kahan's sum: float32 alone loses whole nats over 100,000 steps."""
    term = increment + roundoff
    new = total + term
    return new, lax.stop_gradient(jnp.where(jnp.isfinite(new), term - (new - total), 0))


def status_of(increment: Array) -> Array:
    """The `Status` of a step, as int32."""
    status = jnp.where(increment < 0, Status.IMPOSSIBLE.value, Status.INFINITE.value)
    status = jnp.where(jnp.isnan(increment), Status.NAN.value, status)
    return jnp.where(jnp.isfinite(increment), Status.OK.value, status).astype(jnp.int32)
