"""Chopthin: heavy particles are chopped into pieces, and light ones are thinned."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_log_weights, as_problem, as_scalar, plus_offset
from jaxresample._checks.require import require
from jaxresample._numerics.elementary import log
from jaxresample._numerics.fixed_point import scale_bits, to_fixed, weights_and_total
from jaxresample._numerics.thresholds import chopthin_threshold
from jaxresample._random.bits import random_bits, seed_from
from jaxresample._schemes.thinning import lay_out, reweighted, share_out, sweep
from jaxresample._schemes.types import Weighted
from jaxresample._xla.control import kernel
from jaxresample._xla.scans import exact_sum, prefix_sums

# Under a wider ratio, the threshold could fall below the unit of the integer weights.
_WIDEST_RATIO = 2.0**20


def chopthin(
    key: Array,
    log_weights: ArrayLike,
    num_samples: int | None = None,
    *,
    max_ratio: ArrayLike = 3 + 8**0.5,
) -> Weighted:
    """Evens out the weights only until they differ by a ratio of at most ``max_ratio``.

    Light particles are thinned, heavy ones are chopped into copies that share their
    weight, and those between are left alone. That adds less noise than making all
    weights equal, so it suits every step of a filter: ``ess_threshold=1``. The mean
    weight is kept in every draw. Weighted sums stay unbiased, and so do their
    gradients. The cost is O(N + M).

    Args:
        key: A PRNG key.
        log_weights: N log-weights, on any scale.
        num_samples: M, by default N.
        max_ratio: At least 4, and it may be traced. The default keeps the effective
            sample size at M / 2 or more. A value above 2**20 counts as 2**20.

    Returns:
        The M sorted ancestors and their log-weights.

    Example:
        >>> draws = jaxresample.chopthin(key, jnp.log(jnp.array([2.0, 0.0, 3.0, 10.0])))
        >>> print(draws.ancestors, jnp.exp(draws.log_weights).round())
        [0 2 3 3] [2. 3. 5. 5.]

    Reference:
        Gandy and Lau (2016), The chopthin algorithm for resampling.
    """
    log_weights, offset = as_log_weights(log_weights)
    key, log_weights, num_samples = as_problem(key, log_weights, num_samples)
    ratio = as_scalar(max_ratio, "max_ratio")
    require(
        lambda: ratio >= 4,
        "max_ratio must be at least 4. For equal weights use jaxresample.systematic.",
    )
    ancestors, new = _chopthin(key, log_weights, num_samples, ratio)
    return Weighted(ancestors, plus_offset(new, offset))


@jax.jit(static_argnames="num_samples")
def _chopthin(key: Array, log_weights: Array, num_samples: int, ratio: Array) -> Weighted:
    return reweighted(log_weights, lambda log_w: _draw(key, log_w, num_samples, ratio))


@kernel("m")
def _draw(key: Array, log_w: Array, m: int, ratio: Array) -> tuple[Array, Array]:
    """The ancestors, and the log of each particle's new weight over its old."""
    eta = ratio.astype(jnp.float32)
    eta = jnp.where(eta >= 4, jnp.minimum(eta, _WIDEST_RATIO), 4)
    w, coarse = weights_and_total(log_w, top=jnp.zeros((), log_w.dtype))
    v, bits = w * (2 / eta), scale_bits(coarse)
    # A particle expects h = clip(a, v, w) / a offspring, where a makes these sum to M.
    threshold = chopthin_threshold(w, 2 / eta, bits, m)
    light, heavy = w <= threshold, v > threshold
    # Those between get one slot each. The others share the rest, so a = total / slots.
    shares = to_fixed(jnp.where(light, w, jnp.where(heavy, v, 0)), bits)
    total, slots = exact_sum(shares), m - exact_sum((~light & ~heavy).astype(jnp.uint64))
    whole, rest = share_out(slots, shares, total, m)
    # Rounded up, so that a slot left over always finds a fraction.
    fraction = jnp.where(heavy & (rest > 0), ((rest - 1) >> m.bit_length()) + 1, 0)
    sure, lights, fractions = prefix_sums(
        jnp.where(heavy, whole, (~light).astype(jnp.int32)),
        jnp.where(light, shares, 0),
        fraction,
    )
    sure, seed = sure.astype(jnp.int32), seed_from(key)
    thinned = sweep(random_bits(seed, 0), slots, lights, total, m)
    spare = m - sure[-1] - thinned[-1]
    all_fractions = jnp.maximum(fractions[-1], 1)
    chopped = sweep(random_bits(seed, 1), spare, fractions, all_fractions, m)
    ancestors, copies = lay_out(sure + thinned + chopped, m)

    # The weight that thinning lost or gained goes to the heavy, by their fractions.
    def real(integer: Array) -> Array:
        return integer.astype(jnp.int64).astype(jnp.float32)

    lost = real(lights[-1] * slots - thinned[-1].astype(jnp.uint64) * total)
    unit = 1 / (real(jnp.maximum(slots, 1)) * real(jnp.uint64(1) << bits))
    a, zeta = real(total) * unit, lost * unit / real(all_fractions)
    new = jnp.where(light, a, (w + zeta * real(fraction)) / copies)
    return ancestors, log(new / jnp.maximum(w, 2.0**-64))
