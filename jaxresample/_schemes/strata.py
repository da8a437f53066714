"""Stratified and systematic resampling: one point in each of M equal strata."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample._ancestry.conversions import expand
from jaxresample._checks.inputs import as_problem
from jaxresample._numerics.fixed_point import cumulative_weights, expected_count
from jaxresample._random.bits import seed_from
from jaxresample._random.points import uniform_at, uniform_below
from jaxresample._xla.control import kernel

# Maps some strata, the width of one and their number M to the place of the point in each.
Offsets = Callable[[Array, Array, int], Array]
Rule = Callable[[Array], Offsets]


def systematic(key: Array, log_weights: ArrayLike, num_samples: int | None = None) -> Array:
    """Resamples at evenly spaced points that share one random offset.

    Unbiased: particle ``i`` gets the floor or the ceiling of ``num_samples * W[i]``
    offspring, where ``W`` are the normalised weights. The cost is O(N + M).

    Args:
        key: A PRNG key.
        log_weights: N log-weights, on any scale.
        num_samples: M, by default N.

    Returns:
        M sorted ancestors as int32.

    Example:
        >>> jaxresample.systematic(key, jnp.log(jnp.array([1.0, 0.0, 3.0])), 4)
        Array([0, 2, 2, 2], dtype=int32)

    Reference:
        Murray, Lee and Jacob (2016), appendix B.
    """
    return _ancestors(*as_problem(key, log_weights, num_samples), shared_offset)


def stratified(key: Array, log_weights: ArrayLike, num_samples: int | None = None) -> Array:
    """Resamples at one independent point in each of M equal strata.

    Unbiased, and never of higher variance than `multinomial`. Each count is less
    than 2 from its expectation. The cost is O(N + M).

    Args:
        key: A PRNG key.
        log_weights: N log-weights, on any scale.
        num_samples: M, by default N.

    Returns:
        M sorted ancestors as int32.

    Example:
        >>> jaxresample.stratified(key, jnp.zeros(2), 4)
        Array([0, 0, 1, 1], dtype=int32)

    Reference:
        Murray, Lee and Jacob (2016), appendix B.
    """
    return _ancestors(*as_problem(key, log_weights, num_samples), independent_offsets)


def systematic_cumulative_offspring(
    key: Array, log_weights: ArrayLike, num_samples: int | None = None
) -> Array:
    """Gives the draw of `systematic` for the same key as cumulative offspring.

    Args:
        key: A PRNG key.
        log_weights: N log-weights, on any scale.
        num_samples: M, by default N.

    Returns:
        N counts as int32, which never decrease and end at M.

    Example:
        >>> jaxresample.systematic_cumulative_offspring(key, jnp.zeros(3), 6)
        Array([2, 4, 6], dtype=int32)
    """
    return cumulative_offspring(*as_problem(key, log_weights, num_samples), shared_offset)


def stratified_cumulative_offspring(
    key: Array, log_weights: ArrayLike, num_samples: int | None = None
) -> Array:
    """Gives the draw of `stratified` for the same key as cumulative offspring.

    Args:
        key: A PRNG key.
        log_weights: N log-weights, on any scale.
        num_samples: M, by default N.

    Returns:
        N counts as int32, which never decrease and end at M.

    Example:
        >>> jaxresample.stratified_cumulative_offspring(key, jnp.zeros(3), 6)
        Array([2, 4, 6], dtype=int32)
    """
    return cumulative_offspring(
        *as_problem(key, log_weights, num_samples), independent_offsets
    )


def shared_offset(key: Array) -> Offsets:
    """Systematic resampling's one uniform."""
    return lambda strata, width, count: uniform_below(seed_from(key), width)


def independent_offsets(key: Array) -> Offsets:
    """Stratified resampling's uniform for each stratum."""
    return lambda strata, width, count: uniform_at(seed_from(key), width, strata, count)


def points_below(
    cumulative: Array, total: Array, num_samples: int, offsets: Offsets
) -> Array:
    """The cumulative offspring: how many points lie below each cumulative weight.

    This is the paper's ``floor(r + u)``, with ``r = M * cumulative / total`` held
    exactly as a whole part and a fraction, and with ``1 - u`` in place of ``u``.
    """
    whole, fraction = expected_count(cumulative, total, num_samples)
    return whole + (offsets(whole, total, num_samples) < fraction).astype(jnp.int32)


def _draw(key: Array, log_weights: Array, num_samples: int, rule: Rule) -> Array:
    cumulative = cumulative_weights(log_weights)
    return points_below(cumulative, cumulative[-1], num_samples, rule(key))


@kernel("num_samples", "rule")
def cumulative_offspring(
    key: Array, log_weights: Array, num_samples: int, rule: Rule
) -> Array:
    """The cumulative offspring by a rule, for checked arguments."""
    return _draw(key, log_weights, num_samples, rule)[: len(log_weights)]


@kernel("num_samples", "rule")
def _ancestors(key: Array, log_weights: Array, num_samples: int, rule: Rule) -> Array:
    return expand(_draw(key, log_weights, num_samples, rule), num_samples)
