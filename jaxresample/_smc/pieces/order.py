"""``order=``: the scheme sees the weights of particles that have been put in order.

Reference:
    Gerber, Chopin and Whiteley (2019), Negative association, ordering and convergence of
    resampling methods.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxresample._ancestry.survivors import replace_dead
from jaxresample._checks.inputs import is_given
from jaxresample._checks.require import require
from jaxresample._numerics.log_weights import nan_unless
from jaxresample._types import Particles
from jaxresample._xla.derivatives import detached
from jaxresample._xla.indexing import add_at, take


class Order(Protocol):
    def __call__(self, particles: Particles, /) -> Array:
        """A permutation of 0, ..., N - 1."""


class Ordered(NamedTuple):
    """Log-weights in the order that a scheme is to see them."""

    log_weights: Array
    # Maps indices into those back to indices into the particles.
    original_index: Callable[[Array], Array] = lambda ancestors: ancestors
    # To add to the new log-weights: NaN if the order was no permutation, and otherwise 0.
    nan_if_invalid: Array | None = None


Sort = Callable[[Particles, Array], Ordered]


def sorter(
    order: Order | None,
    mesh: Mesh | None = None,
    living: Callable[[Particles, Array], Particles] = replace_dead,
) -> Sort:
    """Gives the function that orders the log-weights of a population.

    ``living(particles, log_weights)`` is what ``order`` is given.
    """
    if order is None or not is_given(order, "order", "particles"):
        return lambda particles, log_weights: Ordered(log_weights)
    if mesh is not None:
        raise ValueError(
            "order cannot be sharded, as sorting needs all the particles on one device. "
            "Pass order=None, or no mesh."
        )
    return lambda particles, log_weights: _sort(
        order(living(detached(particles), log_weights)), log_weights
    )


def _sort(places: Array, log_weights: Array) -> Ordered:
    size = len(log_weights)
    if getattr(places, "shape", None) != (size,) or not jnp.issubdtype(
        places.dtype, jnp.integer
    ):
        raise TypeError(
            f"order(particles) must return a permutation of {size} integers, such as "
            f"jnp.argsort of one number for each; got {jax.tree.map(jax.typeof, places)}."
        )
    places, in_order, once, nan_if_invalid = _apply(places, log_weights)
    require(
        lambda: once,
        "order(particles) must return a permutation, but it does not hold {index} exactly "
        "once. Return jnp.argsort of one number for each particle.",
    )
    return Ordered(in_order, partial(_look_up, places), nan_if_invalid)


@jax.jit
def _apply(given: Array, log_weights: Array) -> tuple[Array, Array, Array, Array]:
    given = given.astype(jnp.int32)
    places = given.clip(0, len(given) - 1)
    once = add_at(jnp.zeros_like(places), places, (places == given).astype(jnp.int32)) == 1
    return places, take(log_weights, places), once, nan_unless(jnp.all(once))


_look_up = jax.jit(take)
