"""Metropolis resampling, and its variant with shared proposals."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_numbers, as_problem, as_scalar
from jaxresample._checks.require import is_traced, require
from jaxresample._random.bits import Seed, unhashed_seed
from jaxresample._schemes import chains
from jaxresample._schemes.chains import Position
from jaxresample._types import Numbers
from jaxresample._xla.control import kernel
from jaxresample._xla.loops.steps import known_count

# Beyond this automatic length, exact draws replace the chains.
MAX_AUTOMATIC_STEPS = 512

Proposals = Callable[[Seed, Array, int], chains.Propose]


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
    return _start(*problem, num_steps, tolerance, chains.uniform_proposals)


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
    return _start(*problem, num_steps, tolerance, chains.rotated_proposals)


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


def _steps(beta: Numbers, tolerance: Numbers) -> Array:
    xp, real = (jnp, np.float32) if is_traced(beta) or is_traced(tolerance) else (np, float)
    with np.errstate(divide="ignore"):
        steps = xp.log(xp.asarray(tolerance, real)) / xp.log1p(-xp.asarray(beta, real))
    # The upper end is the largest int32 that float32 holds.
    return jnp.asarray(xp.clip(xp.ceil(steps), 1, 2**31 - 128).astype(np.int32))


def _as_tolerance(tolerance: ArrayLike) -> Numbers:
    value = as_scalar(tolerance, "tolerance")
    require(lambda: (value > 0) & (value < 1), "tolerance must be above 0 and below 1.")
    return value


def _start(
    key: Array,
    log_weights: Array,
    num_samples: int,
    num_steps: ArrayLike | None,
    tolerance: ArrayLike,
    proposals: Proposals,
) -> Array:
    tolerance, steps, known = _as_tolerance(tolerance), None, None
    if num_steps is not None:
        count = as_scalar(num_steps, "num_steps", integer=True)
        require(
            lambda: (count >= 0) & (count >> 31 == 0),
            "num_steps must be at least 0 and fit in int32.",
        )
        known = known_count(count, key, log_weights)
        steps = count.astype(jnp.int32) if known is None else None
    return _run(key, log_weights, num_samples, steps, known, tolerance, proposals)


@kernel("num_samples", "known_steps", "proposals")
def _run(
    key: Array,
    log_weights: Array,
    num_samples: int,
    traced_steps: Array | None,
    known_steps: int | None,
    tolerance: Array,
    proposals: Proposals,
) -> Array:
    seed, log_w = unhashed_seed(key), chains.log_ratios(log_weights)
    num_steps = traced_steps if known_steps is None else known_steps
    too_long: Array | bool = False
    if num_steps is None:
        needed = _steps(jnp.minimum(chains.mean_ratio(log_w), 1), tolerance)
        too_long = needed > MAX_AUTOMATIC_STEPS
        num_steps = jnp.where(too_long, 0, needed)

    # Code 2: k = i, and then B times: draw u and j, and if u <= w[j] / w[k], k = j.
    def step(k: Position, j: Position, log_u: Array) -> Position:
        return chains.where(log_u <= j.log_w - k.log_w, j, k)

    k = chains.own_particle(seed, log_w, num_samples)
    k = chains.run_chains(num_steps, proposals(seed, log_w, num_samples), step, k)
    return chains.replace_dead(k, num_samples, too_long, seed, log_w)
