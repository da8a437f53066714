"""Warnings about chains that have run, with the number of particles to try."""

import math

import jax
import numpy as np
from jax import Array

from jaxresample._checks.narrowing import warn
from jaxresample.pmmh._types import Chains

# The standard deviation of the log-likelihood is best at 1 to 1.5. Above this, more
# particles save time.
_TOO_NOISY = 2.0
# Below this, noise cannot be what holds a chain.
_QUIET = 0.5
# A chain is stuck if it stays in one place for this many steps, and this share of its run.
_STUCK_STEPS, _STUCK_SHARE = 100, 0.25


def warn_of_trouble(
    chains: Chains, repeats: Array, thin: int, num_particles: int | None
) -> None:
    """``repeats`` has a row for each chain, of new log-likelihoods at one place."""
    unstarted = np.flatnonzero(np.isinf(np.asarray(chains.log_likelihood)[:, 0]))
    if unstarted.size:
        warn(
            f"Chains {unstarted.tolist()} found no finite log-likelihood before their "
            "first draw, so they do not sample the posterior. Run the filter at the start "
            "to see why it fails. Try another start, or "
            f"{_more_particles(10, num_particles)}."
        )
        return
    noise, problems = _noise(np.asarray(repeats, float)), []
    stays = _longest_stays(chains)
    stay, steps = thin * stays.max(), thin * chains.accepted.shape[1]
    if stay >= max(_STUCK_STEPS, _STUCK_SHARE * steps):
        problems.append(f"Chain {stays.argmax()} stuck for {stay} of its {steps} steps.")
    if noise > _TOO_NOISY:
        problems.append("The likelihood is too noisy for the chains to mix well.")
    if not problems:
        return
    if noise < _QUIET:
        remedy = "Try a longer warm-up or a better start, and give parameters their bounds."
    else:
        # The variance falls as 1 / N, and this aims at a variance of at most 1.
        remedy = f"To lower it, try {_more_particles(max(2, noise**2), num_particles)}."
    warn(
        f"{' '.join(problems)} The log-likelihood has a standard deviation of about "
        f"{noise:.1f}. {remedy}"
    )


def _noise(repeats: np.ndarray) -> float:
    """The standard deviation within rows.

    If only a share p of the estimates is finite, the rest add a relative variance of
    1 / p - 1 to the likelihood. Log-normal noise does that with a variance of -log(p).
    """
    finite = [row[np.isfinite(row)] for row in repeats]
    squares = sum(row.var() * row.size for row in finite if row.size)
    freedom = sum(row.size - 1 for row in finite if row.size)
    share = max(1, sum(map(len, finite))) / repeats.size
    return math.sqrt(squares / max(1, freedom) - math.log(share))


def _longest_stays(chains: Chains) -> np.ndarray:
    """For each chain, the most draws in a row with the same parameters."""
    shape = chains.accepted.shape
    leaves = [np.asarray(x).reshape(*shape, -1) for x in jax.tree.leaves(chains.parameters)]
    changes = np.diff(np.concatenate(leaves, -1), axis=1, prepend=np.nan, append=np.nan)
    return np.array([np.diff(np.flatnonzero(chain.any(-1))).max() for chain in changes])


def _more_particles(factor: float, num_particles: int | None) -> str:
    if num_particles is None:
        return f"{_two_digits(factor):,} times as many particles"
    return f"N = {_two_digits(factor * num_particles):,} in place of {num_particles:,}"


def _two_digits(value: float) -> int:
    return math.ceil(float(f"{value:.2g}"))
