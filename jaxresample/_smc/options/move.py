"""``move=``: a Markov kernel that spreads out the copies after each resampling.

Reference:
    Gilks and Berzuini (2001), Following a moving target: Monte Carlo inference for dynamic
    Bayesian models.
"""

from dataclasses import replace
from typing import Protocol

import jax.numpy as jnp
from jax import Array

from jaxresample._ancestry.survivors import replace_dead
from jaxresample._checks.inputs import is_given
from jaxresample._checks.returns import conform
from jaxresample._numerics.log_weights import normalised
from jaxresample._smc.core import FeynmanKac, Parents, RowKeys, Transition
from jaxresample._smc.model import Rows
from jaxresample._smc.options.gradient import warning_of_discrete_draws
from jaxresample._types import Key, Particles, Row
from jaxresample._xla.control import only_if


class Move(Protocol):
    """``move(key, particles, log_weights, data_t)`` gives the whole population, moved."""

    def __call__(
        self, key: Key, particles: Particles, log_weights: Array, data_t: Row, /
    ) -> Particles: ...


def with_move(inner: FeynmanKac, move: Move, ever_resamples: bool) -> FeynmanKac:
    """The same model, which moves the parents if they were just resampled."""
    is_given(move, "move", "key, particles, log_weights, data_t")
    if not ever_resamples:
        return inner
    kernel = inner.population.with_auto_axes(move, split=[1, 2])

    def mutate(fk: FeynmanKac, keys: RowKeys, parents: Parents, row: Rows) -> Transition:
        def moved() -> Particles:
            living = replace_dead(parents.particles, parents.log_weights)
            given = keys.spare, living, normalised(parents.log_weights), row.data
            new = warning_of_discrete_draws("move", kernel, *given)
            return conform("move", new, parents.particles)

        particles = only_if(parents.resampled, moved, parents.particles)
        notes = {**parents.notes, "moved": jnp.asarray(parents.resampled)}
        return inner.mutate(
            fk, keys, parents._replace(particles=particles, notes=notes), row
        )

    return replace(inner, mutate=mutate, has_lineages=False)
