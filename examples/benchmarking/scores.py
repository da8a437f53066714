"""The section on gradients: the error of the score, against the time that it takes.

x[t] = decay * x[t - 1] + drift * noise, and y[t] ~ N(x[t], 1), from x[0] ~ N(0, 1). The
score is the log-likelihood's derivative in the decay, which a Kalman filter gives exactly.
Every filter resamples systematically when the ESS is below N / 2.
"""

import functools
import itertools
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

import jaxresample
from benchmarking.report import Options, table
from benchmarking.timing import Job, compile_timed, race
from jaxresample import gradients

DECAY, SIZES, RUNS = 0.9, [500, 5_000], 40
# The smoother of particles loops over them in Python, so it gets few, and fewer runs.
PARIS_SIZE, PARIS_RUNS = 100, 5
OURS = ("default", "discounted", "smoothed")


class Series(NamedTuple):
    name: str
    ys: np.ndarray
    drift: float


def scores(options: Options) -> None:
    """The derivative of the log-likelihood in the decay of an autoregression."""
    if not options.choose(["filter"]):
        return
    names = [*OURS, *({"cuthbert"} & set(options.peers))]
    for series in (_nile(), _simulated()):
        cases = list(itertools.product(names, options.sizes or SIZES))
        if "particles" in options.peers:
            cases.append(("particles", min(PARIS_SIZE, *options.sizes or SIZES)))
        estimators = {case: _estimator(series, *case) for case in cases}
        jobs = {case: Job(functools.partial(f, 0), 10**6) for case, f in estimators.items()}
        times, exact, lines = race(jobs, options.rounds), _kalman_score(series), []
        for (name, size), estimate in estimators.items():
            runs = min(PARIS_RUNS if name == "particles" else RUNS, 8 * options.rounds)
            errors = np.array([estimate(seed) for seed in range(runs)]) - exact
            rms, milliseconds = math.sqrt(np.mean(errors**2)), times[name, size].nanoseconds
            lines.append([name, size, runs, rms, float(errors.mean()), milliseconds])
        table(
            f"{series.name}, {len(series.ys):,} rows. The exact score is {exact:.1f}. "
            "Times are for the value and the gradient.",
            ["Gradient", "N", "Runs", "RMS error", "Mean error", "ms"],
            lines,
        )


def _nile() -> Series:
    """The flow about its mean, in units of the noise (Cobb 1978, through statsmodels)."""
    import common  # It needs statsmodels, which the other sections do not.

    _, flows = common.load_nile()
    return Series("The Nile", np.float32((flows - flows.mean()) / 123), 0.31)


def _simulated() -> Series:
    rng = np.random.default_rng(0)
    states = list(itertools.accumulate(rng.normal(size=1001), lambda x, e: DECAY * x + e))
    return Series("A simulated series", np.float32(states[1:] + rng.normal(size=1000)), 1.0)


def _kalman_score(series: Series) -> float:
    def log_likelihood(decay: float) -> float:
        mean, variance, total = 0.0, 1.0, 0.0
        for y in series.ys.tolist():
            mean, variance = decay * mean, decay**2 * variance + series.drift**2
            total -= 0.5 * (math.log(variance + 1) + (y - mean) ** 2 / (variance + 1))
            variance /= variance + 1
            mean += variance * (y - mean)
        return total

    return (log_likelihood(DECAY + 1e-6) - log_likelihood(DECAY - 1e-6)) / 2e-6


def _estimator(series: Series, name: str, size: int) -> Callable[[int], float]:
    """Maps a seed to an estimate of the score."""
    if name == "particles":
        return functools.partial(_particles, series, size)

    def log_likelihood(decay: Array, seed: Array) -> Array:
        model = jaxresample.Model(
            init=jax.random.normal,
            propagate=lambda key, x, y: decay * x + series.drift * jax.random.normal(key),
            log_weight=lambda _, x, y: norm.logpdf(y, x),
        )
        if name == "cuthbert":
            return _cuthbert(jax.random.key(seed), model, jnp.asarray(series.ys), size)
        smoothed = gradients.smoothed(
            lambda old, x, y: norm.logpdf(x, decay * old, series.drift)
        )
        gradient = {"discounted": gradients.discounted(), "smoothed": smoothed}.get(name)
        return jaxresample.particle_filter(
            jax.random.key(seed), model, series.ys, size, gradient=gradient
        ).log_likelihood

    program, _ = compile_timed(jax.value_and_grad(log_likelihood), DECAY, 0)
    return lambda seed: float(program(DECAY, seed)[1])


def _cuthbert(key: Array, model: jaxresample.Model, data: Array, size: int) -> Array:
    import cuthbert
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import adaptive, autodiff, systematic

    scheme = autodiff.stop_gradient_decorator(systematic.resampling)
    method = build_filter(*model, size, adaptive.ess_decorator(scheme, 0.5))
    init_key, key = jax.random.split(key)
    states = cuthbert.filter(method, data, method.init_prepare(key=init_key), key=key)
    return states.log_normalizing_constant[-1]


def _particles(series: Series, size: int, seed: int) -> float:
    """The smoothed sum of each step's derivative, by the online smoother PaRIS."""
    import particles
    from particles.collectors import Paris
    from particles.resampling import MultinomialQueue

    np.random.seed(seed)

    # Its time 0 is the state before the first row.
    class Autoregression(particles.FeynmanKac):
        ssm = SimpleNamespace(upper_bound_log_pt=lambda t: 0.0)

        def M0(self, size: int) -> np.ndarray:
            return np.random.normal(size=size)

        def M(self, t: int, previous: np.ndarray) -> np.ndarray:
            return np.random.normal(DECAY * previous, series.drift)

        def logG(self, t: int, previous: np.ndarray, x: np.ndarray) -> np.ndarray:
            return -0.5 * (series.ys[t - 1] - x) ** 2 if t else 0 * x

        def logpt(self, t: int, previous: np.ndarray, x: np.ndarray) -> np.ndarray:
            return -0.5 * ((x - DECAY * previous) / series.drift) ** 2

        def add_func(self, t: int, previous: np.ndarray, x: np.ndarray) -> np.ndarray:
            return (x - DECAY * previous) * previous / series.drift**2 if t else 0 * x

    smc = particles.SMC(Autoregression(len(series.ys) + 1), size, collect=[Paris()])
    # Its smoother stores an array of one index as a number, which new NumPy refuses.
    dequeue = MultinomialQueue.dequeue
    with mock.patch.object(MultinomialQueue, "dequeue", lambda *own: dequeue(*own)[0]):
        smc.run()
    return float(smc.summaries.paris[-1])
