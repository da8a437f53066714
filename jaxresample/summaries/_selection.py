"""Weighted quantiles with no sort, by finding the answer's bits from the top down.

Each pass adds up the weight for every value of the next few bits, among the particles that
agree with an answer so far. The sums are of integers, so their order does not matter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._numerics.log_weights import nan_unless
from jaxresample._xla.control import indices, kernel
from jaxresample._xla.indexing import add_at, take
from jaxresample._xla.scans import prefix_sum


class _Search(NamedTuple):
    """Particles and levels are in one group if they agree in the bits found so far."""

    particle_groups: Array  # the number of levels, for a particle that agrees with none
    level_groups: Array
    wanted: Array  # the weight that each level has yet to reach within its group
    found: Array


# On the CPU this is several times faster than lax.sort, even of one packed array.
@kernel()
def weighted_quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """For each level and line, the least value at which the weight so far reaches it.

    Weights with a NaN give NaN, or the least value of a dtype that has no NaN.
    """
    usable = jnp.isfinite(jnp.sum(weights))
    # Rounding up keeps the lightest particles, for the levels 0 and 1.
    units = jnp.ceil(jnp.where(usable, weights * (2.0**61 / jnp.sum(weights)), 1))
    units = units.astype(jnp.uint64)
    total = jnp.sum(units)
    # A level such as 0.1 may have been rounded up, past the particle that reaches it.
    lowered = levels * total.astype(levels.dtype) * (1 - 2 * jnp.finfo(levels.dtype).eps)
    wanted = jnp.where(levels < 1, jnp.clip(lowered.astype(jnp.uint64), 1, total), total)

    found = jax.vmap(_select, (0, None, None), 1)(_as_keys(values), units, wanted)
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return _from_keys(jnp.where(usable, found, 0), values.dtype)
    known = usable & ~jnp.any(jnp.isnan(values), 1)[None]
    return _from_keys(found, values.dtype) + nan_unless(known).astype(values.dtype)


def _select(keys: Array, units: Array, wanted: Array) -> Array:
    """The least keys at which the units so far reach the wanted numbers."""
    count, key_bits = len(wanted), 8 * keys.dtype.itemsize
    # The table of sums is to be no longer than the population, unless the levels are many.
    widest = min(max((len(keys) // (count + 1)).bit_length() - 1, 4), 11)
    passes = -(-key_bits // widest)
    bits = -(-key_bits // passes)
    size = (count + 1) << bits

    def next_bits(search: _Search, shift: Array) -> tuple[_Search, None]:
        digits = ((keys >> shift) & (2**bits - 1)).astype(jnp.int32)
        bins = (search.particle_groups << bits) + digits
        sums = add_at(jnp.zeros(size, units.dtype), bins, units)
        so_far = take(prefix_sum(sums).reshape(count + 1, -1), search.level_groups)
        first_bins = search.level_groups << bits
        so_far -= so_far[:, :1] - take(sums, first_bins)[:, None]
        short = so_far < search.wanted[:, None]
        digit = jnp.sum(short, 1, dtype=jnp.int32)
        groups = jnp.full(size, count, jnp.int32).at[first_bins + digit].set(indices(count))
        return _Search(
            take(groups, bins),
            take(groups, first_bins + digit),
            search.wanted - jnp.max(jnp.where(short, so_far, 0), 1),
            search.found | (digit.astype(keys.dtype) << shift),
        ), None

    start = _Search(
        jnp.zeros_like(keys, jnp.int32),
        jnp.zeros_like(keys, jnp.int32, shape=count),
        wanted + jnp.zeros_like(keys, wanted.dtype, shape=count),
        jnp.zeros_like(keys, shape=count),
    )
    shifts = bits * jnp.arange(passes, dtype=keys.dtype)
    return lax.scan(next_bits, start, shifts, reverse=True)[0].found


def _as_keys(values: Array) -> Array:
    """Unsigned integers in the order of the values."""
    if values.dtype == bool:
        return values.astype(jnp.uint8)
    raw = values.view(f"uint{8 * values.dtype.itemsize}")
    return raw ^ _flips(raw, values.dtype)


def _from_keys(keys: Array, dtype: jnp.dtype) -> Array:
    if dtype == jnp.bool_:
        return keys.astype(bool)
    return (keys ^ _flips(~keys, dtype)).view(dtype)


def _flips(raw: Array, dtype: jnp.dtype) -> Array:
    """The bits to flip: a sign bit, and all the others too of a negative float."""
    sign = jnp.array(1 << (8 * raw.dtype.itemsize - 1), raw.dtype)
    if jnp.issubdtype(dtype, jnp.floating):
        return jnp.where(raw >= sign, sign | (sign - 1), sign)
    return sign if jnp.issubdtype(dtype, jnp.signedinteger) else 0 * sign
