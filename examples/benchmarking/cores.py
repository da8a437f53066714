"""The section that races one core of the CPU against all of them."""

import contextlib
import functools
import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor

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

# Maps a row and a number of particles to a job that runs in another process.
Worker = Callable[[str, int], timing.Job]


def cores(options: Options) -> None:
    """One core against all cores."""
    if jax.default_backend() != "cpu" or not hasattr(os, "sched_setaffinity"):
        print("Skipping this section: it times the CPU, and needs Linux to choose cores.\n")
        return
    allowed = sorted(os.sched_getaffinity(0))
    sizes, rows = options.sizes or [SIZE], options.choose([*SCHEMES, "filter"])
    cases = [(row, size) for size in sizes for row in rows]
    with _worker(allowed[:1]) as alone, _worker(allowed) as together:
        # A shared host's speed changes from second to second, so all rows take turns.
        jobs = {(case, on): on(*case) for case in cases for on in (alone, together)}
        times = timing.race(jobs, options.rounds)
    lines = []
    for case in cases:
        one, every = (times[case, on].nanoseconds for on in (alone, together))
        lines.append([*case, one, every, one / every])
    table(
        f"Our nanoseconds per particle, on one core and on all {len(allowed)}.",
        ["Row", "N", "One core", "All cores", "Speed-up"],
        lines,
    )


@contextlib.contextmanager
def _worker(chosen: list[int]) -> Iterator[Worker]:
    """A process of its own, as XLA counts its cores only once, when it starts."""
    allowed, spawn = os.sched_getaffinity(0), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as process:
        # The first task starts the process, which inherits this thread's cores.
        os.sched_setaffinity(0, chosen)
        try:
            process.submit(timing.configure).result()
        finally:
            os.sched_setaffinity(0, allowed)

        def job(row: str, size: int) -> timing.Job:
            def run() -> int:
                return process.submit(_run, row, size).result()

            return timing.Job(run, work=run())

        yield job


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
