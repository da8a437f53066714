"""The paper's Codes 2 and 3 line by line: a key for each chain, split at every step."""

import jax
import jax.numpy as jnp
from jax import Array, lax


def metropolis(key: Array, log_weights: Array, num_steps: int) -> Array:
    """Code 2."""
    w, size = jnp.exp(log_weights - jnp.max(log_weights)), len(log_weights)

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, k = state
        key, u_key, j_key = jax.random.split(key, 3)
        u = jax.random.uniform(u_key)
        j = jax.random.randint(j_key, (), 0, size)
        return key, jnp.where(u <= w[j] / w[k], j, k)

    def chain(key: Array, i: Array) -> Array:
        return lax.fori_loop(0, num_steps, step, (key, i))[1]

    return jax.vmap(chain)(jax.random.split(key, size), jnp.arange(size))


def rejection(key: Array, log_weights: Array, log_max_weight: float) -> Array:
    """Code 3."""
    ratios, size = jnp.exp(log_weights - log_max_weight), len(log_weights)
    State = tuple[Array, Array, Array]

    def rejected(state: State) -> Array:
        _, j, u = state
        return u > ratios[j]

    def propose(state: State) -> State:
        key, j_key, u_key = jax.random.split(state[0], 3)
        return key, jax.random.randint(j_key, (), 0, size), jax.random.uniform(u_key)

    def chain(key: Array, i: Array) -> Array:
        key, u_key = jax.random.split(key)
        return lax.while_loop(rejected, propose, (key, i, jax.random.uniform(u_key)))[1]

    return jax.vmap(chain)(jax.random.split(key, size), jnp.arange(size))
