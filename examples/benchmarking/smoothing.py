"""The section on backward sampling: each method beside the peers', and its scaling.

Every library draws M = N paths through the same history, that of our filter on the
stochastic-volatility model. Only the backward pass is timed.
"""

import functools
import math
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxresample
from benchmarking.report import Options, table
from benchmarking.resamplers import US
from benchmarking.timing import Job, compile_timed, race
from benchmarking.volatility import MODEL, RHO, SIGMA, STEPS, observations

SIZES = [1_000, 10_000]
SCALING_SIZES = [10_000, 100_000]
# The particles and rows for which `smooth` draws this many paths.
ONE_CALL_CASES, PATHS = [(1_000, 1_000), (10_000, 20_000)], 100

# The libraries that have each method.
LIBRARIES = {
    "metropolis": (US, "cuthbert", "particles"),
    "rejection": (US, "particles"),
    "exact": (US, "cuthbert", "particles"),
}
PEAK = -0.5 * math.log(2 * math.pi * SIGMA**2)


def smoothing(options: Options) -> None:
    """Backward sampling of N paths through the history of a filter with N particles."""
    if not options.choose(["filter"]):
        return
    names = [name for name in LIBRARIES["exact"] if name in (US, *options.peers)]
    times, means = [], []
    for method, libraries in LIBRARIES.items():
        for size in options.sizes or SIZES:
            rows = _num_rows(method, size)
            jobs = {n: _job(n, method, size, rows) for n in names if n in libraries}
            cells = {n: one.nanoseconds for n, one in race(jobs, options.rounds).items()}
            peers = [cells[name] for name in cells if name != US]
            ratio = min(peers) / cells[US] if peers else None
            times.append([method, size, rows, *map(cells.get, names), ratio])
            first = {name: f"{np.mean(job.run()[0]):.3f}" for name, job in jobs.items()}
            means.append([method, size, *map(first.get, names)])
    table(
        "Nanoseconds per path and step back, and the fastest peer's time over ours.",
        ["Method", "N = M", "T", *names, "Ratio"],
        times,
    )
    table(
        "The smoothed mean of the first state, on which the libraries should agree.",
        ["Method", "N = M", *names],
        means,
    )
    _print_scaling(options.sizes or SCALING_SIZES, options.rounds)
    _print_one_call(options.sizes, options.rounds)


def _num_rows(method: str, size: int) -> int:
    """A series that a peer gets through in about a second."""
    work = {"metropolis": size, "rejection": 100 * size, "exact": size**2}[method]
    return min(STEPS, 2 + 2 * 10**7 // work)


def _print_scaling(sizes: list[int], rounds: int) -> None:
    jobs = {size: _job(US, "metropolis", size, STEPS) for size in sizes}
    times = [timing.nanoseconds for timing in race(jobs, rounds).values()]
    plans = [job.run.func.memory_analysis() for job in jobs.values()]
    memory = [
        (plan.temp_size_in_bytes + plan.output_size_in_bytes) / job.work
        for plan, job in zip(plans, jobs.values(), strict=True)
    ]
    table(
        'Our "metropolis" per path and step back. Bytes are outputs and temporaries, as '
        "XLA plans them.",
        ["", *(f"N = M = {size:,}" for size in sizes), "Growth"],
        [
            [name, *values, values[-1] / values[0]]
            for name, values in (("Nanoseconds", times), ("Bytes", memory))
        ],
    )


def _print_one_call(sizes: list[int] | None, rounds: int) -> None:
    def one_call(size: int, key: Array, data: Array) -> Array:
        options = {"log_transition": _log_transition}
        return jaxresample.smooth(key, MODEL, data, size, PATHS, **options).paths

    def two_calls(size: int, key: Array, data: Array) -> Array:
        past = jaxresample.particle_filter(key, MODEL, data, size, history=True)
        key = jax.random.fold_in(key, len(data) + 1)
        return jaxresample.backward_sample(key, past.history, _log_transition, data, PATHS)

    lines = []
    for size, rows in [(size, STEPS) for size in sizes] if sizes else ONE_CALL_CASES:
        arguments = jax.random.key(0), jnp.resize(observations(), (rows,))
        jobs, megabytes = {}, []
        for run in (one_call, two_calls):
            program, _ = compile_timed(functools.partial(run, size), *arguments)
            jobs[run] = Job(functools.partial(program, *arguments), 10**6)
            plan = program.memory_analysis()
            megabytes.append((plan.temp_size_in_bytes + plan.output_size_in_bytes) / 1e6)
        ours, theirs = (timing.nanoseconds for timing in race(jobs, rounds).values())
        lines.append([size, rows, *megabytes, ours, theirs, ours / theirs])
    table(
        f"smooth, beside particle_filter and then backward_sample, for {PATHS} paths. "
        "Megabytes are outputs and temporaries, as XLA plans them.",
        ["N", "T", "MB, smooth", "MB, two calls", "ms, smooth", "ms, two calls", "Ratio"],
        lines,
    )


def _log_transition(previous: Any, x: Any, y: Any = None) -> Any:
    return PEAK - (0.5 / SIGMA**2) * (x - RHO * previous) ** 2


@functools.cache
def _history(size: int) -> jaxresample.History:
    return jaxresample.particle_filter(
        jax.random.key(0), MODEL, observations(), size, ess_threshold=1.0, history=True
    ).history


def _ours(method: str, key: Array, history: jaxresample.History, data: Array) -> Array:
    return jaxresample.backward_sample(
        key, history, _log_transition, data, method=method, log_max_density=PEAK
    )


def _cuthbert(method: str, key: Array, history: jaxresample.History, data: Array) -> Array:
    import cuthbert
    from cuthbert.smc.backward_sampler import build_smoother
    from cuthbert.smc.particle_filter import ParticleFilterState
    from cuthbertlib.resampling import multinomial
    from cuthbertlib.smc.smoothing import exact_sampling, mcmc

    chain = functools.partial(mcmc.simulate, n_steps=1)
    simulate = exact_sampling.simulate if method == "exact" else chain
    size = history.ancestors.shape[1]
    smoother = build_smoother(_log_transition, simulate, multinomial.resampling, size)
    states = ParticleFilterState(
        key=None,
        particles=history.particles,
        log_weights=history.log_weights,
        ancestor_indices=history.ancestors,
        model_inputs=data,
        log_normalizing_constant=None,
    )
    return cuthbert.smoother(smoother, states, key=key).particles


def _particles(method: str, history: jaxresample.History) -> Any:
    from particles.resampling import Weights
    from particles.smoothing import ParticleHistory

    # Plain NumPy, which spares it the distribution objects of its state-space models.
    model = SimpleNamespace(
        logpt=lambda t, previous, x: _log_transition(previous, x),
        upper_bound_trans=lambda t: PEAK,
    )
    stored = ParticleHistory(model, qmc=False)
    stored.X = list(np.asarray(history.particles, float))
    stored.A = list(np.asarray(history.ancestors, int))
    stored.wgts = [Weights(row) for row in np.asarray(history.log_weights, float)]
    name = {"metropolis": "mcmc", "rejection": "reject", "exact": "ON2"}[method]
    return functools.partial(getattr(stored, f"backward_sampling_{name}"), stored.N)


@functools.cache
def _job(library: str, method: str, size: int, rows: int) -> Job:
    history, data = jax.tree.map(lambda x: x[:rows], (_history(size), observations()))
    work = size * (rows - 1)
    if library == "particles":
        return Job(_particles(method, history), work)
    arguments = jax.random.key(1), history, jnp.asarray(data)
    run = functools.partial(_ours if library == US else _cuthbert, method)
    program, seconds = compile_timed(run, *arguments)
    return Job(functools.partial(program, *arguments), work, seconds)
