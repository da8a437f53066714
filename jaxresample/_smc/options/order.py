"""``order=``: the scheme sees the weights of particles that have been put in order.

Reference:
    Gerber, Chopin and Whiteley (2019), Negative association, ordering and convergence of
    resampling methods.
"""

from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxresample._ancestry.survivors import replace_dead
from jaxresample._checks.inputs import is_given
from jaxresample._checks.require import require
from jaxresample._smc.resampler import Draw, Draws
from jaxresample._types import Key, Particles
from jaxresample._xla.derivatives import detached
from jaxresample._xla.indexing import add_at, take


class Order(Protocol):
    """``order(particles)`` gives a permutation of 0, ..., N - 1."""

    def __call__(self, particles: Particles, /) -> Array: ...


def with_order(
    inner: Draw,
    order: Order,
    mesh: Mesh | None = None,
    living: Callable[[Particles, Array], Particles] = replace_dead,
) -> Draw:
    """The same draw, in the order of ``living(particles, log_weights)``."""
    is_given(order, "order", "particles")
    if mesh is not None:
        raise ValueError(
            "order cannot be sharded, as sorting needs all the particles on one device. "
            "Pass order=None, or no mesh."
        )

    def draw(key: Key, particles: Particles, log_weights: Array) -> Draws:
        given = order(living(detached(particles), log_weights))
        _require_integers(given, len(log_weights))
        places, in_order, once = _apply(given, log_weights)
        require(
            lambda: once,
            "order(particles) must return a permutation, but it does not hold {index} "
            "exactly once. Return jnp.argsort of one number for each particle.",
        )
        return _in_given_order(inner(key, particles, in_order), places, once)

    return draw


def _require_integers(places: Array, size: int) -> None:
    shape = getattr(places, "shape", None)
    if shape != (size,) or not jnp.issubdtype(places.dtype, jnp.integer):
        raise TypeError(
            f"order(particles) must return a permutation of {size} integers, such as "
            f"jnp.argsort of one number for each; got {jax.tree.map(jax.typeof, places)}."
        )


@jax.jit
def _apply(given: Array, log_weights: Array) -> tuple[Array, Array, Array]:
    given = given.astype(jnp.int32)
    places = given.clip(0, len(given) - 1)
    once = add_at(jnp.zeros_like(places), places, (places == given).astype(jnp.int32)) == 1
    return places, take(log_weights, places), once


@jax.jit
def _in_given_order(draws: Draws, places: Array, once: Array) -> Draws:
    return draws._replace(ancestors=take(places, draws.ancestors), is_valid=jnp.all(once))
