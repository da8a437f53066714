"""Keeping dead particles, those of weight zero, out of every result.

Their weight alone does not: ``0 * NaN`` is NaN, in a sum and in a derivative.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._types import Particles, PyTree
from jaxresample._xla.indexing import take, take_one
from jaxresample._xla.moments import some_live_index


@jax.jit
def reweigh(log_weights: Array, log_factors: Array) -> Array:
    """``log_weights + log_factors``, in which the dead stay dead whatever their factor."""
    return log_weights + jnp.where(log_weights == -jnp.inf, 0, log_factors)


def replace_dead(particles: Particles, log_weights: Array) -> Particles:
    """The particles, with a copy of a live one in place of each dead one."""
    alive, index = find_living(log_weights)
    return select(alive, particles, one_particle(particles, index))


@jax.jit
def find_living(log_weights: Array) -> tuple[Array, Array]:
    """A flag for each live particle, and the index of one of them.

    If none is alive then all count as alive, since their weights count as equal.
    """
    alive, index = log_weights != -jnp.inf, some_live_index(lax.stop_gradient(log_weights))
    return alive | (index < 0), jnp.maximum(index, 0)


def one_particle(particles: Particles, index: Array) -> Particles:
    """A population of just the particle with this index, which is in range."""
    return jax.tree.map(lambda leaf: take_one(leaf, index), particles)


def particles_at(particles: Particles, index: Array | int) -> Particles:
    """Indexes the first axis of every leaf, by indices that are known to be in range."""
    return jax.tree.map(lambda leaf: take(leaf, jnp.asarray(index)), particles)


def select(flags: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """``where`` along the first axis of every leaf. ``otherwise`` is broadcast."""
    return jax.tree.map(lambda new, old: _select(flags, new, old), chosen, otherwise)


@jax.jit
def _select(flags: Array, chosen: Array, otherwise: Array) -> Array:
    flags = lax.broadcast_in_dim(flags, chosen.shape, (0,))
    return lax.select(flags, chosen, jnp.broadcast_to(otherwise, chosen.shape))
