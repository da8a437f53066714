"""The section that counts what each contender would launch on a GPU."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

import jaxresample
from benchmarking import volatility
from benchmarking.gpu import a100
from benchmarking.gpu.hlo import Counts
from benchmarking.report import Options, table
from benchmarking.resamplers import OTHERS, OURS, US, rivals

SIZE, CHAIN_STEPS = 2**16, 16
# So many that what a filter does only once is lost in the rounding down.
FILTER_STEPS = 1000
# cuthbert and smcx are left out for brevity, and particles cannot run on a GPU.
PEERS = "blackjax", "jax.random.choice", "literal"
HEADER = [
    *("Scheme", "Library", "Launches", "Graphs", "Launches in no graph", "Host waits"),
    *("Launches a trip", "MB accessed", "Mflop", "MB of scratch"),
]

SCHEMES = OURS | OTHERS
SCHEMES |= {
    "metropolis": partial(jaxresample.metropolis, num_steps=CHAIN_STEPS),
    "megopolis": partial(jaxresample.megopolis, num_steps=CHAIN_STEPS),
    "metropolis-automatic": jaxresample.metropolis,
    "megopolis-automatic": jaxresample.megopolis,
}


def _with_gaps(size: int, key: Array, data: Array) -> Array:
    observed = ~jnp.isnan(data)
    result = jaxresample.particle_filter(
        key, volatility.MODEL, data, size, observed=observed
    )
    return result.log_likelihood


def _quasi(size: int, key: Array, data: Array) -> Array:
    result = jaxresample.particle_filter(key, volatility.MODEL, data, size, quasi=True)
    return result.log_likelihood


FILTERS = {
    "filter, threshold 1": partial(volatility.ours, ess_threshold=1.0),
    "filter, threshold 0.5": partial(volatility.ours, ess_threshold=0.5),
    "filter, 0.5 and observed": _with_gaps,
    "filter, quasi": _quasi,
}
ROWS = [*SCHEMES, *FILTERS]


def gpu(options: Options) -> None:
    """What the programs compiled for an NVIDIA A100 would do: counts, not timings."""
    peers = [peer for peer in PEERS if peer in options.peers]
    rows = [row for row in ROWS if options.choose([row, row.split(",")[0]])]
    for size in options.sizes or [SIZE]:
        try:
            lines = [line for row in rows for line in count_row(row, size, peers)]
        except a100.NoCompilerError as error:
            print(f"Skipping this section: {error}\n")
            return
        table(
            f"One call, or one step of the filter, at N = {size:,}. Metropolis and "
            f"Megopolis take {CHAIN_STEPS} steps unless they are automatic. The host also "
            "waits once in each trip of a loop whose end depends on the data.",
            HEADER,
            lines,
        )


def count_row(row: str, size: int, peers: list[str]) -> Iterator[list[object]]:
    """Our line of the table, then the peers'."""
    key = jax.random.key(0)
    if row in FILTERS:
        run = partial(FILTERS[row], size)
        counts, scratch = a100.count(run, key, jnp.zeros(FILTER_STEPS))
        yield [row, US, *_cells(counts, scratch, FILTER_STEPS)]
        return
    draws = {US: SCHEMES[row]} | {one.library: one.draw for one in rivals(row, peers)}
    if row == "metropolis" and "literal" in draws:
        draws["literal"] = partial(draws["literal"], num_steps=CHAIN_STEPS)
    log_weights = jax.ShapeDtypeStruct((size,), jnp.float32)
    for library, draw in draws.items():
        yield [row, library, *_cells(*a100.count(draw, key, log_weights))]


def _cells(counts: Counts, scratch: int, steps: int = 1) -> list[object]:
    return [
        counts.launches // steps,
        counts.graphs // steps,
        counts.unrecorded // steps,
        counts.waits // steps,
        " + ".join(map(str, counts.per_trip)) or None,
        counts.bytes_accessed / steps / 1e6,
        counts.flops / steps / 1e6,
        scratch / 1e6,
    ]
