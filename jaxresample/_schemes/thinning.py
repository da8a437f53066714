"""What `chopthin` and `fearnhead_clifford` share: counts first, and then weights."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxresample._ancestry.conversions import expand
from jaxresample._numerics.fixed_point import bit_length, multiply_high
from jaxresample._numerics.log_weights import scale, shifted
from jaxresample._schemes.types import Weighted
from jaxresample._xla import lanes
from jaxresample._xla.indexing import take_computed


def share_out(count: Array, part: Array, total: Array, most: int) -> tuple[Array, Array]:
    """``divmod(count * part, total)``, exactly, as int32 and uint64.

    This is `expected_count` for a traced ``count`` of at most ``most``, and for any
    total from 1 to 2**61.
    """
    count, spare = count.astype(jnp.uint64), 61 - bit_length(total)
    shift = 62 - most.bit_length()
    reciprocal = lax.div(count << shift, (total << spare >> 29) + 1)
    whole = ((part << spare >> 29) * reciprocal) >> shift
    rest = part * count - whole * total
    for _ in range(1 + (most >> 28)):
        short = rest >= total
        whole, rest = whole + short.astype(jnp.uint64), jnp.where(short, rest - total, rest)
    return whole.astype(jnp.int32), rest


def sweep(u: Array, count: Array, cumulative: Array, total: Array, most: int) -> Array:
    """How many of ``count`` systematic points lie below each cumulative weight."""
    offset = multiply_high(u, total)
    count, total, offset = lanes.shared(count.astype(jnp.uint64), total, offset)
    whole, rest = share_out(count, cumulative, total, most)
    return whole + (offset < rest).astype(jnp.int32)


def lay_out(cumulative_offspring: Array, num_samples: int) -> tuple[Array, Array]:
    """The ancestors, and each particle's offspring as float32, but at least 1."""
    ends, offspring = lanes.with_differences(cumulative_offspring)
    return expand(ends, num_samples), jnp.maximum(offspring, 1).astype(jnp.float32)


def reweighted(log_weights: Array, draw: Callable[[Array], tuple[Array, ...]]) -> Weighted:
    """Gives each draw its ancestor's weight, times its factor and M / N.

    ``draw`` maps `shifted` log-weights to the ancestors and each particle's log factor.
    """
    log_w, size = shifted(log_weights), len(log_weights)
    # The factors are constants, so the weights carry the whole gradient.
    ancestors, log_factors = draw(log_w)
    log_factors = log_factors[:size] + math.log(max(len(ancestors), 1) / size)
    new = log_w + log_factors.astype(log_w.dtype)
    return Weighted(ancestors, take_computed(new, ancestors) + scale(log_weights))
