"""The next temperature, against a float64 root finder and a conjugate model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import jaxresample as jr

N, INF, NAN = 500, np.inf, np.nan
RNG = np.random.default_rng(0)
SHAPE = -RNG.chisquare(3, N)
UNEQUAL = np.where(RNG.random(N) < 0.1, -INF, RNG.normal(0, 2, N)).astype(np.float32)
IMPOSSIBLE = np.where(RNG.random(N) < 0.2, -INF, 0)


def exact_step(log_l, log_w, target):
    """The root of the conditional ESS in float64, or inf if there is none below 1."""
    log_l, log_w = np.float64(log_l), np.float64(log_w) - logsumexp(np.float64(log_w))
    log_l = log_l - log_l[log_w > -INF].max()

    def excess(log_step):
        log_g = np.exp(log_step) * log_l
        return 2 * logsumexp(log_w + log_g) - logsumexp(log_w + 2 * log_g) - np.log(target)

    return INF if excess(0) > 0 else np.exp(brentq(excess, -200, 0, xtol=1e-13))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("size", [1e-3, 1, 1e3, 1e6, 1e9, 1e30])
def test_it_finds_the_root_at_any_size(size, weighted):
    options = {"log_weights": UNEQUAL} if weighted else {}
    log_w = UNEQUAL if weighted else np.zeros(N)
    for log_l, target in [(SHAPE, 0.9), (SHAPE + 1000, 0.5), (SHAPE + IMPOSSIBLE, 0.3)]:
        log_l = np.float32(size * log_l)
        step = exact_step(log_l, log_w, target)
        for start in np.float32([0, min(step, 0.5), 0.999]):
            new = float(jr.next_temperature(log_l, start, ess_target=target, **options))
            assert start < new <= 1
            if start + step > 1:
                assert new == 1
            else:
                assert_allclose(new - float(start), step, rtol=2e-5, atol=np.spacing(start))


def test_a_particle_of_weight_zero_does_not_set_the_scale():
    log_l = np.float32(np.where(UNEQUAL == -INF, 1e9, 10 * SHAPE))
    new = jr.next_temperature(log_l, log_weights=UNEQUAL)
    assert_allclose(new, exact_step(log_l, UNEQUAL, 0.5), rtol=2e-5)


def test_float64_on_the_host_keeps_its_differences():
    new = jr.next_temperature(10 * SHAPE - 1e9)
    assert_allclose(new, exact_step(10 * SHAPE, np.zeros(N), 0.5), rtol=2e-5)


def test_out_of_reach_of_the_target_it_only_removes_the_impossible():
    log_l, start = jnp.where(np.arange(N) < 400, -INF, np.float32(SHAPE)), jnp.float32(0)
    for _ in range(3):
        new = jr.next_temperature(log_l, start)
        assert_array_equal(jnp.exp((new - start) * log_l), np.arange(N) >= 400)
        start = new
    assert jr.next_temperature(log_l, 0.25) == np.nextafter(np.float32(0.25), 1)


@pytest.mark.parametrize(
    ("log_l", "start", "target"), [(SHAPE, 1, 0.5), (SHAPE, -0.0, 0), (0 * SHAPE - 7, 0, 1)]
)
def test_with_nothing_in_the_way_it_gives_exactly_one(log_l, start, target):
    assert jr.next_temperature(log_l, float(start), ess_target=float(target)) == 1


def test_traced_mistakes_end_a_loop_and_reach_checkify():
    run = jax.jit(checkify.checkify(jr.next_temperature))
    error, new = run(jnp.full(3, -INF), 0.0)
    assert new == 1 and "No particle" in error.get()
    error, new = run(jnp.array([0, NAN, 0]), 0.0)
    assert new == 1 and "log_likelihoods[1] is NaN" in error.get()
    error, new = run(jnp.zeros(3), NAN)
    assert new == 1 and "temperature must be" in error.get()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_likelihoods": [0, NAN]}, r"log_likelihoods\[1\] is NaN"),
        ({"log_likelihoods": [[0.0, 0.0]]}, "log_likelihoods must be a vector"),
        ({"log_weights": [INF, 0]}, r"log_weights\[0\] is NaN or \+inf"),
        ({"log_weights": [0.0]}, "2 log_likelihoods but 1 log_weights"),
        ({"log_weights": [-INF, 0]}, "No particle has both"),
        ({"temperature": 1.5}, "temperature must be between 0 and 1"),
        ({"ess_target": 50}, "ess_target must be between 0 and 1"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jr.next_temperature(**{"log_likelihoods": [0, -INF], **options})


@pytest.mark.long
def test_it_maps_over_problems_and_has_no_derivative():
    sizes = np.float32([0.01, 10, 1e4])
    solve = jax.value_and_grad(lambda size: jr.next_temperature(size * np.float32(SHAPE)))
    new, slopes = jax.vmap(solve)(sizes)
    expected = [min(exact_step(size * SHAPE, np.zeros(N), 0.5), 1) for size in sizes]
    assert_allclose(new, expected, rtol=2e-5)
    assert_array_equal(slopes, 0)


@pytest.mark.long
def test_x64_gives_the_dtype_that_a_loop_carries():
    with jax.enable_x64(True):
        new = jr.next_temperature(jnp.asarray(1e9 * SHAPE))
        assert_allclose(new, exact_step(1e9 * SHAPE, np.zeros(N), 0.5), rtol=1e-11)
        assert jr.next_temperature(np.float32(SHAPE)).dtype == np.float32
        assert jr.next_temperature(np.float32(SHAPE), jnp.float64(0)).dtype == np.float64


@pytest.mark.slow
def test_tempering_in_a_while_loop_gives_a_conjugate_models_evidence():
    """The mean of 200 estimates, to 4.5 standard errors: 1e-5 false alarms.

    Adapting the temperatures adds a bias of order 1 / N, which is far smaller.
    """
    ys, noise = np.float32([1.2, 1.1, 1.3, 1.25]), 0.05

    def log_likelihood(x):
        return jax.scipy.stats.norm.logpdf(ys[None], x[:, None], noise).sum(1)

    def step(state):
        key, x, log_w, old = state
        key, resample_key, move_key = jax.random.split(key, 3)
        new = jr.next_temperature(log_likelihood(x), old, log_weights=log_w, ess_target=0.8)
        log_w += (new - old) * log_likelihood(x)
        x, log_w, _, _ = jr.resample(resample_key, x, log_w, ess_threshold=0.5)
        # This move leaves the tempered posterior, which is normal, as it is.
        precision = 1 + new * len(ys) / noise**2
        mean = new * ys.sum() / noise**2 / precision
        fresh = jax.random.normal(move_key, x.shape) / jnp.sqrt(precision)
        return key, mean + 0.6 * (x - mean) + 0.8 * fresh, log_w, new

    def run(key):
        key, prior_key = jax.random.split(key)
        start = key, jax.random.normal(prior_key, (4000,)), jnp.zeros(4000), 0.0
        _, _, log_w, last = lax.while_loop(lambda state: state[3] < 1, step, start)
        return jr.log_mean_weight(log_w), last

    estimates, last = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 200))
    exact = multivariate_normal(cov=1 + noise**2 * np.eye(len(ys))).logpdf(ys)
    ratios = np.exp(np.float64(estimates) - exact)
    assert_array_equal(last, 1)
    assert abs(ratios.mean() - 1) < 4.5 * ratios.std() / 200**0.5 < 0.02
