"""The sections on waiting for the compiler: each scheme, and plain calls with no jit."""

import importlib
import math
import multiprocessing
import os
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxresample
from benchmarking import volatility
from benchmarking.report import Options, table
from benchmarking.resamplers import OTHERS, OURS, US, rivals
from benchmarking.timing import (
    LEAST_ROUNDS,
    Job,
    compile_timed,
    configure,
    paper_log_weights,
    race,
)

COMPILE_SIZE, CALL_SIZE, FEW = 100_000, 10_000, 32
# The paper's weights have an ESS below this share, so every step resamples.
LOW_ESS = 0.95
REPEATS = 20
CALLED = {
    "particle_filter": list(volatility.FILTERS),
    "resample": [*volatility.FILTERS, "blackjax"],
    "trace_lineages": [US],
}


def compile_times(options: Options) -> None:
    """Tracing and compiling one call of each scheme, with nothing cached."""
    draws = {row: (OURS | OTHERS)[row] for row in options.choose(OURS | OTHERS)}
    if not draws:
        return
    draws = {"systematic": OURS["systematic"]} | draws
    for one in rivals("systematic", [peer for peer in options.peers if peer == "blackjax"]):
        draws[f"systematic in {one.library}"] = one.draw
    for size in options.sizes or [COMPILE_SIZE]:
        arguments = jax.random.key(0), jax.ShapeDtypeStruct((size,), jnp.float32)
        samples = {row: [] for row in draws}
        for _ in range(min(options.rounds, LEAST_ROUNDS)):
            for row, draw in draws.items():
                jax.clear_caches()
                samples[row].append(compile_timed(draw, *arguments)[1])
        seconds = {row: statistics.median(samples[row]) for row in draws}
        table(
            f"Seconds at N = {size:,}.",
            ["Row", "Seconds", "Over systematic's"],
            [[row, value, value / seconds["systematic"]] for row, value in seconds.items()],
        )


def calls(options: Options) -> None:
    """Plain calls, with no jit around them: the first two in a new process, and later."""
    if not options.choose(["filter"]):
        return
    wanted = [
        (name, library)
        for name, libraries in CALLED.items()
        for library in libraries
        if library in (US, *options.peers)
    ]
    # This process already holds three quarters of a GPU's memory.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    spawn = multiprocessing.get_context("spawn")
    for size in options.sizes or [CALL_SIZE]:
        with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
            times = list(pool.map(partial(_time_calls, size), *zip(*wanted, strict=True)))
        table(
            f"Milliseconds at N = {size:,}, with another key in the second call. The "
            f"filter takes {volatility.STEPS} steps. Imports are not counted.",
            ["Function", "Library", "First call", "Second call"],
            [[*names, *pair] for names, pair in zip(wanted, times, strict=True)],
        )
    _later_calls(options)


def _later_calls(options: Options) -> None:
    steps = {
        ("systematic", US): lambda key, x, weights: jaxresample.systematic(key, weights),
        ("resample", US): jaxresample.resample,
        ("resample, if the ESS is low", US): partial(
            jaxresample.resample, ess_threshold=LOW_ESS
        ),
    }
    if "blackjax" in options.peers:
        steps["resample", "blackjax"] = _blackjax_step
        steps["resample, if the ESS is low", "blackjax"] = _blackjax_step_if_low
    lines = []
    for size in options.sizes or [FEW, CALL_SIZE]:
        arguments = jax.random.key(0), jnp.zeros(size), jnp.asarray(paper_log_weights(size))
        # BlackJAX's plain step tests the ESS in Python, which cannot be jitted.
        forms = {(*name, "plain"): step for name, step in steps.items()}
        forms |= {(*name, "jit"): jax.jit(steps[name]) for name in steps if US in name}
        jobs = {
            name: Job(partial(_repeat, form, arguments), 1000 * REPEATS)
            for name, form in forms.items()
        }
        times = {name: t.nanoseconds for name, t in race(jobs, options.rounds).items()}
        for name in sorted(steps):
            lines.append([*name, size, times[*name, "plain"], times.get((*name, "jit"))])
    table(
        "Microseconds for a later call from a Python loop that waits for each result.",
        ["Function", "Library", "N", "Plain", "Jitted"],
        lines,
    )


def _repeat(step: Callable[..., object], arguments: tuple[jax.Array, ...]) -> None:
    for _ in range(REPEATS):
        jax.block_until_ready(step(*arguments))


def _blackjax_step(key: jax.Array, x: jax.Array, log_weights: jax.Array) -> object:
    from blackjax.smc.resampling import systematic

    ancestors = systematic(key, jax.nn.softmax(log_weights), len(x))
    log_mean = jax.nn.logsumexp(log_weights) - math.log(len(x))
    return x[ancestors], jnp.full(len(x), log_mean)


def _blackjax_step_if_low(key: jax.Array, x: jax.Array, log_weights: jax.Array) -> object:
    from blackjax.smc.ess import ess

    is_low = ess(log_weights) < LOW_ESS * len(x)
    return _blackjax_step(key, x, log_weights) if is_low else (x, log_weights)


def _time_calls(size: int, name: str, library: str) -> list[float]:
    configure()
    importlib.import_module(library)
    call, times = _prepare(size, name, library), []
    for key in jax.block_until_ready([jax.random.key(seed) for seed in range(2)]):
        start = time.perf_counter()
        jax.block_until_ready(call(key))
        times.append(1e3 * (time.perf_counter() - start))
    return times


def _prepare(size: int, name: str, library: str) -> Callable[[jax.Array], Any]:
    """The library's counterpart of one of our functions, as a function of a key."""

    def placed(*values: np.ndarray) -> Any:
        on_host = library == "particles"
        return values if on_host else jax.block_until_ready(jax.device_put(values))

    if name == "trace_lineages":
        shape, rng = (volatility.STEPS, size), np.random.default_rng(0)
        parents, zeros = np.sort(rng.integers(size, size=shape)), np.zeros(shape)
        history = jaxresample.History(*placed(zeros, zeros, parents))
        return lambda key: jaxresample.trace_lineages(history)
    if name == "particle_filter":
        run, (data,) = volatility.FILTERS[library], placed(volatility.observations())
        if library == "particles":
            return lambda key: run(size, data)
        return lambda key: run(size, key, data)
    states, log_weights = placed(np.zeros(size), paper_log_weights(size).astype(float))
    if library == US:
        return lambda key: jaxresample.resample(key, states, log_weights)
    draw = rivals("systematic", [library])[0].draw
    if library == "particles":
        return lambda key: states[draw(log_weights)]
    return lambda key: states[draw(key, log_weights)]
