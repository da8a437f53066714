"""The section on PMMH: effective samples a second, for a volatility model of 300 rows.

x[t] = mu + rho * (x[t - 1] - mu) + sigma * noise, from its stationary law, and y[t] ~
N(0, exp(x[t])). The priors are N(0, 2^2), Beta(9, 1) and Gamma(2, rate 2). Our times
include the warm-up. particles needs none: it starts at our posterior mean, and its steps
have the best multiple of our posterior covariance.
"""

import functools
import math
import time
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import signal

import jaxresample
from benchmarking import volatility
from benchmarking.report import Options, table
from benchmarking.resamplers import US
from benchmarking.timing import Job, compile_timed, race
from jaxresample import pmmh

ROWS, SIZES, QUASI_SIZES = 300, [50, 128], [32]
PATH_SIZES = [128, 1000]
# A row costs particles about the same at any small N, so it does best with more.
PEER_SIZE = 300
START = {"mu": -0.5, "rho": 0.8, "sigma": 0.5}
BOUNDS = {"rho": (0, 1), "sigma": (0, None)}


class Run(NamedTuple):
    name: str
    size: int
    draws: dict[str, np.ndarray]  # each (chain, draw)
    seconds: float
    compile_seconds: float | None = None


def posterior(options: Options) -> None:
    """Particle marginal Metropolis-Hastings, for a volatility model."""
    if not options.choose(["filter"]):
        return
    steps, sizes = 200 * options.rounds, options.sizes or SIZES
    runs = [_ours(size, steps) for size in sizes]
    runs += [_ours(size, steps, quasi=True) for size in options.sizes or QUASI_SIZES]
    if "particles" in options.peers:
        runs += _particles(runs[-1].draws, steps)
    rates = [_least_ess(run.draws) / run.seconds for run in runs]
    peer_rates = rates[-2:] if "particles" in options.peers else []
    table(
        "The ESS is ArviZ's bulk ESS of the worst parameter, over all chains.",
        [
            *("Sampler", "N", "Draws", "Mean rho", "Compile, s", "Run, s", "ESS / s"),
            *["Over particles", "Over its plain model"][: len(peer_rates)],
        ],
        [
            [
                run.name,
                run.size,
                run.draws["rho"].size,
                f"{run.draws['rho'].mean():.3f}",
                run.compile_seconds,
                run.seconds,
                rate,
                *(rate / peer_rate for peer_rate in peer_rates),
            ]
            for run, rate in zip(runs, rates, strict=True)
        ],
    )
    table(
        "A short run, without and with a path for each draw.",
        ["N", "ms, without", "ms, with", "Ratio"],
        [_cost_of_paths(size, options.rounds) for size in options.sizes or PATH_SIZES],
    )


def _sample(
    key: Array, size: int, num_warmup: int, steps: int, **options: bool
) -> pmmh.Chains:
    def log_prior(p: dict[str, Array]) -> Array:
        return (
            -(p["mu"] ** 2) / 8
            + 8 * jnp.log(p["rho"])
            + jnp.log(p["sigma"])
            - 2 * p["sigma"]
        )

    def run_filter(key: Array, p: dict[str, Array]) -> jaxresample.FilterResult:
        mu, rho, sigma = p["mu"], p["rho"], p["sigma"]
        model = volatility.MODEL._replace(
            init=lambda key: mu + sigma / jnp.sqrt(1 - rho**2) * jax.random.normal(key),
            propagate=lambda key, x, y: (
                mu + rho * (x - mu) + sigma * jax.random.normal(key)
            ),
        )
        return jaxresample.particle_filter(key, model, _returns(), size, **options)

    lengths = {"num_warmup": num_warmup, "num_samples": steps}
    return pmmh.sample(key, log_prior, run_filter, START, bounds=BOUNDS, **lengths)


def _ours(size: int, steps: int, **options: bool) -> Run:
    key = jax.random.key(0)
    program, compile_seconds = compile_timed(
        lambda key: _sample(key, size, steps // 5, steps, **options).parameters, key
    )
    start = time.perf_counter()
    draws = jax.device_get(program(key))
    return Run(
        ", ".join([US, *options]), size, draws, time.perf_counter() - start, compile_seconds
    )


def _cost_of_paths(size: int, rounds: int) -> list[float]:
    key, jobs = jax.random.key(0), {}
    for history in (False, True):
        run = functools.partial(_sample, size=size, num_warmup=0, steps=30, history=history)
        # With this much work, the timing's nanoseconds are milliseconds.
        jobs[history] = Job(functools.partial(compile_timed(run, key)[0], key), 10**6)
    without, with_paths = (timing.nanoseconds for timing in race(jobs, rounds).values())
    return [size, without, with_paths, with_paths / without]


def _particles(ours: dict[str, np.ndarray], steps: int) -> list[Run]:
    """Its PMMH on a model in plain NumPy, and on its own, slower, ``StochVol``.

    The two chains have one law. So the second is only timed, and gets the first's draws.
    """
    import particles
    from particles import distributions, mcmc, state_space_models

    class Plain(particles.FeynmanKac):
        def __init__(self, ssm: state_space_models.StochVol, data: np.ndarray) -> None:
            self.ssm, self.data, self.T = ssm, data, len(data)

        def M0(self, size: int) -> np.ndarray:
            return np.random.normal(self.ssm.mu, self.ssm.sig0(), size)

        def M(self, t: int, previous: np.ndarray) -> np.ndarray:
            noise = np.random.standard_normal(len(previous))
            return self.ssm.EXt(previous) + self.ssm.sigma * noise

        def logG(self, t: int, previous: np.ndarray, x: np.ndarray) -> np.ndarray:
            return -0.5 * (x + self.data[t] ** 2 * np.exp(-x))

    class Prior(distributions.StructDist):
        # Its PMMH stores an array of one number as a scalar, which NumPy 2.4 refuses.
        def logpdf(self, theta: np.ndarray) -> float:
            return super().logpdf(theta).item()

    laws = distributions.Normal(0, 2), distributions.Beta(9, 1), distributions.Gamma(2, 2)
    prior = Prior(dict(zip(START, laws, strict=True)))
    pooled = np.array([ours[name].ravel() for name in prior.laws], float)

    def run(form: type, steps: int) -> tuple[np.ndarray, float]:
        np.random.seed(0)
        sampler = mcmc.PMMH(
            niter=steps,
            ssm_cls=state_space_models.StochVol,
            fk_cls=form,
            prior=prior,
            data=_returns().astype(float),
            Nx=PEER_SIZE,
            theta0=np.array([tuple(pooled.mean(axis=1))], prior.dtype),
            adaptive=False,
            rw_cov=2.38**2 / len(pooled) * np.cov(pooled),
        )
        sampler.run()
        return sampler.chain.theta, sampler.cpu_time

    run(Plain, 2)  # Numba compiles its resampler.
    chain, seconds = run(Plain, steps)
    draws, few = {name: chain[name][None] for name in START}, math.ceil(steps / 15)
    own_seconds = run(state_space_models.Bootstrap, few)[1] * steps / few
    return [
        Run("particles", PEER_SIZE, draws, own_seconds),
        Run("particles, plain NumPy model", PEER_SIZE, draws, seconds),
    ]


def _returns() -> np.ndarray:
    """A series simulated with mu = 0, and the rho and sigma of the other sections."""
    shocks, noise = np.random.default_rng(0).standard_normal((2, ROWS))
    states = signal.lfilter([volatility.SIGMA], [1, -volatility.RHO], shocks)
    return np.float32(np.exp(states / 2) * noise)


def _least_ess(draws: dict[str, np.ndarray]) -> float:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz

    return min(float(ess) for ess in arviz.ess(draws).values())
