"""Rejection resampling, and killing, which has its law under the tightest bound."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_log_weights, as_problem, as_scalar
from jaxresample._checks.require import require
from jaxresample._numerics.log_weights import peak
from jaxresample._schemes import chains
from jaxresample._xla.control import kernel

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
    log_v, bound = capped(log_weights, bound)
    log_w = chains.log_ratios(log_v, bound)

    # Code 3, for all chains i at once. The weights are in units of w_max.
    def refused(proposal: chains.Proposal) -> Array:
        return proposal.log_u > proposal.log_w

    first = chains.own_particles(key, log_w, num_samples) if keep_first else None
    return chains.propose_while(refused, first, key, log_w, num_samples, patience, log_v)


def kill(key: Array, log_weights: Array, num_samples: int) -> Array:
    """`killing` on checked arguments."""
    return reject(key, log_weights, num_samples, None, True, BREAK_EVEN)
