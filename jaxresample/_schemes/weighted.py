"""Schemes that draw from flatter weights, and correct by importance weights."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._checks.bounds import with_bound
from jaxresample._checks.inputs import as_log_weights, as_problem, as_scalar, plus_offset
from jaxresample._checks.require import require
from jaxresample._numerics.log_weights import less, peak, shifted
from jaxresample._numerics.mixture import cumulative_mixture
from jaxresample._random.bits import unhashed_seed
from jaxresample._schemes.multinomial import independent_draws
from jaxresample._schemes.rejection import capped, reject
from jaxresample._schemes.types import Weighted
from jaxresample._xla.control import kernel
from jaxresample._xla.indexing import take


def partial_rejection(
    key: Array,
    log_weights: ArrayLike,
    num_samples: int | None = None,
    *,
    log_cap: ArrayLike,
) -> Weighted:
    """Runs `rejection` on the capped weights ``v = min(w, cap)``, and reweights.

    For weights with no known bound, or a very loose one. A draw of particle ``i``
    gets the weight ``mean(v) * w[i] / v[i]``, so weighted sums and the evidence
    stay unbiased, and so do their gradients.

    Args:
        key: A PRNG key.
        log_weights: N log-weights, on any scale.
        num_samples: M, by default N.
        log_cap: The log of the cap, which may be traced.

    Returns:
        The M ancestors and their log-weights.

    Example:
        >>> log_weights = jnp.log(jnp.array([1.0, 4.0]))
        >>> draws = jaxresample.partial_rejection(key, log_weights, log_cap=0.0)
        >>> print(draws.ancestors, jnp.exp(draws.log_weights).round(3))
        [0 1] [1. 4.]

    Reference:
        Murray, Lee and Jacob (2016), section 2.2.
    """
    log_weights, offset, cap = with_bound(log_weights, log_cap, "log_cap")
    key, log_weights, num_samples = as_problem(key, log_weights, num_samples)
    ancestors, new = _partial_rejection(key, log_weights, num_samples, cap)
    return Weighted(ancestors, plus_offset(new, offset))


def soft(
    key: Array,
    log_weights: ArrayLike,
    num_samples: int | None = None,
    *,
    alpha: ArrayLike = 0.5,
) -> Weighted:
    """Draws independently from ``q = alpha * W + (1 - alpha) / N``, and reweights.

    A draw of particle ``i`` gets the weight ``mean(w) * W[i] / q[i]``, so weighted
    sums and the evidence stay unbiased. Gradients flow through both ``W`` and ``q``,
    and are biased unless ``alpha`` is 0. The uniform part of ``q`` is spread over
    the particles of positive weight only.

    Args:
        key: A PRNG key.
        log_weights: N log-weights, on any scale.
        num_samples: M, by default N.
        alpha: From 0, uniform draws, to 1, `multinomial`. It may be traced.

    Returns:
        The M ancestors and their log-weights.

    Example:
        >>> draws = jaxresample.soft(key, jnp.array([0.0, -jnp.inf]), alpha=0.5)
        >>> print(draws.ancestors, jnp.exp(draws.log_weights).round(3))
        [0 0] [0.5 0.5]

    Reference:
        Karkus, Hsu and Lee (2018), Particle filter networks with application to
        visual localization.
    """
    log_weights, offset = as_log_weights(log_weights)
    key, log_weights, num_samples = as_problem(key, log_weights, num_samples)
    share = as_scalar(alpha, "alpha")
    message = "alpha must be between 0 and 1."
    log_weights = require(lambda: (share >= 0) & (share <= 1), message, of=log_weights)
    ancestors, new = _soft(key, log_weights, num_samples, share)
    return Weighted(ancestors, plus_offset(new, offset))


@jax.jit(static_argnames="num_samples")
def _partial_rejection(
    key: Array, log_weights: Array, num_samples: int, cap: Array
) -> Weighted:
    ancestors = reject(key, log_weights, num_samples, cap, True)
    # The law of the draws is a constant, so the weights carry the whole gradient.
    log_v, _, top = lax.stop_gradient(capped(log_weights, cap))
    correction = _log_mean(log_v, top) - less(take(log_v, ancestors), top)
    new = less(take(log_weights, ancestors), peak(log_weights)) + correction
    return Weighted(ancestors, new + peak(log_weights))


@jax.jit(static_argnames="num_samples")
def _soft(key: Array, log_weights: Array, num_samples: int, alpha: Array) -> Weighted:
    top, size = peak(log_weights), len(log_weights)
    log_w = shifted(log_weights, top)
    num_alive = jnp.sum(log_w > -jnp.inf)
    alpha = jnp.clip(alpha.astype(log_w.dtype), 0, 1)
    ancestors = _draw_from_mixture(key, log_w, num_samples, alpha, num_alive)
    # N q again, this time with a derivative.
    chosen = take(log_w, ancestors)
    uniform = (1 - alpha) * size / num_alive.astype(log_w.dtype)
    log_mean = _log_mean(log_weights, top)
    new = chosen - jnp.log(alpha * jnp.exp(chosen - log_mean) + uniform)
    return Weighted(ancestors, new + top)


@kernel("num_samples")
def _draw_from_mixture(
    key: Array, log_w: Array, num_samples: int, alpha: Array, num_alive: Array
) -> Array:
    cumulative = cumulative_mixture(log_w, alpha, num_alive)
    return independent_draws(unhashed_seed(key), cumulative, num_samples)


def _log_mean(log_weights: Array, top: Array) -> Array:
    """`log_mean_weight` less the `peak` ``top``. It takes a NaN to every new weight."""
    return jnp.log(jnp.sum(jnp.exp(less(log_weights, top))) / len(log_weights))
