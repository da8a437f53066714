"""Rejection resampling, and killing, which has its law under the tightest bound."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample._numerics.bits import bernoulli, random_bits, seed_from, uniform_index
from jaxresample._numerics.control import (
    indices,
    kernel,
    padded,
    replace_where,
    while_any,
)
from jaxresample._numerics.indexing import add_at, take
from jaxresample._numerics.inputs import as_log_weights, as_problem, as_scalar
from jaxresample._numerics.log_weights import exp, peak, relative_weights, shifted
from jaxresample._numerics.require import require
from jaxresample._numerics.scans import prefix_sum
from jaxresample._schemes.chains import FIRST, STEPS, exact_draws, starting_points

# When fewer than one proposal in this many is accepted, exact draws take over.
PATIENCE = 256


def rejection(
    key: Array,
    log_weights: ArrayLike,
    num_samples: int | None = None,
    *,
    log_max_weight: ArrayLike | None = None,
    keep_first: bool = True,
) -> Array:
    """Proposes particles until one is accepted, with probability ``w / w_max``.

    Unbiased. It uses only ratios of weights, and costs O(M w_max / mean(w)). If
    fewer than about 1 proposal in 256 is accepted, the open slots are drawn from the
    weights directly, which is the same law.

    Args:
        key: A PRNG key.
        log_weights: N log-weights, on any scale.
        num_samples: M, by default N.
        log_max_weight: An upper bound on the log-weights, which may be traced. By
            default it is the largest of them.
        keep_first: Whether slot ``i`` first proposes particle ``i``, which lowers
            the variance. Without it the draws are independent.

    Returns:
        M ancestors as int32.

    Example:
        >>> jaxresample.rejection(key, jnp.zeros(4), log_max_weight=0.0)
        Array([0, 1, 2, 3], dtype=int32)

    Reference:
        Murray, Lee and Jacob (2016), section 2.2 and Code 3.
    """
    log_weights, offset = as_log_weights(log_weights)
    key, log_weights, num_samples = as_problem(key, log_weights, num_samples)
    bound = None
    if log_max_weight is not None:
        bound = as_bound(log_max_weight, "log_max_weight", log_weights, offset)
        require(
            lambda: ~(log_weights > bound),
            "log_weights[{index}] is above log_max_weight. Raise the bound, or use "
            "partial_rejection, which caps the weights and corrects for it.",
        )
    return reject(key, log_weights, num_samples, bound, bool(keep_first))


def killing(key: Array, log_weights: ArrayLike, num_samples: int | None = None) -> Array:
    """Keeps particle ``i`` with probability ``w[i] / max(w)``, or else draws anew.

    Unbiased. This is the law of `rejection` under the tightest bound, at about the
    cost of `multinomial` whatever the weights. Nearly equal weights move few particles.

    Args:
        key: A PRNG key.
        log_weights: N log-weights, on any scale.
        num_samples: M, by default N.

    Returns:
        M ancestors as int32.

    Example:
        >>> jaxresample.killing(key, jnp.array([0.0, -jnp.inf, 0.0]))[::2]
        Array([0, 2], dtype=int32)

    Reference:
        Karppinen, Singh and Vihola (2024), Conditional particle filters with bridge
        backward sampling.
    """
    return kill(*as_problem(key, log_weights, num_samples))


def as_bound(value: ArrayLike, name: str, log_weights: Array, offset: Any) -> Array:
    """A log-weight given by the user, on the scale that `as_log_weights` chose."""
    bound = as_scalar(value, name)
    with jax.ensure_compile_time_eval():
        if isinstance(bound, Array) or isinstance(offset, Array):
            bound = jnp.asarray(bound, log_weights.dtype)
        bound = jnp.asarray(bound - offset, log_weights.dtype)
    require(lambda: bound > -jnp.inf, f"{name} must be a number, got NaN or -inf.")
    return bound


def capped(log_weights: Array, bound: Array | None) -> tuple[Array, Array]:
    """``min(w, bound)`` and the bound, for which the `peak` stands in if it is no use."""
    top = peak(log_weights)
    if bound is None:
        return log_weights, top
    bound = jnp.where(jnp.isfinite(bound) & jnp.isfinite(top), bound, top)
    return jnp.minimum(log_weights, bound), bound


@kernel("num_samples", "keep_first")
def reject(
    key: Array, log_weights: Array, num_samples: int, bound: Array | None, keep_first: bool
) -> Array:
    """`rejection` on checked arguments. Weights above the bound count as capped."""
    log_weights, bound = capped(log_weights, bound)
    ratios = exp(shifted(log_weights, bound))
    if not keep_first:
        return _retries(key, ratios, log_weights, num_samples, jnp.int32(num_samples))
    first, kept, place, needed = _first_proposals(key, ratios, len(ratios), num_samples)
    pool = _retries(key, ratios, log_weights, len(first), needed)
    return jnp.where(kept, first, take(pool, place))[:num_samples]


@kernel("num_samples")
def kill(key: Array, log_weights: Array, num_samples: int) -> Array:
    """`killing` on checked arguments."""
    ratios, size = relative_weights(log_weights), len(log_weights)
    first, kept, place, needed = _first_proposals(key, ratios, size, num_samples)
    pool = exact_draws(key, log_weights, len(first), needed)
    return jnp.where(kept, first, take(pool, place))[:num_samples]


def _first_proposals(
    key: Array, ratios: Array, num_particles: int, num_samples: int
) -> tuple[Array, Array, Array, Array]:
    """Each slot's own particle, whether it stays, and the queue of slots left open.

    All retries have one law, so they are drawn into a pool and dealt out by the
    slots' places in that queue. The last result is the queue's length.
    """
    first = starting_points(key, num_particles, num_samples)
    slots = indices(len(first))
    kept = bernoulli(random_bits(seed_from(key, FIRST), slots), take(ratios, first))
    waiting = (~kept & (slots < num_samples)).astype(jnp.int32)
    queue = prefix_sum(waiting)
    return first, waiting == 0, queue - waiting, queue[-1]


def _retries(
    key: Array, ratios: Array, log_weights: Array, size: int, needed: Array
) -> Array:
    """Accepted uniform proposals, in the first ``needed`` of ``size`` entries."""
    seed, block = seed_from(key, STEPS), padded(max(size // 8, 64))
    State = tuple[Array, Array, Array]

    def propose(round_: Array, i: Array) -> Array:
        j, u = uniform_index(random_bits(seed, i, round_), len(ratios))
        return jnp.where(bernoulli(u, take(ratios, j)), j, -1)

    def unfinished(state: State) -> Array:
        round_, filled, _ = state
        proposed = round_.astype(jnp.int64) * block
        return (filled < needed) & (proposed <= PATIENCE * (filled.astype(jnp.int64) + 4))

    def next_round(state: State) -> State:
        round_, filled, pool = state
        j = jax.vmap(propose, (None, 0))(round_, indices(block))
        accepted = ((j >= 0) & unfinished(state)).astype(jnp.int32)
        count = filled + prefix_sum(accepted)
        return round_ + 1, count[-1], add_at(pool, count - accepted, j * accepted)

    start = jnp.int32(0), jnp.int32(0), jnp.zeros(size, jnp.int32)
    _, filled, pool = while_any(unfinished, next_round, start)
    missing = (indices(size) >= filled) & (indices(size) < needed)
    return replace_where(missing, lambda: exact_draws(key, log_weights, size), pool)
