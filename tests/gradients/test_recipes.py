"""The manual's own code under ``jax.grad``, against exact answers.

`assert_mean` states the false-alarm rate. `test_docs.py` runs the checks that a page makes.
"""

import ast
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from scipy.special import softmax

from tests.project.test_docs import ROOT, blocks
from tests.support import state_space as ss
from tests.support.state_space import KEY, assert_mean

pytestmark = [pytest.mark.slow, pytest.mark.lenient]

YS = ss.Y[:5]


def section(page, title, **given):
    """Runs a page's imports and one section, in which the given names keep these values."""
    page = ROOT / "docs" / f"{page}.md"
    after = page.read_text("utf-8").split(f"# {title}")[1]
    code = re.search(r"```python\n(.*?)```", after, re.S)[1]
    imports = [x for x in ast.parse(blocks(page)[0]).body if "Import" in type(x).__name__]
    names = {"key": KEY, "ys": jnp.asarray(YS), "model": model_with(0.9)} | given
    for statement in imports + ast.parse(code).body:
        if not isinstance(statement, ast.Assert) and "print(" not in ast.unparse(statement):
            exec(ast.unparse(statement), names)
            names |= given if isinstance(statement, ast.Assign) else {}
    return names


recipe = partial(section, "recipes")


def model_with(decay):
    return ss.linear_model((decay, 1.0, 1.0))


def kalman(decay, ys=YS):
    return ss.kalman(ys, (decay, 1, 1))


def assert_slope(estimate, exact, at, resolution, count=200):
    """``estimate(x, key)`` has the derivative of ``exact(x)``, on average."""
    slope = jax.jit(partial(jax.jacfwd(estimate), at))
    samples = [slope(key) for key in jax.random.split(KEY, count)]
    expected = ss.finite_differences(lambda x: exact(x[0]), [at])[0]
    assert_mean(samples, expected, resolution=resolution)


def test_changing_n():
    def estimate(decay, key):
        names = recipe("Changing N", model=model_with(decay), key=key, ys=ss.Y)
        return names["second"].log_likelihood

    assert_slope(estimate, lambda a: kalman(a, ss.Y).log_likelihood, 0.7, 0.05, count=500)


def test_padding_angles_and_predictions():
    def estimate(decay, key):
        run = partial(recipe, model=model_with(decay), key=key)
        total, angles = run("Many series")["total"], run("The mean of an angle")["angles"]
        return jnp.r_[total, angles, run("One-step predictions")["residuals"]]

    def exact(decay):
        total = sum(kalman(decay, ys).log_likelihood for ys in (YS, YS[:2], YS[1:]))
        means = kalman(decay).means
        return np.r_[total, means, YS - decay * np.r_[0, means[:-1]]]

    assert_slope(estimate, exact, 0.7, 0.15)


def test_sub_steps():
    rain = np.float32([0, 4, 1, 0, 0])

    def estimate(scale, key):
        return recipe("Covariates", rain=scale * rain, key=key)["result"].log_likelihood

    def exact(scale):
        lags = np.subtract.outer(np.arange(50), np.arange(50))
        effects = 0.1 * np.tril(0.9**lags).reshape(5, 10, 50).sum(1)
        mean = effects @ np.repeat(0.1 * scale * rain.astype(float), 10)
        spread = 0.1 * effects @ effects.T + np.eye(5)
        return scipy.stats.multivariate_normal.logpdf(YS, mean, spread)

    assert_slope(estimate, exact, 0.3, 0.05)


def test_a_network():
    import equinox as eqx

    linear = eqx.nn.Linear("scalar", "scalar", use_bias=False, key=KEY)
    linear = eqx.tree_at(lambda layer: layer.weight, linear, jnp.full((1, 1), 0.7))
    slopes = recipe("An Equinox network", network=linear)["slopes"]
    samples = [slopes(linear, key).weight[0, 0] for key in jax.random.split(KEY, 200)]
    assert_mean(samples, ss.kalman_score(YS, [0.7, 1, 1])[0], resolution=0.1)


def test_iterated_filtering():
    # Two passes with no jitter weigh the guesses by the square of their likelihood.
    guesses = np.repeat(np.linspace(-0.5, 1, 20, dtype=np.float32), 100)

    def estimate(shift, key):
        given = {"guesses": guesses, "jitters": jnp.zeros(2), "ys": YS + shift, "key": key}
        return recipe("Iterated filtering", **given)["estimate"]

    def exact(shift):
        ys, decays = YS.astype(float) + shift, guesses[::100]
        return softmax([2 * kalman(a, ys).log_likelihood for a in decays]) @ decays

    assert_slope(estimate, exact, 0.0, 0.04)


def test_a_covariance():
    def estimate(noise, key):
        pair = ss.linear_model()._replace(
            init=lambda key: jnp.zeros(2),
            propagate=lambda key, x, y: jax.random.normal(key, (2,)) + 1e4,
            log_weight=lambda _, x, y: -0.5 * ((x.sum() - 2e4) / noise) ** 2,
        )
        return recipe("A covariance", pair=pair, ys=YS[:1], key=key)["covariances"][0]

    assert_slope(
        estimate, lambda noise: np.eye(2) - 1 / (2 + noise**2), 1.0, 0.01, count=50
    )


def test_the_robot():
    readings = np.arange(20, dtype=np.float32) + np.repeat(np.float32([10, 60]), 10)

    def estimate(shift, key):
        moved = jnp.asarray(readings).at[-2].add(shift)
        return recipe("A robot's filter", readings=moved, key=key)["places"][-1]

    def exact(shift):
        grid = np.arange(0, 100, 0.1)
        steps = 0.1 * scipy.stats.norm.pdf(grid[:, None], grid + 1, 0.3)
        law = np.ones_like(grid)
        for reading in readings + shift * (np.arange(20) == 18):
            law = 0.99 * steps @ law + 0.01 * law.mean()
            law *= scipy.stats.norm.pdf(reading, grid)
        return law @ grid / law.sum()

    assert_slope(estimate, exact, 0.0, 0.04, count=50)


def test_your_own_scan():
    def estimate(shift, key):
        given = {"ys": YS + shift, "keys": jax.random.split(key, 6)}
        names = section("resampling", "Your own scan", **given)
        return jax.nn.logsumexp(names["log_weights"])

    def exact(shift):
        return kalman(0.9, YS.astype(float) + shift).log_likelihood

    assert_slope(estimate, exact, 0.0, 0.05)


@pytest.mark.parametrize(
    ("page", "title"),
    [("resampling", "Adaptive tempering"), ("recipes", "Waste-free tempering")],
)
def test_tempering(page, title):
    slope = jax.grad(lambda y: section(page, title, y=y)["log_evidence"])(3.0)
    # The standard error is below 0.25.
    assert_allclose(slope, -3 / 1.01, atol=1.25)


def test_extending_sequences():
    def evidence(penalty):
        return (np.exp(-penalty * np.arange(1, 4)).mean()) ** 5

    def estimate(penalty, key):
        names = recipe("Extend each sequence", penalty=penalty, key=key)
        return jnp.exp(names["log_weights"]).mean() / evidence(0.5)

    assert_slope(estimate, lambda penalty: evidence(penalty) / evidence(0.5), 0.5, 0.4)


def test_a_batched_model_whose_draws_are_nan_for_the_dead():
    log_likelihood = section("parameters", "Particles that die")["log_likelihood"]

    def exact(a):
        # The state is the root of N(a, 1), and is the rate of a count of 2.
        x = np.linspace(0, 5, 5001)
        density = x * scipy.stats.norm.pdf(x**2, a)
        return np.log(density @ scipy.stats.poisson.pmf(2, x))

    slopes = ss.over_keys(partial(jax.grad(log_likelihood), 0.5), 100)
    assert_mean(
        slopes, ss.finite_differences(lambda a: exact(a[0]), [0.5]), resolution=0.03
    )
