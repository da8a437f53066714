"""The sections on waiting for the compiler: each scheme, and plain calls with no jit."""

import importlib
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
from benchmarking.timing import LEAST_ROUNDS, compile_timed, configure, paper_log_weights

COMPILE_SIZE, CALL_SIZE = 100_000, 10_000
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
    """The first two plain calls in a new process, with no jit around them."""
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
