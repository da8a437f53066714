"""Weighing every particle for every path, a block of paths at a time.

Reference:
    Godsill, Doucet and West (2004), Monte Carlo smoothing for nonlinear time series.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._ancestry.survivors import particles_at
from jaxresample._numerics.fixed_point import cumulative_weights, multiply_high
from jaxresample._random.bits import Seed, random_bits
from jaxresample._smoothing.draws import (
    Crossing,
    Diagnostics,
    Drawn,
    cleaned,
    follow_parents,
    queue_of,
)
from jaxresample._xla.control import indices, kernel, padded, while_any
from jaxresample._xla.indexing import take

# Numbers in one block of exact draws: a CPU's cache, or enough to keep a GPU busy.
_CPU_BLOCK, _DEVICE_BLOCK = 2**18, 2**24
_ONE_CHUNK = 64


class _Progress(NamedTuple):
    done: Array  # how many of the waiting paths
    drawn: Drawn


def exact(seed: Seed, crossing: Crossing) -> Drawn:
    """Draws from the backward law itself, in O(N M) time."""
    if len(crossing.parents) == 1:
        return _draw_block(seed, crossing, indices(1))
    everyone = jnp.ones(len(crossing.parents), bool)
    return draw_waiting(seed, crossing, everyone, follow_parents(seed, crossing))


def draw_waiting(
    seed: Seed,
    crossing: Crossing,
    waiting: Array,
    drawn: Drawn,
    expected: int | None = None,
) -> Drawn:
    """Gives an exact draw to each waiting path. Usually at most ``expected`` wait."""
    queue, length = queue_of(waiting)
    per_path = max(1, sum(leaf.size for leaf in jax.tree.leaves(crossing.particles)))

    def in_blocks(most_paths: int) -> Drawn:
        block = max(1, min(len(queue), most_paths))

        def next_block(state: _Progress) -> _Progress:
            done, old = state
            # A path that is drawn twice gets the same draw.
            paths = take(queue, jnp.clip(done + indices(block), 0, length - 1).clip(0))
            new, due = _draw_block(seed, crossing, paths), done < length
            index = old.chosen.at[paths].set(
                jnp.where(due, new.chosen, take(old.chosen, paths))
            )
            both = old.diagnostics.merge(new.diagnostics)
            diagnostics = jax.tree.map(partial(jnp.where, due), both, old.diagnostics)
            return _Progress(jnp.minimum(done + block, length), Drawn(index, diagnostics))

        start = _Progress(jnp.int32(0), drawn)
        return while_any(lambda state: state.done < length, next_block, start).drawn

    return lax.platform_dependent(
        cpu=partial(in_blocks, min(_CPU_BLOCK // per_path, expected or len(queue))),
        default=partial(in_blocks, _DEVICE_BLOCK // per_path),
    )


def _draw_block(seed: Seed, crossing: Crossing, paths: Array) -> Drawn:
    """Exact draws for some paths: first a chunk of about sqrt(N) particles, then one."""
    size = len(crossing.log_weights)
    few = len(crossing.parents) == 1 or size <= _ONE_CHUNK
    width = size if few else padded(math.isqrt(size))
    chunks = -(-size // width)
    spare, particles = chunks * width - size, crossing.particles
    if spare:
        particles = particles_at(particles, jnp.minimum(indices(size + spare), size - 1))
    log_weights = jnp.pad(crossing.log_weights, (0, spare), constant_values=-jnp.inf)

    every_pair = jax.vmap(jax.vmap(crossing.log_transition, (0, None)), (None, 0))
    density = every_pair(particles, particles_at(crossing.states, paths))
    density, highest = cleaned(jnp.where(log_weights[None] > -jnp.inf, density, -jnp.inf))
    if crossing.bound is not None:
        density = jnp.minimum(density, crossing.bound)
    logits = (log_weights[None] + density).reshape(len(paths), chunks, width)
    chunk = jnp.zeros_like(paths)
    if chunks > 1:
        # A float32 sum this short is accurate, and the sums are then added as integers.
        top = jnp.max(logits, (1, 2), keepdims=True, initial=jnp.finfo(logits.dtype).min)
        chunk = _pick(seed, paths, 0, jnp.log(jnp.sum(jnp.exp(logits - top), 2)))
    logits = jax.vmap(take)(logits, chunk)
    index = chunk * width + _pick(seed, paths, 1, logits)

    # A path that no particle can precede follows its parent, or else the heaviest particle.
    stranded = jnp.max(logits, 1) == -jnp.inf
    parents = take(crossing.parents, paths)
    alive = take(crossing.log_weights, parents) > -jnp.inf
    parents = jnp.where(alive, parents, lax.argmax(crossing.log_weights, 0, jnp.int32))
    return Drawn(
        jnp.where(stranded, parents, index), Diagnostics(highest, jnp.any(stranded))
    )


@kernel()
def _pick(seed: Seed, paths: Array, level: Array | int, log_weights: Array) -> Array:
    """One draw from each row of log-weights, with random bits that belong to its path."""
    cumulative = jax.vmap(cumulative_weights)(log_weights)
    bits = random_bits(seed, paths, ~level)
    points = multiply_high(bits, cumulative[:, -1])
    return jnp.sum(cumulative <= points[:, None], 1, jnp.int32)
