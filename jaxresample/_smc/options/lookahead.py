"""``lookahead=`` and ``log_guesses=``: ancestors are drawn by weight times a guess.

Reference:
    Pitt and Shephard (1999), Filtering via simulation: auxiliary particle filters.
"""

from dataclasses import replace
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._ancestry.survivors import replace_dead, reweigh
from jaxresample._checks.inputs import as_log_weights, is_given
from jaxresample._checks.require import require
from jaxresample._numerics.log_weights import peak
from jaxresample._smc import ledger
from jaxresample._smc.core import FeynmanKac, Parents
from jaxresample._smc.model import Rows, for_each_particle
from jaxresample._smc.options.missing import if_observed
from jaxresample._smc.results import FilterState
from jaxresample._types import Key, Particle, Row
from jaxresample._xla.explicit import replicated
from jaxresample._xla.tracing import as_constant


class Lookahead(Protocol):
    """``lookahead(previous, data_t)`` guesses a row's log-likelihood, for one particle."""

    def __call__(self, previous: Particle, data_t: Row, /) -> ArrayLike: ...


def with_lookahead(inner: FeynmanKac, lookahead: Lookahead) -> FeynmanKac:
    """The same model, which selects by weight times guess and divides the guess out."""
    is_given(lookahead, "lookahead", "previous, data_t")
    population = inner.population
    guess_all = population.with_auto_axes(for_each_particle(lookahead, "lookahead"), [0])

    def select(key: Key, state: FilterState, row: Rows) -> Parents:
        living = replace_dead(state.particles, state.log_weights)
        # The guess only steers the draw, so no derivative passes through it.
        guess = as_constant(
            lambda: if_observed(row, lambda: guess_all(living, row.data), living)
        )
        guess = guess if inner.has_lineages else _raise_minus_inf(guess)
        guess = jnp.where(jnp.isfinite(state.carry.log_mean), guess, 0)
        guess, tilted = population.shard(tilt(state.log_weights, guess))
        drawn = inner.select(key, ledger.with_log_weights(state, tilted), row)
        guessed = population.look_up(guess, drawn.ancestors)
        log_weights = untilt(drawn.log_weights, guessed, drawn.resampled, state.log_weights)
        notes = {**drawn.notes, "guesses": guess}
        return drawn._replace(log_weights=log_weights, notes=notes)

    return replace(inner, select=select)


def as_guesses(log_guesses: ArrayLike, log_weights: Array) -> Array:
    """One guess for each log-weight. That of a particle of weight zero is ignored."""
    guesses = replicated(as_log_weights(log_guesses, name="log_guesses")[0])
    if len(guesses) != len(log_weights):
        raise ValueError(
            f"There are {len(log_weights)} log_weights but {len(guesses)} log_guesses. "
            "Give each particle one guess."
        )
    require(
        lambda: (guesses < jnp.inf) | (log_weights == -jnp.inf),
        "log_guesses[{index}] is NaN or +inf. Use -inf for a particle that has no hope.",
    )
    require(
        lambda: jnp.any((guesses != -jnp.inf) & (log_weights != -jnp.inf)),
        "log_guesses is -inf for every particle of positive weight, so none can be drawn.",
    )
    return guesses


@jax.jit
def tilt(log_weights: Array, guesses: Array) -> tuple[Array, Array]:
    """The guesses less a constant, and the log-weights to draw by."""
    # Large guesses would swamp the weights in float32.
    top = peak(jnp.where(log_weights == -jnp.inf, -jnp.inf, guesses))
    guesses = lax.stop_gradient(guesses - jnp.where(jnp.isfinite(top), top, 0))
    return guesses, reweigh(log_weights, guesses.astype(log_weights.dtype))


@jax.jit
def untilt(drawn: Array, guessed: Array, resampled: Array | bool, old: Array) -> Array:
    """The log-weights ``drawn``, less their ancestors' guesses; after a skip, the old."""
    new = reweigh(drawn, -guessed.astype(drawn.dtype))
    return jnp.where(resampled, new, old) if new.shape == old.shape else new


def _raise_minus_inf(guess: Array) -> Array:
    """Raises -inf to the least other guess: a parent with no hope may yet be changed."""
    least = jnp.min(jnp.where(jnp.isfinite(guess), guess, jnp.inf))
    return jnp.where(guess == -jnp.inf, jnp.where(least < jnp.inf, least, 0), guess)
