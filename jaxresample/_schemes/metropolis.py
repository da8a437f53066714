"""Metropolis resampling, and its variant with shared proposals."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_numbers, as_problem, as_scalar
from jaxresample._checks.require import is_traced, require
from jaxresample._numerics.summaries import exact_mean_weight
from jaxresample._schemes import chains
from jaxresample._xla.control import kernel, only_if
from jaxresample._xla.indexing import take

# Beyond this automatic length, exact draws replace the chains.
MAX_AUTOMATIC_STEPS = 512


def metropolis(
    key: Array,
    log_weights: ArrayLike,
    num_samples: int | None = None,
    *,
    num_steps: ArrayLike | None = None,
    tolerance: ArrayLike = 0.01,
) -> Array:
    """Runs an independent Metropolis chain over the particles for each ancestor.

    Biased for any finite number of steps B. Given B, it uses only ratios of weights,
    and costs O(M B). A chain that ends on a zero weight is replaced by an exact draw.

    Args:
        key: A PRNG key.
        log_weights: N log-weights, on any scale.
        num_samples: M, by default N.
        num_steps: B, which may be traced. By default it is `metropolis_steps` for
            these weights; if that exceeds 512, all draws are exact instead.
        tolerance: The total variation distance from the weights that the default B
            allows each chain.

    Returns:
        M ancestors as int32. With M = N, chain ``i`` starts at particle ``i``.

    Example:
        >>> jaxresample.metropolis(key, jnp.array([0.0, -jnp.inf]), num_steps=8)
        Array([0, 0], dtype=int32)

    Reference:
        Murray, Lee and Jacob (2016), section 2.1 and Code 2.
    """
    problem = as_problem(key, log_weights, num_samples)
    return _run(*problem, *_as_length(num_steps, tolerance), chains.uniform_proposals)


def megopolis(
    key: Array,
    log_weights: ArrayLike,
    num_samples: int | None = None,
    *,
    num_steps: ArrayLike | None = None,
    tolerance: ArrayLike = 0.01,
) -> Array:
    """Runs Metropolis chains that read memory in order.

    At step ``b`` chain ``i`` proposes ``(i + d[b]) % N``, with one uniform offset
    ``d[b]`` for all chains. Each chain has the law of `metropolis`, but they are
    dependent. That lowers the variance of the counts when the weights are in random
    order, and raises the variance of estimates when they are ordered along the array.

    Args:
        key: A PRNG key.
        log_weights: N log-weights, on any scale.
        num_samples: M, by default N.
        num_steps: As for `metropolis`.
        tolerance: As for `metropolis`.

    Returns:
        M ancestors as int32. With M = N, chain ``i`` starts at particle ``i``.

    Example:
        >>> jaxresample.megopolis(key, jnp.array([0.0, -jnp.inf]), num_steps=8)
        Array([0, 0], dtype=int32)

    Reference:
        Chesser, Nguyen and Ranasinghe (2022), The Megopolis resampler: memory
        coalesced resampling on GPUs.
    """
    problem = as_problem(key, log_weights, num_samples)
    return _run(*problem, *_as_length(num_steps, tolerance), chains.rotated_proposals)


def metropolis_steps(beta: ArrayLike, tolerance: ArrayLike = 0.01) -> Array:
    """Gives the chain length B* that brings `metropolis` within a tolerance.

    Args:
        beta: The mean weight over the largest, or a lower bound on that, in (0, 1].
        tolerance: The total variation distance to allow each chain, in (0, 1).

    Returns:
        ``log(tolerance) / log(1 - beta)`` rounded up, and at least 1, as int32.

    Example:
        >>> jaxresample.metropolis_steps(0.55)
        Array(6, dtype=int32)

    Reference:
        Murray, Lee and Jacob (2016), section 2.1.
    """
    ratio = as_numbers(beta, "beta")
    require(
        lambda: (ratio > 0) & (ratio <= 1),
        "beta, the mean weight over the largest, must be above 0 and at most 1.",
    )
    return _steps(ratio, _as_tolerance(tolerance))


def _steps(beta: Any, tolerance: Any) -> Array:
    xp, real = (jnp, np.float32) if is_traced(beta) or is_traced(tolerance) else (np, float)
    with np.errstate(divide="ignore"):
        steps = xp.log(xp.asarray(tolerance, real)) / xp.log1p(-xp.asarray(beta, real))
    # The upper end is the largest int32 that float32 holds.
    return jnp.asarray(xp.clip(xp.ceil(steps), 1, 2**31 - 128).astype(np.int32))


def _as_tolerance(tolerance: ArrayLike) -> Any:
    value = as_scalar(tolerance, "tolerance")
    require(lambda: (value > 0) & (value < 1), "tolerance must be above 0 and below 1.")
    return value


def _as_length(num_steps: ArrayLike | None, tolerance: ArrayLike) -> tuple[Any, Any]:
    tolerance = _as_tolerance(tolerance)
    if num_steps is None:
        return None, tolerance
    steps = as_scalar(num_steps, "num_steps", integer=True)
    require(
        lambda: (steps >= 0) & (steps >> 31 == 0),
        "num_steps must be at least 0 and fit in int32.",
    )
    return steps.astype(jnp.int32), tolerance


@kernel("num_samples", "proposals")
def _run(
    key: Array,
    log_weights: Array,
    num_samples: int,
    num_steps: Array | None,
    tolerance: Array,
    proposals: Callable[[Array, Array, int], chains.Proposals],
) -> Array:
    log_w, too_long = chains.log_ratios(log_weights), jnp.bool_(False)
    if num_steps is None:
        num_steps = _steps(jnp.minimum(exact_mean_weight(log_w), 1), tolerance)
        too_long = num_steps > MAX_AUTOMATIC_STEPS
        num_steps = jnp.where(too_long, 0, num_steps)
    propose = proposals(key, log_w, num_samples)

    # Code 2, for all chains i at once.
    def step(n: Array, k: Array) -> Array:
        j, log_w_j, log_u = propose(n)
        return jnp.where(log_u <= log_w_j - take(log_w, k), j, k)

    k = chains.own_particles(key, log_w, num_samples).j
    a = chains.for_steps(num_steps, step, k)[:num_samples]

    unfinished = too_long | (take(log_w, a) == -jnp.inf)
    return only_if(unfinished, lambda: chains.exact_draws(key, log_w, num_samples), a)
