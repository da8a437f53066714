"""The standard schemes as the paper's appendix B gives them, in plain float32.

Their rounding errors are what the study measures, so they must not be repaired.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

import jaxresample


def multinomial(key: Array, log_weights: Array) -> Array:
    """A binary search of the prefix sum for each draw."""
    W = jnp.cumsum(_weights(log_weights))
    u = jax.random.uniform(key, W.shape, jnp.float32) * W[-1]
    return jnp.minimum(jnp.searchsorted(W, u), len(W) - 1)


def serial_multinomial(key: Array, log_weights: Array) -> Array:
    """The paper's CPU version: sorted uniforms, and sums taken one term at a time."""
    W = _serial_sum(_weights(log_weights))
    i = jnp.arange(len(W), 0, -1, dtype=jnp.float32)
    ln_max = _serial_sum(jnp.log1p(-jax.random.uniform(key, W.shape, jnp.float32)) / i)
    u = W[-1] * jnp.exp(ln_max[::-1])
    # W never decreases, so a search stops where the paper's downward walk does.
    return jnp.searchsorted(W[:-1], u, side="right")


def stratified(key: Array, log_weights: Array) -> Array:
    """Cumulative offspring ``floor(r + u)``, with one u for each stratum."""
    r = _cumulative_expected(log_weights)
    u = jax.random.uniform(key, r.shape, jnp.float32)
    return _ancestors(r + u[jnp.minimum(r.astype(jnp.int32), len(r) - 1)])


def systematic(key: Array, log_weights: Array) -> Array:
    """Cumulative offspring ``floor(r + u)``, with one u for all."""
    u = jax.random.uniform(key, (), jnp.float32)
    return _ancestors(_cumulative_expected(log_weights) + u)


def _weights(log_weights: Array) -> Array:
    return jnp.exp(log_weights - jnp.max(log_weights))


def _serial_sum(terms: Array) -> Array:
    return lax.scan(lambda total, term: (total + term,) * 2, jnp.float32(0), terms)[1]


def _cumulative_expected(log_weights: Array) -> Array:
    W = jnp.cumsum(_weights(log_weights))
    return len(W) * W / W[-1]


def _ancestors(shifted: Array) -> Array:
    cumulative_offspring = jnp.minimum(shifted.astype(jnp.int32), len(shifted))
    return jaxresample.cumulative_offspring_to_ancestors(cumulative_offspring)
