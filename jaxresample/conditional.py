"""Resampling given that one slot holds a given ancestor, for particle Gibbs.

Each function draws from the law of its scheme, rotated by a uniform number of slots so
that every slot has the weights as its marginal, given ``ancestors[slot] == ancestor``.
Overwriting one slot of an ordinary draw has that law only for multinomial resampling.

Reference:
    Chopin and Singh (2015), On particle Gibbs sampling. Karppinen, Singh and Vihola
    (2024), Conditional particle filters with bridge backward sampling.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample._ancestry.conversions import expand
from jaxresample._checks.inputs import as_problem, as_scalar, in_range
from jaxresample._checks.require import require
from jaxresample._numerics.fixed_point import cumulative_weights, expected_count
from jaxresample._numerics.log_weights import shifted
from jaxresample._random.bits import log_uniform, random_bits, seed_from, uniform_index
from jaxresample._random.points import uniform_below
from jaxresample._schemes.chains import OFFSETS
from jaxresample._schemes.killing import kill
from jaxresample._schemes.multinomial import independent_draws
from jaxresample._schemes.strata import points_below
from jaxresample._xla.control import kernel

__all__ = ["killing", "multinomial", "systematic"]


def multinomial(
    key: Array, log_weights: ArrayLike, *, slot: ArrayLike, ancestor: ArrayLike
) -> Array:
    """Draws multinomial ancestors, given that ``slot`` holds ``ancestor``.

    Args:
        key: A PRNG key.
        log_weights: N log-weights, on any scale.
        slot: The position that is fixed. It may be traced.
        ancestor: The particle, of positive weight, that it holds. It may be traced.

    Returns:
        N ancestors as int32.

    Example:
        >>> jaxresample.conditional.multinomial(key, jnp.zeros(4), slot=0, ancestor=2)[0]
        Array(2, dtype=int32)
    """
    return _multinomial(*_as_condition(key, log_weights, slot, ancestor))


def systematic(
    key: Array, log_weights: ArrayLike, *, slot: ArrayLike, ancestor: ArrayLike
) -> Array:
    """Draws rotated systematic ancestors, given that ``slot`` holds ``ancestor``.

    Args:
        key: A PRNG key.
        log_weights: N log-weights, on any scale.
        slot: The position that is fixed. It may be traced.
        ancestor: The particle, of positive weight, that it holds. It may be traced.

    Returns:
        N ancestors as int32.

    Example:
        >>> jaxresample.conditional.systematic(key, jnp.zeros(4), slot=0, ancestor=2)
        Array([2, 3, 0, 1], dtype=int32)
    """
    return _systematic(*_as_condition(key, log_weights, slot, ancestor))


def killing(
    key: Array, log_weights: ArrayLike, *, slot: ArrayLike, ancestor: ArrayLike
) -> Array:
    """Draws rotated killing ancestors, given that ``slot`` holds ``ancestor``.

    Args:
        key: A PRNG key.
        log_weights: N log-weights, on any scale.
        slot: The position that is fixed. It may be traced.
        ancestor: The particle, of positive weight, that it holds. It may be traced.

    Returns:
        N ancestors as int32.

    Example:
        >>> jaxresample.conditional.killing(key, jnp.zeros(4), slot=0, ancestor=2)
        Array([2, 3, 0, 1], dtype=int32)
    """
    return _killing(*_as_condition(key, log_weights, slot, ancestor))


def _as_condition(
    key: Array, log_weights: ArrayLike, slot: ArrayLike, ancestor: ArrayLike
) -> tuple[Array, Array, Array, Array]:
    key, checked, size = as_problem(key, log_weights, None)
    position = in_range(as_scalar(slot, "slot", integer=True), "slot", size)
    parent = in_range(as_scalar(ancestor, "ancestor", integer=True), "ancestor", size)
    require(
        lambda: checked[parent] > -jnp.inf,
        "ancestor has weight zero, so no slot can hold it. Condition on a particle that "
        "is possible.",
    )
    return key, checked, position, parent


@kernel()
def _multinomial(key: Array, log_weights: Array, slot: Array, ancestor: Array) -> Array:
    cumulative, size = cumulative_weights(log_weights), len(log_weights)
    return independent_draws(seed_from(key), cumulative, size).at[slot].set(ancestor)


@kernel()
def _systematic(key: Array, log_weights: Array, slot: Array, ancestor: Array) -> Array:
    cumulative, size = cumulative_weights(log_weights), len(log_weights)
    total = cumulative[-1]
    # The slot's point is uniform over the ancestor's interval, and fixes all the others.
    low = jnp.where(ancestor > 0, cumulative[ancestor - 1], 0)
    point = low + uniform_below(seed_from(key), cumulative[ancestor] - low)
    stratum, offset = expected_count(jnp.minimum(point, total - 1), total, size)
    ancestors = expand(points_below(cumulative, total, size, lambda *_: offset), size)
    # This matters only for an ancestor too light to have an interval.
    return jnp.roll(ancestors.at[stratum].set(ancestor), slot - stratum)


@kernel()
def _killing(key: Array, log_weights: Array, slot: Array, ancestor: Array) -> Array:
    # Before the rotation, slot j held the ancestor with probability proportional to
    # 1 - w[j] / max(w), plus the rest of N where j is the ancestor's own slot.
    size = len(log_weights)
    j, u = uniform_index(random_bits(seed_from(key, OFFSETS)), size)
    source = jnp.where(
        log_uniform(u) <= shifted(log_weights)[j].astype(jnp.float32), ancestor, j
    )
    return jnp.roll(kill(key, log_weights, size).at[source].set(ancestor), slot - source)
