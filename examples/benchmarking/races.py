"""The sections that race us against the peers: schemes, the filter, and small sizes."""

from functools import partial
from statistics import geometric_mean

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarking.report import Options, Results, table
from benchmarking.resamplers import (
    OTHERS,
    OURS,
    PEERS,
    PREFIX_SUM,
    THRESHOLDED,
    US,
    contenders,
)
from benchmarking.timing import (
    Job,
    Resampler,
    Timing,
    compile_timed,
    paper_log_weights,
    race,
    race_libraries,
    resampling_job,
)
from benchmarking.volatility import FILTERS, MODEL, STEPS, filter_job, observations
from jaxresample import particle_filter, summaries

SIZES = [12_345, 100_000, 2**20]
FILTER_SIZES = [12_345, 100_000]
SMALL_SIZES = [100, 1_001]

# Besides the fastest peer of each row, these are shown on their own.
SINGLED_OUT = {"systematic": "blackjax", "multinomial": "jax.random.choice"}


def targets(options: Options) -> Results:
    """Every scheme against every peer that offers it."""
    sizes = options.sizes or SIZES
    results = _race_rows(options.choose(OURS), sizes, options.peers, options.rounds)
    _print_ratios(results, sizes)
    _print_times(results)
    return results


def whole_filter(options: Options) -> Results:
    """A stochastic-volatility filter that resamples at every step."""
    if not options.choose(["filter"]):
        return {}
    sizes = options.sizes or FILTER_SIZES
    libraries = [name for name in FILTERS if name in (US, *options.peers)]
    jobs = {size: {name: filter_job(name, size) for name in libraries} for size in sizes}
    results = {"filter": {size: race(jobs[size], options.rounds) for size in sizes}}
    _print_ratios(results, sizes)
    _print_times(results)
    table(
        f"Log-likelihood of the {STEPS} observations, on which the filters should agree.",
        ["N", *libraries],
        [[n, *(f"{float(job.run()):.2f}" for job in jobs[n].values())] for n in sizes],
    )
    return results


def extras(options: Options) -> None:
    """What summaries and a progress bar add to the time of the volatility filter."""
    if not options.choose(["filter"]):
        return
    errors = summaries.log_likelihood_error(), summaries.standard_error()
    reports = {
        "both errors": {"summary": errors},
        "3 quantiles": {"summary": summaries.quantiles([0.05, 0.5, 0.95])},
        "999 quantiles": {"summary": summaries.quantiles(np.arange(1, 1000) / 1000)},
    }
    lines = []
    for cases, share, repeats, sizes in [
        (reports, 0.5, 4, FILTER_SIZES),
        (reports, 1.0, 4, FILTER_SIZES),
        # A bar is for runs that take seconds.
        ({"progress": {"progress": True}}, 0.5, 100, FILTER_SIZES[1:]),
    ]:
        data = np.tile(observations(), repeats)
        for size in options.sizes or sizes:
            jobs = {
                name: _filter_with(data, size, ess_threshold=share, **extra)
                for name, extra in {"nothing": {}, **cases}.items()
            }
            times = race(jobs, options.rounds)
            for name in cases:
                off, on = times["nothing"].nanoseconds, times[name].nanoseconds
                lines.append([name, share, size, len(data), off, on, on / off])
    table(
        "Nanoseconds per particle and row.",
        ["Extra", "ESS threshold", "N", "Rows", "Without", "With", "Ratio"],
        lines,
    )


def _filter_with(data: np.ndarray, size: int, **options: object) -> Job:
    def run(key: Array) -> object:
        result = particle_filter(key, MODEL, data, size, **options)
        return result.log_likelihood, result.summaries

    program, _ = compile_timed(run, jax.random.key(0))
    return Job(partial(program, jax.random.key(0)), size * len(data))


def small(options: Options) -> None:
    """Few particles."""
    sizes = options.sizes or SMALL_SIZES
    rows = options.choose(OURS if options.rows else PREFIX_SUM)
    results = _race_rows(rows, sizes, options.peers, options.rounds)
    _print_ratios(results, sizes)
    _print_times(results)


def weighted(options: Options) -> None:
    """The schemes that search for a threshold, which no peer offers."""
    rows, lines = options.choose(THRESHOLDED), []
    if not rows:
        return
    draws = {row: OTHERS[row] for row in rows} | {
        "systematic": OURS["systematic"],
        "sort": _sort,
    }
    for size in options.sizes or SIZES[1:]:
        values = paper_log_weights(size)
        jobs = {row: resampling_job(Resampler(US, draws[row]), values) for row in draws}
        times = {row: one.nanoseconds for row, one in race(jobs, options.rounds).items()}
        for row in rows:
            ratios = [times[row] / times[other] for other in ("systematic", "sort")]
            lines.append([row, size, times[row], *ratios])
    table(
        "Our time to draw and reweight; fearnhead_clifford keeps half of the particles.",
        ["Row", "N", "ns per particle", "Over systematic's", "Over one sort's"],
        sorted(lines),
    )


def _sort(key: Array, log_weights: Array) -> Array:
    return jnp.sort(log_weights)


def _race_rows(rows: list[str], sizes: list[int], peers: list[str], rounds: int) -> Results:
    return {
        row: {
            size: race_libraries(contenders(row, peers), paper_log_weights(size), rounds)
            for size in sizes
        }
        for row in rows
    }


def _ratio(timings: dict[str, Timing], peers: list[str]) -> float:
    return min(timings[peer].nanoseconds for peer in peers) / timings[US].nanoseconds


def _print_ratios(results: Results, sizes: list[int]) -> None:
    lines = []
    for row, by_size in results.items():
        everyone = [peer for peer in PEERS if peer in by_size[sizes[0]]]
        alone = [peer for peer in everyone if peer == SINGLED_OUT.get(row)]
        for peers in filter(None, [everyone] if alone == everyone else [alone, everyone]):
            ratios = [_ratio(by_size[size], peers) for size in sizes]
            lines.append([row, ", ".join(peers), *ratios, geometric_mean(ratios)])
    table(
        "The fastest peer's time over ours: above 1, we are faster.",
        ["Row", "Against", *(f"N = {size:,}" for size in sizes), "Geometric mean"],
        lines,
    )


def _print_times(results: Results) -> None:
    cells = [(row, n, results[row][n]) for row in results for n in results[row]]
    names = [name for name in (US, *PEERS) if any(name in cell for *_, cell in cells)]
    table(
        "Nanoseconds per particle and step.",
        ["Row", "N", *names],
        [
            [
                row,
                size,
                *(cell[name].nanoseconds if name in cell else None for name in names),
            ]
            for row, size, cell in cells
        ],
    )
    names = [name for name in names if name != "particles"]
    table(
        "Seconds to trace and compile, at the size that took longest.",
        ["Row", *names],
        [
            [row, *(_longest_compile(results[row], name) for name in names)]
            for row in results
        ],
    )


def _longest_compile(by_size: dict[int, dict[str, Timing]], name: str) -> float | None:
    seconds = [cell[name].compile_seconds for cell in by_size.values() if name in cell]
    return max(seconds, default=None)
