"""What ``quasi=True`` cannot do is refused, and a gain that is lost is reported."""

import re
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.sharding import Mesh
from numpy.testing import assert_array_equal

import jaxresample as jr
from tests.random.samplers import SAMPLERS, loops_on_a_gpu
from tests.support.state_space import KEY, Y, batched_model, linear_model

# JAX runs these only on its own keys, vectorises them only for those, or splits twice.
ORDINARY = {"ball", "beta", "chisquare", "dirichlet", "f", "gamma", "generalized_normal"}
ORDINARY |= {"loggamma", "poisson", "t", "binomial", "multinomial"}


def trace(model=None, **options):
    run = partial(jr.particle_filter, KEY, model or linear_model(), Y, 8)
    return jax.eval_shape(lambda: run(**{"quasi": True, **options}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ess_threshold": 0.5}, "resamples at every row"),
        ({"ess_threshold": 0}, "resamples at every row"),
        ({"in_place": True}, "in_place=False"),
        ({"mesh": Mesh(np.array(jax.devices()[:2]), "particles")}, "no mesh"),
        ({"model": batched_model()}, r"quasi_keys\(key, num_particles\)"),
    ],
)
def test_a_refusal_gives_the_remedy(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        trace(**options)


def test_a_threshold_of_one_and_another_order_are_accepted():
    def order(particles):
        raise LookupError("my order")

    with pytest.raises(LookupError, match="my order"):
        trace(ess_threshold=1, order=order)


def test_a_scheme_that_loses_the_gain_gets_a_warning():
    with pytest.warns(UserWarning, match="most of its gain with multinomial"):
        jr.make_filter(linear_model(), 8, quasi=True, scheme=jr.multinomial)
    jr.make_filter(linear_model(), 8, quasi=True, scheme=jr.stratified)


def filter_of(init, size=8, quasi=True):
    model = jr.Model(init, lambda key, x, y: x, lambda *_: 0.0)
    return jr.make_filter(model, size, quasi=quasi)


def with_keys_from(advance, loop):
    """Three draws in a loop, where ``advance(key)`` gives the next key and one to use."""

    def step(state):
        key, used = advance(state[1])
        return state[0] + 1, key, state[2] + random.normal(used)

    def init(key):
        if loop == "while":
            return lax.while_loop(lambda state: state[0] < 3, step, (0, key, 0.0))[2]
        rows = random.split(random.fold_in(key, 1), 3)
        return lax.scan(lambda state, row: (step(state), row), (0, key, 0.0), rows)[0][2]

    return init


def draws_from_the_next_key(key):
    return (random.split(key)[0],) * 2


def draws_from_a_returned_key(key):
    same = jax.jit(lambda key: (key, random.normal(key)))(key)
    return same[1] + random.normal(random.split(same[0])[0])


def draws_from_all_and_splits_one(key):
    keys = random.split(key)
    return jax.vmap(random.normal)(keys).sum() + random.randint(keys[0], (), 0, 2)


def splits_twice(key):
    return random.normal(random.split(key)[0], (2,)) + random.normal(
        random.split(key, 3)[2]
    )


@pytest.mark.lenient
@pytest.mark.parametrize(
    ("init", "message"),
    [
        (lambda key: key, "returns a key"),
        (lambda key: jax.vmap(random.bits)(jnp.stack([key, KEY])), "raises"),
        (lambda key: random.normal(key) + random.randint(key, (), 0, 2), "would repeat"),
        (with_keys_from(draws_from_the_next_key, "scan"), "would repeat"),
        (with_keys_from(draws_from_the_next_key, "while"), "would repeat"),
        (draws_from_a_returned_key, "would repeat"),
        (draws_from_all_and_splits_one, "would repeat"),
        (splits_twice, "would repeat"),
        (lambda key: random.randint(random.fold_in(key, 1), (), 0, 2), "fold_in"),
        (with_keys_from(lambda key: (key, random.fold_in(key, 0)), "scan"), "fold_in"),
    ],
)
def test_a_warning_names_what_costs_the_gain(init, message):
    with pytest.warns(UserWarning, match=f"model.init gets ordinary keys.*{message}"):
        jax.eval_shape(filter_of(init).init, KEY)


@pytest.mark.parametrize("loop", ["scan", "while"])
def test_a_loop_that_splits_its_key_gets_no_warning(loop):
    init = with_keys_from(lambda key: tuple(random.split(key)), loop)
    assert jax.eval_shape(filter_of(init).init, KEY).particles.shape == (8,)


@pytest.mark.lenient
@pytest.mark.long
@pytest.mark.parametrize("name", SAMPLERS)
def test_a_sampler_takes_the_keys_with_no_more_loops_or_is_named(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ours = loops_on_a_gpu(lambda: filter_of(SAMPLERS[name]).init(KEY).particles)
    assert ours == loops_on_a_gpu(lambda: jax.vmap(SAMPLERS[name])(random.split(KEY, 8)))
    word = "gamma" if name == "loggamma" else name
    named = [word in re.findall(r"\w+", str(one.message)) for one in caught]
    assert named == [True] * (name in ORDINARY)


@pytest.mark.long
def test_after_the_warning_the_keys_are_the_ordinary_ones():
    def init(key):
        return random.uniform(key), random.uniform(random.split(key)[0])

    with pytest.warns(UserWarning, match="would repeat") as caught:
        found = filter_of(init).init(KEY).particles
    assert len(caught) == 1
    assert_array_equal(found, filter_of(init, quasi=False).init(KEY).particles)


@pytest.mark.lenient
@pytest.mark.long
def test_the_warnings_remedy_keeps_the_other_draws_even():
    def init(key):
        first, second = random.split(key)
        ordinary = random.wrap_key_data(random.bits(second, (2,), "uint32"))
        return random.uniform(first), random.poisson(ordinary, 3.0)

    uniforms, _ = filter_of(init, 64).init(KEY).particles
    assert_array_equal(np.sort(np.floor(64 * uniforms)), np.arange(64))


@pytest.mark.long
def test_the_keys_are_the_same_without_jit():
    init = filter_of(random.bits).init
    with jax.disable_jit():
        eager = init(KEY).particles
    assert_array_equal(eager, init(KEY).particles)
    assert_array_equal(np.sort(eager >> 29), np.arange(8))
