"""The counts and weights of `chopthin` and `fearnhead_clifford`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from jaxresample._schemes.thinning import share_out
from tests.support import oracles, state_space
from tests.support.schemes import (
    LOG_WEIGHTS,
    N,
    assert_valid,
    keys,
    log,
    random_log_weights,
)
from tests.support.stats import assert_frequencies, assert_mean, offspring

KEY = jax.random.key(0)
INF, NAN = np.inf, np.nan
ETA = 3 + 8**0.5
# Not normalised, so that a lost scale shows.
W = np.array([0.13, 3.4, 0.0, 0.45, 0.08, 7.9, 1.1, 0.3])
X = np.float32([2, -1, 5, 0.5, 3, 1, -2, 4])
both = pytest.mark.parametrize("scheme", [jr.chopthin, jr.fearnhead_clifford])

pytestmark = pytest.mark.slow


@functools.cache
def compiled(scheme, m):
    def estimate(log_weights, key, options):
        ancestors, new = scheme(key, log_weights, m, **options)
        return jnp.mean(jnp.exp(new) * jnp.asarray(X)[ancestors]), (ancestors, jnp.exp(new))

    return jax.jit(jax.vmap(jax.grad(estimate, has_aux=True), (None, 0, None)))


def run(scheme, m, log_weights, eta=ETA):
    """Ancestors, weights, and the gradient of the weighted mean of X, for many keys."""
    options = {"max_ratio": np.float32(eta)} if scheme is jr.chopthin else {}
    gradients, draws = compiled(scheme, m)(np.float32(log_weights), keys(), options)
    return *map(np.asarray, draws), np.asarray(gradients)


def check_outcomes(ancestors, weights, outcomes):
    """Every draw is one of the oracle's, weights and all, and as frequent."""
    counts, seen, chances = offspring(ancestors, len(W)), [], []
    for expected, new, chance in outcomes:
        rows = np.all(counts == expected, axis=1)
        new = new * ancestors.shape[1] / len(W)
        assert_allclose(weights[rows], new[ancestors[rows]], rtol=1e-5)
        seen.append(rows.sum())
        chances.append(chance)
    assert sum(seen) == len(ancestors)
    assert_frequencies(seen, chances)


@pytest.mark.parametrize("m", [4, 11])
@pytest.mark.parametrize("eta", [4, ETA, 30])
def test_chopthin_follows_the_paper(m, eta):
    ancestors, weights, _ = run(jr.chopthin, m, log(W), eta)
    check_outcomes(ancestors, weights, oracles.chopthin_outcomes(W, m, eta))


@pytest.mark.parametrize("m", [4, 11])
@pytest.mark.parametrize("w", [W, W * (W > 0.4), W * (W > 1), np.ones(8)])
def test_fearnhead_clifford_follows_the_paper(m, w):
    ancestors, weights, _ = run(jr.fearnhead_clifford, m, log(w))
    check_outcomes(ancestors, weights, oracles.fearnhead_clifford_outcomes(w, m))


@both
def test_weighted_sums_and_their_gradients_are_unbiased(scheme):
    ancestors, weights, gradients = run(scheme, 4, log(W))
    held = ancestors[:, :, None] == np.arange(len(W))
    assert_mean(np.mean(weights[:, :, None] * held, axis=1), W / len(W))
    assert_allclose(weights.mean(axis=1), W.mean(), rtol=1e-6)
    assert_mean(gradients, W * X / len(W))


@both
def test_new_weights_never_hide_bad_ones(scheme):
    assert np.all(np.isnan(run(scheme, 4, [0, NAN] * 4)[1]))
    assert np.all(run(scheme, 4, [-INF] * 8)[1] == 0)
    assert np.all(run(scheme, 4, [0, INF] * 4)[1] == INF)


@pytest.mark.parametrize(("given", "taken"), [(1, 4), (NAN, 4), (INF, 2**20)])
def test_a_traced_ratio_out_of_range_is_clipped(given, taken):
    first, second = (run(jr.chopthin, 4, log(W), eta)[1] for eta in (given, taken))
    assert_array_equal(first, second)


@pytest.mark.parametrize("ratio", [3.9, 0, -5, NAN, [5, 6]])
def test_a_bad_ratio_is_refused(ratio):
    with pytest.raises(ValueError, match=r"max_ratio must be (at least 4|a scalar)"):
        jr.chopthin(KEY, LOG_WEIGHTS, max_ratio=ratio)


def check_mean_weight(new, log_weights):
    top = np.max(log_weights)
    before, after = (np.exp(np.float64(x) - top).mean() for x in (log_weights, new))
    assert_allclose(after, before, rtol=1e-5)


def check_chopthin(log_weights, m=None, eta=ETA):
    ancestors, new = jr.chopthin(KEY, log_weights, m, max_ratio=eta)
    assert_valid(ancestors, log_weights, m)
    check_mean_weight(new, log_weights)
    assert np.ptp(np.asarray(new)) <= np.log(eta) + 1e-5
    return np.asarray(ancestors), np.asarray(new, float)


def check_fearnhead_clifford(log_weights, m):
    ancestors, new = jr.fearnhead_clifford(KEY, log_weights, m)
    assert_valid(ancestors, log_weights, m)
    check_mean_weight(new, log_weights)
    assert len(np.unique(ancestors)) == min(m, np.sum(log_weights > -INF))
    return np.asarray(ancestors), np.asarray(new, float)


# Ties on a threshold, and weights at the edges of float32.
awkward = st.sampled_from([-INF, 0, -np.log(2), -np.log(ETA / 2), -43, -87, -104, -1e30])
awkward = awkward.map(np.float32) | st.floats(-8, 0, width=32)
awkward |= st.floats(-200, 0, width=32)


@settings(derandomize=True, deadline=None, database=None, max_examples=100)
@given(
    log_weights=arrays(np.float32, N, elements=awkward, fill=awkward),
    eta=st.sampled_from([4.0, ETA, 1e3, INF]),
)
def test_the_guarantees_hold_for_any_weights(log_weights, eta):
    log_weights = np.where(np.arange(N) == 7, np.float32(0), log_weights)
    check_chopthin(log_weights, eta=eta)
    check_fearnhead_clifford(log_weights, 100)


def test_weights_within_half_the_ratio_are_left_alone():
    log_weights = np.linspace(0, 1, N, dtype=np.float32)
    ancestors, new = check_chopthin(log_weights)
    assert_array_equal(ancestors, np.arange(N))
    assert_allclose(new, log_weights, atol=1e-6)


@pytest.mark.parametrize("gap", [30, 1000, 1e30])
def test_the_heaviest_are_kept_however_far_below_the_largest(gap):
    log_weights = np.float32(-gap * np.random.default_rng(0).permutation(N))
    ancestors, new = check_fearnhead_clifford(log_weights, 100)
    assert_array_equal(ancestors, np.flatnonzero(log_weights > -99.5 * gap))
    assert_allclose(new, log_weights[ancestors] + np.log(100 / N), rtol=1e-6)


@pytest.mark.parametrize("offset", [-1000, 1e5 + 1 / 3])
def test_new_weights_stay_on_the_scale_of_the_input(offset):
    for draw in (jr.chopthin, functools.partial(jr.fearnhead_clifford, num_samples=100)):
        moved, plain = (draw(KEY, LOG_WEIGHTS.astype(float) + c)[1] for c in (offset, 0))
        assert_allclose(moved, np.asarray(plain, float) + offset, rtol=3e-7)


def test_cuthbert_gets_the_weights_of_a_reduction():
    logits = LOG_WEIGHTS + np.float32(7)
    expected = jr.fearnhead_clifford(KEY, logits, 100)
    adapted = jr.interop.for_cuthbert(jr.fearnhead_clifford)
    ancestors, new, _ = adapted(KEY, logits, None, 100)
    assert_array_equal(ancestors, expected.ancestors)
    assert_allclose(oracles.normalise(new), oracles.normalise(expected[1]), rtol=1e-5)


def test_a_filter_that_chops_in_place_has_unbiased_evidence():
    data, options = state_space.Y[:5], {"ess_threshold": 1, "in_place": True}

    def evidence(key):
        model = state_space.linear_model()
        result = jr.particle_filter(key, model, data, 16, scheme=jr.chopthin, **options)
        return jnp.exp(result.log_likelihood - float(state_space.kalman(data)[0]))

    state_space.assert_mean(state_space.over_keys(evidence, 20_000), 1, resolution=0.03)


def assert_no_drift(counts, means):
    """Systematic sampling keeps every running count within 1 of its mean."""
    # Float32 weights put each mean out by up to a part in a million.
    assert np.all(np.abs(np.cumsum(counts - means)) < 1 + 1e-6 * np.cumsum(means))


@pytest.mark.optimised
@pytest.mark.parametrize(("m", "kind"), [(2**20, "uneven"), (2**20, "crowd"), (1, "crowd")])
def test_millions_of_particles(m, kind):
    size = 2**22 + 37
    log_weights = random_log_weights(size, 0.2) * np.float32(8 if kind == "uneven" else 1)
    if kind == "crowd":
        log_weights -= 15 * np.float32(np.arange(size) % 2**20 > 2)
    w = np.exp(log_weights.astype(float))

    ancestors, new = check_fearnhead_clifford(log_weights, m)
    chance, a = oracles.inclusion(w, m)
    assert_no_drift(np.bincount(ancestors, minlength=size), chance)
    assert_allclose(new, np.log(np.maximum(w, a)[ancestors] * m / size), atol=1e-5)

    ancestors, new = check_chopthin(log_weights, m)
    h, a = oracles.chopthin_means(w, m)
    counts, light = np.bincount(ancestors, minlength=size), w < a
    assert_no_drift(counts[light], h[light])
    assert np.all(np.abs(counts - h) < 2)
    assert_allclose(new[light[ancestors]], np.log(a * m / size), atol=1e-5)


def test_a_reduction_has_less_squared_error_than_systematic_resampling():
    def error(ancestors, weights):
        held = ancestors[:, :, None] == np.arange(len(W))
        return np.sum((np.sum(weights[:, :, None] * held, axis=1) * 2 - W) ** 2, axis=1)

    chance, a = oracles.inclusion(W, 4)
    least = np.sum(a**2 * chance * (1 - chance))
    assert_mean(error(*run(jr.fearnhead_clifford, 4, log(W))[:2]), least)
    fraction = 4 * W / W.sum() % 1
    assert least < np.sum((W.sum() / 4) ** 2 * fraction * (1 - fraction)) / 2


@pytest.mark.parametrize("most", [5, 2**31 - 2**13])
def test_shares_are_exact(most):
    rng = np.random.default_rng(0)
    total = rng.integers(1, 2 ** rng.integers(1, 62, 4000), dtype=np.int64)
    part, count = rng.integers(total + 1), rng.integers(most + 1, size=4000)
    part[::3], count[::2] = total[::3], most
    with jax.enable_x64(True):
        whole, rest = jax.jit(share_out, static_argnums=3)(
            *np.uint64([count, part, total]), most
        )
    rows = zip(count.tolist(), part.tolist(), total.tolist(), strict=True)
    expected = [divmod(c * p, t) for c, p, t in rows]
    assert list(zip(whole.tolist(), rest.tolist(), strict=True)) == expected
