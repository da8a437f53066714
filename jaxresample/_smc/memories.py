"""The trackers' states between two calls, when the user may edit their population."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxresample._checks.returns import same_shapes
from jaxresample._numerics.checksum import checksum
from jaxresample._smc.results import FilterState
from jaxresample._types import Particles, PyTree
from jaxresample._xla.control import only_if
from jaxresample._xla.records import record

# What a tracker remembers between rows.
Memory: TypeAlias = PyTree


@record
class Memories:
    """The trackers' states as the user holds them, with a mark of their population."""

    states: Memory
    checksums: Array  # of the particles and of the log-weights


def marked(states: Memory, particles: Particles, log_weights: Array) -> Memories:
    """The trackers' states, as the user is given them with this population."""
    return Memories(states, _checksums(particles, log_weights))


def recalled(stored: Memory, fresh: Memory, state: FilterState) -> Memory:
    """The trackers' stored states, fitted to a population that the user may have edited.

    If both its particles and its weights were replaced, as by resampling, no slot is known
    to hold its old lineage. Each array with an entry for each particle then begins afresh.
    """
    # States from 0.3.0 have no checksums.
    states = stored.states if isinstance(stored, Memories) else stored
    if not same_shapes(states, fresh):
        raise ValueError(
            "The state comes from a filter with other trackers in its summary. To "
            "begin these afresh, pass filter_state(state.particles, state.log_weights, "
            "log_likelihood=state.log_likelihood)."
        )

    def recall(old: Array, new: Array) -> Array:
        floats = all(jnp.issubdtype(x.dtype, jnp.floating) for x in (old, new))
        # With x64 turned on or off, the same tracker has floats of another width.
        if floats and not jax.typeof(new).weak_type:
            old = old.astype(new.dtype)
        if isinstance(stored, Memories) and old.shape[:1] == state.log_weights.shape:
            replaced = stored.checksums != _checksums(state.particles, state.log_weights)
            return only_if(jnp.all(replaced), lambda: new.astype(old.dtype), old)
        return old

    return jax.tree.map(recall, states, fresh)


def _checksums(particles: Particles, log_weights: Array) -> Array:
    return jnp.stack([checksum(particles), checksum(log_weights)])
