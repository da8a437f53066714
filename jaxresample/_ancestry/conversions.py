"""Conversions between ancestors, offspring and cumulative offspring."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_size, as_vector, in_range
from jaxresample._checks.require import require
from jaxresample._types import Numbers
from jaxresample._xla.control import kernel, padded
from jaxresample._xla.indexing import histogram
from jaxresample._xla.scans import prefix_sum


def ancestors_to_offspring(ancestors: ArrayLike, num_particles: int | None = None) -> Array:
    """Counts the offspring of each particle.

    Args:
        ancestors: M particle indices, in any order.
        num_particles: N, by default M.

    Returns:
        N counts as int32, which sum to M.

    Example:
        >>> jaxresample.ancestors_to_offspring([2, 0, 2, 2])
        Array([1, 0, 3, 0], dtype=int32)
    """
    ancestors = as_vector(ancestors, "ancestors", integer=True, least=0)
    num_particles = as_size(num_particles, "num_particles", default=len(ancestors))
    return _to_offspring(as_ancestors(ancestors, num_particles), num_particles)


def offspring_to_ancestors(offspring: ArrayLike, num_samples: int | None = None) -> Array:
    """Repeats each particle's index once for each of its offspring.

    Args:
        offspring: N counts, which sum to M.
        num_samples: M, by default N. It is a shape, so it is never read off the counts.

    Returns:
        M sorted ancestors as int32.

    Example:
        >>> jaxresample.offspring_to_ancestors([1, 0, 3, 0])
        Array([0, 2, 2, 2], dtype=int32)
    """
    counts = as_vector(offspring, "offspring", integer=True)
    num_samples = as_size(num_samples, "num_samples", default=len(counts))
    require(lambda: counts >= 0, "offspring[{index}] is negative; it must be a count.")
    _require_total(lambda: counts.sum(), num_samples)
    return _from_offspring(jnp.asarray(counts, jnp.int32), num_samples)


def cumulative_offspring_to_ancestors(
    cumulative_offspring: ArrayLike, num_samples: int | None = None
) -> Array:
    """Turns the prefix sum of the offspring into ancestors.

    Args:
        cumulative_offspring: N counts that never decrease and end at M.
        num_samples: M, by default N. It is a shape, so it is never read off the counts.

    Returns:
        M sorted ancestors as int32.

    Example:
        >>> jaxresample.cumulative_offspring_to_ancestors([1, 1, 4, 4])
        Array([0, 2, 2, 2], dtype=int32)
    """
    counts = as_vector(cumulative_offspring, "cumulative_offspring", integer=True)
    num_samples = as_size(num_samples, "num_samples", default=len(counts))
    require(
        lambda: jnp.append(counts[0] >= 0, counts[1:] >= counts[:-1]),
        "cumulative_offspring decreases at index {index}. For plain counts use "
        "offspring_to_ancestors.",
    )
    _require_total(lambda: counts[-1], num_samples)
    return _from_cumulative(jnp.asarray(counts, jnp.int32), num_samples)


def expand(cumulative_offspring: Array, num_samples: int) -> Array:
    """Slot j's ancestor is the number of particles whose offspring end at or before j."""
    ends = histogram(cumulative_offspring, padded(num_samples))
    return prefix_sum(ends)[:num_samples]


def as_ancestors(ancestors: ArrayLike, num_particles: int) -> Array:
    """Checks a vector of particle indices. Traced ones out of range are clipped."""
    index = as_vector(ancestors, "ancestors", integer=True, least=0)
    return in_range(index, "ancestors", num_particles)


def _require_total(total: Callable[[], Numbers], num_samples: int) -> None:
    require(
        lambda: total() == num_samples,
        f"The offspring do not add up to num_samples = {num_samples}. Pass their total "
        "as num_samples.",
    )


@kernel("num_particles")
def _to_offspring(ancestors: Array, num_particles: int) -> Array:
    return histogram(ancestors, num_particles)


@kernel("num_samples")
def _from_offspring(offspring: Array, num_samples: int) -> Array:
    return _from_cumulative(prefix_sum(offspring), num_samples)


@kernel("num_samples")
def _from_cumulative(counts: Array, num_samples: int) -> Array:
    # If traced counts fall short, the last parent fills the remaining slots.
    return expand(jnp.where(counts < counts[-1], counts, num_samples), num_samples)
