"""Running a chain for each ancestor, all at once. For use in a kernel.

The vectors have an entry for each chain, and then some up to the `padded` length.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxresample._numerics.fixed_point import cumulative_weights
from jaxresample._numerics.log_weights import shifted
from jaxresample._random import bits
from jaxresample._schemes.multinomial import independent_draws
from jaxresample._xla.control import indices, only_if, pad, padded, while_any
from jaxresample._xla.fusion import stored
from jaxresample._xla.indexing import add_at, take
from jaxresample._xla.scans import prefix_sum

# Independent streams of one key.
START, FIRST, STEPS, OFFSETS, EXACT = range(5)


class Proposal(NamedTuple):
    """For each chain a particle, its log-weight, and the log of a uniform."""

    j: Array
    log_w: Array
    log_u: Array


# Gives the proposals of the n-th step.
Proposals = Callable[[Array], Proposal]


def log_ratios(log_weights: Array, bound: Array | None = None) -> Array:
    """``log(w / w_max)`` in float32, ready to be looked up."""
    return stored(shifted(log_weights, bound).astype(jnp.float32))


def own_particles(key: Array, log_w: Array, num_chains: int) -> Proposal:
    """Chain ``i`` proposes particle ``i``, in whole rounds of N chains.

    The rest propose uniform ones: going on in order would favour the first particles.
    """
    i, size = indices(padded(num_chains)), len(log_w)
    log_u = bits.random_log_uniform(bits.seed_from(key, FIRST), i)
    if num_chains == size:
        return Proposal(jnp.minimum(i, size - 1), pad(log_w), log_u)
    anywhere, _ = bits.uniform_index(bits.random_bits(bits.seed_from(key, START), i), size)
    j = jnp.where(i < num_chains // size * size, i % size, anywhere)
    return Proposal(j, take(log_w, j), log_u)


def uniform_proposals(key: Array, log_w: Array, num_chains: int) -> Proposals:
    """Each chain proposes a uniform particle of its own."""
    seed = bits.seed_from(key, STEPS)

    def propose(n: Array) -> Proposal:
        j, log_u = bits.random_proposal(seed, indices(padded(num_chains)), n, len(log_w))
        return Proposal(j, take(log_w, j), log_u)

    return propose


def rotated_proposals(key: Array, log_w: Array, num_chains: int) -> Proposals:
    """Chain ``i`` proposes particle ``(i + d) % N``, with one uniform ``d`` for all."""
    seed, offsets = bits.seed_from(key, STEPS), bits.seed_from(key, OFFSETS)
    size, length = len(log_w), padded(num_chains)
    ring = stored(jnp.resize(indices(size), (length + size,)))
    log_ring = stored(take(log_w, ring))

    def propose(n: Array) -> Proposal:
        d, _ = bits.uniform_index(bits.random_bits(offsets, 0, n), size)
        j, log_w_j = (lax.dynamic_slice_in_dim(x, d, length) for x in (ring, log_ring))
        return Proposal(j, log_w_j, bits.random_log_uniform(seed, indices(length), n))

    return propose


def for_steps(num_steps: Array, step: Callable[[Array, Array], Array], k: Array) -> Array:
    """``for n in range(num_steps): k = step(n, k)``."""

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        n, k = state
        return n + 1, jnp.where(n < num_steps, step(n, k), k)

    return while_any(lambda state: state[0] < num_steps, advance, (jnp.int32(0), k))[1]


def propose_while(
    refused: Callable[[Proposal], Array],
    first: Proposal | None,
    key: Array,
    log_w: Array,
    num_chains: int,
    patience: int,
    log_weights: Array,
) -> Array:
    """Each chain's first proposal that is not refused: ``first``, and then uniform ones.

    All retries have one law, so they are made as a pool and dealt to the waiting chains
    in order. If fewer than 1 in ``patience`` is accepted, `exact_draws` from
    ``log_weights`` fill the pool: far below a loose bound, ``log_w`` has lost digits.
    """
    size = padded(num_chains)
    block = padded(max(size // 8, 64))
    propose = uniform_proposals(key, log_w, block)
    waiting = indices(size) < num_chains
    waiting = stored((waiting & (refused(first) if first else True)).astype(jnp.int32))
    queue = prefix_sum(waiting) if first else jnp.array([num_chains], jnp.int32)
    State = tuple[Array, Array, Array]

    def unfinished(state: State) -> Array:
        proposed, filled = state[0].astype(jnp.int64) * block, state[1].astype(jnp.int64)
        return (state[1] < queue[-1]) & (proposed <= patience * (filled + 4))

    def next_round(state: State) -> State:
        n, filled, pool = state
        proposal = propose(n)
        # One more than the particle if it is accepted, and otherwise 0.
        found = stored((proposal.j + 1) * (~refused(proposal)).astype(jnp.int32))
        accepted = ((found > 0) & unfinished(state)).astype(jnp.int32)
        count = filled + prefix_sum(accepted)
        return n + 1, count[-1], add_at(pool, count - accepted, (found - 1) * accepted)

    start = jnp.int32(0), jnp.int32(0), jnp.zeros(size, jnp.int32)
    _, filled, pool = while_any(unfinished, next_round, start)

    def topped_up() -> Array:
        return jnp.where(indices(size) < filled, pool, exact_draws(key, log_weights, size))

    pool = only_if(filled < queue[-1], topped_up, pool)
    if first is None:
        return pool[:num_chains]
    return jnp.where(waiting, stored(take(pool, queue - waiting)), first.j)[:num_chains]


def exact_draws(key: Array, log_w: Array, size: int) -> Array:
    """Independent draws from the law that the chains converge to."""
    return independent_draws(bits.seed_from(key, EXACT), cumulative_weights(log_w), size)
