"""The filter's account of the log-likelihood."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._numerics.log_weights import any_nan, peak, shifted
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


def opening_state(
    particles: Any, log_weights: Array, total: Any, lost: float
) -> FilterState:
    """A state whose weights are already counted in the log-likelihood ``total + lost``."""
    log_weights = log_weights.astype(float)
    ess, log_mean = summarise(log_weights)
    total = jnp.asarray(total, float) + jnp.where(jnp.isfinite(log_mean), 0, log_mean)
    carry = _Carry(log_mean, log_mean, jnp.asarray(lost, float))
    return FilterState(particles, log_weights, total, ess, carry)


def after_result(state: FilterState, increments: Array) -> FilterState:
    """The state that a run with these increments left, from its three public fields."""
    ess, log_mean = summarise(state.log_weights)
    counted = jnp.asarray(increments[-1] if len(increments) else log_mean)
    # A missing row counts nothing, and leaves the mean weight to the next.
    carry = _Carry(jnp.where(counted == 0, log_mean, counted), counted, jnp.zeros_like(ess))
    return state._replace(ess=ess, carry=carry)


def reconciled(state: FilterState) -> FilterState:
    """The state as if the model had given the weights that it holds, edited or not."""
    log_weights, total = (jnp.asarray(x, float) for x in state[1:3])
    was, counted, roundoff = (jnp.asarray(x, float) for x in state.carry)
    ess, log_mean = summarise(log_weights)
    # What was not yet counted stays so, and the rest of an edit is counted at once.
    pending = jnp.where(jnp.isfinite(was), was - counted, 0)
    change = jnp.where(jnp.isfinite(was), log_mean - was, 0)
    # A roundoff that this total cannot have belongs to one that the user replaced.
    roundoff = jnp.where(
        abs(roundoff) <= jnp.finfo(total.dtype).eps * abs(total), roundoff, 0
    )
    total, roundoff = _add(total, roundoff, change)
    carry = _Carry(log_mean, log_mean - pending, roundoff)
    return FilterState(state.particles, log_weights, total, ess, carry)


def beneath(state: FilterState, bound: Any) -> FilterState:
    """Weights that sum to 1, as `filter_state`'s do, scaled to respect a scheme's bound."""
    if bound is None:
        return state
    (log_mean, counted, roundoff), old = state.carry, state.log_weights
    bound = lax.stop_gradient(jnp.asarray(bound, old.dtype))
    free = jnp.isfinite(bound) & (abs(log_mean + math.log(len(old))) < 1e-4)
    excess = jnp.where(free, jnp.maximum(peak(old) - bound, 0), 0)
    # Rounding may leave the largest a hair above the bound.
    new = old - excess
    new -= jnp.where(free, lax.stop_gradient(jnp.maximum(new - bound, 0)), 0)
    carry = _Carry(log_mean - excess, counted - excess, roundoff)
    return state._replace(log_weights=new, carry=carry)


def normalised(log_weights: Array) -> Array:
    """Log-weights whose exponentials sum to 1, or all NaN if any is NaN."""
    return jax.nn.log_softmax(shifted(log_weights)) + any_nan(log_weights)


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
