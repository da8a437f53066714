"""What is particular to the Metropolis and rejection families."""

import dataclasses
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxresample as jr
from tests.support import oracles
from tests.support.programs import equations
from tests.support.schemes import (
    BY_NAME,
    LOG_WEIGHTS,
    REPEATS,
    WEIGHTS,
    N,
    assert_valid,
    keys,
    log,
    repeat,
)
from tests.support.stats import (
    Rejected,
    assert_frequencies,
    assert_law,
    assert_mean,
    assert_mean_below,
    offspring,
)

KEY = jax.random.key(0)
CHAINS = ["metropolis", "megopolis"]


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.long
def test_a_traced_number_of_steps_is_obeyed_in_each_lane(name):
    def draw(key, num_steps):
        return getattr(jr, name)(key, log(WEIGHTS), num_steps=num_steps)

    ancestors = np.asarray(jax.jit(jax.vmap(draw))(keys(), np.arange(REPEATS) % 4))
    law = getattr(oracles, name)
    for steps in range(4):
        assert_law(ancestors[steps::4], law(WEIGHTS, 5, steps))
        with pytest.raises(Rejected):
            assert_law(ancestors[steps::4], law(WEIGHTS, 5, steps + 1))


def test_only_chains_that_end_on_a_zero_weight_are_redrawn():
    ancestors = np.asarray(jr.metropolis(KEY, LOG_WEIGHTS, num_steps=0))
    alive = np.isfinite(LOG_WEIGHTS)
    assert_array_equal(ancestors[alive], np.arange(N)[alive])
    assert_valid(ancestors, LOG_WEIGHTS)


def one_heavy(light):
    """Particle 0 weighs 1, and all others ``light``."""
    return np.where(np.arange(N) == 0, 1.0, light)


def count_heavy(draw):
    """How many of 100 N chains end on particle 0, and how many elsewhere."""
    ancestors = np.array([draw(key) for key in keys(100)])
    return np.bincount(ancestors.ravel() > 0, minlength=2)


def share_heavy(w, steps):
    """The law of `count_heavy`. Unequal starts only make its test more cautious."""
    p = np.linalg.matrix_power(oracles.transition(w, 1 / N), steps)[:, 0].mean()
    return [p, 1 - p]


@pytest.mark.parametrize(("tolerance", "steps"), [(0.9, 25), (0.5, 161), (0.1095, 512)])
@pytest.mark.slow
def test_the_automatic_length_runs_as_real_chains(tolerance, steps):
    w = one_heavy(0.001)
    assert oracles.automatic_steps(w, tolerance) == steps
    counts = count_heavy(lambda key: jr.metropolis(key, log(w), tolerance=tolerance))
    assert_frequencies(counts, share_heavy(w, steps))
    with pytest.raises(Rejected):
        assert_frequencies(counts, [1 / w.sum(), 1 - 1 / w.sum()])


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.long
def test_chains_that_would_be_very_long_become_exact_draws(name):
    w = one_heavy(0.001)
    counts = count_heavy(lambda key: getattr(jr, name)(key, log(w), tolerance=1e-30))
    assert_frequencies(counts, [1 / w.sum(), 1 - 1 / w.sum()])


@pytest.mark.optimised
@pytest.mark.slow
def test_a_given_length_is_obeyed_beyond_the_automatic_limit():
    w = one_heavy(1e-6)
    counts = count_heavy(lambda key: jr.metropolis(key, log(w), num_steps=700))
    assert_frequencies(counts, share_heavy(w, 700))


def test_metropolis_steps_is_the_least_length_within_the_tolerance():
    for beta in (1e-6, 0.003, 0.1, 0.55, 0.999):
        for tolerance in (1e-9, 0.01, 0.4):
            steps = jr.metropolis_steps(beta, tolerance)
            assert steps.dtype == np.int32
            assert (1 - beta) ** int(steps) <= tolerance < (1 - beta) ** (int(steps) - 1)


def test_metropolis_steps_at_the_extremes_and_traced():
    betas = np.float32([1, 0.55, 0.001, 1e-30])
    for function in (jr.metropolis_steps, jax.jit(jr.metropolis_steps)):
        steps = np.asarray(function(betas))
        assert_array_equal(steps[:3], [1, 6, math.ceil(math.log(0.01) / math.log(0.999))])
        assert steps[3] > 2**30


@pytest.mark.parametrize("beta", [0.0, -0.5, 1.01, np.nan])
def test_metropolis_steps_refuses_an_impossible_beta(beta):
    with pytest.raises(ValueError, match=r"beta.*above 0 and at most 1"):
        jr.metropolis_steps(beta)


def squared_errors(name, log_weights, statistic):
    """Of 400 draws' counts, which the statistic reduces to a few numbers."""
    counts = offspring([BY_NAME[name](key, log_weights) for key in keys(400)], N)
    return np.sum(statistic(counts - N * oracles.normalise(log_weights)) ** 2, axis=-1)


POSITIONS = np.random.default_rng(0).normal(size=N)


def test_megopolis_raises_the_variance_of_estimates_for_ordered_weights():
    x = np.sort(POSITIONS)
    shared, separate = (
        squared_errors(name, np.float32(-0.5 * (x - 1) ** 2), lambda e: e @ x[:, None])
        for name in ("megopolis", "metropolis")
    )
    assert_mean_below(2 * separate - shared, 0)


def test_megopolis_lowers_the_variance_of_counts_for_weights_in_random_order():
    shared, separate = (
        squared_errors(name, np.float32(-0.5 * (POSITIONS - 1) ** 2), lambda e: e)
        for name in ("megopolis", "metropolis")
    )
    assert_mean_below(shared - 0.9 * separate, 0)


@pytest.fixture(scope="module")
def bounded():
    """Rejection under a traced bound."""
    draw = jax.vmap(lambda k, lw, b: jr.rejection(k, lw, log_max_weight=b), (0, None, None))
    return partial(jax.jit(draw), keys(), log(WEIGHTS))


# At 4 nats the proposals give out part of the way, and at 100 none is ever accepted.
@pytest.mark.parametrize("bound", [-0.5, 2.0, 4.0, 100.0])
@pytest.mark.optimised
@pytest.mark.slow
def test_rejection_is_exact_under_any_loose_bound(bounded, bound):
    assert_law(bounded(bound), oracles.rejection(WEIGHTS, 5, np.exp(bound)))


@pytest.mark.optimised
@pytest.mark.slow
def test_traced_weights_above_the_bound_are_capped(bounded):
    assert_law(bounded(-1.5), oracles.partial_rejection(WEIGHTS, 5, np.exp(-1.5)))


@pytest.mark.parametrize("bound", [np.nan, np.inf, -np.inf])
@pytest.mark.optimised
@pytest.mark.slow
def test_a_traced_bound_that_is_no_number_still_gives_unbiased_draws(bounded, bound):
    assert_mean(offspring(bounded(bound), 5), 5 * WEIGHTS)


@pytest.mark.parametrize("name", ["rejection", "killing"])
@pytest.mark.slow
def test_the_heaviest_particles_always_keep_their_slots(name):
    ancestors = repeat(BY_NAME[name], log([1, 0.2, 1, 0, 1]))
    assert np.all(ancestors[:, ::2] == [0, 2, 4])


def is_no_fallback(equation):
    return equation.primitive.name != "cond" or equation.params.get("branches_platforms")


def sums_weights(equation):
    """Counts are int32, and weights never are."""
    return equation.primitive.name in (
        "reduce_sum",
        "cumsum",
        "dot_general",
        "scan",
    ) and any(v.aval.size >= N // 8 and v.aval.dtype != np.int32 for v in equation.invars)


@pytest.mark.parametrize(
    ("scheme", "sums"),
    [
        (BY_NAME["metropolis-steps"], False),
        (dataclasses.replace(BY_NAME["megopolis"], options={"num_steps": 2}), False),
        (BY_NAME["rejection-bound"], False),
        (BY_NAME["metropolis"], True),
        (BY_NAME["systematic"], True),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_given_their_option_the_chains_never_sum_the_weights(scheme, sums):
    program = jax.make_jaxpr(lambda lw: scheme(KEY, lw))(jnp.asarray(LOG_WEIGHTS))
    assert any(map(sums_weights, equations(program.jaxpr, is_no_fallback))) == sums


@pytest.mark.long
def test_fewer_chains_than_particles_start_anywhere():
    # All first proposals are accepted, so a draw shows where its chain started. A
    # correct scheme starts all 32 chains in the first 32 of 1,000 with chance 1e-48.
    ancestors = jr.rejection(jax.random.key(0), jnp.zeros(1000), 32)
    assert ancestors.max() >= 32
