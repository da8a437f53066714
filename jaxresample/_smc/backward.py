"""One step back in time: for each of M paths, a draw of the particle that came before.

Particle ``i`` precedes the state ``x`` with probability proportional to
``w[i] * exp(log_transition(particles[i], x, data_t))``. Each method returns M indices,
and a `Seen` from which the caller tells whether the model gave trouble.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._numerics.fixed_point import cumulative_weights, multiply_high
from jaxresample._numerics.search import search
from jaxresample._random.bits import Seed, log_uniform, random_bits
from jaxresample._xla.control import indices, kernel, only_if, padded, while_any
from jaxresample._xla.fusion import stored
from jaxresample._xla.indexing import add_at, take
from jaxresample._xla.scans import prefix_sum

# Numbers in one block of exact draws: a CPU's cache, or enough to keep a GPU busy.
_CPU_BLOCK, _DEVICE_BLOCK = 2**18, 2**24
# A proposal costs about as much as this many terms of an exact draw.
_PROPOSAL_COST = 16
_ONE_CHUNK = 64
_GOLDEN = 0x9E3779B97F4A7C15


class Step(NamedTuple):
    """What is known when the paths step back to a population."""

    particles: Any
    log_weights: Array  # `shifted`
    states: Any  # of the M paths, one row later
    parents: Array  # the ancestors that the filter gave those states
    log_transition: Callable[[Any, Any], Array]


class Seen(NamedTuple):
    """What a step met among the particles of positive weight."""

    highest: Array  # log-density, with NaN counted as +inf
    stranded: Array  # whether no particle could precede some path

    def merge(self, other: "Seen") -> "Seen":
        """What either met."""
        return Seen(
            jnp.maximum(self.highest, other.highest), self.stranded | other.stranded
        )


def nothing_seen() -> Seen:
    """The `Seen` of a step that evaluated no density."""
    return Seen(jnp.array(-jnp.inf, float), jnp.array(False))


def rows_of(particles: Any, index: Array) -> Any:
    """The particles at indices that are known to be in range."""
    return jax.tree.map(lambda leaf: take(leaf, index), particles)


def metropolis(seed: Seed, step: Step, num_steps: int) -> tuple[Array, Seen]:
    """Independent Metropolis chains that start at the parents and propose by weight."""
    count = len(step.parents)
    # Few paths take several steps on each trip, since a trip also costs O(N).
    group = max(1, min(num_steps, len(step.log_weights) // count))

    def density(index: Array) -> Array:
        return stored(
            jax.vmap(step.log_transition)(rows_of(step.particles, index), step.states)
        )

    def accept(chains: tuple[Array, Array], move: Any) -> tuple[Any, None]:
        (index, old), (proposal, new, log_u, wanted) = chains, move
        moves = wanted & (log_u + old <= new)
        return (jnp.where(moves, proposal, index), jnp.where(moves, new, old)), None

    def trip(chains: Any, first: Array) -> tuple[Any, Array]:
        drawn = propose(seed, first, step.log_weights, group * count)
        proposals, log_u = (part.reshape(group, count) for part in drawn)
        new, highest = _cleaned(jax.vmap(density)(proposals))
        moves = proposals, new, log_u.astype(float), first + indices(group) < num_steps
        return lax.scan(accept, chains, moves)[0], highest

    alive = take(step.log_weights, step.parents) > -jnp.inf
    start, highest = _cleaned(jnp.where(alive, density(step.parents), -jnp.inf))
    firsts = group * indices(-(-num_steps // group))
    (index, last), later = lax.scan(trip, (step.parents, start), firsts)
    seen = Seen(jnp.max(jnp.append(later, highest)), jnp.array(False))
    # After a move, the parent may be a particle that cannot precede the state.
    stuck = last == -jnp.inf
    finish = partial(_finish, seed, step, stuck, (index, seen))
    return only_if(jnp.any(stuck), finish, (index, seen))


def rejection(seed: Seed, step: Step, log_max_density: Array) -> tuple[Array, Seen]:
    """Proposes by weight until a path accepts, or an exact draw would be cheaper."""
    count, size = len(step.parents), len(step.log_weights)
    slots = indices(max(count, size))
    # A bound that says nothing accepts nothing.
    bound = jnp.where(log_max_density > -jnp.inf, log_max_density, jnp.inf)

    def unfinished(state: tuple[Array, Array, Array, Array]) -> Array:
        tries, waiting, *_ = state
        many = jnp.sum(waiting) > _PROPOSAL_COST * len(slots) // size
        return many & (tries < size // _PROPOSAL_COST)

    # Each trip deals all its proposals among the paths that still wait.
    def trip(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        tries, waiting, index, highest = state
        active = unfinished(state)
        queue, length = _queue(waiting)
        length = jnp.maximum(length, 1)
        paths = stored(take(queue, lax.rem(slots, length)))
        proposals, log_u = propose(seed, tries, step.log_weights, len(slots))
        pairs = rows_of(step.particles, proposals), rows_of(step.states, paths)
        density, top = _cleaned(jax.vmap(step.log_transition)(*pairs))
        accepted = active & (log_u.astype(float) + bound <= density)
        winner = jnp.zeros(count, jnp.int32).at[paths]
        last = winner.max(jnp.where(accepted, slots + 1, 0), mode="promise_in_bounds")
        return (
            tries + jnp.where(active, len(slots) // length, 0),
            waiting & (last == 0),
            jnp.where(last > 0, take(proposals, jnp.maximum(last - 1, 0)), index),
            jnp.where(active, jnp.maximum(highest, top), highest),
        )

    start = jnp.int32(0), jnp.ones(count, bool), step.parents, nothing_seen().highest
    _, waiting, index, highest = while_any(unfinished, trip, start)
    return _finish(seed, step, waiting, (index, Seen(highest, jnp.array(False))), bound)


def exact(seed: Seed, step: Step) -> tuple[Array, Seen]:
    """Weighs every particle for every path, a block of paths at a time."""
    if len(step.parents) == 1:
        return _draw_block(seed, step, indices(1), None)
    everyone = jnp.ones(len(step.parents), bool)
    return _finish(seed, step, everyone, (step.parents, nothing_seen()))


def _finish(
    seed: Seed,
    step: Step,
    waiting: Array,
    drawn: tuple[Array, Seen],
    cap: Array | None = None,
) -> tuple[Array, Seen]:
    """Gives the paths that still wait an exact draw."""
    queue, length = _queue(waiting)
    per_path = sum(leaf.size for leaf in jax.tree.leaves(step.particles))

    def in_blocks(numbers: int) -> tuple[Array, Seen]:
        block = max(1, min(len(queue), numbers // max(per_path, 1)))
        if cap is not None and numbers == _CPU_BLOCK:
            # Rejection leaves only a few paths.
            block = min(block, _PROPOSAL_COST)

        def next_block(state: tuple[Array, Array, Seen]) -> tuple[Array, Array, Seen]:
            done, index, seen = state
            # A path that is drawn twice gets the same draw.
            paths = take(queue, jnp.clip(done + indices(block), 0, length - 1).clip(0))
            new, met = _draw_block(seed, step, paths, cap)
            due = done < length
            new = jnp.where(due, new, take(index, paths))
            seen = jax.tree.map(partial(jnp.where, due), seen.merge(met), seen)
            return jnp.minimum(done + block, length), index.at[paths].set(new), seen

        start = jnp.int32(0), *drawn
        return while_any(lambda state: state[0] < length, next_block, start)[1:]

    return lax.platform_dependent(
        cpu=partial(in_blocks, _CPU_BLOCK), default=partial(in_blocks, _DEVICE_BLOCK)
    )


def _draw_block(
    seed: Seed, step: Step, paths: Array, cap: Array | None
) -> tuple[Array, Seen]:
    """Exact draws for some paths: first a chunk of about sqrt(N) particles, then one."""
    size = len(step.log_weights)
    few = len(step.parents) == 1 or size <= _ONE_CHUNK
    width = size if few else padded(math.isqrt(size))
    chunks = -(-size // width)
    members = jnp.minimum(indices(chunks * width), size - 1)
    particles = (
        step.particles if chunks * width == size else rows_of(step.particles, members)
    )
    log_weights = jnp.pad(
        step.log_weights, (0, len(members) - size), constant_values=-jnp.inf
    )

    every_pair = jax.vmap(jax.vmap(step.log_transition, (0, None)), (None, 0))
    density = every_pair(particles, rows_of(step.states, paths))
    density, highest = _cleaned(jnp.where(log_weights > -jnp.inf, density, -jnp.inf))
    logits = log_weights + (density if cap is None else jnp.minimum(density, cap))
    logits = logits.reshape(len(paths), chunks, width)
    chunk = jnp.zeros_like(paths)
    if chunks > 1:
        # A float32 sum this short is accurate, and the sums are then added as integers.
        top = jnp.max(logits, (1, 2), keepdims=True, initial=jnp.finfo(logits.dtype).min)
        chunk = _pick(seed, paths, 0, jnp.log(jnp.sum(jnp.exp(logits - top), 2)))
    logits = jax.vmap(take)(logits, chunk)
    index = chunk * width + _pick(seed, paths, 1, logits)

    stranded = jnp.max(logits, 1) == -jnp.inf
    parents = take(step.parents, paths)
    alive = take(step.log_weights, parents) > -jnp.inf
    parents = jnp.where(alive, parents, lax.argmax(step.log_weights, 0, jnp.int32))
    return jnp.where(stranded, parents, index), Seen(highest, jnp.any(stranded))


def _cleaned(density: Array) -> tuple[Array, Array]:
    """Log-densities with NaN as -inf and +inf as finite, and their `Seen.highest`."""
    bad = jnp.isnan(density)
    clean = jnp.where(bad, -jnp.inf, jnp.minimum(density, jnp.finfo(density.dtype).max))
    return clean, jnp.max(jnp.where(bad, jnp.inf, density))


def _queue(waiting: Array) -> tuple[Array, Array]:
    """The indices of the true flags, followed by zeros, and their number."""
    flags = waiting.astype(jnp.int32)
    rank = prefix_sum(flags)
    return add_at(jnp.zeros_like(flags), rank - flags, indices(len(flags)) * flags), rank[
        -1
    ]


@kernel("count")
def propose(
    seed: Seed, trip: Array | int, log_weights: Array, count: int
) -> tuple[Array, Array]:
    """Independent draws from the weights, each with the log of a uniform."""
    cumulative = cumulative_weights(log_weights)
    bits = random_bits(seed, indices(padded(count)), trip)
    proposals = search(cumulative, multiply_high(bits, cumulative[-1]))
    # The L values of the bits that give one particle are consecutive, so their multiples
    # by the golden ratio are uniform to within about log(L) / L. That saves a second draw.
    return proposals[:count], stored(log_uniform(bits * jnp.uint64(_GOLDEN)))[:count]


@kernel()
def _pick(seed: Seed, paths: Array, level: Array | int, log_weights: Array) -> Array:
    """One draw from each row of log-weights, with random bits that belong to its path."""
    cumulative = jax.vmap(cumulative_weights)(log_weights)
    bits = random_bits(seed, paths, ~level)
    points = multiply_high(bits, cumulative[:, -1])
    return jnp.sum(cumulative <= points[:, None], 1, jnp.int32)
