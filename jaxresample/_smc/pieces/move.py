"""``move=``: a Markov kernel that spreads out the copies after each resampling.

Reference:
    Gilks and Berzuini (2001), Following a moving target: Monte Carlo inference for dynamic
    Bayesian models.
"""

from collections.abc import Callable
from typing import Protocol

from jax import Array

from jaxresample._ancestry.survivors import replace_dead
from jaxresample._checks.inputs import is_given
from jaxresample._checks.returns import conform
from jaxresample._numerics.log_weights import normalised
from jaxresample._smc.population import Population
from jaxresample._smc.results import Resampled
from jaxresample._types import Key, Particles, Row
from jaxresample._xla.control import only_if


class Move(Protocol):
    def __call__(
        self, key: Key, particles: Particles, log_weights: Array, data_t: Row, /
    ) -> Particles: ...


MoveIfResampled = Callable[[Key, Resampled, Row], Particles]


def moving(move: Move | None, population: Population) -> MoveIfResampled:
    """Gives the piece that moves the particles, if they were just resampled."""
    if move is None or not is_given(move, "move", "key, particles, log_weights, data_t"):
        return lambda key, drawn, data_t: drawn.particles
    kernel = population.with_auto_axes(move, split=[1, 2])

    def move_if_resampled(key: Key, drawn: Resampled, data_t: Row) -> Particles:
        def moved() -> Particles:
            living = replace_dead(drawn.particles, drawn.log_weights)
            new = kernel(key, living, normalised(drawn.log_weights), data_t)
            return conform("move", new, drawn.particles)

        return only_if(drawn.resampled, moved, drawn.particles)

    return move_if_resampled
