"""Metropolis resampling, and its variant with shared proposals."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_numbers, as_problem, as_scalar
from jaxresample._checks.require import is_traced, require
from jaxresample._numerics.log_weights import shifted
from jaxresample._numerics.summaries import exact_mean_weight
from jaxresample._random.bits import (
    random_bits,
    random_log_uniform,
    random_proposal,
    seed_from,
    uniform_index,
)
from jaxresample._schemes.chains import OFFSETS, STEPS, exact_draws, starting_points
from jaxresample._xla.control import (
    indices,
    kernel,
    only_if,
    padded,
    while_any,
)
from jaxresample._xla.fusion import stored
from jaxresample._xla.indexing import take

# Beyond this automatic length, exact draws replace the chains.
MAX_AUTOMATIC_STEPS = 512

# Maps (step, chains' positions) to their next positions.
Step = Callable[[Array, Array], Array]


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
    return _run_chains(*problem, *_as_length(num_steps, tolerance), _metropolis_step)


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
    return _run_chains(*problem, *_as_length(num_steps, tolerance), _megopolis_step)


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


def _metropolis_step(key: Array, log_weights: Array, num_chains: int) -> Step:
    seed = seed_from(key, STEPS)

    def step(b: Array, i: Array, k: Array) -> Array:
        j, log_u = random_proposal(seed, i, b, len(log_weights))
        return jnp.where(log_u <= take(log_weights, j) - take(log_weights, k), j, k)

    return lambda b, k: jax.vmap(step, (None, 0, 0))(b, indices(num_chains), k)


def _megopolis_step(key: Array, log_weights: Array, num_chains: int) -> Step:
    seed, offsets = seed_from(key, STEPS), seed_from(key, OFFSETS)
    size, i = len(log_weights), indices(num_chains)
    ring = stored(jnp.resize(indices(size), (num_chains + size,)))
    log_ring = stored(take(log_weights, ring))

    def step(b: Array, k: Array) -> Array:
        d, _ = uniform_index(random_bits(offsets, 0, b), size)
        j, log_w = (lax.dynamic_slice_in_dim(x, d, num_chains) for x in (ring, log_ring))
        log_u = random_log_uniform(seed, i, b)
        return jnp.where(log_u <= log_w - take(log_weights, k), j, k)

    return step


@kernel("num_samples", "make_step")
def _run_chains(
    key: Array,
    log_weights: Array,
    num_samples: int,
    num_steps: Array | None,
    tolerance: Array,
    make_step: Callable[[Array, Array, int], Step],
) -> Array:
    log_weights = stored(shifted(log_weights).astype(jnp.float32))
    too_long = jnp.bool_(False)
    if num_steps is None:
        num_steps = _steps(jnp.minimum(exact_mean_weight(log_weights), 1), tolerance)
        too_long = num_steps > MAX_AUTOMATIC_STEPS
        num_steps = jnp.where(too_long, 0, num_steps)
    step = make_step(key, log_weights, padded(num_samples))

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        b, k = state
        return b + 1, jnp.where(b < num_steps, step(b, k), k)

    start = jnp.int32(0), starting_points(key, len(log_weights), num_samples)
    ends = while_any(lambda state: state[0] < num_steps, advance, start)[1][:num_samples]
    unfinished = too_long | (take(log_weights, ends) == -jnp.inf)
    return only_if(unfinished, lambda: exact_draws(key, log_weights, num_samples), ends)
