"""The method: dependent steps in a scan, compiled apart, interleaved, and medians."""

import functools
import math
import random
import statistics
import time
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from tqdm import tqdm

# A contender that would use more seconds than this sits out some rounds.
PATIENCE = 1.5
LEAST_ROUNDS = 3
# Particle-steps in a timed call: enough to hide its own cost, which a GPU needs more of.
CPU_WORK, DEVICE_WORK = 2**21, 2**26


class Resampler(NamedTuple):
    """One library's way from log-weights to ancestors.

    Attributes:
        library: Who it belongs to.
        draw: ``draw(key, log_weights)`` in JAX, or ``draw(log_weights)`` in NumPy.
        host_dtype: The dtype that a NumPy resampler is handed; None for JAX.
        slow: Whether it is so slow that a few steps hide the cost of a call.
    """

    library: str
    draw: Callable[..., Any]
    host_dtype: type | None = None
    slow: bool = False


class Job(NamedTuple):
    """A call that is ready to be timed, and how many particle-steps it takes."""

    run: Callable[[], Any]
    work: int
    compile_seconds: float | None = None


class Timing(NamedTuple):
    """The median time for one particle in one step, and the time to compile."""

    nanoseconds: float
    compile_seconds: float | None


def configure() -> None:
    """Float32 and real compile times, whatever the environment asks for."""
    jax.config.update("jax_enable_x64", False)
    jax.config.update("jax_enable_compilation_cache", False)


def paper_log_weights(shape: int | tuple[int, ...], y: float = 1.0) -> np.ndarray:
    """The paper's weights in float32: the density of y under N(x, 1), x ~ N(0, 1)."""
    x = np.random.default_rng(0).standard_normal(shape, np.float32)
    return -0.5 * (x - y) ** 2 - 0.5 * math.log(2 * math.pi)


def compile_timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The compiled function, and the seconds spent tracing and compiling it."""
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    return compiled, time.perf_counter() - start


def chained(draw: Callable[..., Any], keys: Array, log_weights: Array) -> Any:
    """Draws once for each key, in steps that XLA can neither share nor trim.

    Each step adds a negligible multiple of an earlier ancestor to one log-weight, so
    nothing computed from the weights can leave the loop. All that is drawn is loop
    state, so all is computed. The harness itself touches one element a step.
    """

    def step(state: tuple[Array, Any], key: Array) -> tuple[tuple[Array, Any], None]:
        log_weights, previous = state
        last = jax.tree.leaves(previous)[0][..., -1:]
        nudged = log_weights[..., :1] + 1e-30 * last.astype(jnp.float32)
        log_weights = lax.dynamic_update_slice_in_dim(log_weights, nudged, 0, -1)
        return (log_weights, draw(key, log_weights)), None

    # Under jit, the scan reuses this trace.
    draw = jax.jit(draw, inline=True)
    start = log_weights, jax.tree.map(jnp.zeros_like, draw.eval_shape(keys[0], log_weights))
    return lax.scan(step, start, keys)[0][1]


def resampling_job(resampler: Resampler, log_weights: np.ndarray) -> Job:
    """Repeated resampling of one vector of log-weights, or under vmap of each row."""
    on_cpu = resampler.host_dtype is not None or jax.default_backend() == "cpu"
    steps = min(max(8, (CPU_WORK if on_cpu else DEVICE_WORK) // log_weights.size), 2000)
    if resampler.slow:
        steps = max(2, steps // 8)
    work = steps * log_weights.size
    if resampler.host_dtype is not None:
        values = log_weights.astype(resampler.host_dtype)

        def loop() -> None:
            for _ in range(steps):
                resampler.draw(values)

        return Job(loop, work)
    program, seconds, keys = _program(resampler.draw, steps, log_weights.shape)
    return Job(functools.partial(program, keys, jnp.asarray(log_weights)), work, seconds)


@functools.cache
def _program(
    draw: Callable[..., Array], steps: int, shape: tuple[int, ...]
) -> tuple[Any, float, Array]:
    keys = jax.random.split(jax.random.key(0), (steps, *shape[:-1]))
    scan = functools.partial(chained, jax.vmap(draw) if len(shape) > 1 else draw)
    return *compile_timed(scan, keys, jax.ShapeDtypeStruct(shape, jnp.float32)), keys


def race(jobs: dict[Hashable, Job], rounds: int) -> dict[Any, Timing]:
    """Times the jobs in turn, in a new order each round, after one call to warm up."""
    warm_up = {name: _seconds(job) for name, job in jobs.items()}
    order, samples = random.Random(0), {name: [] for name in jobs}
    for round_ in tqdm(range(rounds), "rounds", leave=False, disable=None):
        for name in order.sample(list(jobs), len(jobs)):
            times = samples[name]
            if round_ == 0:
                times.append(_seconds(jobs[name]))
                # A long call that ran no slower for being the first counts as a turn.
                if PATIENCE / LEAST_ROUNDS < warm_up[name] < 1.1 * times[0]:
                    times.append(warm_up[name])
            elif round_ == len(times) * _stride(times[0], rounds):
                times.append(_seconds(jobs[name]))
    return {
        name: Timing(1e9 * statistics.median(samples[name]) / job.work, job.compile_seconds)
        for name, job in jobs.items()
    }


def race_libraries(
    resamplers: list[Resampler], log_weights: np.ndarray, rounds: int
) -> dict[str, Timing]:
    """Races all the resamplers, and keeps each library's fastest."""
    timings = race({one: resampling_job(one, log_weights) for one in resamplers}, rounds)
    best = {}
    for one, timing in timings.items():
        if one.library not in best or timing.nanoseconds < best[one.library].nanoseconds:
            best[one.library] = timing
    return best


def _stride(seconds: float, rounds: int) -> int:
    """How many rounds lie between the turns of a job that takes this long."""
    return max(1, min(math.ceil(seconds * rounds / PATIENCE), rounds // LEAST_ROUNDS))


def _seconds(job: Job) -> float:
    start = time.perf_counter()
    jax.block_until_ready(job.run())
    return time.perf_counter() - start
