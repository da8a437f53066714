"""Running a chain for each ancestor, all at once. For use in a kernel.

The vectors have an entry for each chain, and then some up to the `padded` length.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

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
# Whether each chain refuses its proposal.
Refused = Callable[[Particle, Array], Array]
# Maps (size, needed) to a vector whose first ``needed`` entries are independent draws.
Draw = Callable[[int, Any], Array]


def log_ratios(log_weights: Array, bound: Array | None = None) -> Array:
    """``log(w / w_max)`` in float32, ready to be looked up."""
    return lax.optimization_barrier(shifted(log_weights, bound).astype(jnp.float32))


def mean_ratio(log_w: Array) -> Array:
    """The mean of the weights whose largest is 1, low by at most 2**-31."""
    return coarse_total(_weights(log_w)).astype(jnp.float32) * (2.0**-31 / len(log_w))


def cumulative_ratios(log_w: Array) -> Array:
    """`cumulative_weights`, without looking again for the largest, which is 1."""
    weights = _weights(log_w)
    return prefix_sum(quantise(weights, coarse_total(weights)))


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


def uniform_proposals(seed: Seed, log_w: Array, num_chains: int) -> Propose:
    """Each chain proposes a uniform particle, independently of the others."""
    i = indices(padded(num_chains))

    def propose(n: Array) -> list[Proposal]:
        rows = bits.random_proposal(bits.in_loop(seed, n), i[None], n[:, None], len(log_w))
        return [(Particle(j, take(log_w, j)), u) for j, u in zip(*rows, strict=True)]

    return propose


def rotated_proposals(seed: Seed, log_w: Array, num_chains: int) -> Propose:
    """Chain ``i`` proposes particle ``(i + d) % N``, with one uniform ``d`` for all."""
    size, i = len(log_w), indices(padded(num_chains))
    own = i if len(i) <= size else stored(i % size)
    ring = stored(jnp.resize(log_w, (len(i) + size,)))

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


def own_unless(
    refused: Refused, draw: Draw, seed: Seed, log_w: Array, num_chains: int
) -> Array:
    """Each chain proposes its `own_particle`, and if that is refused takes a draw.

    The draws have one law, so they are made as a pool and dealt out in order.
    """
    own, i = own_particle(seed, log_w, num_chains), indices(padded(num_chains))
    log_u = bits.random_log_uniform(seed, i, ~FIRST)
    waiting = (refused(own, log_u) & (i < num_chains)).astype(jnp.int32)
    queue = prefix_sum(waiting)
    dealt = take(draw(len(i), queue[-1]), queue - waiting)
    # Arithmetic, as a choice beside a gather becomes a branch that cannot be predicted.
    return (own.i + waiting * (dealt - own.i))[:num_chains]


def propose_while(
    refused: Refused, seed: Seed, log_w: Array, patience: int, exact: Callable[[int], Array]
) -> Draw:
    """Draws by proposing uniform particles until one is not refused.

    If fewer than 1 in ``patience`` is accepted, ``exact(size)`` makes the rest.
    """

    def attempt(start: Array, count: int) -> Array:
        at, tied = start + lax.iota(jnp.int64, count), bits.in_loop(seed, start)
        j, log_u = bits.random_proposal(tied, at, at >> 32, len(log_w))
        return j | -refused(Particle(j, take(log_w, j)), log_u).astype(jnp.int32)

    def draw(size: int, needed: Array | int) -> Array:
        def unfinished(tries: Array, count: Array) -> Array:
            return (count < needed) & (tries <= patience * (count.astype(jnp.int64) + 4))

        def topped_up() -> Array:
            return jnp.where(indices(size) < count, pool, exact(size))

        count, pool = collect(attempt, unfinished, 32 * max(-(-size // 256), 2), size)
        return only_if(count < needed, topped_up, pool)

    return draw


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
    cumulative = cumulative_ratios(log_w)
    uniforms = bits.fused_bits(seed, indices(padded(size)), ~EXACT)
    points = multiply_high(uniforms, cumulative[-1])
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


def _weights(log_w: Array) -> Array:
    return stored(exp(pad(log_w, -jnp.inf)))
