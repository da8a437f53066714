"""Finding out whether a function draws from keys that its argument holds."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxresample._types import Particles
from jaxresample._xla.jaxprs import reads, trace, uses


def draws_from_own_keys(update: Callable[[Particles], Particles], state: Particles) -> bool:
    """Whether a key in the state has an effect on any part of the next that is no key."""
    leaves, structure = jax.tree.flatten(state)
    keys = {at: leaf for at, leaf in enumerate(leaves) if _is_typed(leaf)}
    # Two words for each particle are a legacy key only if the function takes them for one.
    words = {
        at: leaf
        for at, leaf in enumerate(leaves)
        if leaf.dtype == jnp.uint32 and leaf.ndim > 1 and leaf.shape[-1] == 2
    }
    if words and uses(trace(update, state).jaxpr, "random_wrap"):
        keys |= words

    def all_but_the_keys(keys: dict[int, Array]) -> list[Array]:
        old = [keys.get(at, leaf) for at, leaf in enumerate(leaves)]
        new = jax.tree.leaves(update(jax.tree.unflatten(structure, old)))
        return [leaf for at, leaf in enumerate(new) if at not in keys]

    return bool(keys) and reads(all_but_the_keys, keys)


def _is_typed(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
