"""The section on quasi-random particles: the log-likelihood's error against time.

The volatility model has parameters typical of daily exchange rates. The autoregression in
d dimensions is x' = F x + noise, seen as x + noise, where F[i, j] = 0.4 ** (1 + |i - j|).
Its costly form first carries x along a flow, by 100 Euler steps. The data is simulated.
"""

import functools
import itertools
import math
import time
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

import jaxresample
from benchmarking.report import Options, table
from benchmarking.timing import LEAST_ROUNDS, compile_timed

SIZES = [1_000]
DIMENSIONS = [1, 2, 4, 8]
EULER_STEPS = 100
# Runs in each round.
RUNS, PEER_RUNS = 20, 2

Values = Array | np.ndarray


class Problem(NamedTuple):
    """x' = drift(x) + shock * noise, for states on the last axis, in NumPy or in JAX."""

    name: str
    drift: Callable[[ModuleType, Values], Values]
    shock: float
    log_density: Callable[[ModuleType, Values, Values], Values]
    data: np.ndarray


def quasi(options: Options) -> None:
    """The filter with quasi=True, beside its defaults and the SQMC of `particles`."""
    if not options.choose(["filter"]):
        return
    if options.rounds < LEAST_ROUNDS:
        # Too few runs for a variance. They only show that the section works.
        problems = [_volatility(20), _autoregression(2, costly=True)]
    else:
        problems = [_volatility(750)]
        problems += [_autoregression(d, c) for c in (False, True) for d in DIMENSIONS]
    cases = [(problem, size) for problem in problems for size in options.sizes or SIZES]
    measured, gains = [], []
    for problem, size in tqdm(cases, "models", leave=False, disable=None):
        label = [problem.name, problem.data.shape[1], size]
        found = _measure(problem, size, options)
        for name, (mean, variance, ns) in found.items():
            measured.append([*label, name, f"{mean:.2f}", f"{variance**0.5:.3f}", ns])
        gain = found["ordinary"].variance / found["quasi"].variance
        slower, peer = (
            found[a].nanoseconds / found[b].nanoseconds if a in found else None
            for a, b in (("quasi", "ordinary"), ("particles", "quasi"))
        )
        gains.append([*label, gain, slower, gain / slower, peer])
    table(
        f"The log-likelihood over {RUNS * options.rounds} runs "
        f"({PEER_RUNS * options.rounds} of particles), and ns per particle and row.",
        ["Model", "d", "N", "Filter", "Mean", "SD", "ns"],
        measured,
    )
    table(
        "The gain is the ordinary variance over the quasi-random one. For equal time, the "
        "ordinary variance is taken to fall as 1 / N. The last column is the time of "
        "particles over ours.",
        ["Model", "d", "N", "Gain", "Time over ordinary", "Gain, equal time", "particles"],
        gains,
    )


class _Measured(NamedTuple):
    mean: float
    variance: float
    nanoseconds: float


def _measure(problem: Problem, size: int, options: Options) -> dict[str, _Measured]:
    """The filters take turns, and every run gives both an estimate and a time."""
    keys = list(jax.random.split(jax.random.key(0), RUNS * options.rounds))
    runs = {}
    for name in "ordinary", "quasi":
        run = functools.partial(_ours, problem, size, name == "quasi")
        program, _ = compile_timed(run, keys[0])
        runs[name] = [functools.partial(program, key) for key in keys]
    if "particles" in options.peers:
        run = functools.partial(_particles, problem, size)
        runs["particles"] = [run] * (PEER_RUNS * options.rounds)
    records = {name: [] for name in runs}
    for round_, name in itertools.product(range(options.rounds), runs):
        for run in runs[name][round_ :: options.rounds]:
            start = time.perf_counter()
            records[name].append((float(run()), time.perf_counter() - start))
    work, measured = size * len(problem.data), {}
    for name, record in records.items():
        values, seconds = np.transpose(record)
        nanoseconds = 1e9 * np.median(seconds) / work
        measured[name] = _Measured(values.mean(), values.var(ddof=1), nanoseconds)
    return measured


def _volatility(rows: int) -> Problem:
    def drift(xp: ModuleType, x: Values) -> Values:
        return -1 + 0.97 * (x + 1)

    def log_density(xp: ModuleType, y: Values, x: Values) -> Values:
        return -0.5 * (x + y * y * xp.exp(-x) + math.log(2 * math.pi)).sum(-1)

    states, noise = _simulate(drift, 0.18, rows, 1)
    return Problem("volatility", drift, 0.18, log_density, np.exp(states / 2) * noise)


def _autoregression(d: int, costly: bool) -> Problem:
    matrix = 0.4 ** (1 + abs(np.arange(d) - np.arange(d)[:, None]))

    def euler_step(xp: ModuleType, x: Values) -> Values:
        return x + xp.tanh(x) / (4 * EULER_STEPS)

    def drift(xp: ModuleType, x: Values) -> Values:
        if costly and xp is jnp:
            x = jax.lax.fori_loop(0, EULER_STEPS, lambda _, x: euler_step(xp, x), x)
        elif costly:
            for _ in range(EULER_STEPS):
                x = euler_step(xp, x)
        return x @ matrix

    def log_density(xp: ModuleType, y: Values, x: Values) -> Values:
        return -0.5 * ((y - x) ** 2 + math.log(2 * math.pi)).sum(-1)

    states, noise = _simulate(drift, 1.0, 30 if costly else 50, d)
    return Problem("costly" if costly else "cheap", drift, 1.0, log_density, states + noise)


def _simulate(
    drift: Callable[[ModuleType, Values], Values], shock: float, rows: int, d: int
) -> tuple[np.ndarray, np.ndarray]:
    """States from a standard normal x0, and standard normal noise to observe them with."""
    rng = np.random.default_rng(0)
    states = [rng.normal(size=d)]
    for _ in range(rows):
        states.append(drift(np, states[-1]) + shock * rng.normal(size=d))
    return np.array(states[1:]), rng.normal(size=(rows, d))


def _ours(problem: Problem, size: int, quasi: bool, key: Array) -> Array:
    noise = functools.partial(jax.random.normal, shape=problem.data.shape[1:])
    model = jaxresample.Model(
        init=noise,
        propagate=lambda key, x, y: problem.drift(jnp, x) + problem.shock * noise(key),
        log_weight=lambda _, x, y: problem.log_density(jnp, y, x),
    )
    result = jaxresample.particle_filter(key, model, problem.data, size, quasi=quasi)
    return result.log_likelihood


def _particles(problem: Problem, size: int) -> float:
    import particles
    from scipy.special import ndtri

    rows, d = problem.data.shape

    # Plain NumPy, which spares it the distribution objects of its state-space models.
    # It weighs its first state, so its time 0 is our x0, with no observation.
    class OfUniforms(particles.FeynmanKac):
        du = d

        def Gamma0(self, u: np.ndarray) -> np.ndarray:
            return ndtri(u)

        def Gamma(self, t: int, previous: np.ndarray, u: np.ndarray) -> np.ndarray:
            mean = problem.drift(np, previous.reshape(size, d))
            return mean.reshape(u.shape) + problem.shock * ndtri(u)

        def logG(self, t: int, previous: np.ndarray, x: np.ndarray) -> np.ndarray:
            if t == 0:
                return np.zeros(size)
            return problem.log_density(np, problem.data[t - 1], x.reshape(size, d))

    smc = particles.SMC(OfUniforms(rows + 1), size, qmc=True, collect="off")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties of Sobol")
        smc.run()
    return smc.logLt
