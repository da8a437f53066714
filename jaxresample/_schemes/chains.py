"""Running a chain for each ancestor, all at once. For use in a kernel.

The vectors have a lane for each chain, and a few spare ones that results leave out.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxresample._numerics.fixed_point import multiply_high, quantise, weights_and_total
from jaxresample._numerics.log_weights import shifted
from jaxresample._random import bits
from jaxresample._random.bits import Seed
from jaxresample._xla import lanes
from jaxresample._xla.control import only_if
from jaxresample._xla.indexing import take
from jaxresample._xla.loops.pools import collect, unless
from jaxresample._xla.loops.steps import in_passes
from jaxresample._xla.scans import prefix_sum

# Independent streams of one key. The chains have one seed, and take ``~stream`` as a
# step or an index that no chain has.
START, FIRST, OFFSETS, EXACT = 0, 1, 3, 4


class Position(NamedTuple):
    """For each chain, a particle's index and its log-weight."""

    i: Array
    log_w: Array


class Propose(Protocol):
    """For each step, the proposed particle and the log of the uniform that decides."""

    def __call__(self, steps: Array, /) -> list[tuple[Position, Array]]: ...


class Step(Protocol):
    """Where the chains go from ``k``, when ``j`` is proposed."""

    def __call__(self, k: Position, j: Position, log_u: Array) -> Position: ...


class Refused(Protocol):
    """Whether each chain refuses its proposal ``j``."""

    def __call__(self, j: Position, log_u: Array, /) -> Array: ...


def log_ratios(log_weights: Array, bound: Array | None = None) -> Array:
    """``log(w / w_max)`` in float32, ready to be looked up."""
    return lanes.lookup_table(shifted(log_weights, bound).astype(jnp.float32))


def mean_ratio(log_w: Array) -> Array:
    """The mean of the weights whose largest is 1, low by at most 2**-31."""
    _, coarse = _weights_and_total(log_w)
    return coarse.astype(jnp.float32) * (2.0**-31 / len(log_w))


def where(condition: Array, j: Position, k: Position) -> Position:
    """``j`` in the chains where the condition holds, and ``k`` in the others."""
    return Position(jnp.where(condition, j.i, k.i), jnp.where(condition, j.log_w, k.log_w))


def own_particle(seed: Seed, log_w: Array, num_chains: int) -> Position:
    """Particle ``i`` for chain ``i``, in whole rounds of N chains.

    The rest get uniform ones: going on in order would favour the first particles.
    """
    i, size = lanes.numbers(num_chains), len(log_w)
    if num_chains == size:
        return Position(*lanes.one_entry_each(log_w))
    own = i % size
    if num_chains % size:
        anywhere, _ = bits.uniform_index(bits.random_bits(seed, i, ~START), size)
        own = jnp.where(i < num_chains // size * size, own, anywhere)
    return Position(own, lanes.look_up(log_w, own))


def uniform_proposals(seed: Seed, log_w: Array, num_chains: int) -> Propose:
    """Each chain proposes a uniform particle, independently of the others."""
    i = lanes.numbers(num_chains)

    def propose(steps: Array) -> list[tuple[Position, Array]]:
        drawn = zip(*bits.proposals_for_steps(seed, i, steps, len(log_w)), strict=True)
        return [(Position(j, take(log_w, j)), log_u) for j, log_u in drawn]

    return propose


def rotated_proposals(seed: Seed, log_w: Array, num_chains: int) -> Propose:
    """Chain ``i`` proposes particle ``(i + d) % N``, with one uniform ``d`` for all."""
    i, rotated = lanes.numbers(num_chains), lanes.rotations(log_w, num_chains)

    def propose(steps: Array) -> list[tuple[Position, Array]]:
        offsets = bits.indices_for_steps(seed, ~OFFSETS, steps, len(log_w))
        drawn = lanes.by_step(offsets, bits.log_uniforms_for_steps(seed, i, steps))
        return [(Position(*rotated(d)), log_u) for d, log_u in drawn]

    return propose


def run_chains(
    num_steps: Array | int, propose: Propose, step: Step, start: Position
) -> Position:
    """Where the chains end that repeat ``k = step(k, j, log_u)`` on new proposals."""

    def run(steps: Array, k: Position) -> Position:
        all_due = isinstance(num_steps, int) and num_steps % len(steps) == 0
        for n, (j, log_u) in zip(steps, propose(steps), strict=True):
            moved = step(k, j, log_u)
            k = moved if all_due else where(n < num_steps, moved, k)
        return k

    return lanes.advance(num_steps, run, start)


def keep_or_redraw(
    refused: Refused, draw: lanes.Pool, seed: Seed, log_w: Array, num_chains: int
) -> Array:
    """Each chain proposes its `own_particle`, and if that is refused takes a draw.

    The draws have one law, so they are made as a pool and dealt out in order.
    """
    own, i = own_particle(seed, log_w, num_chains), lanes.numbers(num_chains)
    log_u = bits.log_uniform(bits.fused_bits(seed, i, ~FIRST))
    return lanes.deal(draw, refused(own, log_u) & (i < num_chains), own.i)[:num_chains]


def rejection_sampler(
    refused: Refused, seed: Seed, log_w: Array, patience: int, exact: Callable[[int], Array]
) -> lanes.Pool:
    """Makes independent draws, by proposing uniform particles until one is not refused.

    If fewer than 1 in ``patience`` is accepted, ``exact(size)`` makes the rest.
    """

    def attempt(start: Array, count: int) -> Array:
        j, log_u = bits.proposals_from(seed, start, count, len(log_w))
        return unless(refused(Position(j, take(log_w, j)), log_u), j)

    def patient(tries: Array, successes: Array) -> Array:
        return tries <= patience * (successes.astype(jnp.int64) + 4)

    def draw(size: int, needed: Array | int) -> Array:
        # A round of tries is an eighth of the pool, so few are made in vain.
        width = 32 * max(-(-size // 256), 2)
        return collect(attempt, patient, exact, width, size, needed)

    return draw


def replace_dead(
    ends: Position, num_chains: int, everyone: Array | bool, seed: Seed, log_w: Array
) -> Array:
    """The ancestors, with `exact_draws` for the chains on a zero weight, or for all."""
    ancestors, log_w_end = (vector[:num_chains] for vector in ends)

    def redraw() -> Array:
        dead = everyone | (take(log_w, ancestors) == -jnp.inf)
        return jnp.where(dead, exact_draws(seed, log_w, num_chains), ancestors)

    # jnp.min compiles to one CPU kernel; jnp.any would take four.
    any_dead = jnp.min(log_w_end, initial=0) == -jnp.inf
    return only_if(everyone | any_dead, redraw, ancestors)


def exact_draws(seed: Seed, log_w: Array, size: int) -> Array:
    """Independent draws from log-weights whose largest is 0.

    This is a fallback, so it bisects, which compiles faster than `multinomial`'s search.
    """
    cumulative = prefix_sum(quantise(*_weights_and_total(log_w)))
    uniforms = bits.fused_bits(seed, lanes.numbers(size), ~EXACT)
    points = multiply_high(uniforms, cumulative[-1])
    levels, last = (len(log_w) - 1).bit_length(), len(log_w) - 1

    def halve(level: Array, k: Array) -> Array:
        stride = jnp.uint32(1 << levels >> 1) >> level.astype(jnp.uint32)
        below = take(cumulative, jnp.minimum(k + (stride - 1), last)) <= points
        return k + (stride & -below.astype(jnp.uint32))

    found = in_passes(levels, halve, jnp.zeros_like(points, jnp.uint32))
    return found.astype(jnp.int32)[:size]


def _weights_and_total(log_w: Array) -> tuple[Array, Array]:
    """`weights_and_total`, without looking again for the largest weight, which is 1."""
    return weights_and_total(log_w, top=jnp.zeros((), log_w.dtype))
