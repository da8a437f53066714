"""`smooth` against exact smoothers. `assert_mean` states the false-alarm rate."""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.scipy.stats import norm
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from tests.support import pair_model as pm
from tests.support import state_space as ss
from tests.support.state_space import GAPPY, KEY, OBSERVED, THETA, Y, over_keys
from tests.support.stats import assert_frequencies

DENSITY, PEAK = ss.linear_density(), -0.4
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def short_stretches(monkeypatch):
    """Even these small histories are cut into stretches of about sqrt(T) rows."""
    monkeypatch.setattr(sys.modules[jr.smooth.__module__], "_SMALL_HISTORY", 0)


def whole_paths(smoothed):
    return jax.tree.map(
        lambda x, xs: jnp.concatenate([x[None], xs]), smoothed.initial, smoothed.paths
    )


def assert_smooths(data, law, model=None, **options):
    """The means, the second moments and the products of neighbours are Kalman's."""

    def moments(key):
        x = whole_paths(
            jr.smooth(key, model or ss.linear_model(), data, 1000, 200, **options)
        )
        return jnp.concatenate([x, x * x, x[1:] * x[:-1]]).mean(1)

    mean, covariance = law
    products = covariance + np.outer(mean, mean)
    expected = np.r_[mean, np.diag(products), np.diag(products, 1)]
    samples = jax.lax.map(moments, jax.random.split(KEY, 200))
    ss.assert_mean(samples, expected, resolution=0.12)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"log_transition": DENSITY}, marks=pytest.mark.long, id="default"),
        pytest.param({"model": ss.batched_model()}, marks=slow, id="lineages"),
        pytest.param(
            {"log_transition": DENSITY, "method": "exact"}, marks=slow, id="exact"
        ),
        pytest.param(
            {"log_transition": DENSITY, "method": "rejection", "log_max_density": PEAK},
            marks=slow,
            id="rejection",
        ),
    ],
)
def test_the_paths_have_kalmans_moments(options):
    assert_smooths(GAPPY, ss.smoothed_law(GAPPY), observed=OBSERVED, **options)


@slow
@pytest.mark.parametrize("length", [0, 1, 2])
def test_the_shortest_series(length):
    assert_smooths(Y[:length], ss.smoothed_law(Y[:length]), log_transition=DENSITY)


@slow
def test_the_law_of_a_whole_discrete_path():
    # The placeholder in the missing row claims to be an observation.
    def log_transition(previous, x, row):
        return pm.log_transition(previous, x, (row[0], True))

    def one_path(key):
        options = {"observed": pm.OBSERVED, "log_transition": log_transition}
        return whole_paths(jr.smooth(key, pm.MODEL, pm.ROWS, 250, 1, **options))["state"]

    paths, law = np.asarray(over_keys(one_path, 6000))[..., 0], pm.posterior()
    cells = np.ravel_multi_index(paths.T, law.shape)
    assert_frequencies(np.bincount(cells, minlength=law.size), law)


@slow
def test_a_missing_row_gives_log_transition_its_inputs():
    decay, drift, noise = THETA
    model = jr.Model(
        jax.random.normal,
        lambda key, x, row: decay * x + row["u"] + drift * jax.random.normal(key),
        lambda _, x, row: norm.logpdf(row["y"], x, noise),
    )

    def log_transition(previous, x, row):
        return norm.logpdf(x, decay * previous + row["u"], drift)

    rows = {"y": GAPPY, "u": np.cos(np.arange(len(Y), dtype=np.float32))}
    options = {"observed": OBSERVED, "log_transition": log_transition}
    assert_smooths(rows, ss.smoothed_law(GAPPY, pushes=rows["u"]), model, **options)
    # Paths that followed their ancestors across the last row would stay together there.
    rows["u"][-1] = 0
    last, before = np.asarray(jr.smooth(KEY, model, rows, 20, 500, **options).paths[:-3:-1])
    assert len(set(zip(last, before, strict=True))) > 2 * len(set(last))


@slow
def test_the_stretches_leave_no_trace(monkeypatch):
    # A path that jumped at a seam would break the count.
    model = jr.Model(
        lambda key: (jax.random.normal(key), jnp.zeros(())),
        lambda key, x, y: (ss.linear_model().propagate(key, x[0], y), x[0] + x[1]),
        lambda _, x, y: norm.logpdf(y, x[0]),
    )
    ys = ss.simulate(23)
    cut = jr.smooth(KEY, model, ys, 100, 30)
    x, total = whole_paths(cut)
    assert_allclose(total[1:], np.cumsum(x[:-1], 0), atol=1e-4)
    monkeypatch.undo()
    ss.assert_same(cut, jr.smooth(KEY, model, ys, 100, 30))
    assert_allclose(
        cut.log_likelihood, jr.particle_filter(KEY, model, ys, 100).log_likelihood
    )


@slow
def test_paths_are_constants_and_the_log_likelihood_has_the_filters_derivative():
    def ours(theta):
        density = ss.linear_density(theta)
        result = jr.smooth(KEY, ss.linear_model(theta), Y, 100, 5, log_transition=density)
        return result.log_likelihood, whole_paths(result).sum()

    def filtered(theta):
        return jr.particle_filter(KEY, ss.linear_model(theta), Y, 100).log_likelihood

    score, through_paths = jax.jit(jax.jacrev(ours))(THETA)
    assert_array_equal(through_paths, 0)
    assert_allclose(score, jax.jit(jax.grad(filtered))(THETA), rtol=1e-3)


@slow
@pytest.mark.optimised
def test_memory_grows_as_the_root_of_the_length(monkeypatch):
    def megabytes(length):
        def run(key, ys):
            return jr.smooth(
                key, ss.linear_model(), ys, 10_000, 100, log_transition=DENSITY
            )

        ys = jax.ShapeDtypeStruct((length,), np.float32)
        plan = jax.jit(run).lower(KEY, ys).compile().memory_analysis()
        return (plan.temp_size_in_bytes + plan.output_size_in_bytes) / 1e6

    monkeypatch.undo()
    short = megabytes(20_000)
    assert short < 100 and megabytes(200_000) < 5 * short


@slow
def test_trouble_is_reported_with_the_rows_true_number():
    def run(rows):
        def log_transition(previous, x, row):
            return DENSITY(previous, x, row) + row[1]

        model = ss.linear_model()._replace(log_weight=lambda _, x, row: row[0] - x * x)
        options = {"method": "rejection", "log_max_density": PEAK}
        return jr.smooth(KEY, model, rows, 40, 40, log_transition=log_transition, **options)

    for column, value, message in [
        (0, np.nan, r"NaN or \+inf after row 7"),
        (0, -np.inf, "no positive weight after row 7"),
        (1, np.nan, r"log_transition is NaN or \+inf at row 7"),
        (1, -np.inf, "can precede a path at row 7"),
        (1, 5, "exceeds log_max_density at row 7"),
    ]:
        rows = np.zeros((11, 2), np.float32)
        rows[7, column] = value
        with pytest.raises(ValueError, match=message):
            run(rows)
    checked = jax.jit(checkify.checkify(run))
    assert "exceeds log_max_density at row 7" in checked(rows)[0].get()
    rows[7] = -np.inf, 0
    error, result = checked(rows)
    assert "no positive weight" in error.get()
    assert_array_equal(result.status, jr.Status.IMPOSSIBLE * (np.arange(11) == 7))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "exact"}, ValueError, "needs log_transition"),
        ({"log_transition": 0}, TypeError, "must be a function"),
        ({"log_transition": DENSITY, "method": "mcmc"}, ValueError, "method must be"),
        ({"log_transition": DENSITY, "method": "rejection"}, ValueError, "log_max_density"),
        ({"num_samples": -1}, ValueError, "num_samples"),
        ({"move": lambda key, x, *_: x}, UserWarning, "lineages are biased"),
    ],
)
def test_a_mistake_is_named(options, error, message):
    call = partial(jr.smooth, KEY, ss.linear_model(), Y, 8, num_samples=2)
    with pytest.raises(error, match=message):
        call(**options)
