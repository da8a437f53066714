"""What every scheme promises, whatever the weights."""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from absl.testing import parameterized
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from tests.support.schemes import (
    BY_NAME,
    LOG_WEIGHTS,
    REPEATS,
    WEIGHTS,
    N,
    assert_valid,
    batched,
    eager,
    every_scheme,
    every_scheme_slow_except,
    keys,
    log,
    random_log_weights,
    repeat,
)
from tests.support.stats import assert_mean, offspring

INF, NAN = np.inf, np.nan
LOWEST = float(np.finfo(np.float32).min)

# Mostly one value, with others scattered in it: runs of zeros, ties, lone survivors.
awkward = st.sampled_from([-INF, 0, -17, -43, -87, -104, LOWEST]) | st.floats(
    -50, 0, width=32
)


@every_scheme
@settings(derandomize=True, deadline=None, database=None, max_examples=30)
@given(
    log_weights=arrays(np.float32, N, elements=awkward, fill=awkward),
    survivor=st.sampled_from([0, 1, N // 2, N - 1]),
    seed=st.integers(0, 2**31 - 1),
)
def test_ancestors_are_in_range_and_of_positive_weight(scheme, log_weights, survivor, seed):
    if np.all(log_weights == -INF):
        log_weights = np.where(np.arange(N) == survivor, np.float32(-3), log_weights)
    ancestors = scheme(jax.random.key(seed), log_weights)
    assert_valid(ancestors, log_weights)
    if scheme.ordered:
        assert np.all(np.diff(ancestors) >= 0)


@every_scheme
@pytest.mark.parametrize("survivor", [0, 150, N - 1])
def test_a_lone_survivor_takes_every_slot(scheme, survivor):
    ancestors = scheme(jax.random.key(0), log(np.arange(N) == survivor))
    assert_array_equal(ancestors, np.full(N, survivor))


@every_scheme
def test_the_key_decides_the_draw(scheme):
    assert_array_equal(scheme(jax.random.key(0), LOG_WEIGHTS), eager(scheme))
    assert np.any(eager(scheme, seed=1) != eager(scheme))


def check_variant(variant, scheme):
    draw = variant(lambda key, log_weights: scheme(key, log_weights))
    for seed in range(2):
        ancestors = draw(jax.random.key(seed), jnp.asarray(LOG_WEIGHTS))
        assert_array_equal(ancestors, eager(scheme, seed))


variants = chex.variants(with_jit=True, without_jit=True, with_device=True)
QUICK = ("multinomial", "systematic", "metropolis")


class TestVariants(chex.TestCase):
    @variants
    @parameterized.named_parameters(row for row in BY_NAME.items() if row[0] in QUICK)
    def test_same_ancestors(self, scheme):
        check_variant(self.variant, scheme)


@pytest.mark.slow
class TestVariantsOfTheOthers(chex.TestCase):
    @variants
    @parameterized.named_parameters(row for row in BY_NAME.items() if row[0] not in QUICK)
    def test_same_ancestors(self, scheme):
        check_variant(self.variant, scheme)


@contextlib.contextmanager
def compilations():
    """Collects JAX's reports of tracing, lowering and compiling."""
    events = []

    def listen(event, duration, **details):
        if "/compile/" in event:
            events.append((event, details))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_compilations_are_noticed():
    with compilations() as events:
        jax.jit(lambda x: x + 1)(0)
    assert events


@every_scheme
def test_a_second_eager_call_compiles_nothing(scheme):
    first, second = keys(2)
    other = jnp.asarray(random_log_weights(N, seed=1) - 1)
    scheme(first, jnp.asarray(LOG_WEIGHTS))
    with compilations() as events:
        scheme.shifted(-1)(second, other)
    assert events == []


@every_scheme
def test_a_traced_nan_counts_as_weight_zero(scheme):
    with_nan = np.where(WEIGHTS > 0, log(WEIGHTS), NAN)
    assert_array_equal(repeat(scheme, with_nan), repeat(scheme, log(WEIGHTS)))


@every_scheme
@pytest.mark.parametrize(
    ("log_weights", "shares"),
    [
        ([0, INF, NAN, -INF, INF], [0, 0.5, 0, 0, 0.5]),
        ([-INF] * 5, [0.2] * 5),
        ([NAN] * 5, [0.2] * 5),
    ],
    ids=["infinite", "all-zero", "all-nan"],
)
def test_traced_weights_that_define_no_law_share_equally(scheme, log_weights, shares):
    ancestors = repeat(scheme, log_weights)
    assert_valid(ancestors, log(shares))
    assert_mean(offspring(ancestors, 5), 5 * np.array(shares))


@every_scheme
def test_bad_rows_of_a_batch_leave_the_others_alone(scheme):
    # The last of these sends the chain schemes down their fallback.
    bad = [[-INF] * 5, [NAN] * 5, [INF, 0, 0, 0, 0], [-INF, -100, -INF, -INF, -INF]]
    rows = np.tile(log(WEIGHTS), (REPEATS, 1))
    rows[: len(bad)] = bad
    mixed = np.asarray(batched(scheme, None)(keys(), rows))
    assert_array_equal(mixed[len(bad) :], repeat(scheme, log(WEIGHTS))[len(bad) :])
    assert_array_equal(mixed[2:4], [[0] * 5, [1] * 5])


@every_scheme_slow_except("systematic")
@pytest.mark.parametrize(("size", "num_samples"), [(1, None), (3, 0), (2, 2500), (2500, 1)])
def test_extreme_shapes(scheme, size, num_samples):
    log_weights = log(np.arange(size) % 2 == 0)
    ancestors = scheme(jax.random.key(0), log_weights, num_samples)
    assert_valid(ancestors, log_weights, num_samples)
