"""Rejection resampling."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample._checks.bounds import with_bound
from jaxresample._checks.inputs import as_problem
from jaxresample._checks.require import is_traced, readable, require
from jaxresample._numerics.log_weights import peak, shifted
from jaxresample._random.bits import unhashed_seed
from jaxresample._schemes import chains
from jaxresample._xla.control import kernel
from jaxresample._xla.tracing import filters_scale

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
    bound = None
    if log_max_weight is not None:
        log_weights, _, bound = with_bound(
            log_weights, log_max_weight, "log_max_weight", above_all=True
        )
    key, checked, num_samples = as_problem(key, log_weights, num_samples)
    if bound is not None and filters_scale.value:
        bound = jnp.maximum(bound, peak(checked).astype(bound.dtype))
    elif bound is not None:
        checked = require(
            # A user's loop may start from log-weights of 0, which any bound leaves equal.
            lambda: (
                ~(readable(checked) > bound)
                | (is_traced(checked) and jnp.all(checked == 0))
            ),
            "log_weights[{index}] is above log_max_weight. Raise the bound, or use "
            "partial_rejection, which caps the weights and corrects for it.",
            of=checked,
        )
    return reject(key, checked, num_samples, bound, bool(keep_first))


def capped(log_weights: Array, bound: Array | None) -> tuple[Array, Array, Array]:
    """``min(w, bound)``, the bound, and their `peak`, which replaces a useless bound."""
    top = peak(log_weights)
    if bound is None:
        return log_weights, top, top
    bound = jnp.where(jnp.isfinite(bound) & jnp.isfinite(top), bound, top)
    return jnp.minimum(log_weights, bound), bound, jnp.minimum(top, bound)


def _refused(j: chains.Position, log_u: Array) -> Array:
    """Whether ``u > w[j] / w_max``, for weights in units of ``w_max``."""
    return log_u > j.log_w


@kernel("num_samples", "keep_first")
def reject(
    key: Array, log_weights: Array, num_samples: int, bound: Array | None, keep_first: bool
) -> Array:
    """`rejection` on checked arguments. Weights above the bound count as capped."""
    log_v, bound, top = capped(log_weights, bound)
    seed, log_w = unhashed_seed(key), chains.log_ratios(log_v, bound)

    # Far below a loose bound log_w has lost digits, so this starts from the weights.
    # It caps them itself, so that log_v is not stored for a fallback that seldom runs.
    def exact(size: int) -> Array:
        return chains.exact_draws(seed, shifted(jnp.minimum(log_weights, bound), top), size)

    # Code 3: j = i, and then while u > w[j] / w_max, draw a uniform j and a new u.
    retry = chains.rejection_sampler(_refused, seed, log_w, PATIENCE, exact)
    if not keep_first:
        return retry(num_samples, num_samples)
    return chains.keep_or_redraw(_refused, retry, seed, log_w, num_samples)
