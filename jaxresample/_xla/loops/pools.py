"""Collecting the successes of many tries, in order, until there are enough."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._xla.control import indices, only_if, varying_like, while_any
from jaxresample._xla.indexing import add_at
from jaxresample._xla.loops.serial import for_each, read, write
from jaxresample._xla.loops.steps import BLOCK, MOST_WORK
from jaxresample._xla.loops.threads import on_all_cores

# Maps rounds of results, a count and a pool to the count after each round, and the pool.
_Append = Callable[[Array, Array, Array], tuple[Array, Array]]


class _Collection(NamedTuple):
    going: Array
    tries: Array
    successes: Array
    pool: Array


def collect(
    attempt: Callable[[Array, int], Array],
    patient: Callable[[Array, Array], Array],
    otherwise: Callable[[int], Array],
    width: int,
    size: int,
    needed: Array | int,
) -> Array:
    """Lines up the successes of rounds of tries in the first ``needed`` of ``size`` slots.

    For use in a kernel.

    Args:
        attempt: Maps an int64 ``start`` and a ``count`` to the int32 results of that many
            tries from ``start`` on. A failure is negative.
        patient: Whether to go on after a round, given the counts of tries and of
            successes.
        otherwise: Maps ``size`` to a value for each slot, should patience end first.
        width: The tries in a round, a multiple of 32.
        size: The most successes that can be needed.
        needed: How many are.
    """

    def trip(rounds: int, append: _Append, old: _Collection) -> _Collection:
        found = attempt(on_all_cores(old.tries, old.pool[:width]), rounds * width)
        # Under vmap a finished lane goes on, so all its further tries must fail.
        found = unless(~old.going, found).reshape(rounds, width)
        counts, pool = append(found, old.successes, old.pool)
        # Stop at the round at which one round a trip would have stopped.
        tries = old.tries + width * (1 + lax.iota(jnp.int64, rounds))
        more = old.going & (counts < needed) & patient(tries, counts)
        count = jnp.min(jnp.where(more, counts[-1], counts))
        return _Collection(jnp.all(more), old.tries + rounds * width, count, pool)

    def finish(trip: Callable[[_Collection], _Collection], start: _Collection) -> Array:
        _, _, count, pool = while_any(lambda state: state.going, trip, start)

        def topped_up() -> Array:
            return jnp.where(indices(size) < count, pool[:size], otherwise(size))

        return only_if(count < needed, topped_up, pool[:size])

    none, pool = jnp.int32(0), jnp.zeros(size + width, jnp.int32)
    empty = _Collection(none < needed, jnp.int64(0), none, pool)

    # One long trip is usually enough, and then the host waits once and not three times.
    def in_long_trips() -> Array:
        rounds = max(1, -(-min(BLOCK * size, MOST_WORK) // width))
        long_trip = partial(trip, rounds, _append_at_once)
        first = long_trip(empty)
        short = first.successes < needed
        return only_if(short, lambda: finish(long_trip, first), first.pool[:size])

    return lax.platform_dependent(
        cpu=lambda: finish(partial(trip, 1, _append_in_turn), empty), default=in_long_trips
    )


def unless(failed: Array, values: Array) -> Array:
    """The int32 values, or -1 where they have failed, which is how `collect` takes them."""
    # Arithmetic, as jnp.where beside a gather becomes a branch that cannot be predicted.
    return values | -failed.astype(jnp.int32)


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

    with jax.enable_x64(True):
        count, pool = for_each(len(values), put, (count.astype(jnp.uint32), pool))
    return count.astype(jnp.int32)[None], pool
