"""Running a function of many particles in the shapes that suit XLA."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._types import Particles
from jaxresample._xla.control import indices, padded
from jaxresample._xla.fusion import stored

_BLOCKS = 32
# XLA runs a loop of this length on one thread.
_UNTHREADED = 2048


def at_even_length(
    function: Callable[[Array, Particles], Particles], slots: Array, particles: Particles
) -> Particles:
    """``function(slots, particles)``, with spare particles up to a `padded` length."""
    size = len(slots)
    extra = padded(size) - size if size > _UNTHREADED else 0
    if not extra:
        return function(slots, particles)
    # A spare repeats a real particle and its slot, so it can meet no trouble of its own.
    longer = jax.tree.map(
        lambda x: stored(jnp.concatenate([x, x[:extra]])), (slots, particles)
    )
    return jax.tree.map(lambda leaf: stored(leaf)[:size], function(*longer))


def overwrite(
    update: Callable[[Array, Particles], Particles], population: Particles
) -> Particles:
    """Replaces each block of particles by ``update(their slots, the particles)``."""
    size = len(jax.tree.leaves(population)[0])
    block = min(size, padded(-(-size // _BLOCKS)))

    def next_block(population: Particles, done: Array) -> tuple[Particles, None]:
        start = jnp.minimum(done, size - block)
        here = start + indices(block)

        def read(leaf: Array) -> Array:
            return lax.dynamic_slice_in_dim(leaf, start, block)

        def write(leaf: Array, new: Array) -> Array:
            # The last block may overlap the one before it, whose particles are done.
            merged = jax.vmap(lax.select)(here >= done, new, read(leaf))
            return lax.dynamic_update_slice_in_dim(leaf, merged, start, 0)

        new = update(here, jax.tree.map(read, population))
        return jax.tree.map(write, population, new), None

    return lax.scan(next_block, population, block * indices(-(-size // block)))[0]
