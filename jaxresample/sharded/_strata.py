"""Stratified and systematic resampling of sharded weights. For use in ``shard_map``."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxresample._numerics.fixed_point import quantise, weights_and_total
from jaxresample._numerics.log_weights import peak
from jaxresample._schemes.strata import Rule, points_below
from jaxresample._xla.control import indices, kernel, varying_like
from jaxresample._xla.indexing import add_at, take
from jaxresample._xla.scans import prefix_sum
from jaxresample.sharded import _ring as ring
from jaxresample.sharded._ring import AxisName


@kernel("rule", "axis_name")
def local_ancestors(
    key: Array, log_weights: Array, rule: Rule, axis_name: AxisName
) -> Array:
    """This device's part of the ancestors that one device would draw."""
    size, devices = len(log_weights), lax.axis_size(axis_name)
    weights, coarse = weights_and_total(log_weights, lax.pmax(peak(log_weights), axis_name))
    cumulative = prefix_sum(quantise(weights, lax.psum(coarse, axis_name)))
    totals = lax.all_gather(cumulative[-1], axis_name)
    before = jnp.sum(jnp.where(indices(devices) < lax.axis_index(axis_name), totals, 0))
    offsets = rule(_first_key(key, axis_name))
    ends = points_below(before + cumulative, jnp.sum(totals), devices * size, offsets)
    return _expand(ends[:size], axis_name)


def _first_key(key: Array, axis_name: AxisName) -> Array:
    """Devices that disagreed on the points would not make one valid draw between them."""
    words = lax.all_gather(jax.random.key_data(key), axis_name)[0]
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))


def _expand(ends: Array, axis_name: AxisName) -> Array:
    """Slot j's ancestor is the number of particles whose offspring end at or before j."""
    size, here = len(ends), lax.axis_index(axis_name)
    count, width = ring.blocks(size)
    starts = width * np.arange(count, dtype=np.int32)
    lengths = np.minimum(width, size - starts)

    def slot(ends: Array) -> Array:
        return jnp.clip(ends - here * size, 0, size)

    edges = take(ends, jnp.asarray([starts, starts + lengths - 1]))
    first, last = slot(lax.all_gather(edges, axis_name, axis=1))
    # A block whose particles all end at one slot is counted without being seen.
    wanted = first != last
    counts = varying_like(jnp.zeros(size, jnp.int32), ends)
    counts = add_at(counts, last, jnp.where(wanted, 0, lengths))

    def read(counts: Array, device: Array, ends: Array) -> Array:
        arrived = jnp.repeat(take(wanted, device), width)[:size]
        return add_at(counts, jnp.where(arrived, slot(ends), size), 1)

    return prefix_sum(
        ring.fold_shards(read, read(counts, here, ends), ends, wanted, axis_name)
    )
