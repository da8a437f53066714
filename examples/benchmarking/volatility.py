"""One stochastic-volatility filter in each library, resampling at every step.

x[t] = RHO * x[t - 1] + SIGMA * noise and y[t] ~ N(0, exp(x[t])). The first state is
stationary, so the likelihood is the same whether or not a library moves it before the
first observation. All resample systematically, and give only the log-likelihood.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxresample
from benchmarking.resamplers import US
from benchmarking.timing import Job, compile_timed

RHO, SIGMA, STEPS = 0.95, 0.25, 50
SPREAD = SIGMA / math.sqrt(1 - RHO**2)


def observations() -> np.ndarray:
    """A series simulated from the model."""
    rng = np.random.default_rng(0)
    states = [SPREAD * rng.normal()]
    while len(states) < STEPS:
        states.append(RHO * states[-1] + SIGMA * rng.normal())
    return (np.exp(np.array(states) / 2) * rng.normal(size=STEPS)).astype(np.float32)


def _log_density(y: Any, x: Any, exp: Any = jnp.exp) -> Any:
    return -0.5 * (x + y * y * exp(-x) + math.log(2 * math.pi))


MODEL = jaxresample.Model(
    init=lambda key: SPREAD * jax.random.normal(key),
    propagate=lambda key, x, y: RHO * x + SIGMA * jax.random.normal(key),
    log_weight=lambda _, x, y: _log_density(y, x),
)


def ours(size: int, key: Array, data: Array, ess_threshold: float = 1.0) -> Array:
    """The log-likelihood from our filter."""
    result = jaxresample.particle_filter(
        key, MODEL, data, size, ess_threshold=ess_threshold
    )
    return result.log_likelihood


def _cuthbert(size: int, key: Array, data: Array) -> Array:
    import cuthbert
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import systematic

    init_key, key = jax.random.split(key)
    method = build_filter(*MODEL, size, systematic.resampling)
    states = cuthbert.filter(method, data, method.init_prepare(key=init_key), key=key)
    # Under jit, the history that is not returned is never stored.
    return states.log_normalizing_constant[-1]


def _smcx(size: int, key: Array, data: Array) -> Array:
    import smcx

    return smcx.bootstrap_filter(
        key,
        lambda key, size: SPREAD * jax.random.normal(key, (size, 1)),
        lambda key, x: MODEL.propagate(key, x, None),
        lambda y, x: _log_density(y[0], x[0]),
        data,
        size,
        resampling_threshold=2.0,
        store_history=False,
    ).marginal_loglik


def _particles(size: int, data: np.ndarray) -> float:
    import particles

    rng = np.random.default_rng(0)

    # Plain NumPy, which spares it the distribution objects of its state-space models.
    class Volatility(particles.FeynmanKac):
        def M0(self, size: int) -> np.ndarray:
            return SPREAD * rng.standard_normal(size)

        def M(self, t: int, previous: np.ndarray) -> np.ndarray:
            return RHO * previous + SIGMA * rng.standard_normal(size)

        def logG(self, t: int, previous: np.ndarray, x: np.ndarray) -> np.ndarray:
            return _log_density(data[t], x, np.exp)

    smc = particles.SMC(Volatility(len(data)), size, ESSrmin=2.0, collect="off")
    smc.run()
    return smc.logLt


FILTERS = {US: ours, "cuthbert": _cuthbert, "smcx": _smcx, "particles": _particles}


@functools.cache
def filter_job(library: str, size: int) -> Job:
    """A whole run of the library's filter with ``size`` particles."""
    run, work = functools.partial(FILTERS[library], size), size * STEPS
    if library == "particles":
        return Job(functools.partial(run, observations()), work)
    arguments = jax.random.key(0), jnp.asarray(observations())
    program, seconds = compile_timed(run, *arguments)
    return Job(functools.partial(program, *arguments), work, seconds)
