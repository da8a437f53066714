"""The numbers that a summary is taken of, as one matrix for each dtype.

A state may have hundreds of leaves. In a matrix they are compiled once, not once each.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._ancestry.axes import count_particles, require_a_weight_each
from jaxresample._ancestry.survivors import replace_dead
from jaxresample._checks.data import as_columns, is_on_host, on_device
from jaxresample._checks.inputs import as_log_weights, require_usable
from jaxresample._types import Particle, Particles, PyTree, Unchecked
from jaxresample._xla.explicit import replicated


class Statistic(Protocol):
    """``function(particle)`` gives a pytree of numbers, for one particle."""

    def __call__(self, particle: Particle, /) -> PyTree: ...


class Values(NamedTuple):
    """Matrices with a line for each of a particle's numbers, and the particles last."""

    matrices: list[Array]
    # From one result for each matrix, with its lines last, to the user's pytree.
    unpack: Callable[[Sequence[Array]], PyTree]


def as_population(particles: Unchecked, log_weights: Unchecked) -> tuple[Particles, Array]:
    """Checks a summary's arguments. It gives weights of which the largest is 1.

    Traced log-weights that define no distribution give weights with a NaN among them.
    """
    log_weights = require_usable(replicated(as_log_weights(log_weights)[0]))
    if is_on_host(particles):
        particles = on_device(as_columns(particles, "particles"), "particles")
    require_a_weight_each(particles, count_particles(particles), log_weights)
    return jax.tree.map(replicated, particles), _relative(log_weights)


@jax.jit
def _relative(log_weights: Array) -> Array:
    return jnp.exp(log_weights - jnp.max(lax.stop_gradient(log_weights)))


def values_of(function: Statistic | None, particles: Particles, weights: Array) -> Values:
    """The function of each particle, and 0 for one whose weight is 0 or has underflowed."""
    values = particles
    if function is not None:
        # Its derivative at a dead particle may be NaN, which no later mask would hide.
        living = replace_dead(particles, jnp.where(weights == 0, -jnp.inf, 0.0))
        values = jax.vmap(function)(living)
    leaves, structure = jax.tree.flatten(values)
    groups = defaultdict(list)
    for at, (path, leaf) in enumerate(jax.tree.leaves_with_path(values)):
        if not (jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool):
            raise TypeError(
                f"Only numbers can be summarised, but value{jax.tree_util.keystr(path)} is "
                f"{leaf.dtype}. Pass a function that picks the numbers out of a particle."
            )
        groups[leaf.dtype].append(at)

    def unpack(results: Sequence[Array]) -> PyTree:
        found = {}
        for group, result in zip(groups.values(), results, strict=True):
            shapes = [leaves[at].shape[1:] for at in group]
            parts = lax.split(result, [math.prod(x) for x in shapes], result.ndim - 1)
            for at, shape, part in zip(group, shapes, parts, strict=True):
                found[at] = part.reshape(result.shape[:-1] + shape)
        return jax.tree.unflatten(structure, [found[at] for at in range(len(leaves))])

    members = ([leaves[at] for at in group] for group in groups.values())
    return Values([_as_matrix(group, weights) for group in members], unpack)


@jax.jit
def _as_matrix(leaves: list[Array], weights: Array) -> Array:
    # On the CPU a sum along the last axis is several times faster than along the first.
    matrix = jnp.concatenate([leaf.reshape(len(weights), -1).T for leaf in leaves])
    return jnp.where(weights[None] == 0, jnp.zeros((), matrix.dtype), matrix)
