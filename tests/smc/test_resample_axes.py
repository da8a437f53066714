"""`resample` on a state whose particle axis is not the first, as in attention's cache."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P
from jax.sharding import NamedSharding
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from tests.support.meshes import line
from tests.support.state_space import KEY

# With as many layers as particles, the wrong axis would raise no error.
LAYERS = SIZE = 4
WIDTH, WORDS, LENGTH = 8, 11, 6
RNG = np.random.default_rng(0)
EMBEDDING = np.float32(RNG.normal(size=(WORDS, WIDTH)))
MATRICES = np.float32(RNG.normal(size=(LAYERS, 3, WIDTH, WIDTH)) / WIDTH**0.5)
AXES = {"cache": 1, "tokens": 0, "position": None}
LOG_WEIGHTS = np.float32([0, -np.inf, 1, -3])


def attend(queries, keys, values, visible):
    scores = jnp.einsum("nqd,nkd->nqk", queries, keys.astype(float))
    return jax.nn.softmax(jnp.where(visible, scores, -jnp.inf)) @ values.astype(float)


def with_cache(state):
    """The next word's logits from the last word alone, and the state with its new cache."""
    (keys, values), t = state["cache"], state["position"]
    x = jnp.asarray(EMBEDDING)[state["tokens"][:, t]][:, None]
    for layer, (q, k, v) in enumerate(MATRICES):
        keys = keys.at[layer, :, t].set((x @ k)[:, 0].astype(jnp.bfloat16))
        values = values.at[layer, :, t].set((x @ v)[:, 0].astype(jnp.bfloat16))
        x += attend(x @ q, keys[layer], values[layer], jnp.arange(LENGTH) <= t)
    return x[:, 0] @ EMBEDDING.T, state | {"cache": (keys, values)}


@jax.jit
def from_tokens(tokens):
    """The logits after every word, with no cache."""
    x = jnp.asarray(EMBEDDING)[tokens]
    for q, k, v in MATRICES:
        keys, values = (x @ k).astype(jnp.bfloat16), (x @ v).astype(jnp.bfloat16)
        x += attend(x @ q, keys, values, np.tri(LENGTH, dtype=bool))
    return x @ EMBEDDING.T


@pytest.mark.long
@pytest.mark.parametrize("in_place", [False, True])
def test_a_resampled_cache_agrees_with_recomputing_from_the_tokens(in_place):
    cache = jnp.zeros((LAYERS, SIZE, LENGTH, WIDTH), jnp.bfloat16)
    tokens = jnp.zeros((SIZE, LENGTH), int).at[:, 0].set(jnp.arange(SIZE))
    state, decode = {"cache": (cache, cache), "tokens": tokens}, jax.jit(with_cache)
    for t, key in enumerate(jax.random.split(KEY, LENGTH - 1)):
        logits, state = decode(state | {"position": t})
        assert_allclose(logits, from_tokens(state["tokens"])[:, t], atol=0.1)
        state["tokens"] = state["tokens"].at[:, t + 1].set(RNG.integers(WORDS, size=SIZE))
        weights = np.roll(LOG_WEIGHTS, t)
        state = jr.resample(key, state, weights, axes=AXES, in_place=in_place).particles
    assert len(np.unique(state["tokens"][:, 0])) < SIZE


STATE = {"cache": np.float32(RNG.normal(size=(3, SIZE, 2))), "shared": "text"}
resample = partial(jr.resample, KEY, axes={"cache": 1, "shared": None})


@pytest.mark.long
def test_order_sees_the_users_layout_and_no_dead_particle():
    def order(state):
        assert state["shared"] == "text" and not np.isnan(state["cache"]).any()
        return jnp.argsort(state["cache"][0, :, 0])

    cache = np.where(LOG_WEIGHTS[:, None] == -np.inf, np.nan, STATE["cache"])
    new = resample(STATE | {"cache": cache}, LOG_WEIGHTS, order=order, num_samples=7)
    assert_array_equal(new.particles["cache"], cache[:, new.ancestors])
    assert np.all(np.diff(new.particles["cache"][0, :, 0]) >= 0)
    assert new.ancestors.shape == (7,) and new.particles["shared"] == "text"


@pytest.mark.long
@pytest.mark.parametrize("in_place", [False, True])
def test_the_gradient_counts_each_particles_copies(in_place):
    def total(cache):
        options = {"ess_threshold": 0.9, "in_place": in_place}
        new = resample(STATE | {"cache": cache}, LOG_WEIGHTS, **options)
        return new.particles["cache"].sum(), new.ancestors

    slopes, ancestors = jax.jit(jax.grad(total, has_aux=True))(STATE["cache"])
    copies = np.bincount(ancestors, minlength=SIZE)[:, None]
    assert_array_equal(slopes, np.broadcast_to(copies, slopes.shape))


@pytest.mark.long
@pytest.mark.parametrize("explicit", [False, True])
def test_a_leaf_that_is_split_by_heads_stays_split(explicit):
    by_heads = NamedSharding(line(2, explicit), P(None, None, "i"))
    new = resample(STATE | {"cache": jax.device_put(STATE["cache"], by_heads)}, LOG_WEIGHTS)
    assert_array_equal(new.particles["cache"], STATE["cache"][:, new.ancestors])
    assert new.particles["cache"].sharding.is_equivalent_to(by_heads, 3)


@pytest.mark.long
@pytest.mark.parametrize("threshold", [0.5, 1])
@pytest.mark.optimised
def test_in_place_the_scratch_is_a_small_share_of_the_state(threshold):
    def step(cache, log_weights):
        options = {"axes": 1, "in_place": True, "ess_threshold": threshold}
        return jr.resample(KEY, cache, log_weights, **options).particles

    cache = jax.ShapeDtypeStruct((6, 32, 512, 64), jnp.bfloat16)
    program = jax.jit(step, donate_argnums=0).lower(cache, jnp.zeros(32)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 0.15 * 2 * cache.size


def test_lengths_that_disagree_name_axes():
    with pytest.raises(ValueError, match=r"3 particles but 4 log_weights.* axes"):
        jr.resample(KEY, STATE["cache"], LOG_WEIGHTS)
