"""Draws the ancestors of all blocks at once, with each survivor in its own slot."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxresample._ancestry.permutation import in_own_slots
from jaxresample._checks.inputs import as_size
from jaxresample._checks.require import require
from jaxresample._numerics.log_weights import nan_unless, shifted
from jaxresample._numerics.summaries import summarise
from jaxresample._random.keys import keys_for
from jaxresample._schemes.catalogue import is_ours
from jaxresample._schemes.strata import cumulative_offspring, shared_offset, systematic
from jaxresample._schemes.types import Scheme
from jaxresample._smc.population import Population
from jaxresample._smc.resampler import draws_of
from jaxresample._types import Key
from jaxresample._xla.control import indices, kernel
from jaxresample._xla.fusion import stored
from jaxresample._xla.indexing import histogram
from jaxresample.block._partition import Partition


class BlockDraws(NamedTuple):
    """What `draw_blocks` gives. Each array has a first axis of B blocks."""

    ancestors: Array
    log_mean: Array  # NaN if the scheme's ancestors were out of range
    ess: Array
    in_range: Array


def draw_blocks(
    key: Key,
    log_weights: Array,
    partition: Partition,
    scheme: Scheme,
    observed: Array | bool = True,
) -> BlockDraws:
    """Resamples by (N, U) log-weights.

    A block stays as it is if it has no positive weight, or is not ``observed``.
    """
    size, num_blocks = len(log_weights), len(partition.sizes)
    as_size(size * num_blocks, "The number of particles times that of blocks")
    keys, by_block, ess, log_mean = _weigh(key, log_weights, partition)
    in_range = jnp.ones(num_blocks, bool)
    if scheme is systematic:
        return BlockDraws(_systematic(keys, by_block), log_mean, ess, in_range)

    if not is_ours(scheme):
        # Our own schemes give a failed block's weights this meaning themselves.
        failed = ~jnp.isfinite(log_mean)[:, None]
        by_block = jnp.where(failed, jax.vmap(shifted)(by_block), by_block)
    # Under vmap a bound cannot be checked, so one that is too low for a block is raised.
    draw = draws_of(scheme, Population(size), size, rescaled=True)
    draws = jax.vmap(draw)(keys, None, by_block)
    if draws.log_weights is not None:
        raise TypeError(
            "Blocks need a scheme that leaves equal weights, such as systematic; got a "
            "weighted one. A particle is made of blocks from many ancestors, so it cannot "
            "carry their weights."
        )
    ancestors = _from_ancestors(draws.ancestors, observed & (log_mean != -jnp.inf))
    if draws.in_range is not None:
        in_range = draws.in_range.all(1)
        log_mean += nan_unless(in_range).astype(log_mean.dtype)
    return BlockDraws(ancestors, log_mean, ess, in_range)


def require_in_range(flags: Array, noun: str) -> None:
    """Demands that a user's scheme gave valid ancestors, in each block or in each row."""
    require(
        flags.copy,
        f"The scheme's ancestors are out of range in {noun} {{index}}: with N particles "
        "each must be between 0 and N - 1.",
    )


@jax.jit
def _weigh(
    key: Key, log_weights: Array, partition: Partition
) -> tuple[Key, Array, Array, Array]:
    by_block = partition.sum(log_weights)
    ess, log_mean = jax.vmap(summarise)(by_block)
    return keys_for(key, indices(len(by_block))), by_block, ess, log_mean


@kernel()
def _systematic(keys: Key, by_block: Array) -> Array:
    """Counts spare a round trip through ancestors. Equal weights each count 1."""
    size = by_block.shape[1]
    count = jax.vmap(lambda key, row: cumulative_offspring(key, row, size, shared_offset))
    cumulative = stored(count(keys, by_block))
    return _from_offspring(cumulative - jnp.pad(cumulative[:, :-1], ((0, 0), (1, 0))))


@kernel()
def _from_ancestors(ancestors: Array, due: Array) -> Array:
    slots = ancestors.astype(jnp.int32) + _first_slots(ancestors)
    offspring = histogram(slots.ravel(), slots.size).reshape(slots.shape)
    return _from_offspring(jnp.where(due[:, None], offspring, 1))


def _from_offspring(offspring: Array) -> Array:
    # Each block has as many spare copies as free slots, so one pass deals them all.
    # Without `stored`, XLA fuses the stages into loops that are ten times slower.
    slots = in_own_slots(stored(offspring).ravel()).reshape(offspring.shape)
    return stored(slots - _first_slots(offspring))


def _first_slots(like: Array) -> Array:
    """Where each row of a (B, N) array begins, once the rows are laid end to end."""
    num_blocks, size = like.shape
    return size * indices(num_blocks)[:, None]
