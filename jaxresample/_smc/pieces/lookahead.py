"""``lookahead=``: ancestors are drawn by weight times a guess at the next likelihood.

Reference:
    Pitt and Shephard (1999), Filtering via simulation: auxiliary particle filters.
"""

from typing import Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample._ancestry.survivors import replace_dead, reweigh
from jaxresample._checks.inputs import is_given
from jaxresample._numerics.log_weights import peak
from jaxresample._numerics.summaries import summarise
from jaxresample._smc.batching import Rows, for_each_particle, if_observed
from jaxresample._smc.resampler import Resampler
from jaxresample._smc.results import FilterState, Resampled
from jaxresample._types import Key, Particle, Row
from jaxresample._xla.tracing import as_constant


class Lookahead(Protocol):
    def __call__(self, previous: Particle, data_t: Row, /) -> ArrayLike:
        """A guess at the log-likelihood of the row."""


class Resample(Protocol):
    def __call__(
        self, key: Key, state: FilterState, row: Rows, /
    ) -> tuple[Resampled, Array | None]:
        """The resampled population, and the guesses that steered the draw, if any."""


def resampling(resampler: Resampler, lookahead: Lookahead | None, moves: bool) -> Resample:
    """Gives the piece that resamples a state. ``moves`` says whether a move follows."""

    def plain(key: Key, state: FilterState, row: Rows) -> tuple[Resampled, None]:
        weights = state.log_weights, state.ess, state.carry.log_mean
        return resampler(key, state.particles, *weights), None

    if lookahead is None or not is_given(lookahead, "lookahead", "previous, data_t"):
        return plain
    population = resampler.population
    guess_all = population.with_auto_axes(for_each_particle(lookahead, "lookahead"), [0])

    def auxiliary(key: Key, state: FilterState, row: Rows) -> tuple[Resampled, Array]:
        living = replace_dead(state.particles, state.log_weights)
        # The guess only steers the draw, so no derivative passes through it.
        guess = as_constant(lambda: if_observed(guess_all, living, row=row))
        guess = _below_zero(_raise_minus_inf(guess) if moves else guess)
        guess = jnp.where(jnp.isfinite(state.carry.log_mean), guess, 0)
        tilted = population.shard(reweigh(state.log_weights, guess))
        drawn = resampler(key, state.particles, tilted, *summarise(tilted))
        untilted = reweigh(drawn.log_weights, -population.look_up(guess, drawn.ancestors))
        log_weights = jnp.where(drawn.resampled, untilted, state.log_weights)
        return drawn._replace(log_weights=log_weights), guess

    return auxiliary


def _below_zero(guess: Array) -> Array:
    """The guesses less the largest, since large ones would swamp weights in float32."""
    top = peak(guess)
    return guess - jnp.where(jnp.isfinite(top), top, 0)


def _raise_minus_inf(guess: Array) -> Array:
    """Raises -inf to the least other guess: a move can save a particle that has no hope."""
    least = jnp.min(jnp.where(jnp.isfinite(guess), guess, jnp.inf))
    return jnp.where(guess == -jnp.inf, jnp.where(least < jnp.inf, least, 0), guess)
