"""The law of each scheme, against the exact probability of every vector of ancestors."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxresample as jr
from tests.support import oracles
from tests.support.schemes import (
    BY_NAME,
    LOG_WEIGHTS,
    REPEATS,
    WEIGHTS,
    N,
    eager,
    every_scheme,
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


def check_law(scheme, weights, num_samples=None):
    ancestors = repeat(scheme, log(weights), num_samples)
    size = num_samples or len(weights)
    assert_law(ancestors, scheme.law(weights, size))
    if scheme.unbiased:
        assert_mean(offspring(ancestors, len(weights)), size * weights)


@every_scheme
@pytest.mark.parametrize(
    "weights",
    [WEIGHTS, np.array([0, 0.07, 0.82, 0.11, 0]), np.array([0.19, 0.23, 0.17, 0.26, 0.15])],
    ids=["uneven", "dead-ends", "even"],
)
def test_law(scheme, weights):
    check_law(scheme, weights)


@every_scheme
@pytest.mark.slow
def test_law_with_more_draws_than_particles(scheme):
    check_law(scheme, WEIGHTS, 7)


@every_scheme
@pytest.mark.slow
def test_law_with_fewer_draws_than_particles(scheme):
    check_law(scheme, WEIGHTS, 3)


@every_scheme
def test_mean_counts_over_many_particles(scheme):
    draws = [scheme(jax.random.key(seed), LOG_WEIGHTS) for seed in range(200)]
    w = np.exp(LOG_WEIGHTS.astype(float))
    share = w / w.sum()
    if scheme.name.startswith(("metropolis", "megopolis")):
        steps = scheme.options.get("num_steps", oracles.automatic_steps(w))
        power = np.linalg.matrix_power(oracles.transition(w, 1 / N), steps)
        share = np.mean(power @ oracles.redraw(share), axis=0)
    elif scheme.name == "partial_rejection":
        share = oracles.normalise(np.minimum(LOG_WEIGHTS, scheme.options["log_cap"]))
    elif scheme.name == "soft":
        share = oracles.soft_proposal(share, scheme.options["alpha"])
    elif scheme.name == "chopthin":
        share = oracles.chopthin_means(w, N)[0] / N
    elif scheme.name == "fearnhead_clifford":
        share = ((w > 0) + np.sum(w == 0) * share) / N
    # Groups of particles, by position and by weight, have counts that are nearly normal.
    groups = np.hstack([np.eye(7)[np.arange(N) // 43], np.eye(3)[(w * 2.99).astype(int)]])
    assert_mean(offspring(draws, N) @ groups, N * share @ groups)


def simulate(law):
    rng = np.random.default_rng(0)
    cells = rng.choice(law.size, REPEATS, p=law.ravel())
    return np.transpose(np.unravel_index(cells, law.shape))


@every_scheme
def test_the_check_rejects_weights_that_are_slightly_off(scheme):
    law, wrong = scheme.law(WEIGHTS, 5), np.array([0.155, 0.34, 0, 0.425, 0.08])
    assert_law(simulate(law), law)
    with pytest.raises(Rejected):
        assert_law(repeat(scheme, log(wrong)), law)


@pytest.mark.parametrize(
    ("name", "impostor"),
    [
        ("multinomial", "multinomial-ordered"),
        ("multinomial", "metropolis-steps"),
        ("multinomial", "rejection-bound"),
        ("stratified", "systematic"),
        ("ssp", "systematic"),
        ("metropolis", "megopolis"),
        ("killing", "rejection-bound"),
    ],
)
@pytest.mark.long
def test_the_check_tells_similar_schemes_apart(name, impostor):
    weights = np.array([0.13, 0.34, 0.11, 0.27, 0.15])
    with pytest.raises(Rejected):
        assert_law(repeat(BY_NAME[impostor], log(weights)), BY_NAME[name].law(weights, 5))


def test_the_check_rejects_a_slight_dependence():
    law = oracles.multinomial(WEIGHTS, 5)
    ancestors = simulate(law)
    ancestors[::10, 1] = ancestors[::10, 0]
    with pytest.raises(Rejected):
        assert_law(ancestors, law)


def test_the_check_of_means_rejects_a_bias_of_two_percent():
    counts = offspring(simulate(oracles.multinomial(WEIGHTS, 5)), 5)
    assert_mean(counts, 5 * WEIGHTS)
    with pytest.raises(Rejected):
        assert_mean(counts, 5 * WEIGHTS * [1, 1, 1, 1.02, 1])


@pytest.mark.slow
def test_default_multinomial_is_not_sorted():
    first = repeat(BY_NAME["multinomial"], log([0.5, 0.5]), 100)[:, 0]
    assert_frequencies(np.bincount(first, minlength=2), [0.5, 0.5])


@pytest.mark.parametrize("weights", [[0.55, 0.3, 0.1, 0.05], [0.25] * 4])
@pytest.mark.slow
def test_residual_scales_what_is_left_over(weights):
    counts = offspring(repeat(BY_NAME["residual"], log(weights)), 4)
    assert np.all(counts >= np.floor(4 * np.array(weights)))
    assert_mean(counts, 4 * np.array(weights))


@pytest.mark.parametrize(
    ("name", "reach"), [("systematic", 1), ("ssp", 1), ("stratified", 2)]
)
def test_counts_stay_near_their_expectation(name, reach):
    draws = [BY_NAME[name](jax.random.key(seed), LOG_WEIGHTS) for seed in range(100)]
    assert np.all(np.abs(offspring(draws, N) - N * oracles.normalise(LOG_WEIGHTS)) < reach)


def assert_negatively_associated(counts):
    """Increasing functions of disjoint sets of counts must not be positively correlated."""
    subsets = [s for size in (1, 2) for s in itertools.combinations(range(5), size)]
    values = {(s, f): f(counts[:, s], axis=1) for s in subsets for f in (np.min, np.max)}
    for (a, x), (b, y) in itertools.combinations(values.items(), 2):
        if not set(a[0]) & set(b[0]):
            # The margin, several times the test's reach, admits a covariance of zero.
            assert_mean_below((x - x.mean()) * (y - y.mean()), 0.03)


def test_ssp_counts_are_negatively_associated_where_systematic_counts_are_not():
    log_weights = log([0.5, 0.5, 0.5, 1.5, 2])
    assert_negatively_associated(offspring(repeat(BY_NAME["ssp"], log_weights), 5))
    with pytest.raises(Rejected):
        assert_negatively_associated(
            offspring(repeat(BY_NAME["systematic"], log_weights), 5)
        )


@pytest.mark.parametrize("name", ["stratified", "systematic"])
@pytest.mark.slow
def test_cumulative_offspring_are_the_same_draw(name):
    scheme, draw = BY_NAME[name], getattr(jr, f"{name}_cumulative_offspring")
    cumulative = draw(jax.random.key(0), LOG_WEIGHTS)
    assert cumulative.dtype == np.int32
    assert_array_equal(cumulative, np.cumsum(np.bincount(eager(scheme), minlength=N)))
    assert_array_equal(draw(jax.random.key(0), [0.0, -np.inf, 0.0], 8), [4, 4, 8])
