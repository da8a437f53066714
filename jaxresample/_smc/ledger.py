"""The filter's account of the log-likelihood.

Resampling keeps the mean weight, and weighing multiplies it by the likelihood of the row.
So the log of the mean weight would estimate the log-likelihood, log Z, if float32 could
hold so large a number precisely. Instead each observed row moves it into a running sum.
Until a row fails, each function here keeps this true of a `FilterState` and its `Ledger`:

    log Z = (log_likelihood + roundoff) + (log_mean - counted)

The second bracket is 0 after an observed row. After a missing row, which must add nothing
to the sum, it waits for the next observed row. It is not always 0 then, since a weighted
scheme keeps the mean weight only on average.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._numerics.summaries import summarise
from jaxresample._smc.results import FilterState, Status, TrackedCarry
from jaxresample._types import Particles

# A smaller roundoff is not worth changing the last digits of a result's log-weights for.
_NEGLIGIBLE = 2.0**-16


class Ledger(NamedTuple):
    """The ``carry`` of a `FilterState`."""

    log_mean: Array  # the log of the mean of the state's weights
    counted: Array  # the part of log_mean that log_likelihood already includes
    roundoff: Array  # what log_likelihood has lost to rounding: Kahan's remainder


def ledger_in(state: FilterState) -> Ledger:
    """The ledger of a state, whatever else its carry holds."""
    return state.carry.ledger if isinstance(state.carry, TrackedCarry) else state.carry


def equally_weighted(particles: Particles, zeros: Array) -> FilterState:
    """The state before any row, in which log Z is 0."""
    zero = jnp.zeros(())
    return FilterState(particles, zeros, zero, zero + len(zeros), Ledger(zero, zero, zero))


def weighted(
    particles: Particles, log_weights: Array, total: ArrayLike, roundoff: float
) -> FilterState:
    """A state in which log Z is ``total + roundoff``, whatever the scale of the weights."""
    log_weights = log_weights.astype(float)
    ess, log_mean = summarise(log_weights)
    # Weights that define no distribution show in the log-likelihood.
    total = jnp.asarray(total, float) + jnp.where(jnp.isfinite(log_mean), 0, log_mean)
    ledger = Ledger(log_mean, log_mean, jnp.asarray(roundoff, float))
    return FilterState(particles, log_weights, total, ess, ledger)


@jax.jit
def subtract_counted(log_weights: Array, ledger: Ledger) -> Array:
    """The log-weights less ``counted``, so that no row is counted twice.

    After a row that failed they are reset to 0. Those at -inf stay, unless all are -inf.
    """
    dead = (log_weights == -jnp.inf) & (ledger.log_mean != -jnp.inf)
    restart = jnp.where(dead, log_weights, 0)
    return jnp.where(jnp.isfinite(ledger.log_mean), log_weights - ledger.counted, restart)


@jax.jit
def count_row(
    state: FilterState, particles: Particles, log_weights: Array, observed: Array | None
) -> tuple[FilterState, Array]:
    """The next state and the row's increment, from the weights w' of the step."""
    ess, log_mean = summarise(log_weights)
    increment = log_mean
    if observed is not None:
        # Resampling can fail on a missing row too, and that must show.
        increment = jnp.where(observed | ~jnp.isfinite(log_mean), log_mean, 0)
    total, roundoff = _add(state.log_likelihood, state.carry.roundoff, increment)
    # ``roundoff`` is never NaN. Reading it puts ``counted`` in the same GPU launch.
    ledger = Ledger(log_mean, jnp.where(jnp.isnan(roundoff), 0, increment), roundoff)
    return FilterState(particles, log_weights, total, ess, ledger), increment


def with_log_weights(state: FilterState, log_weights: Array) -> FilterState:
    """The same particles with other weights, to be selected by. Nothing is counted."""
    ess, log_mean = summarise(log_weights)
    carry = state.carry._replace(log_mean=log_mean)
    return state._replace(log_weights=log_weights, ess=ess, carry=carry)


def absorb_edits(state: FilterState) -> FilterState:
    """Brings the ledger up to date with a state that the user may have edited.

    If c was added to every log-weight, the log-likelihood rises by c.
    """
    log_weights = jnp.asarray(state.log_weights, float)
    total = jnp.asarray(state.log_likelihood, float)
    old = Ledger(*(jnp.asarray(entry, float) for entry in ledger_in(state)))
    ess, log_mean = summarise(log_weights)
    pending = jnp.where(jnp.isfinite(old.log_mean), old.log_mean - old.counted, 0)
    edit = jnp.where(jnp.isfinite(old.log_mean), log_mean - old.log_mean, 0)
    # Drop the Kahan remainder if the user has replaced log_likelihood by a smaller number.
    fits_total = abs(old.roundoff) <= jnp.finfo(total.dtype).eps * abs(total)
    total, roundoff = _add(total, jnp.where(fits_total, old.roundoff, 0), edit)
    ledger = Ledger(log_mean, log_mean - pending, roundoff)
    return FilterState(state.particles, log_weights, total, ess, ledger)


def result_log_likelihood(state: FilterState, num_rows: ArrayLike) -> Array:
    """The log-likelihood of a `FilterResult`.

    A result with no rows cannot record ``counted``, so it counts the second bracket now.
    """
    ledger = ledger_in(state)
    is_waiting = (jnp.asarray(num_rows) == 0) & jnp.isfinite(ledger.log_mean)
    return state.log_likelihood + jnp.where(is_waiting, ledger.log_mean - ledger.counted, 0)


@jax.jit
def result_log_weights(log_weights: Array, ledger: Ledger) -> Array:
    """The log-weights of a `FilterResult`, which has no ledger.

    They carry the roundoff as if it were an edit, which a continued run then absorbs.
    """
    return log_weights + jnp.where(abs(ledger.roundoff) > _NEGLIGIBLE, ledger.roundoff, 0)


def ledger_after(increments: Array, is_real: Array, log_weights: Array) -> Ledger:
    """The ledger at the end of a run: ``counted`` is the increment of its last real row."""
    log_mean = summarise(log_weights)[1]
    # Entry 0 serves a run with no real rows.
    increments = jnp.append(log_mean, jnp.asarray(increments, log_mean.dtype))
    last = jnp.max(jnp.where(is_real, jnp.arange(1, len(increments)), 0), initial=0)
    counted = increments[last]
    # An observed row left log_mean equal to its increment, so any change since is an edit.
    # After a missing row, all of log_mean waits to be counted.
    return Ledger(jnp.where(counted == 0, log_mean, counted), counted, jnp.zeros(()))


@jax.jit
def status_of(increment: Array) -> Array:
    """The `Status` of a step, as int32."""
    status = jnp.where(increment < 0, Status.IMPOSSIBLE.value, Status.INFINITE.value)
    status = jnp.where(jnp.isnan(increment), Status.NAN.value, status)
    return jnp.where(jnp.isfinite(increment), Status.OK.value, status).astype(jnp.int32)


def _add(total: Array, roundoff: Array, increment: Array) -> tuple[Array, Array]:
    """Kahan's sum: float32 alone loses whole nats over 100,000 steps."""
    term = increment + roundoff
    new = total + term
    return new, lax.stop_gradient(jnp.where(jnp.isfinite(new), term - (new - total), 0))
