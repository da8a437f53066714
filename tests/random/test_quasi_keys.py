"""Quasi-random keys: even together, and each alone an ordinary stream of bits."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from numpy.testing import assert_array_equal
from scipy.stats import qmc

import jaxresample as jr
from tests.support.state_space import KEY, over_keys
from tests.support.stats import Rejected, assert_frequencies, assert_mean_below

long = pytest.mark.long


def draws(function, count, key=KEY):
    return np.asarray(jax.jit(jax.vmap(function))(jr.quasi_keys(key, count)))


def first_difference(a, b):
    """The highest bit in which integers differ, which Owen's scramble leaves as it is."""
    return np.frexp((a ^ b).astype(float))[1]


def test_the_points_are_a_scramble_of_sobols():
    count = 2**12
    # SciPy lists the points in Gray-code order.
    gray = np.arange(count) ^ (np.arange(count) >> 1)
    ours = draws(lambda key: random.bits(key, (16,)), count)[gray]
    theirs = (qmc.Sobol(16, scramble=False).random(count) * 2**32).astype(np.uint32)
    for shift in *2 ** np.arange(12), 3, 1001:
        expected, found = (
            first_difference(x, np.roll(x, shift, 0)) for x in (theirs, ours)
        )
        assert_array_equal(found, expected)
    assert len(np.unique(ours ^ theirs)) > count  # as no digital shift would give


@long
def test_splitting_deals_out_the_coordinates_and_any_width_leads_with_them():
    def draw(key):
        children = jax.vmap(lambda key: random.bits(key, (5,), "uint32"))
        return (
            random.bits(key, (16,), "uint32"),
            children(random.split(key, 3)).T.ravel(),
            children(random.split(key, (4, 5)).ravel())[:16, 0],
            (random.bits(key, (4, 4), "uint64") >> 32).ravel(),
            random.bits(key, (16,), "uint8"),
        )

    with jax.enable_x64(True):
        whole, three, twenty, wide, narrow = jax.jit(jax.vmap(draw))(jr.quasi_keys(KEY, 8))
    assert_array_equal(three, whole[:, :15])
    assert_array_equal(twenty, whole)
    assert_array_equal(wide, whole)
    assert_array_equal(narrow, whole >> 24)


def assert_independent_in_pairs(words):
    """With 2 bits from each end of a word. At most 1,000 tests: 1e-3 false alarms."""
    digits = (words >> 30 << 2 | words & 3).astype(int)
    for a, b in itertools.combinations(digits.T, 2):
        assert_frequencies(np.bincount(16 * a + b, minlength=256), np.full(256, 1 / 256))


@long
def test_one_key_alone_gives_independent_uniform_bits():
    def draw(key):
        key = jr.quasi_keys(key, 6)[5]
        first, second = random.split(key)
        wide = random.bits(first, (10,), "uint64")
        words = [wide >> 32, wide[:2], random.bits(random.fold_in(key, 7), (2,), "uint32")]
        words += [random.bits(child, (4,), "uint32") for child in random.split(second, 3)]
        return jnp.concatenate([x.astype(jnp.uint32) for x in words])

    with jax.enable_x64(True):
        words = np.asarray(over_keys(draw, 20_000))
    assert_independent_in_pairs(words)
    pairs = over_keys(lambda key: jax.vmap(random.bits)(jr.quasi_keys(key, 2)), 20_000)
    with pytest.raises(Rejected):
        assert_independent_in_pairs(np.asarray(pairs))


@long
def test_a_smooth_mean_has_the_small_error_of_owens_scramble():
    def estimate(key):
        u = jax.vmap(lambda key: random.uniform(key, (2,)))(jr.quasi_keys(key, 256))
        return jnp.exp(u.sum(1)).mean()

    squares = (np.asarray(over_keys(estimate, 2000), float) - (np.e - 1) ** 2) ** 2
    ordinary = (((np.e**2 - 1) / 2) ** 2 - (np.e - 1) ** 4) / 256
    # A digital shift alone is about 100 times better than ordinary draws.
    assert_mean_below(squares, ordinary / 2000)


def test_the_arguments_are_checked():
    assert jr.quasi_keys(KEY, 0).shape == (0,)
    with pytest.raises(TypeError, match="num_keys must be an int"):
        jr.quasi_keys(KEY, (2, 3))
    with pytest.raises(TypeError, match="must be a PRNG key"):
        jr.quasi_keys(0, 4)
