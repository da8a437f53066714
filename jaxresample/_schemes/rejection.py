"""Rejection resampling, and killing, which has its law under the tightest bound."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_log_weights, as_problem, as_scalar
from jaxresample._checks.require import require
from jaxresample._numerics.log_weights import peak, shifted
from jaxresample._random.bits import random_log_uniform, random_proposal, seed_from
from jaxresample._schemes.chains import FIRST, STEPS, exact_draws, starting_points
from jaxresample._xla.control import (
    indices,
    kernel,
    only_if,
    pad,
    padded,
    while_any,
)
from jaxresample._xla.fusion import stored
from jaxresample._xla.indexing import add_at, take
from jaxresample._xla.scans import prefix_sum

# When fewer than one proposal in this many is accepted, exact draws take over.
PATIENCE = 256
# Killing has no reason to avoid a sum of weights, so it switches once that is faster.
BREAK_EVEN = 4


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

    Unbiased. This is the law of `rejection` under the tightest bound, at no more
    than about twice the cost of `multinomial` whatever the weights. Nearly equal
    weights move few particles.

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


@kernel("num_samples", "keep_first", "patience")
def reject(
    key: Array,
    log_weights: Array,
    num_samples: int,
    bound: Array | None,
    keep_first: bool,
    patience: int = PATIENCE,
) -> Array:
    """`rejection` on checked arguments. Weights above the bound count as capped."""
    log_weights, bound = capped(log_weights, bound)
    log_ratios = stored(shifted(log_weights, bound).astype(jnp.float32))

    def retries(size: int, needed: Array) -> Array:
        filled, pool = _accepted_proposals(key, log_ratios, size, needed, patience)

        def top_up() -> Array:
            return jnp.where(
                indices(size) < filled, pool, exact_draws(key, log_weights, size)
            )

        return only_if(filled < needed, top_up, pool)

    if not keep_first:
        return retries(num_samples, jnp.int32(num_samples))
    return _own_or_else(key, log_ratios, num_samples, retries)


def kill(key: Array, log_weights: Array, num_samples: int) -> Array:
    """`killing` on checked arguments."""
    return reject(key, log_weights, num_samples, None, True, BREAK_EVEN)


def _own_or_else(
    key: Array, log_ratios: Array, num_samples: int, draw: Callable[[int, Array], Array]
) -> Array:
    """Each slot proposes its own particle, and if that fails gets one from ``draw``.

    All retries have one law, so ``draw(size, needed)`` makes them as a pool, which is
    dealt to the open slots in order.
    """
    own = starting_points(key, len(log_ratios), num_samples)
    slots = indices(len(own))
    log_ratio = pad(log_ratios) if num_samples == len(log_ratios) else take(log_ratios, own)
    refused = random_log_uniform(seed_from(key, FIRST), slots) > log_ratio
    waiting = stored((refused & (slots < num_samples)).astype(jnp.int32))
    queue = prefix_sum(waiting)
    dealt = stored(take(draw(len(own), queue[-1]), queue - waiting))
    return jnp.where(waiting, dealt, own)[:num_samples]


def _accepted_proposals(
    key: Array, log_ratios: Array, size: int, needed: Array, patience: int
) -> tuple[Array, Array]:
    """Proposes until ``needed`` are accepted or patience ends: their count, and them."""
    seed, block = seed_from(key, STEPS), padded(max(size // 8, 64))
    State = tuple[Array, Array, Array]

    def propose(round_: Array, i: Array) -> Array:
        j, log_u = random_proposal(seed, i, round_, len(log_ratios))
        return (j + 1) * (log_u <= take(log_ratios, j)).astype(jnp.int32)

    def unfinished(state: State) -> Array:
        round_, filled, _ = state
        proposed = round_.astype(jnp.int64) * block
        return (filled < needed) & (proposed <= patience * (filled.astype(jnp.int64) + 4))

    def next_round(state: State) -> State:
        round_, filled, pool = state
        # One more than the particle if it is accepted, and otherwise 0.
        found = stored(jax.vmap(propose, (None, 0))(round_, indices(block)))
        accepted = ((found > 0) & unfinished(state)).astype(jnp.int32)
        count = filled + prefix_sum(accepted)
        return round_ + 1, count[-1], add_at(pool, count - accepted, (found - 1) * accepted)

    start = jnp.int32(0), jnp.int32(0), jnp.zeros(size, jnp.int32)
    return while_any(unfinished, next_round, start)[1:]
