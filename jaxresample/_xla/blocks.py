"""Running a function of many rows in the shapes that suit XLA."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._xla.control import indices, padded
from jaxresample._xla.fusion import stored

_BLOCKS = 32
# XLA runs a loop of this length on one thread.
_UNTHREADED = 2048


def at_even_length(function: Callable[[Array, Any], Any], slots: Array, rows: Any) -> Any:
    """``function(slots, rows)``, with spare rows up to a `padded` length."""
    size = len(slots)
    extra = padded(size) - size if size > _UNTHREADED else 0
    if not extra:
        return function(slots, rows)
    # A spare repeats a real row and its slot, so it can meet no trouble of its own.
    longer = jax.tree.map(lambda x: stored(jnp.concatenate([x, x[:extra]])), (slots, rows))
    return jax.tree.map(lambda leaf: stored(leaf)[:size], function(*longer))


def overwrite(update: Callable[[Array, Any], Any], population: Any) -> Any:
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
