"""The filter's options, each a piece that the step calls whether or not it was given."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxresample._numerics.log_weights import shifted
from jaxresample._smc.model import conform
from jaxresample._smc.population import Population
from jaxresample._smc.resample import Resampled
from jaxresample._xla.control import only_if

Summary = Callable[[Any, Array], Any]
Move = Callable[[Array, Any, Array, Any], Any]


def moving(move: Move | None, population: Population) -> Callable[..., Any]:
    """Gives the particles of a `Resampled`, moved if it did resample."""
    if not _is_given(move, "move"):
        return lambda key, old, data_t: old.particles

    def moved(key: Array, old: Resampled, data_t: Any) -> Any:
        def run() -> Any:
            given = key, old.particles, _normalised(old.log_weights), data_t
            return conform("move", population.adopt(move, [1, 2])(*given), old.particles)

        return only_if(old.resampled, run, old.particles)

    return moved


def summarising(summary: Summary | None, population: Population) -> Summary:
    """Gives the user's summary of a weighted population, or None."""
    if not _is_given(summary, "summary"):
        return lambda particles, log_weights: None
    report = population.adopt(summary, [0, 1])
    return lambda particles, log_weights: report(particles, _normalised(log_weights))


def _is_given(option: Any, name: str) -> bool:
    if not (option is None or callable(option)):
        raise TypeError(f"{name} must be a function or None, got {option!r}.")
    return option is not None


def _normalised(log_weights: Array) -> Array:
    """Log-weights whose exponentials sum to 1, or all NaN if any is NaN."""
    normalised = jax.nn.log_softmax(shifted(log_weights))
    return jnp.where(jnp.any(jnp.isnan(log_weights)), jnp.nan, normalised)
