"""Error bars from one run, against the spread of many runs and against Kalman.

With 300 runs the spread is known to 4%, and the bounds are over five times that away.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from statsmodels.datasets import nile

import jaxresample as jr
from jaxresample import summaries
from tests.support import state_space as ss
from tests.support.state_space import KEY, Y

LONG = ss.simulate(1000)
ERRORS = {
    "likelihood": summaries.log_likelihood_error(),
    "mean": summaries.standard_error(),
}
VOLATILITY = jr.Model(
    init=lambda key: 0.8 * jax.random.normal(key),
    propagate=lambda key, x, y: 0.97 * x + 0.2 * jax.random.normal(key),
    log_weight=lambda _, x, y: norm.logpdf(y, 0, jnp.exp(x / 2)),
)
NILE = jr.Model(
    init=lambda key: 1100 + 200 * jax.random.normal(key),
    propagate=lambda key, x, y: x + 38 * jax.random.normal(key),
    log_weight=lambda _, x, y: norm.logpdf(y, x, 123),
)


def returns():
    rng, x, ys = np.random.default_rng(0), 0, []
    for _ in range(750):
        x = 0.97 * x + 0.2 * rng.normal()
        ys.append(np.exp(x / 2) * rng.normal())
    return np.float32(ys)


def with_move():
    exact = ss.kalman(LONG[:300])
    means, scales = np.r_[0, exact.means[:-1]], np.sqrt(np.r_[1, exact.variances[:-1]])
    linear = ss.linear_model()
    model = linear._replace(log_weight=lambda p, x, row: linear.log_weight(p, x, row[0]))

    def move(key, x, log_weights, row):
        _, mean, scale = row
        return mean + 0.8 * (x - mean) + 0.6 * scale * jax.random.normal(key, x.shape)

    return model, (LONG[:300], np.float32(means), np.float32(scales)), {"move": move}


def linear(length=300, **options):
    return lambda: (ss.linear_model(), LONG[:length], options)


CASES = {
    "long series": linear(1000),
    "multinomial": linear(scheme=jr.multinomial, ess_threshold=1),
    "lookahead": linear(lookahead=lambda x, y: norm.logpdf(y, 0.8 * x, 1.1)),
    "soft": linear(scheme=jr.soft),
    "chopthin": linear(scheme=jr.chopthin, ess_threshold=1),
    "move": with_move,
    "discrete": lambda: (ss.hidden_markov_model(), np.tile(ss.SYMBOLS, 60), {}),
    "volatility": lambda: (VOLATILITY, returns(), {"ess_threshold": 1}),
    "nile": lambda: (NILE, np.float32(nile.load().data["volume"]), {}),
}


def many_runs(model, data, size, summary, count=300, **options):
    run = partial(jr.particle_filter, summary=summary, **options)
    return jax.device_get(ss.over_keys(lambda key: run(key, model, data, size), count))


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", CASES)
def test_the_error_of_the_log_likelihood_is_near_the_spread_of_many_runs(name):
    model, data, options = CASES[name]()
    runs = many_runs(model, data, 256, summaries.log_likelihood_error(), **options)
    assert 0.75 < np.median(runs.summaries[:, -1]) / np.std(runs.log_likelihood) < 1.3
    assert np.mean(np.isfinite(runs.summaries[:, -1])) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [0.5, 1])
def test_the_mean_and_its_error_cover_kalmans_95_times_in_100(threshold):
    both = summaries.mean(), summaries.standard_error()
    runs = many_runs(ss.linear_model(), LONG, 500, both, 20, ess_threshold=threshold)
    means, errors = runs.summaries
    assert np.all(np.isfinite(errors))
    assert 0.92 < np.mean(abs(means - ss.kalman(LONG).means) < 1.96 * errors) < 0.97


@pytest.mark.slow
def test_a_state_that_forgets_slowly_is_covered_too():
    theta = np.float32([0.99, 0.03, 0.9])
    ys, both = ss.simulate(300, theta), (summaries.mean(), summaries.standard_error())
    options = {"scheme": jr.multinomial, "ess_threshold": 1}
    runs = many_runs(ss.linear_model(theta), ys, 256, both, 100, **options)
    means, errors = runs.summaries
    assert np.mean(np.isfinite(errors)) > 0.99
    # The share is about 0.92, and is known to 0.01.
    assert 0.88 < np.mean(abs(means - ss.kalman(ys, theta).means) < 1.96 * errors) < 0.97


@pytest.mark.slow
def test_a_lagged_mean_has_an_error_bar_too():
    both = summaries.fixed_lag(8, (summaries.mean(), summaries.standard_error()))
    means, errors = many_runs(ss.linear_model(), LONG[:200], 1000, both, 100).summaries
    ratios = np.median(errors, 0) / np.std(means, 0)
    assert 0.75 < np.median(ratios) < 1.3


def table(rows, **options):
    """Both errors, for particles 0, 1, ... that never move and rows that list weights."""
    start = jr.filter_state(jnp.arange(len(rows[0])))
    rows, size = np.float32(rows), len(rows[0])
    return jr.particle_filter(KEY, ss.TABLE, rows, size, start=start, **options).summaries


@pytest.mark.long
def test_after_one_row_the_errors_are_those_of_importance_sampling():
    x = np.arange(2000)
    w = np.random.default_rng(0).exponential(size=len(x))
    errors = table([np.log(w)], summary=ERRORS)
    share = w / w.sum()
    spread = np.sqrt(np.sum((share * (x - share @ x)) ** 2))
    np.testing.assert_allclose(errors["mean"], spread, rtol=0.01)
    np.testing.assert_allclose(errors["likelihood"], np.std(share) * len(x) ** 0.5, 0.01)


@pytest.mark.long
@pytest.mark.parametrize("row", [[0, -90, -90, -90], [-np.inf] * 4, [0, np.nan, 0, 0]])
def test_where_nothing_can_be_told_the_error_is_infinite(row):
    errors = table([[0, 1, 0, 1], row, [0, 0, 0, 0]], summary=ERRORS)
    np.testing.assert_array_equal(np.isposinf(errors["likelihood"]), [False, True, True])
    np.testing.assert_array_equal(np.isposinf(errors["mean"][:2]), [False, True])


@pytest.mark.slow
def test_one_surprising_row_does_not_spoil_the_later_errors():
    ys = LONG[:80].copy()
    ys[30] = 7
    runs = many_runs(ss.linear_model(), ys, 256, (summaries.mean(), ERRORS), 100)
    means, errors = runs.summaries
    assert not np.isnan(errors["likelihood"]).any()
    assert np.isfinite(errors["mean"][:, 33:]).all()
    ratios = np.median(errors["mean"], 0) / np.std(means, 0)
    assert 0.75 < np.median(ratios[60:]) < 1.3


@pytest.mark.long
def test_any_pytree_has_a_mean_and_an_error():
    def function(x):
        return {"powers": jnp.stack([x, 2 * x]), "positive": x > 0}

    both = summaries.mean(function), summaries.standard_error(function)
    result = jr.particle_filter(KEY, ss.linear_model(), Y, 4000, summary=both)
    (means, errors), exact = result.summaries, ss.kalman(Y)
    np.testing.assert_allclose(errors["powers"][:, 1], 2 * errors["powers"][:, 0], 1e-4)
    assert np.all(abs(means["powers"][:, 0] - exact.means) < 5 * errors["powers"][:, 0])
    chance = norm.cdf(exact.means / np.sqrt(exact.variances))
    assert np.all(abs(means["positive"] - chance) < 5 * errors["positive"] + 1e-3)


@pytest.mark.parametrize("error", [*ERRORS.values(), summaries.fixed_lag(1, ERRORS)])
def test_quasi_random_particles_are_sent_to_pool_runs(error):
    with pytest.raises(ValueError, match="pool_runs"):
        jr.particle_filter(KEY, ss.linear_model(), Y, 8, summary=error, quasi=True)
