"""Fearnhead and Clifford's optimal reduction of a population."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_log_weights, as_problem, plus_offset
from jaxresample._numerics.elementary import exp, log
from jaxresample._numerics.fixed_point import coarse_total, scale_bits, to_fixed
from jaxresample._numerics.thresholds import capping_threshold, over_binade, smallest
from jaxresample._random.bits import random_bits, seed_from
from jaxresample._schemes.thinning import lay_out, reweighted, sweep
from jaxresample._schemes.types import Weighted
from jaxresample._xla import lanes
from jaxresample._xla.control import kernel
from jaxresample._xla.scans import prefix_sums


def fearnhead_clifford(
    key: Array, log_weights: ArrayLike, num_samples: int | None = None
) -> Weighted:
    """Reduces N particles to M with no duplicates, and the least squared error.

    A threshold ``a`` solves ``sum(min(w / a, 1)) = M``. Particles above it keep their
    share of the weight. Each of the others survives with probability ``w / a``, by
    systematic sampling, and gets the share of ``a``. The mean weight is kept in every
    draw. Weighted sums stay unbiased, and so do their gradients. The cost is O(N + M).

    It is for discrete states, where a copy adds nothing: list all successors of M
    particles, and reduce them to M. If fewer than M are alive, all are kept, the spare
    slots go by weight, and copies share their ancestor's weight. So with M = N, as in
    `particle_filter`, it only replaces the particles of weight zero.

    Args:
        key: A PRNG key.
        log_weights: N log-weights, on any scale.
        num_samples: M, by default N.

    Returns:
        The M sorted ancestors and their log-weights.

    Example:
        >>> log_weights = jnp.log(jnp.array([1.0, 8.0, 1.0, 2.0]))
        >>> draws = jaxresample.fearnhead_clifford(key, log_weights, 2)
        >>> print(jnp.exp(draws.log_weights).sort().round())
        [2. 4.]

    Reference:
        Fearnhead and Clifford (2003), On-line inference for hidden Markov models via
        particle filters.
    """
    log_weights, offset = as_log_weights(log_weights)
    ancestors, new = _fearnhead_clifford(*as_problem(key, log_weights, num_samples))
    return Weighted(ancestors, plus_offset(new, offset))


@jax.jit(static_argnames="num_samples")
def _fearnhead_clifford(key: Array, log_weights: Array, num_samples: int) -> Weighted:
    return reweighted(log_weights, lambda log_w: _draw(key, log_w, num_samples))


def _weight(log_w: Array) -> Array:
    """``exp(min(log_w, 30))``, from an `exp` that stops at 1."""
    small = exp(-jnp.abs(jnp.minimum(log_w, 30)))
    return jnp.where(log_w > 0, 1 / jnp.maximum(small, 2.0**-64), small)


@kernel("m")
def _draw(key: Array, log_w: Array, m: int) -> tuple[Array, Array]:
    """The ancestors, and the log of each particle's new weight over its old."""
    depth = lanes.each(jnp.abs, log_w.astype(jnp.float32), spare=-jnp.inf)
    if 0 < m < len(log_w):
        # The threshold is from 1 to N times the Mth largest weight, which may be far
        # too small for float32 beside the largest. So that weight is the unit.
        unit = smallest(depth, m)
        crowded = unit < jnp.inf
        w = lanes.each(_weight, jnp.where(crowded, unit, 0) - depth)
        threshold = jnp.where(crowded, capping_threshold(w, m), 1)
    else:
        crowded, w, threshold = jnp.bool_(False), lanes.each(exp, -depth), jnp.float32(1)
    kept = jnp.where(crowded, w > threshold, (depth < jnp.inf) & (m > 0))
    drawn = over_binade(jnp.where(w > threshold, 0, w), threshold)
    bits = scale_bits(coarse_total(drawn))
    sure, cumulative = prefix_sums(kept, to_fixed(drawn, bits))
    sure, total = sure.astype(jnp.int32), cumulative[-1]
    slots = m - sure[-1]
    points = sweep(random_bits(seed_from(key)), slots, cumulative, total, m)
    ancestors, copies = lay_out(sure + points, m)
    one = (jnp.uint64(1) << bits).astype(jnp.float32)
    a = total.astype(jnp.float32) / one / jnp.maximum(slots, 1).astype(jnp.float32)
    return ancestors, log(jnp.where(kept, 1 / copies, a / jnp.maximum(drawn, 2.0**-64)))
