"""Drawing ancestors from particles that have first been put in order."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._checks.inputs import is_given
from jaxresample._checks.require import require
from jaxresample._smc.survivors import stand_ins
from jaxresample._xla.indexing import add_at, take

Order = Callable[[Any], Array]


class Sorting(NamedTuple):
    """Log-weights in the order that a scheme is to see them."""

    log_weights: Array
    # From indices into those, to indices into the particles as the user saw them.
    unsorted: Callable[[Array], Array] = lambda ancestors: ancestors
    # Turns new log-weights into NaN if the order was no permutation.
    vouched: Callable[[Array], Array] = lambda log_weights: log_weights


def sorter(order: Order | None, mesh: Any = None) -> Callable[[Any, Array], Sorting]:
    """Gives the `Sorting` of a weighted population."""
    if not is_given(order, "order", "particles"):
        return lambda particles, log_weights: Sorting(log_weights)
    if mesh is not None:
        raise ValueError(
            "order cannot be sharded, as sorting needs all the particles on one device. "
            "Pass order=None, or no mesh."
        )
    return partial(_sort, order)


def _sort(order: Any, particles: Any, log_weights: Array) -> Sorting:
    size = len(log_weights)
    places = order(stand_ins(jax.tree.map(_constant, particles), log_weights))
    if getattr(places, "shape", None) != (size,) or not jnp.issubdtype(
        places.dtype, jnp.integer
    ):
        raise TypeError(
            f"order(particles) must return a permutation of {size} integers, such as "
            f"jnp.argsort of one number for each; got {jax.tree.map(jax.typeof, places)}."
        )
    given = jnp.asarray(places, jnp.int32)
    places = given.clip(0, size - 1)
    once = add_at(jnp.zeros_like(places), places, (places == given).astype(jnp.int32)) == 1
    require(
        lambda: once,
        "order(particles) must return a permutation, but it does not hold {index} exactly "
        "once. Return jnp.argsort of one number for each particle.",
    )
    return Sorting(
        take(log_weights, places),
        partial(take, places),
        lambda new: new + 0 * jnp.where(jnp.all(once), 0, jnp.inf).astype(new.dtype),
    )


def _constant(leaf: Array) -> Array:
    return lax.stop_gradient(leaf) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf
