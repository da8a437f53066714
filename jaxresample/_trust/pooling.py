"""One log-likelihood and its error, from several independent runs."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_numbers
from jaxresample._xla.explicit import replicated
from jaxresample._xla.moments import less
from jaxresample._xla.records import record


@record
class Pooled:
    """What `pool_runs` returns.

    Attributes:
        log_likelihood: The log of the runs' mean likelihood.
        standard_error: Its Monte Carlo error, which is a constant to ``jax.grad``.
    """

    log_likelihood: Array
    standard_error: Array


def pool_runs(log_likelihoods: ArrayLike) -> Pooled:
    """Pools independent estimates of one log-likelihood, and gives the error of the pool.

    It averages the likelihoods, which are unbiased, and not their logs, which are too low.
    The error is the jackknife's. It needs nothing but the runs, so it serves any filter.
    Use 20 runs, with enough particles that their standard deviation is at most about 1.

    Args:
        log_likelihoods: One for each run, along the first axis. Other axes are kept. A run
            at -inf counts as a likelihood of zero, and a NaN makes both results NaN.

    Returns:
        A `Pooled`. Its error is ``inf`` unless two runs have a likelihood above zero.

    Example:
        >>> pooled = jaxresample.pool_runs([-10.2, -9.9, -10.4, -10.0])
        >>> print(f"{pooled.log_likelihood:.2f} +- {pooled.standard_error:.2f}")
        -10.11 +- 0.11

    Reference:
        Efron and Stein (1981), The jackknife estimate of variance.
    """
    if hasattr(log_likelihoods, "log_likelihood") or (
        isinstance(log_likelihoods, list | tuple)
        and any(hasattr(run, "log_likelihood") for run in log_likelihoods)
    ):
        raise TypeError("pool_runs takes numbers. Pass each result's log_likelihood.")
    values = as_numbers(log_likelihoods, "log_likelihoods")
    if not values.ndim or not len(values):
        raise ValueError(
            "log_likelihoods must have one entry for each run along its first axis, got "
            f"shape {values.shape}. Run the filter for several keys, as with jax.vmap."
        )
    if isinstance(values, Array):
        wide = values.dtype if values.dtype in (np.float32, np.float64) else float
        return _pool(replicated(values).astype(wide), 0.0)
    # float32 may be too coarse for the gaps between the runs, so take those on the host.
    values = values.astype(float)
    top = np.nan_to_num(values.max(0), posinf=0, neginf=0)
    return _pool(values - top, top)


@jax.jit
def _pool(values: Array, offset: ArrayLike) -> Pooled:
    count, top = len(values), jnp.max(lax.stop_gradient(values), 0, keepdims=True)
    gaps = less(values, top)
    total = jax.nn.logsumexp(gaps, 0, keepdims=True)
    pooled = (top + (total - np.log(count).item()))[0] + offset

    # How far the pool falls without each run. For a run with most of the likelihood,
    # 1 - share would be lost to rounding.
    log_shares = lax.stop_gradient(gaps - total)
    shares = jnp.exp(log_shares)
    rest = jax.nn.logsumexp(log_shares, 0, keepdims=True, where=shares <= 0.6)
    falls = jnp.where(shares <= 0.6, jnp.log1p(-shares), rest)
    unknown = jnp.isinf(falls) | jnp.isinf(top)
    error = (count - 1) ** 0.5 * jnp.std(jnp.where(unknown, 0, falls), 0)
    error = jnp.where(jnp.any(unknown, 0), jnp.inf, error)
    return Pooled(pooled, jnp.where(jnp.isnan(pooled), lax.stop_gradient(pooled), error))
