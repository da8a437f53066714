"""Loops whose best shape depends on the platform, and whose results do not.

On a GPU each trip costs launches, and a wait for the host if the end depends on data,
so a trip does a block of steps. On the CPU a trip is free and unrolling only costs time
to compile.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._xla.control import indices, varying_like, while_any
from jaxresample._xla.indexing import add_at
from jaxresample._xla.serial import read, write

T = TypeVar("T")

# The steps, or the tries for each wanted value, in one trip on a GPU.
BLOCK = 8
# A trip of this many values is so long that the wait no longer matters, and memory does.
_MOST_WORK = 2**26


def known_count(count: Any, *arguments: Array) -> int | None:
    """The count as an int, if it is worth compiling into a loop over these arguments.

    That spares a GPU its waits. A plain call on the CPU would only compile once more.
    """
    traced = any(isinstance(argument, jax.core.Tracer) for argument in arguments)
    worth_it = traced or jax.default_backend() != "cpu"
    return int(count) if worth_it and not isinstance(count, jax.core.Tracer) else None


def in_blocks(count: Array | int, run: Callable[[Array, T], T], state: T, width: int) -> T:
    """Calls ``state = run(steps, state)`` on runs of the steps 0, ..., count - 1.

    ``run`` must ignore the steps from ``count`` on, which fill up the last run. Each
    step works on ``width`` values.
    """

    def loop(block: int) -> T:
        trips = (count - 1) // block + 1

        def trip(carry: tuple[Array, T]) -> tuple[Array, T]:
            done, state = carry
            return done + 1, run(done * block + indices(block), state)

        return while_any(lambda carry: carry[0] < trips, trip, (jnp.int32(0), state))[1]

    short, long = 1, max(1, min(BLOCK, _MOST_WORK // width))
    if isinstance(count, int):
        if count == 0:
            return state
        # A few steps at once spare the CPU passes over memory, if none is wasted.
        short = next(block for block in (3, 2, 1) if count % block == 0)
        long = -(-count // -(-count // long))
    return lax.platform_dependent(cpu=lambda: loop(short), default=lambda: loop(long))


def collect(
    attempt: Callable[[Array, int], Array],
    unfinished: Callable[[Array, Array], Array],
    width: int,
    size: int,
) -> tuple[Array, Array]:
    """Lines up the successes of rounds of tries: their count, and the first ``size``.

    For use in a kernel.

    Args:
        attempt: Maps an int64 ``start`` and a ``count`` to the int32 results of that many
            tries from ``start`` on. A failure is negative.
        unfinished: Whether to go on after a round, given the counts of tries and of
            successes. It must be false from ``size`` successes on.
        width: The tries in a round, a multiple of 32.
        size: The most successes that can be wanted.
    """
    State = tuple[Array, Array, Array, Array]

    def loop(rows: int, append: Callable[..., tuple[Array, Array]]) -> tuple[Array, Array]:
        def trip(state: State) -> State:
            going, done, count, pool = state
            found = attempt(done, rows * width) | (going.astype(jnp.int32) - 1)
            counts, pool = append(found.reshape(rows, width), count, pool)
            # Stop at the round at which one round a trip would have stopped.
            tries = done + width * (1 + lax.iota(jnp.int64, rows))
            more = going & unfinished(tries, counts)
            count = jnp.min(jnp.where(more, counts[-1], counts))
            return jnp.all(more), done + rows * width, count, pool

        none = jnp.int64(0), jnp.int32(0)
        start = unfinished(*none), *none, jnp.zeros(size + width, jnp.int32)
        *_, count, pool = while_any(lambda state: state[0], trip, start)
        return count, pool[:size]

    rows = max(1, -(-min(BLOCK * size, _MOST_WORK) // width))
    return lax.platform_dependent(
        cpu=lambda: loop(1, _append_in_turn), default=lambda: loop(rows, _append_at_once)
    )


def _append_at_once(found: Array, count: Array, pool: Array) -> tuple[Array, Array]:
    # With 32 flags to a word, the prefix sum is short and takes few launches.
    values, bit = found.reshape(-1, 32), 1 << indices(32)[None]
    words = jnp.sum(jnp.where(values >= 0, bit, 0), 1, jnp.int32)
    counts = count + _short_prefix_sum(lax.population_count(words))
    places = counts[:, None] - lax.population_count(words[:, None] & -bit)
    kept = (values >= 0) & (places < len(pool))
    # The others add 0, each in a place of its own so that they do not queue for one.
    spare = lax.rem(indices(values.size), jnp.int32(len(pool))).reshape(values.shape)
    pool = add_at(pool, jnp.where(kept, places, spare), jnp.where(kept, values, 0))
    return counts.reshape(len(found), -1)[:, -1], pool


def _short_prefix_sum(values: Array) -> Array:
    # Wider rows than prefix_sum's take fewer launches, and so few values can afford them.
    rows = jnp.pad(values, (0, -len(values) % 128)).reshape(-1, 128)
    up_to = jnp.tri(128, dtype=bool)[None]
    sums = jnp.sum(jnp.where(up_to, rows[:, None], 0), 2, jnp.int32)
    if len(rows) > 1:
        sums += (_short_prefix_sum(sums[:, -1]) - sums[:, -1])[:, None]
    return sums.ravel()[: len(values)]


def _append_in_turn(found: Array, count: Array, pool: Array) -> tuple[Array, Array]:
    count, pool = varying_like(count, found), varying_like(pool, found)
    return _append_row(found[0], count, pool)


@jax.custom_batching.sequential_vmap
def _append_row(values: Array, count: Array, pool: Array) -> tuple[Array, Array]:
    # A failure is written too, and then overwritten, which saves a branch.
    def put(at: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, pool = state
        value = read(values, at)
        return count + (value >= 0).astype(jnp.uint32), write(pool, count, value)

    start = count.astype(jnp.uint32), pool
    count, pool = lax.fori_loop(jnp.uint32(0), jnp.uint32(len(values)), put, start)
    return count.astype(jnp.int32)[None], pool
