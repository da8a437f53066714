"""Running a model a block at a time, so that no second population is ever held."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._smc.model import Model, advance, initial_particles
from jaxresample._xla.control import indices, padded

_BLOCKS = 32


def initial_particles_in_place(model: Model, key: Array, slots: Array) -> Any:
    """`initial_particles`, with the scratch memory of one block."""
    blank = jax.tree.map(
        lambda leaf: jnp.zeros_like(leaf, shape=(len(slots), *leaf.shape[1:])),
        initial_particles(model, key, slots[:1]),
    )
    return _overwrite(lambda here, _: initial_particles(model, key, here), blank)


def advance_in_place(
    model: Model, key: Array, previous: Any, slots: Array, data_t: Any, observed: Any
) -> tuple[Any, Array]:
    """`advance`, writing the new particles over the old."""
    return _overwrite(
        lambda here, old: advance(model, key, old[0], here, data_t, observed),
        (previous, jnp.zeros(len(slots))),
    )


def _overwrite(update: Callable[[Array, Any], Any], population: Any) -> Any:
    """Replaces each block of rows by ``update(their slots, the rows)``."""
    size = len(jax.tree.leaves(population)[0])
    block = min(size, padded(-(-size // _BLOCKS)))

    def next_block(population: Any, done: Array) -> tuple[Any, None]:
        start = jnp.minimum(done, size - block)
        here = start + indices(block)

        def read(leaf: Array) -> Array:
            return lax.dynamic_slice_in_dim(leaf, start, block)

        def write(leaf: Array, new: Array) -> Array:
            # The last block may overlap the one before it, whose rows are done.
            rows = jax.vmap(lax.select)(here >= done, new, read(leaf))
            return lax.dynamic_update_slice_in_dim(leaf, rows, start, 0)

        new = update(here, jax.tree.map(read, population))
        return jax.tree.map(write, population, new), None

    return lax.scan(next_block, population, block * indices(-(-size // block)))[0]
