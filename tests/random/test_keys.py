"""The keys that a model is given draw exactly what JAX's own would."""

import jax
import jax.numpy as jnp
import pytest
from jax import random
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample
from jaxresample._random.keys import UNROLLED
from tests.random.samplers import NORMAL_HAS_MODES, SAMPLERS, loops_on_a_gpu


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "uint32", "uint64"])
@pytest.mark.long
def test_unrolled_keys_give_the_bits_of_threefry(dtype):
    def draw(impl):
        keys = random.split(random.fold_in(random.key(7, impl=impl), 11), (2, 3))
        return random.bits(keys[1, 2], (3, 5), dtype), random.bits(keys[0, 1], (), dtype)

    with jax.enable_x64(dtype == "uint64"):
        ours, theirs = (
            jax.jit(draw, static_argnums=0)(x) for x in (UNROLLED, "threefry2x32")
        )
    assert_array_equal(ours[0], theirs[0])
    assert ours[1] == theirs[1]


@pytest.mark.lenient
@pytest.mark.long
def test_a_model_may_use_poisson_also_on_a_key_that_it_keeps():
    model = jaxresample.Model(
        init=lambda key: (key, 0),
        propagate=lambda key, x, rate: (key, random.poisson(x[0], rate)),
        log_weight=lambda *_: 0.0,
    )
    with pytest.warns(UserWarning, match="key that the particle carries"):
        result = jaxresample.particle_filter(random.key(0), model, jnp.full(2, 4.0), 4000)
    # Five standard errors: a false alarm has probability 6e-7.
    assert_allclose(result.particles[1].mean(), 4, atol=5 * (4 / 4000) ** 0.5)


@pytest.mark.long
def test_the_spare_particles_of_an_odd_population_change_nothing():
    model = jaxresample.Model(
        init=lambda key: random.uniform(key),
        propagate=lambda key, x, y: x + random.uniform(key),
        log_weight=lambda _, x, y: -x * y,
    )
    odd, even = (
        jaxresample.particle_filter(random.key(0), model, jnp.ones(2), n, ess_threshold=0)
        for n in (2051, 2080)
    )
    assert_allclose(odd.particles, even.particles[:2051], rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    "mix",
    [jnp.where, lambda first, a, b: jax.lax.cond(first, lambda: a, lambda: b)],
    ids=["where", "cond"],
)
def test_a_model_may_mix_its_key_with_one_of_jaxs(mix):
    fixed = jax.random.key(3)

    def init(key):
        return jax.random.bits(mix(False, key, fixed))

    model = jaxresample.Model(init, lambda key, x, y: x, lambda *_: 0.0)
    state = jaxresample.make_filter(model, 2).init(fixed)
    assert state.particles.tolist() == [jax.random.bits(fixed)] * 2


def first_population(init, size=4):
    model = jaxresample.Model(init, lambda key, x, y: x, lambda *_: 0.0)
    return jaxresample.make_filter(model, size).init(random.key(0)).particles


@pytest.mark.lenient
@pytest.mark.long
@pytest.mark.parametrize("name", SAMPLERS)
def test_a_sampler_has_no_more_loops_than_with_jaxs_own_keys(name):
    keys = random.split(random.key(0), 4)
    ours = loops_on_a_gpu(lambda: first_population(SAMPLERS[name]))
    assert ours == loops_on_a_gpu(lambda: jax.vmap(SAMPLERS[name])(keys))


@pytest.mark.long
@pytest.mark.skipif(not NORMAL_HAS_MODES, reason="this JAX has one kind of normal")
@pytest.mark.parametrize("mode", ["high", "highest"])
def test_a_precise_normal_has_the_bits_of_threefry(mode):
    def init(key):
        own = random.wrap_key_data(random.key_data(key), impl="threefry2x32")
        return random.normal(key, mode=mode), random.normal(own, mode=mode)

    assert_array_equal(*first_population(init))


def test_a_models_own_error_is_raised_as_it_is():
    def init(key):
        raise ValueError("about threefry, but not about the key")

    with pytest.raises(ValueError, match="not about the key") as caught:
        first_population(init)
    assert not isinstance(caught.value.__context__, ValueError)
