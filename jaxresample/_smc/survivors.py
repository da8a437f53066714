"""Keeping particles of weight zero out of every result.

Their weight alone does not: ``0 * NaN`` is NaN, in a sum and in a derivative.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._xla.control import indices
from jaxresample._xla.indexing import take


def reweighted(log_weights: Array, gain: Array) -> Array:
    """The sum of two log-weights, in which the dead stay dead whatever they gain."""
    return log_weights + jnp.where(log_weights == -jnp.inf, 0, gain)


def stand_ins(particles: Any, log_weights: Array) -> Any:
    """The particles, with a copy of a live one in place of each dead one."""
    alive = log_weights != -jnp.inf
    donor = jnp.max(jnp.where(alive, indices(len(alive)), 0), keepdims=True)
    # With none alive, the weights count as equal.
    kept = alive | ~jnp.any(alive)

    def replace(leaf: Array) -> Array:
        copies = jnp.broadcast_to(take(leaf, donor), leaf.shape)
        return lax.select(lax.broadcast_in_dim(kept, leaf.shape, (0,)), leaf, copies)

    return jax.tree.map(replace, particles)


@jax.custom_jvp
def _with_tangent(value: Array, twin: Array) -> Array:
    # The select, which XLA folds away, keeps the result batched like its tangent.
    return lax.select(False, twin, value)


_with_tangent.defjvp(lambda primals, tangents: (_with_tangent(*primals), tangents[1]))


def differentiated_as(twins: Any, values: Any) -> Any:
    """The values with the derivatives of their twins, which only a derivative computes."""

    def one(twin: Array, value: Array) -> Array:
        if not jnp.issubdtype(value.dtype, jnp.inexact):
            return value
        return _with_tangent(lax.stop_gradient(value), twin)

    return jax.tree.map(one, twins, values)
