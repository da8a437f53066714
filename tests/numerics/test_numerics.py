"""The private building blocks, fed inputs that no search over keys would find.

These are the only tests of the schemes that import private names.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal

from jaxresample._ancestry.conversions import expand
from jaxresample._numerics import fixed_point
from jaxresample._numerics.log_weights import exp
from jaxresample._numerics.search import search
from jaxresample._random import bits
from jaxresample._schemes.strata import points_below
from jaxresample._xla.scans import prefix_sum
from tests.support import oracles
from tests.support.schemes import LOG_WEIGHTS, N, assert_valid, every_scheme, log
from tests.support.stats import assert_frequencies

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=50)
LARGEST = 2**64 - 1
EDGES = [0, 1, 2**31, 2**32 - 1, 2**32, 2**63 - 1, 2**63, LARGEST - 1, LARGEST]


def wide(function, **jit_options):
    """Compiles a function of 64-bit integers, and returns its results on the host."""
    compiled = jax.jit(function, **jit_options)

    def call(*args):
        with jax.enable_x64(True):
            return jax.device_get(compiled(*args))

    return call


def random_words(dtype, size, seed=0):
    rng = np.random.default_rng(seed)
    return rng.integers(np.iinfo(dtype).max, size=size, dtype=dtype, endpoint=True)


def test_threefry_matches_jax_bit_for_bit():
    counters = random_words(np.uint32, (2, 1000))
    counters[:, :4] = [[0, 0, 2**32 - 1, 2**32 - 1], [0, 2**32 - 1, 0, 2**32 - 1]]
    ours = jax.jit(bits.threefry)
    for seed in np.uint32([[0, 0], [2**32 - 1] * 2, *random_words(np.uint32, (3, 2), 1)]):
        expected = threefry_2x32(tuple(seed), counters.ravel()).reshape(2, -1)
        assert_array_equal(ours(tuple(seed), *counters), expected)


def test_streams_share_no_bits_with_each_other_or_with_split_keys():
    key = jax.random.key(0)
    seeds = jax.jit(lambda key: [bits.seed_from(key, stream) for stream in range(5)])(key)
    split = jax.random.key_data(jax.random.split(key, 100))
    words = np.concatenate([np.ravel(seeds), np.ravel(split)])
    assert len(set(words)) == len(words)


def test_multiply_high_is_exact():
    values = np.append(np.array(EDGES, np.uint64), random_words(np.uint64, 100))
    products = wide(fixed_point.multiply_high)(values[:, None], values[None, :])
    exact = values.astype(object)
    assert products.tolist() == (exact[:, None] * exact >> 64).tolist()


expected_count = wide(fixed_point.expected_count, static_argnums=2)


@pytest.mark.parametrize("m", [0, 1, 7, 2**22 + 37, 2**28 - 1, 2**30, 2**31 - 2**13])
@seeded
@given(total=st.integers(2**59, 2**61 - 1) | st.sampled_from([2**59, 2**60, 2**61 - 1]))
def test_expected_count_is_exact_integer_division(m, total):
    # Weights at which the quotient steps up, their neighbours, and some others.
    steps = [k * total // max(m, 1) for k in (0, 1, m // 3, m // 2, m - 2, m - 1, m)]
    weights = [min(max(step + nudge, 0), total) for step in steps for nudge in (-1, 0, 1)]
    weights += [word % total for word in random_words(np.uint64, 100).tolist()]
    whole, rest = expected_count(np.array(weights, np.uint64), np.uint64(total), m)
    results = list(zip(whole.tolist(), rest.tolist(), strict=True))
    assert results == [divmod(m * weight, total) for weight in weights]


@pytest.mark.parametrize("scale", [31, 60, 63])
def test_to_fixed_is_the_floor(scale):
    special = np.float32([0, 1, 1 - 2.0**-24, 2.0**-scale, 2.0**-64, 2.0**-126])
    fractions = np.append(special, np.exp(np.linspace(-60, 0, 1000, dtype=np.float32)))
    result = wide(lambda x: fixed_point.to_fixed(x, scale))(fractions)
    assert result.tolist() == [int(float(x) * 2**scale) for x in fractions]


def test_exp_is_within_two_units_in_the_last_place():
    x = np.append(np.linspace(-86.9, 0, 10**6), -np.logspace(-12, 1, 1000)).astype(
        np.float32
    )
    assert_allclose(jax.jit(exp)(x), np.exp(x.astype(float)), rtol=2 * 2.0**-23)


def test_exp_at_the_ends_of_its_range():
    x = np.float32([0, -0.0, 1, np.inf, -88, -1e4, -3e38, -np.inf, np.nan])
    assert_array_equal(jax.jit(exp)(x), [1, 1, 1, 1, 0, 0, 0, 0, 0])


integer_weights = wide(fixed_point.integer_weights)


@pytest.mark.parametrize("crowd", [0.0, -10.0, -25.0])
def test_integer_weights_keep_float32s_accuracy_or_2_to_the_minus_59(crowd):
    log_weights = np.append(np.linspace(0, -60, N), np.full(2**16, crowd)).astype(
        np.float32
    )
    weights = integer_weights(log_weights)
    shares = weights[: len(log_weights)] / weights.sum()
    assert_allclose(shares, oracles.normalise(log_weights), rtol=3e-7, atol=2.0**-59)
    assert not weights[len(log_weights) :].any()


@pytest.mark.parametrize("size", [1, 7, 8, 2049])
def test_prefix_sum_is_exact_alone_and_in_a_batch(size):
    # Each row's total fits in 64 bits, but that of the whole batch need not.
    rows = random_words(np.uint64, (3, size)) // np.uint64(size)
    assert_array_equal(wide(prefix_sum)(rows[0]), np.cumsum(rows[0]))
    assert_array_equal(wide(jax.vmap(prefix_sum))(rows), np.cumsum(rows, axis=1))


def test_uniform_index_uses_all_64_bits():
    size = 2**31 - 2**13
    words = np.append(np.array(EDGES, np.uint64), random_words(np.uint64, 1000))
    index, rest = wide(lambda words: bits.uniform_index(words, size))(words)
    results = list(zip(index.tolist(), rest.tolist(), strict=True))
    assert results == [divmod(word * size, 2**64) for word in words.tolist()]


def test_the_bits_left_over_from_an_index_are_independent_of_it():
    def draw(key):
        words = bits.random_bits(bits.seed_from(key), jnp.arange(2**18))
        return bits.uniform_index(words, 3 * 2**20)

    index, rest = wide(draw)(jax.random.key(0))
    cells = index % 6 * 8 + (rest >> 61).astype(int)
    assert_frequencies(np.bincount(cells, minlength=48), np.full(48, 1 / 48))


@wide
def systematic_at(log_weights, u):
    cumulative = fixed_point.cumulative_weights(log_weights)
    size = len(log_weights)
    offset = fixed_point.multiply_high(u, cumulative[-1])
    return expand(points_below(cumulative, cumulative[-1], size, lambda *_: offset), size)


@pytest.mark.parametrize(
    ("weights", "u", "expected"),
    [
        ([0.5, 0.5, 0, 0], LARGEST, [0, 0, 1, 1]),
        ([0.5, 0.5, 0, 0], 0, [0, 0, 1, 1]),
        ([0, 1, 1], 0, [1, 1, 2]),
        ([0, 1, 1], LARGEST, [1, 2, 2]),
        ([1, 1, 1], 0, [0, 1, 2]),
        ([1, 1, 1], LARGEST, [0, 1, 2]),
    ],
)
def test_systematic_at_the_ends_of_the_unit_interval(weights, u, expected):
    assert_array_equal(systematic_at(log(weights), np.uint64(u)), expected)


@pytest.mark.parametrize("u", [0.01, 0.25, 0.5, 0.99])
def test_systematic_matches_the_pseudocode_for_the_same_uniform(u):
    w = oracles.normalise(LOG_WEIGHTS)
    cumulative = oracles.systematic_cumulative_offspring(w, N, 1 - u)
    expected = oracles.to_ancestors(np.diff(cumulative, prepend=0))
    assert_array_equal(systematic_at(LOG_WEIGHTS, np.uint64(int(u * 2**64))), expected)


search_at = wide(lambda sums, points: search(sums, points))


@pytest.mark.parametrize("spread", [0, 1, 30])
def test_search_passes_over_zero_weights_at_every_tie(spread):
    log_weights = np.where(
        -np.inf < LOG_WEIGHTS, spread * np.maximum(LOG_WEIGHTS, -9), -np.inf
    )
    sums = np.cumsum(integer_weights(np.pad(log_weights, 2, constant_values=-np.inf)))
    points = np.concatenate([np.zeros(1, np.uint64), sums, np.maximum(sums, 1) - 1])
    points = np.minimum(points, sums[-1] - 1)
    assert_array_equal(search_at(sums, points), np.searchsorted(sums, points, side="right"))


@pytest.fixture(scope="module")
def rigged():
    """Makes every random word equal to the key's, so that a test can choose it."""

    def constant(seed, first, second):
        shape = jnp.broadcast_shapes(jnp.shape(first), jnp.shape(second))
        return tuple(jnp.broadcast_to(word, shape) for word in seed)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bits, "threefry", constant)
        jax.clear_caches()
        yield
    jax.clear_caches()


# The patch lasts to the end of this file, so this test comes last.
@pytest.mark.slow
@every_scheme
def test_no_zero_weight_is_chosen_when_every_uniform_is_extreme(rigged, scheme):
    log_weights = np.pad(LOG_WEIGHTS[:-4], 2, constant_values=-np.inf)
    for word in (0, 2**32 - 1):
        key = np.full(2, word, np.uint32)
        assert bits.seed_from(jax.random.wrap_key_data(key)) == (key[0], key[1])
        assert_valid(scheme(key, log_weights), log_weights)
        if scheme.name in ("systematic", "stratified", "ssp", "killing", "rejection"):
            assert_array_equal(scheme(key, np.zeros(N, np.float32)), np.arange(N))
