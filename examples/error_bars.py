"""Compares the error bars of one run with the spread of many runs, on many models."""

import argparse
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import common
import jax
import jax.numpy as jnp
import numpy as np
from jax.random import normal
from jax.scipy import stats

import jaxresample
from jaxresample import Model, summaries


class Case(NamedTuple):
    model: Model
    data: object
    part: Callable | None = None  # of the state, whose mean is judged
    options: Mapping[str, object] = {}


def simulated(length, init, propagate, observe, log_density, part=None, **options):
    """A model with data from itself. ``propagate`` gets the row's number."""

    def step(x, inputs):
        (first, second), t = jax.random.split(inputs[0]), inputs[1]
        x = propagate(first, x, t)
        return x, (observe(second, x), t)

    keys = jax.random.split(jax.random.key(1), length + 1)
    _, data = jax.lax.scan(step, init(keys[0]), (keys[1:], jnp.arange(length)))
    model = Model(
        init,
        lambda key, x, row: propagate(key, x, row[1]),
        lambda _, x, row: log_density(row[0], x).sum(),
    )
    return Case(model, data, part, options)


def noisy(function=lambda x: x, scale=1.0):
    """``observe`` and ``log_density``, for a function of the state with normal noise."""
    return (
        lambda key, x: function(x) + scale * normal(key, function(x).shape),
        lambda y, x: stats.norm.logpdf(y, function(x), scale),
    )


def first(x):
    return x[0]


def one_row():
    model = Model(normal, lambda key, x, y: x, lambda _, x, y: stats.norm.logpdf(y, x, 0.5))
    return Case(model, np.float32([7]))


def autoregression(length, decay=0.8, shock=0.6, **options):
    def propagate(key, x, t):
        return decay * x + shock * normal(key)

    return simulated(length, normal, propagate, *noisy(scale=0.9), **options)


def volatility():
    return simulated(
        750,
        lambda key: 0.8 * normal(key),
        lambda key, x, t: 0.97 * x + 0.2 * normal(key),
        lambda key, x: jnp.exp(x / 2) * normal(key),
        lambda y, x: stats.norm.logpdf(y, 0, jnp.exp(x / 2)),
    )


def influenza(rates):
    """The model of epidemic.py."""

    def propagate(key, x, count):
        contact = jnp.where(np.arange(3) == 0, (x[:, 1:2] + 0.01) / 763, 1)
        chances = -jnp.expm1(-np.float32([rates]) * contact / 3)
        leaving = jax.random.binomial(key, x, chances)
        return x - leaving + jnp.pad(leaving[:, :2], [(0, 0), (1, 0)])

    model = jaxresample.BatchedModel(
        lambda key, size: jnp.tile(np.float32([762, 1, 0]), (size, 1)),
        propagate,
        lambda _, x, count: stats.poisson.logpmf(count, x[:, 2] + 0.1),
    )
    counts = np.repeat(np.float32(common.IN_BED), 3)
    return Case(model, counts, lambda x: x[2], {"observed": np.arange(42) % 3 == 2})


def ring(units):
    def propagate(key, x, t):
        return 0.6 * x + 0.15 * (jnp.roll(x, 1) + jnp.roll(x, -1)) + normal(key, x.shape)

    return simulated(50, partial(normal, shape=(units,)), propagate, *noisy(), first)


def growth():
    def propagate(key, x, t):
        return x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * t) + 10**0.5 * normal(key)

    return simulated(100, normal, propagate, *noisy(lambda x: x**2 / 20))


def tracking():
    def propagate(key, x, t):
        return jnp.stack([x[0] + x[1], x[1] + 0.02 * normal(key)])

    return simulated(100, partial(normal, shape=(2,)), propagate, *noisy(first), first)


def ricker():
    return simulated(
        100,
        lambda key: 2 + 0.1 * normal(key),
        lambda key, x, t: 3.8 + x - jnp.exp(x) + 0.3 * normal(key),
        lambda key, x: jax.random.poisson(key, 10 * jnp.exp(x)),
        lambda y, x: stats.poisson.logpmf(y, 10 * jnp.exp(x)),
    )


def lorenz():
    def init(key):
        return jnp.array([-5.0, -7, 20]) + normal(key, (3,))

    def propagate(key, state, t):
        for _ in range(5):
            x, y, z = state
            state += 0.02 * jnp.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])
        return state + 0.3 * normal(key, (3,))

    return simulated(100, init, propagate, *noisy(first, 2), first)


def heavy_tails():
    return simulated(
        200,
        normal,
        lambda key, x, t: x + 0.3 * normal(key),
        lambda key, x: x + jax.random.t(key, 3.0),
        lambda y, x: stats.t.logpdf(y, 3, x),
    )


def fixed_parameter():
    def propagate(key, x, t):
        return jnp.stack([x[0], x[0] + 0.5 * x[1] + normal(key)])

    init = partial(normal, shape=(2,))
    return simulated(200, init, propagate, *noisy(lambda x: x[1]), first)


ALWAYS = {"scheme": jaxresample.multinomial, "ess_threshold": 1}
# The error bars' rules were designed for the first group, and are tested by the second.
CASES = {
    "autoregression": (partial(autoregression, 1000), 300),
    "volatility": (volatility, 400),
    "nile": (lambda: Case(common.nile_model(), common.load_nile()[1]), 256),
    "slow-decay": (partial(autoregression, 300, 0.99, 0.03, **ALWAYS), 256),
    "influenza-fit": (partial(influenza, [2.84, 1.11, 0.51]), 1000),
    "influenza-guess": (partial(influenza, [2.5, 1, 0.4]), 1000),
    "influenza-guess-5000": (partial(influenza, [2.5, 1, 0.4]), 5000),
    "one-row": (one_row, 1000),
    "never-resampled": (partial(autoregression, 40, ess_threshold=0), 1000),
    "ring-40": (partial(ring, 40), 2000),
} | {
    "heavy-tails": (heavy_tails, 300),
    "ricker": (ricker, 500),
    "growth-1000": (growth, 1000),
    "growth-100": (growth, 100),
    "tracking-3000": (tracking, 3000),
    "tracking-300": (tracking, 300),
    "ring-4": (partial(ring, 4), 1000),
    "ring-8": (partial(ring, 8), 500),
    "lorenz": (lorenz, 500),
    "fixed-parameter": (fixed_parameter, 500),
}


def judge(case, size, count):
    """The figures of one line of the table."""
    report = (
        summaries.log_likelihood_error(),
        summaries.mean(case.part),
        summaries.standard_error(case.part),
    )

    def run(key):
        result = jaxresample.particle_filter(
            key, case.model, case.data, size, summary=report, **case.options
        )
        return result.log_likelihood, result.summaries

    runs = jax.lax.map(run, jax.random.split(jax.random.key(0), count))
    totals, (errors, means, bars) = jax.device_get(runs)
    spread, errors = totals.std(ddof=1), errors[:, -1]
    finite = np.isfinite(errors)
    ratio = np.median(errors[finite]) / spread if finite.any() else np.nan
    covered = abs(means - means.mean(0)) <= 1.96 * bars
    return spread, 1 - finite.mean(), ratio, np.mean(errors >= 0.6 * spread), covered.mean()


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--models", nargs="+", choices=CASES, default=CASES, metavar="NAME")
parser.add_argument("--runs", type=int, default=100, help="default 100")
flags = parser.parse_args()
if flags.runs < 2:
    parser.error(f"--runs must be at least 2, got {flags.runs}")

common.print_row("model", "N", "spread", "inf", "bar/spread", "honest", "mean covered")
for name in flags.models:
    make, size = CASES[name]
    figures = judge(make(), size, flags.runs)
    common.print_row(name, str(size), *(f"{figure:.2f}" for figure in figures))
