"""The sections on large problems: scaling with N, and the in-place filter's memory."""

import time
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jaxresample
from benchmarking.report import Options, table
from benchmarking.resamplers import OURS, PREFIX_SUM, ours
from benchmarking.timing import compile_timed, paper_log_weights, race, resampling_job

STATE_SIZE = 256

LARGE_STATE = jaxresample.Model(
    init=lambda key: jax.random.normal(key, (STATE_SIZE,)),
    propagate=lambda key, x, y: 0.9 * x + jax.random.normal(key, x.shape),
    log_weight=lambda _, x, y: -0.5 * (y - jnp.mean(x)) ** 2,
)


def scaling(options: Options) -> None:
    """Time and scratch memory as N grows."""
    sizes, lines = sorted(options.sizes or [10**6, 10**7]), []
    for row in options.choose(PREFIX_SUM):
        jobs = {size: resampling_job(ours(row), paper_log_weights(size)) for size in sizes}
        times = [timing.nanoseconds for timing in race(jobs, options.rounds).values()]
        scratch = [_scratch(_one_call(row, size), size) for size in sizes]
        growth = times[-1] / times[0]
        lines.append([row, *times, growth, *scratch])
    table(
        "Our nanoseconds, and bytes of scratch memory, per particle.",
        [
            "Row",
            *(f"ns at {size:,}" for size in sizes),
            "Growth",
            *(f"Bytes at {size:,}" for size in sizes),
        ],
        lines,
    )
    if options.huge:
        table(
            f"One call with {options.huge:,} particles, allocation included.",
            ["Row", "Seconds", "ns per particle", "Scratch bytes per particle"],
            [
                _run_once(row, options.huge)
                for row in options.choose(PREFIX_SUM if options.rows else ["systematic"])
            ],
        )


def memory(options: Options) -> None:
    """Peak memory of the in-place filter."""
    if not options.choose(["filter"]):
        return
    lines = []
    for size in options.sizes or [100_000]:
        for threshold in (1.0, 0.5):
            ordinary, in_place = (_peak(size, threshold, flag) for flag in (False, True))
            ratio = in_place / ordinary
            megabytes = [
                value / 1e6 for value in (4 * STATE_SIZE * size, ordinary, in_place)
            ]
            lines.append([size, threshold, *megabytes, ratio])
    table(
        f"Megabytes for a state of {STATE_SIZE} floats, as XLA plans them: arguments, "
        "outputs and temporaries, less what is aliased.",
        ["N", "ESS threshold", "Population", "Ordinary", "In place", "Ratio"],
        lines,
    )


def _one_call(row: str, size: int) -> Any:
    log_weights = jax.ShapeDtypeStruct((size,), jnp.float32)
    return compile_timed(OURS[row], jax.random.key(0), log_weights)[0]


def _scratch(program: Any, size: int) -> float:
    return program.memory_analysis().temp_size_in_bytes / size


def _run_once(row: str, size: int) -> list[object]:
    program = _one_call(row, size)
    arguments = jax.random.key(0), jnp.asarray(paper_log_weights(size))
    jax.block_until_ready(arguments)
    start = time.perf_counter()
    try:
        program(*arguments).block_until_ready()
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return [row, "out of memory", None, _scratch(program, size)]
    seconds = time.perf_counter() - start
    return [row, seconds, 1e9 * seconds / size, _scratch(program, size)]


def _peak(size: int, threshold: float, in_place: bool) -> int:
    def run(key: Array, data: Array) -> jaxresample.FilterResult:
        return jaxresample.particle_filter(
            key, LARGE_STATE, data, size, ess_threshold=threshold, in_place=in_place
        )

    plan = compile_timed(run, jax.random.key(0), jnp.zeros(20))[0].memory_analysis()
    held = plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes
    return held - plan.alias_size_in_bytes
