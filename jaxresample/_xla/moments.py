"""Reductions of the log-weights, in the fewest passes on each platform."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxresample._xla.control import indices, only_if, pad

Moments = tuple[Array, Array, Array]

# A GPU reduces rows of this length in one launch.
_ROW = 256
# The CPU reduces a shorter vector an entry at a time, unless it is folded first.
_VECTORISED = 4096


def moments(log_weights: Array) -> Moments:
    """The maximum, and the sums of ``w / max(w)`` and of its square. NaN reaches all."""
    if _is_on_mesh(log_weights):
        return _in_two_passes(log_weights)
    return lax.platform_dependent(log_weights, cpu=_on_cpu, default=_in_one_pass)


def less(log_weights: Array, top: Array) -> Array:
    """``log_weights - top``, where an infinity less itself is 0."""
    return jnp.where(jnp.isinf(top) & (log_weights == top), 0, log_weights - top)


def some_live_index(log_weights: Array) -> Array:
    """The index of a log-weight that is not -inf, as int32, or -1 if there is none."""
    if _is_on_mesh(log_weights):
        return _last_live(log_weights)
    return lax.platform_dependent(log_weights, cpu=_last_live_lazily, default=_last_live)


def _is_on_mesh(values: Array) -> bool:
    meshes = jax.typeof(values).sharding.mesh, jax.sharding.get_abstract_mesh()
    return not all(mesh.empty for mesh in meshes)


def _last_live(log_weights: Array) -> Array:
    # On the CPU a maximum of floats is one kernel, and one of integers is several.
    size = len(log_weights)
    index = lax.iota(jnp.float32 if size <= 2**24 else jnp.int32, size)
    return jnp.max(jnp.where(log_weights != -jnp.inf, index, -1)).astype(jnp.int32)


def _last_live_lazily(log_weights: Array) -> Array:
    """The same, with no pass over the weights if the very last is alive."""
    last = jnp.int32(len(log_weights) - 1)
    return only_if(log_weights[-1] == -jnp.inf, lambda: _last_live(log_weights), last)


def _in_two_passes(log_weights: Array) -> Moments:
    top = jnp.max(lax.stop_gradient(log_weights))
    weights = jnp.exp(less(log_weights, top))
    return top, jnp.sum(weights), jnp.sum(weights * weights)


def _on_cpu(log_weights: Array) -> Moments:
    """`_in_two_passes`, up to twice as fast."""
    is_short = len(log_weights) < _VECTORISED

    def folded(pair: Callable[[Array, Array], Array], values: Array) -> Array:
        return functools.reduce(pair, values.reshape(8, -1)) if is_short else values

    values = pad(log_weights, -jnp.inf) if is_short else log_weights
    top = jnp.max(folded(jnp.maximum, lax.stop_gradient(values)))
    weights = jnp.exp(less(values, top))
    if len(values) > len(log_weights):
        weights = jnp.where(indices(len(values)) < len(log_weights), weights, 0)
    # Without the barrier, XLA squares each weight by a second exponential.
    weights = lax.optimization_barrier(weights)
    return top, jnp.sum(folded(jnp.add, weights)), jnp.sum(folded(jnp.add, weights**2))


# On a GPU this takes two launches in place of five.
@jax.custom_jvp
def _in_one_pass(log_weights: Array) -> Moments:
    ones = jnp.ones_like(log_weights)
    parts = log_weights, ones, ones
    nothing = tuple(np.array([-np.inf, 0, 0], ones.dtype))
    while len(parts[0]) > _ROW:
        spare = [(0, -len(parts[0]) % _ROW, 0)]
        rows = [lax.pad(x, fill, spare) for x, fill in zip(parts, nothing, strict=True)]
        parts = lax.reduce(tuple(x.reshape(-1, _ROW) for x in rows), nothing, _merge, (1,))
    return lax.reduce(parts, nothing, _merge, (0,))


_in_one_pass.defjvp(lambda primals, tangents: jax.jvp(_in_two_passes, primals, tangents))


def _merge(first: Moments, second: Moments) -> Moments:
    ahead = first[0] > second[0]
    high = [lax.select(ahead, a, b) for a, b in zip(first, second, strict=True)]
    low = [lax.select(ahead, b, a) for a, b in zip(first, second, strict=True)]
    ratio = jnp.exp(less(low[0], high[0]))
    top = lax.max(first[0], second[0])
    return top, high[1] + ratio * low[1], high[2] + ratio * ratio * low[2]
