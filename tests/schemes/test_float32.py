"""Float32 is enough, at sizes where floating-point sums go wrong."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from tests.support import oracles
from tests.support.schemes import (
    BY_NAME,
    SCHEMES,
    N,
    assert_valid,
    every_scheme,
    every_scheme_slow_except,
    keys,
    log,
    random_log_weights,
    some_schemes,
)
from tests.support.stats import assert_frequencies

KEY = jax.random.key(0)
HUGE, MILLION = 2**22 + 37, 2**20


def count(ancestors, size):
    return np.bincount(np.asarray(ancestors), minlength=size)


def assert_floor_or_ceiling(counts, log_weights):
    expected = counts.sum() * oracles.normalise(log_weights)
    # A float32 weight is itself known to only a few parts in ten million.
    assert np.all(counts >= np.floor(expected * (1 - 3e-7)))
    assert np.all(counts <= np.ceil(expected * (1 + 3e-7)))


@functools.cache
def huge_log_weights(dead):
    return random_log_weights(HUGE, dead)


@functools.cache
def groups(dead):
    """Two ways to group the particles, each with the groups' shares of the weight.

    Remainders show indices drawn from too few bits, and quotients a drifting sum.
    """
    weights = oracles.normalise(huge_log_weights(dead))
    ways = np.arange(HUGE) % 64, np.arange(HUGE) // 2**16
    return [(group, np.bincount(group, weights)) for group in ways]


def check_millions(scheme, dead):
    log_weights = huge_log_weights(dead)
    ancestors = scheme(KEY, log_weights)
    assert_valid(ancestors, log_weights)
    counts = count(ancestors, HUGE)
    if scheme.name in ("systematic", "ssp"):
        assert_floor_or_ceiling(counts, log_weights)
    if scheme.unbiased:
        # No scheme here varies more than multinomial, for which the test is exact.
        for group, shares in groups(dead):
            assert_frequencies(np.bincount(group, counts), shares)


@every_scheme_slow_except("systematic")
@pytest.mark.optimised
def test_millions_of_particles_of_which_half_are_dead(scheme):
    check_millions(scheme, dead=0.5)


@some_schemes("systematic", slow=["multinomial", "residual", "ssp", "rejection"])
@pytest.mark.optimised
def test_millions_of_live_particles(scheme):
    check_millions(scheme, dead=0)


@pytest.mark.parametrize("dead", [0, 0.5])
def test_the_check_rejects_a_float32_prefix_sum(dead):
    log_weights = huge_log_weights(dead)
    cumulative = np.cumsum(np.exp(log_weights), dtype=np.float32).astype(float)
    counts = np.diff(np.floor(HUGE * cumulative / cumulative[-1] + 0.5), prepend=0)
    with pytest.raises(AssertionError):
        assert_floor_or_ceiling(counts, log_weights)


@pytest.mark.slow
@pytest.mark.optimised
def test_systematic_at_tens_of_millions():
    size = 2**24 + 3_000_001
    log_weights = random_log_weights(size, 0.5)
    assert_floor_or_ceiling(count(jr.systematic(KEY, log_weights), size), log_weights)
    assert_array_equal(jr.systematic(KEY, np.full(size, -0.3, np.float32)), np.arange(size))


@pytest.mark.parametrize("size", [100_000, HUGE])
@pytest.mark.optimised
def test_systematic_gives_the_identity_for_equal_weights(size):
    assert_array_equal(jr.systematic(KEY, np.full(size, -0.3, np.float32)), np.arange(size))


@pytest.mark.parametrize("name", ["stratified", "residual", "ssp", "killing", "rejection"])
def test_equal_weights_move_nothing(name):
    assert_array_equal(BY_NAME[name](KEY, np.full(N, -1e8, np.float32)), np.arange(N))


@pytest.mark.parametrize("tiny", [-15.0, -25.0])
@pytest.mark.optimised
def test_a_crowd_of_tiny_weights_keeps_its_share(tiny):
    log_weights = np.full(HUGE, tiny, np.float32)
    log_weights[0] = 0
    crowd = np.count_nonzero(np.asarray(jr.systematic(KEY, log_weights)))
    expected = HUGE * (1 - oracles.normalise(log_weights)[0])
    assert abs(crowd - expected) < 1 + 3e-7 * expected


@pytest.mark.optimised
def test_summaries_of_millions_of_weights():
    log_weights = huge_log_weights(0.5)
    w = np.exp(log_weights.astype(float))
    assert_allclose(
        jr.effective_sample_size(log_weights), w.sum() ** 2 / (w @ w), rtol=1e-5
    )
    assert_allclose(jr.log_mean_weight(log_weights), np.log(w.mean()), atol=1e-5)


def test_normalising_does_not_cancel():
    assert_array_equal(jr.systematic(KEY, np.float32([-1e8] * 4)), [0, 1, 2, 3])


@pytest.mark.parametrize("offset", [-1000, 0, 1000])
def test_weights_need_not_be_normalised(offset):
    assert_array_equal(jr.systematic(KEY, log([1, 3]) + offset, 4), [0, 1, 1, 1])


@every_scheme
@pytest.mark.parametrize("e", [2.0**-24, 5 * 2.0**-26])
def test_weights_that_make_a_tree_sum_decrease(scheme, e):
    log_weights = log(np.pad([1, 0, 0, 0, e, 0, e, 0], (0, N - 8)))
    for key in keys(8):
        assert_valid(scheme(key, log_weights), log_weights)


@pytest.mark.parametrize("e", [2.0**-24, 5 * 2.0**-26])
def test_such_weights_get_their_counts_and_no_count_is_negative(e):
    log_weights = log([1, 0, 0, 0, e, 0, e, 0])
    cumulative = jr.systematic_cumulative_offspring(KEY, log_weights, 2**30)
    assert cumulative[-1] == 2**30
    assert_floor_or_ceiling(np.diff(cumulative, prepend=0), log_weights)


@functools.cache
def for_a_million(scheme):
    draw = jax.jit(lambda key, log_weights: scheme(key, log_weights))
    return draw.lower(KEY, jax.ShapeDtypeStruct((MILLION,), np.float32)).compile()


each_scheme_at_a_million = every_scheme_slow_except(
    "multinomial", "metropolis", "rejection"
)


@each_scheme_at_a_million
@pytest.mark.long
@pytest.mark.optimised
def test_one_live_particle_in_a_million(scheme):
    ancestors = for_a_million(scheme)(KEY, log(np.arange(MILLION) == 777_777))
    assert np.all(np.asarray(ancestors) == 777_777)


@some_schemes("metropolis", "rejection")
@pytest.mark.long
@pytest.mark.optimised
def test_chains_pass_over_half_a_million_zero_weights(scheme):
    log_weights = random_log_weights(MILLION, 0.5)
    assert_valid(for_a_million(scheme)(KEY, log_weights), log_weights)


@each_scheme_at_a_million
@pytest.mark.long
@pytest.mark.optimised
def test_scratch_memory_is_linear(scheme):
    assert for_a_million(scheme).memory_analysis().temp_size_in_bytes < 80 * MILLION


@pytest.mark.slow
# One row for each way in which floats become a draw.
@some_schemes(
    "systematic", "multinomial-ordered", "killing", "metropolis", "soft", "chopthin"
)
@pytest.mark.optimised
def test_no_last_bit_depends_on_the_surrounding_program(scheme):
    # Only among very many particles does the last bit of a weight move an ancestor.
    rows = np.stack([random_log_weights(MILLION, seed=seed) for seed in range(2)])
    expected = list(map(for_a_million(scheme), keys(2), rows))

    def draw(key, log_weights):
        return scheme(key, log_weights), jnp.sum(jnp.exp(log_weights))

    # The rows of the table take turns, so that some meet a batch and some a loop.
    if SCHEMES.index(scheme) % 2:
        ancestors, _ = lax.map(lambda pair: draw(*pair), (keys(2), rows))
    else:
        ancestors, _ = jax.jit(jax.vmap(draw))(keys(2), rows)
    assert_array_equal(ancestors, expected)
