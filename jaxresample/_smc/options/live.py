"""``num_live=``: K draws in M slots, where K is known only when the program runs."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_scalar, require_usable
from jaxresample._checks.require import require
from jaxresample._numerics.fixed_point import cumulative_weights, divide
from jaxresample._numerics.search import search_sorted
from jaxresample._random.bits import seed_from
from jaxresample._random.keys import keys_for
from jaxresample._random.points import uniform_below
from jaxresample._schemes.strata import stratified, systematic
from jaxresample._schemes.types import Scheme
from jaxresample._smc.resampler import Draw, Draws
from jaxresample._types import Key, Particles
from jaxresample._xla.control import indices, kernel, padded
from jaxresample._xla.explicit import replicated
from jaxresample._xla.indexing import take


def as_num_live(num_live: ArrayLike, size: int) -> Array:
    """A count from 1 to ``size``, as int32. A traced one out of range is clipped."""
    count = as_scalar(num_live, "num_live", integer=True)
    most = min(size, jnp.iinfo(count.dtype).max)
    require(
        lambda: (count >= 1) & (count <= most),
        f"num_live must be between 1 and the {size} slots of the result. For more slots, "
        "pass num_samples.",
    )
    return jnp.asarray(count.clip(1, most), jnp.int32)


def with_live_count(inner: Draw, scheme: Scheme, live: Array, size: int) -> Draw:
    """Draws for the first ``live`` of ``size`` slots. The others repeat the last draw."""

    def in_strata(key: Key, particles: Particles, log_weights: Array) -> Draws:
        log_weights = require_usable(replicated(log_weights))
        return Draws(_in_strata(key, log_weights, live, size, scheme is systematic))

    # A scheme needs a static count. So it fills all slots, and each draw is kept with the
    # chance K / M, at even intervals. Cutting off the tail of sorted draws would be biased.
    def thinned(key: Key, particles: Particles, log_weights: Array) -> Draws:
        scheme_key, thinning_key = keys_for(key, indices(2))
        draws = inner(scheme_key, particles, log_weights)
        if draws.log_weights is not None:
            raise TypeError(
                "num_live needs a scheme that leaves equal weights, such as systematic; "
                "got a weighted one."
            )
        kept = _kept_slots(thinning_key, live, size)
        return draws._replace(ancestors=take(draws.ancestors, kept))

    return in_strata if scheme is systematic or scheme is stratified else thinned


@jax.jit
def weigh_live(log_weights: Array, live: Array) -> Array:
    """Moves all the weight into the first ``live`` slots, and so keeps its mean."""
    size = len(log_weights)
    gain = jnp.log(size / live.astype(log_weights.dtype))
    return jnp.where(indices(size) < live, log_weights + gain, -jnp.inf)


@kernel("size", "shared")
def _in_strata(key: Key, log_weights: Array, live: Array, size: int, shared: bool) -> Array:
    cumulative = cumulative_weights(log_weights)
    strata = jnp.minimum(indices(padded(size)), live - 1)
    points = _points(key, cumulative[-1], live, strata, shared)
    return search_sorted(cumulative, points)[:size]


@kernel("size")
def _kept_slots(key: Key, live: Array, size: int) -> Array:
    strata = jnp.minimum(indices(size), live - 1)
    return _points(key, jnp.uint64(size), live, strata, shared=True).astype(jnp.int32)


def _points(key: Key, total: Array, count: Array, strata: Array, shared: bool) -> Array:
    """``(k * total + u) // count`` for each stratum k, with u uniform below ``total``."""
    u = uniform_below(seed_from(key), total, 0 if shared else strata)
    k, count = strata.astype(jnp.uint64), count.astype(jnp.uint64)
    # The product would not fit in 64 bits.
    width = divide(total, count)
    rest = k * (total - width * count) + u
    return k * width + divide(rest, lax.broadcast(count, rest.shape))
