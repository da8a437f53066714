"""The sections that race us against the peers: schemes, the filter, and small sizes."""

from statistics import geometric_mean

from benchmarking.report import Options, Results, at_least, table
from benchmarking.resamplers import OURS, PEERS, US, contenders
from benchmarking.timing import Timing, paper_log_weights, race, race_libraries
from benchmarking.volatility import FILTERS, STEPS, filter_job

SIZES = [12_345, 100_000, 2**20]
FILTER_SIZES = [12_345, 100_000]
SMALL_SIZES = [100, 101, 1_000, 1_001]

# A row, the peers that it is measured against, and the least ratio that we aim for.
EVERYONE = tuple(PEERS)
TARGETS = [
    ("systematic", EVERYONE, 3),
    ("systematic", ("blackjax",), 3),
    ("systematic", ("particles",), 1),
    ("stratified", EVERYONE, 2.5),
    ("multinomial-ordered", ("blackjax", "particles"), 1.5),
    ("multinomial-ordered", EVERYONE, None),
    ("multinomial", ("jax.random.choice",), 1.5),
    ("multinomial", EVERYONE, None),
    ("residual", EVERYONE, 2),
    ("killing", EVERYONE, 2),
    ("ssp", EVERYONE, 3),
    ("metropolis", ("literal",), 20),
    ("rejection", ("literal",), 40),
    ("filter", EVERYONE, 3),
]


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


def small(options: Options) -> None:
    """Few particles, against BlackJAX."""
    if "blackjax" not in options.peers:
        print("This section needs blackjax.\n")
        return
    sizes, lines = options.sizes or SMALL_SIZES, []
    rows = options.choose(["systematic", "stratified", "multinomial-ordered"])
    results = _race_rows(rows, sizes, ["blackjax"], options.rounds)
    for row in rows:
        ratios = [_ratio(results[row][size], ["blackjax"]) for size in sizes]
        lines.append([row, *ratios, at_least(min(ratios), 1)])
    header = ["Row", *(f"N = {size:,}" for size in sizes), "Target, in every cell"]
    table("BlackJAX's time over ours.", header, lines)
    _print_times(results)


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
    lines = {}
    for row, against, target in TARGETS:
        peers = [
            peer for peer in against if row in results and peer in results[row][sizes[0]]
        ]
        if peers:
            ratios = [_ratio(results[row][size], peers) for size in sizes]
            mean = geometric_mean(ratios)
            line = [row, ", ".join(peers), *ratios, mean, at_least(mean, target)]
            # With peers missing, two comparisons can become the same one.
            lines.setdefault((row, *peers), line)
    table(
        "The fastest peer's time over ours: above 1, we are faster.",
        [
            "Row",
            "Against",
            *(f"N = {size:,}" for size in sizes),
            "Geometric mean",
            "Target",
        ],
        list(lines.values()),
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
