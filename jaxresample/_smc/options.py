"""The filter's options, each a piece that the step calls whether or not it was given."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxresample._checks.inputs import is_given
from jaxresample._numerics.log_weights import peak
from jaxresample._numerics.summaries import summarise
from jaxresample._smc.ledger import normalised
from jaxresample._smc.model import conform, log_densities
from jaxresample._smc.population import Population
from jaxresample._smc.resample import Resampled, Resampler
from jaxresample._smc.results import FilterState
from jaxresample._smc.survivors import reweighted, stand_ins
from jaxresample._xla.control import only_if

Summary = Callable[[Any, Array], Any]
Move = Callable[[Array, Any, Array, Any], Any]
Lookahead = Callable[[Any, Any], Any]


def looking_ahead(lookahead: Any, resample: Resampler) -> Callable[..., Resampled]:
    """Resamples a state, by its weights times a guess at the next row's likelihood."""
    population = resample.population

    def plain(key: Array, state: FilterState, *row: Any) -> Resampled:
        weights = state.log_weights, state.ess, state.carry.log_mean
        return resample(key, state.particles, *weights)

    def guesses(particles: Any, data_t: Any, observed: Any) -> Array:
        return log_densities("lookahead", lookahead, (particles,), data_t, observed)

    def auxiliary(key: Array, state: FilterState, *row: Any) -> Resampled:
        # The guess only steers the draw, so no derivative passes through it.
        guess = lax.stop_gradient(population.adopt(guesses, [0])(state.particles, *row))
        guess = jnp.where(state.log_weights == -jnp.inf, -jnp.inf, guess)
        guess = jnp.where(jnp.isfinite(state.carry.log_mean), guess - _level(guess), 0)
        tilted = population.place(reweighted(state.log_weights, guess))
        old = resample(key, state.particles, tilted, *summarise(tilted))
        untilted = reweighted(old.log_weights, -population.look_up(guess, old.ancestors))
        return old._replace(
            log_weights=jnp.where(old.resampled, untilted, state.log_weights)
        )

    return auxiliary if is_given(lookahead, "lookahead", "previous, data_t") else plain


def moving(move: Move | None, population: Population) -> Callable[..., Any]:
    """Gives the particles of a `Resampled`, moved if it did resample."""
    if not is_given(move, "move", "key, particles, log_weights, data_t"):
        return lambda key, old, data_t: old.particles

    def moved(key: Array, old: Resampled, data_t: Any) -> Any:
        def run() -> Any:
            particles = stand_ins(old.particles, old.log_weights)
            given = key, particles, normalised(old.log_weights), data_t
            return conform("move", population.adopt(move, [1, 2])(*given), old.particles)

        return only_if(old.resampled, run, old.particles)

    return moved


def summarising(summary: Summary | None, population: Population) -> Summary:
    """Gives the user's summary of a weighted population, or None."""
    if not is_given(summary, "summary", "particles, log_weights"):
        return lambda particles, log_weights: None
    report = population.adopt(summary, [0, 1])

    def summarised(particles: Any, log_weights: Array) -> Any:
        return report(stand_ins(particles, log_weights), normalised(log_weights))

    return summarised


def _level(guess: Array) -> Array:
    """A constant to take out of the guesses, lest it swamp the weights in float32."""
    top = peak(guess)
    return jnp.where(jnp.isfinite(top), top, 0)
