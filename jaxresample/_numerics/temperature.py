"""Choosing the next temperature of an adaptive tempering scheme."""

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_log_weights, as_scalar
from jaxresample._checks.require import readable, require
from jaxresample._numerics.log_weights import shifted
from jaxresample._types import Numbers
from jaxresample._xla.control import kernel, varying_like


def next_temperature(
    log_likelihoods: ArrayLike,
    temperature: ArrayLike = 0.0,
    *,
    log_weights: ArrayLike | None = None,
    ess_target: ArrayLike = 0.5,
) -> Array:
    """Gives the largest temperature, at most 1, that keeps the conditional ESS at a target.

    A step to the temperature t multiplies the normalised weights ``W`` by
    ``g = exp((t - temperature) * log_likelihoods)``. Its conditional ESS, as a share of
    N, is ``sum(W * g)**2 / sum(W * g**2)``. For equal weights that is the new ESS.

    The temperature always rises, until it is exactly 1. If no step meets the target, as
    when most particles have the likelihood zero, it rises by the least step that its
    dtype can hold, which removes those particles. The result has no derivative.

    Args:
        log_likelihoods: N untempered log-likelihoods, on any scale. They may be -inf.
        temperature: The present temperature, from 0 to 1. It may be traced.
        log_weights: The N log-weights at that temperature, by default equal.
        ess_target: The conditional ESS to keep, as a share of N. It may be traced.

    Returns:
        The new temperature, a scalar.

    Example:
        >>> log_likelihoods = jnp.log(jnp.array([1.0, 9.0]))
        >>> print(f"{jaxresample.next_temperature(log_likelihoods, ess_target=0.8):.3f}")
        0.500

    Reference:
        Zhou, Johansen and Aston (2016), Toward automatic model comparison: an adaptive
        sequential Monte Carlo approach.
    """
    log_l = _as_logs(log_likelihoods, "log_likelihoods")
    log_w = None if log_weights is None else _as_logs(log_weights, "log_weights")
    if log_w is not None and len(log_w) != len(log_l):
        raise ValueError(
            f"There are {len(log_l)} log_likelihoods but {len(log_w)} log_weights. Pass "
            "one of each for every particle."
        )
    require(
        lambda: (
            (readable(log_l) > -jnp.inf) & (log_w is None or readable(log_w) > -jnp.inf)
        ).any(),
        "No particle has both a positive weight and a positive likelihood. At least one "
        "particle must be possible.",
    )
    start = _as_share(temperature, "temperature")
    # A loop that carries a float64 temperature needs a float64 back.
    wide = isinstance(start, Array) and start.dtype == jnp.float64 and not start.weak_type
    start = start.astype(start.dtype if wide else log_l.dtype)
    return _bisect(log_l, log_w, start, _as_share(ess_target, "ess_target"))


def _as_logs(values: ArrayLike, name: str) -> Array:
    logs, _ = as_log_weights(values, name=name)
    message = f"{name}[{{index}}] is NaN or +inf. Use -inf for an impossible particle."
    require(lambda: readable(logs) < jnp.inf, message)
    return logs


def _as_share(value: ArrayLike, name: str) -> Numbers:
    share = as_scalar(value, name)
    known = readable(share)
    require(lambda: (known >= 0) & (known <= 1), f"{name} must be between 0 and 1.")
    return share


@kernel()
def _bisect(log_l: Array, log_w: Array | None, start: Array, target: Array) -> Array:
    real = jnp.finfo(start.dtype)
    log_l = log_l.astype(real.dtype)
    log_w = jnp.zeros_like(log_l) if log_w is None else shifted(log_w.astype(real.dtype))
    # The largest likelihood that counts becomes 1, so a huge common factor costs no digits.
    log_l = shifted(jnp.where(log_w > -jnp.inf, log_l, -jnp.inf))
    log_total, log_target = logsumexp(log_w), jnp.log(target.astype(real.dtype))

    def meets_target(temperature: Array) -> Array:
        log_g = (temperature - start) * log_l
        first, second = logsumexp(log_w + log_g), logsumexp(log_w + 2 * log_g)
        return (first - log_total) + (first - second) >= log_target

    # Positive floats are in the order of their bits. Halving a range of bits finds a
    # step of 1e-30 as exactly, and as soon, as one of 0.1.
    def bits(temperature: Array) -> Array:
        return temperature.view(f"int{real.bits}")

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = high - (high - low) // 2
        met = meets_target(middle.view(real.dtype))
        return jnp.where(met, middle, low), jnp.where(met, high, middle - 1)

    start = jnp.where(start > 0, start, 0)
    # A subnormal step would be flushed to 0, and 0 times -inf is NaN.
    low = jnp.maximum(bits(start) + 1, bits(start + 2 * real.tiny))
    high = bits(jnp.ones_like(start))
    low, high = (
        varying_like(x, log_l, target, low) for x in (jnp.minimum(low, high), high)
    )
    low, _ = lax.fori_loop(0, real.bits - 2, halve, (low, high))
    return low.view(real.dtype)
