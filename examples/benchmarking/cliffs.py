"""The sections that look for cliffs: odd sizes, skewed weights, and vmap."""

import numpy as np

from benchmarking.report import Options, table
from benchmarking.resamplers import OURS, PREFIX_SUM, US, contenders, ours
from benchmarking.timing import Job, paper_log_weights, race, race_libraries, resampling_job
from benchmarking.volatility import filter_job

BATCH, LARGEST_BATCH = 256, 2**24


def odd(options: Options) -> None:
    """An odd number of particles against its round neighbour."""
    pairs = [_neighbours(size) for size in options.sizes or [12_345, 100_000]]
    lines = []
    for row in options.choose([*OURS, "filter"]):
        ratios = []
        for pair in pairs:
            timings = race({size: _job(row, size) for size in pair}, options.rounds)
            ratios.append(timings[pair[0]].nanoseconds / timings[pair[1]].nanoseconds)
        lines.append([row, *ratios])
    table(
        "Our time per particle at the odd size over that at the round one.",
        ["Row", *(f"{uneven:,} over {even:,}" for uneven, even in pairs)],
        lines,
    )


def weights(options: Options) -> None:
    """Flat, skewed and one-hot weights."""
    kinds, lines = ["flat", "y = 1", "y = 4", "one-hot"], []
    for row in options.choose(PREFIX_SUM):
        for size in options.sizes or [100_000]:
            one_hot = np.where(np.arange(size) == size // 3, 0, -np.inf).astype(np.float32)
            flat = np.zeros(size, np.float32)
            inputs = flat, paper_log_weights(size), paper_log_weights(size, 4.0), one_hot
            jobs = dict(enumerate(resampling_job(ours(row), values) for values in inputs))
            times = [timing.nanoseconds for timing in race(jobs, options.rounds).values()]
            lines.append([row, size, *times, max(times) / times[1]])
    table(
        "Our nanoseconds per particle.", ["Row", "N", *kinds, "Slowest over y = 1"], lines
    )


def vmap(options: Options) -> None:
    """A batch of problems under vmap."""
    for size in options.sizes or [1_000]:
        if BATCH * size > LARGEST_BATCH:
            print(f"Skipping {BATCH} problems of {size:,}: give smaller --sizes.\n")
            continue
        batch = paper_log_weights((BATCH, size))
        if "blackjax" in options.peers:
            _batch_against_blackjax(batch, options)
        else:
            print("The race under vmap needs blackjax.\n")
        _batch_against_unbatched(batch, options)


def _batch_against_blackjax(batch: np.ndarray, options: Options) -> None:
    lines = []
    for row in options.choose(
        ["systematic", "stratified", "multinomial-ordered", "residual"]
    ):
        timings = race_libraries(contenders(row, ["blackjax"]), batch, options.rounds)
        us, them = timings[US].nanoseconds, timings["blackjax"].nanoseconds
        lines.append([row, us, them, them / us])
    table(
        f"Nanoseconds per particle for {BATCH} problems of {batch.shape[1]:,}.",
        ["Row", US, "blackjax", "Theirs over ours"],
        lines,
    )


def _batch_against_unbatched(batch: np.ndarray, options: Options) -> None:
    lines = []
    for row in options.choose(["metropolis", "rejection"]):
        inputs = batch, batch[0], batch.ravel()
        jobs = dict(enumerate(resampling_job(ours(row), values) for values in inputs))
        times = [timing.nanoseconds for timing in race(jobs, options.rounds).values()]
        lines.append([row, *times, times[0] / times[1], times[0] / times[2]])
    table(
        "The chains' nanoseconds per particle. A fallback that ran on every batched call "
        "would show in the ratios.",
        [
            "Row",
            "vmap",
            "One at a time",
            f"One problem of {batch.size:,}",
            "vmap over one at a time",
            "vmap over one problem",
        ],
        lines,
    )


def _neighbours(size: int) -> tuple[int, int]:
    """An odd size and a round one, of which ``size`` is one."""
    if size % 2 == 0:
        return max(size - 9, 1), size
    unit = 2 ** max(size.bit_length() - 4, 1)
    return size, max(round(size / unit), 1) * unit


def _job(row: str, size: int) -> Job:
    if row == "filter":
        return filter_job(US, size)
    return resampling_job(ours(row), paper_log_weights(size))
