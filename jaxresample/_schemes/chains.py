"""Running a chain for each ancestor, all at once. For use in a kernel.

The vectors have an entry for each chain, and then some up to the `padded` length.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxresample._numerics.elementary import exp
from jaxresample._numerics.fixed_point import coarse_total, multiply_high, quantise
from jaxresample._numerics.log_weights import shifted
from jaxresample._random import bits
from jaxresample._random.bits import Seed
from jaxresample._xla.control import indices, only_if, pad, padded, varying_like
from jaxresample._xla.fusion import stored
from jaxresample._xla.indexing import take
from jaxresample._xla.loops import collect, in_blocks
from jaxresample._xla.scans import prefix_sum

# Independent streams of one key. The chains have one seed, and take ``~stream`` as a
# step or an index that no chain has.
START, FIRST, STEPS, OFFSETS, EXACT = range(5)


class Particle(NamedTuple):
    """For each chain, a particle and its log-weight."""

    i: Array
    log_w: Array


# A particle, and the log of the uniform that decides on it.
Proposal = tuple[Particle, Array]
# Gives the proposal of each of several steps, which are drawn together.
Propose = Callable[[Array], list[Proposal]]


def log_ratios(log_weights: Array, bound: Array | None = None) -> Array:
    """``log(w / w_max)`` in float32, ready to be looked up."""
    return stored(shifted(log_weights, bound).astype(jnp.float32))


def mean_ratio(log_w: Array) -> Array:
    """The mean of the weights whose largest is 1, low by at most 2**-31."""
    return coarse_total(_weights(log_w)).astype(jnp.float32) * (2.0**-31 / len(log_w))


def where(condition: Array, j: Particle, k: Particle) -> Particle:
    """``j`` in the chains where the condition holds, and ``k`` in the others."""
    return Particle(jnp.where(condition, j.i, k.i), jnp.where(condition, j.log_w, k.log_w))


def own_particle(seed: Seed, log_w: Array, num_chains: int) -> Particle:
    """Particle ``i`` for chain ``i``, in whole rounds of N chains.

    The rest get uniform ones: going on in order would favour the first particles.
    """
    i, size = indices(padded(num_chains)), len(log_w)
    if num_chains == size:
        return Particle(jnp.minimum(i, size - 1), pad(log_w))
    own = i % size
    if num_chains % size:
        anywhere, _ = bits.uniform_index(bits.random_bits(seed, i, ~START), size)
        own = jnp.where(i < num_chains // size * size, own, anywhere)
    return Particle(own, take(log_w, own))


def own_proposal(seed: Seed, log_w: Array, num_chains: int) -> Proposal:
    """Each chain's `own_particle`, and the log of a uniform."""
    log_u = bits.random_log_uniform(seed, indices(padded(num_chains)), ~FIRST)
    return own_particle(seed, log_w, num_chains), log_u


def uniform_proposals(seed: Seed, log_w: Array, num_chains: int) -> Propose:
    """Each chain proposes a uniform particle, independently of the others."""

    def propose(n: Array) -> list[Proposal]:
        rows = _uniform_rows(seed, len(log_w), padded(num_chains), n)
        return [
            (Particle(j, take(log_w, j)), log_u) for j, log_u in zip(*rows, strict=True)
        ]

    return propose


def rotated_proposals(seed: Seed, log_w: Array, num_chains: int) -> Propose:
    """Chain ``i`` proposes particle ``(i + d) % N``, with one uniform ``d`` for all."""
    size, i = len(log_w), indices(padded(num_chains))
    own = i if len(i) <= size else stored(i % size)
    ring = stored(jnp.resize(log_w, len(i) + size))

    def rotated(d: Array) -> Particle:
        log_w_j = lax.dynamic_slice_in_dim(ring, d.astype(jnp.uint32), len(i))
        return Particle(rotate(own, d, size), log_w_j)

    def propose(n: Array) -> list[Proposal]:
        tied = bits.in_loop(seed, n)
        offsets = stored(bits.uniform_index(bits.fused_bits(tied, ~OFFSETS, n), size)[0])
        rows = bits.random_log_uniform(tied, i[None], n[:, None])
        return [(rotated(d), log_u) for d, log_u in zip(offsets, rows, strict=True)]

    return propose


def rotate(i: Array, d: Array, size: int) -> Array:
    """``(i + d) % size`` for ``i`` and ``d`` below ``size``, without passing int32."""
    j = i - (size - d)
    return jnp.where(j < 0, j + size, j)


def for_steps(
    num_steps: Array | int,
    propose: Propose,
    step: Callable[[Particle, Particle, Array], Particle],
    start: Particle,
    log_w: Array,
) -> Array:
    """Where the chains end that repeat ``k = step(k, j, log_u)`` on new proposals."""

    def run(steps: Array, i: Array) -> Array:
        k = Particle(i, take(log_w, i))
        whole = isinstance(num_steps, int) and num_steps % len(steps) == 0
        for n, proposal in zip(steps, propose(steps), strict=True):
            moved = step(k, *proposal)
            k = moved if whole else where(n < num_steps, moved, k)
        return k.i

    return in_blocks(num_steps, run, start.i, len(start.i))


def propose_while(
    refused: Callable[[Particle, Array], Array],
    first: Proposal | None,
    seed: Seed,
    log_w: Array,
    num_chains: int,
    patience: int,
    draw: Callable[[int], Array],
) -> Array:
    """Each chain's first proposal that is not refused: ``first``, and then uniform ones.

    All retries have one law, so they are made as a pool and dealt to the waiting chains
    in order. If fewer than 1 in ``patience`` is accepted, ``draw(size)`` fills the pool.
    """
    size = padded(num_chains)
    width = 32 * max(-(-size // 256), 2)

    def attempt(rounds: Array) -> Array:
        j, log_u = _uniform_rows(seed, len(log_w), width, rounds)
        return j | -refused(Particle(j, take(log_w, j)), log_u).astype(jnp.int32)

    def retries(needed: Array | int) -> Array:
        def unfinished(rounds: Array, count: Array) -> Array:
            allowed = patience * (count.astype(jnp.int64) + 4)
            return (count < needed) & (rounds.astype(jnp.int64) * width <= allowed)

        count, pool = collect(attempt, unfinished, width, size)
        return only_if(
            count < needed, lambda: jnp.where(indices(size) < count, pool, draw(size)), pool
        )

    if first is None:
        return retries(num_chains)[:num_chains]
    waiting = stored((refused(*first) & (indices(size) < num_chains)).astype(jnp.int32))
    queue = prefix_sum(waiting)
    dealt = take(retries(queue[-1]), queue - waiting)
    # Arithmetic, as a choice beside a gather becomes a branch that cannot be predicted.
    return (first[0].i + waiting * (dealt - first[0].i))[:num_chains]


def redrawn(ancestors: Array, everyone: Array | bool, seed: Seed, log_w: Array) -> Array:
    """Puts `exact_draws` in place of the ancestors of weight zero, or of all of them."""
    ends = jnp.where(everyone, -jnp.inf, take(log_w, ancestors))

    def redraw() -> Array:
        return jnp.where(ends == -jnp.inf, exact_draws(seed, log_w, len(ends)), ancestors)

    # On the CPU the least of floats is one kernel to compile, and any of flags is four.
    return only_if(jnp.min(ends, initial=0) == -jnp.inf, redraw, ancestors)


def exact_draws(seed: Seed, log_w: Array, size: int) -> Array:
    """Independent draws from log-weights whose largest is 0.

    This is a fallback, so it bisects, which compiles faster than `multinomial`'s search.
    """
    weights = _weights(log_w)
    cumulative = prefix_sum(quantise(weights, coarse_total(weights)))
    uniforms = bits.fused_bits(seed, indices(padded(size)), ~EXACT)
    points = stored(multiply_high(uniforms, cumulative[-1]))
    levels, last = (len(log_w) - 1).bit_length(), len(log_w) - 1

    def halve(level: Array, k: Array) -> Array:
        stride = jnp.uint32(1 << levels >> 1) >> level.astype(jnp.uint32)
        below = take(cumulative, jnp.minimum(k + (stride - 1), last)) <= points
        return k + (stride & -below.astype(jnp.uint32))

    def bisect(unroll: bool) -> Array:
        start = varying_like(jnp.zeros(len(points), jnp.uint32), points)
        return lax.fori_loop(np.int32(0), np.int32(levels), halve, start, unroll=unroll)

    # A pass for each level lets the CPU overlap the loads of many points.
    found = lax.platform_dependent(cpu=lambda: bisect(False), default=lambda: bisect(True))
    return found.astype(jnp.int32)[:size]


def _uniform_rows(seed: Seed, size: int, width: int, n: Array) -> tuple[Array, Array]:
    return bits.random_proposal(
        bits.in_loop(seed, n), indices(width)[None], n[:, None], size
    )


def _weights(log_w: Array) -> Array:
    return stored(exp(pad(log_w, -jnp.inf)))
