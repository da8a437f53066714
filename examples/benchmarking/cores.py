"""The section that races one core of the CPU against all of them."""

import contextlib
import functools
import multiprocessing
import os
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor

import jax

import jaxresample
from benchmarking import timing, volatility
from benchmarking.report import Options, table
from benchmarking.resamplers import OTHERS, OURS, US

SIZE = 2**17
SCHEMES = {
    "systematic": OURS["systematic"],
    "metropolis": OURS["metropolis"],
    "metropolis-automatic": jaxresample.metropolis,
    "megopolis": OTHERS["megopolis"],
    "megopolis-automatic": jaxresample.megopolis,
    "rejection": OURS["rejection"],
}


def cores(options: Options) -> None:
    """One core against all cores."""
    if jax.default_backend() != "cpu" or not hasattr(os, "sched_setaffinity"):
        print("Skipping this section: it times the CPU, and needs Linux to choose cores.\n")
        return
    allowed = sorted(os.sched_getaffinity(0))
    sizes, rows = options.sizes or [SIZE], options.choose([*SCHEMES, "filter"])
    cases = [(row, size) for size in sizes for row in rows]
    with contextlib.ExitStack() as stack:
        pinned = [stack.enter_context(_process([core])) for core in allowed]
        free = stack.enter_context(_process(allowed))
        teams = {"one": pinned[:1], "all": [free], "apart": pinned}
        # A shared host's speed changes from second to second, so all rows take turns.
        jobs = {(case, on): _job(teams[on], *case) for case in cases for on in teams}
        times = timing.race(jobs, options.rounds)
    lines = []
    for case in cases:
        one, every, apart = (times[case, on].nanoseconds for on in teams)
        lines.append([*case, one, every, apart, one / every, apart / every])
    table(
        f"Our nanoseconds per particle: on one core, on all {len(allowed)}, and with a "
        "separate process on each. The share is of the speed that those processes reach.",
        ["Row", "N", "One core", "All cores", "Separate", "Speed-up", "Share"],
        lines,
    )


@contextlib.contextmanager
def _process(chosen: list[int]) -> Iterator[Executor]:
    """A process of its own, as XLA counts its cores only once, when it starts."""
    allowed, spawn = os.sched_getaffinity(0), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as process:
        # The first task starts the process, which inherits this thread's cores.
        os.sched_setaffinity(0, chosen)
        try:
            process.submit(timing.configure).result()
        finally:
            os.sched_setaffinity(0, allowed)
        yield process


def _job(processes: list[Executor], row: str, size: int) -> timing.Job:
    """Runs a row in each of the processes at once."""

    def run() -> int:
        started = [process.submit(_run, row, size) for process in processes]
        return sum(future.result() for future in started)

    return timing.Job(run, work=run())


def _run(row: str, size: int) -> int:
    """Runs a row once, and gives the particle-steps that it took."""
    job = _compiled(row, size)
    jax.block_until_ready(job.run())
    return job.work


@functools.cache
def _compiled(row: str, size: int) -> timing.Job:
    if row == "filter":
        return volatility.filter_job(US, size)
    resampler = timing.Resampler(US, SCHEMES[row])
    return timing.resampling_job(resampler, timing.paper_log_weights(size))
