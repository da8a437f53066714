"""The section on blocks, for a ring of U units.

x' = 0.6 x + 0.15 (left + right) + noise, from x = 0, and y = x + noise.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm
from scipy import stats

import jaxresample
from benchmarking.report import Options, table
from benchmarking.timing import CPU_WORK, Job, compile_timed, paper_log_weights, race
from jaxresample import block, summaries

SIZE, LARGE_SIZE = 500, 8000
# The number of units, and of those in a block.
LAYOUTS = [(40, 4), (400, 2), (10_000, 2), (10_000, 20)]
ERROR_UNITS, ERROR_ROWS, ERROR_RUNS, BLOCK_SIZES = 40, 50, 4, [1, 2, 4, 8, 40]


def blocks(options: Options) -> None:
    """Resampling and filtering by block, on a ring of coupled units."""
    if not options.choose(["filter"]):
        return
    cases = [(size, *layout) for size in options.sizes or [SIZE] for layout in LAYOUTS]
    table(
        "block.resample beside a vmap of systematic and a gather, which does not keep "
        "survivors in their slots. Nanoseconds for each particle and unit.",
        ["N", "Units", "Block size", "block.resample", "By hand", "Ratio"],
        [[*case, *_race_by_hand(*case, options.rounds)] for case in cases],
    )
    table(
        "block.particle_filter. Time and scratch memory are for each particle and unit.",
        ["N", "Units", "Blocks", "Compile, s", "ns a row", "Bytes"],
        [_filter_costs(*case, options.rounds) for case in cases],
    )
    ys = _simulate(ERROR_ROWS, ERROR_UNITS)
    table(
        f"Errors against the Kalman filter, for {ERROR_UNITS} units and {ERROR_ROWS} rows, "
        f"over {ERROR_RUNS} runs.",
        ["N", "Block size", "Log-likelihood, mean", "Means, RMS", "Median ESS"],
        [
            [size, length, *_errors(ys, size, length)]
            for size in options.sizes or [SIZE, LARGE_SIZE]
            for length in BLOCK_SIZES
        ],
    )


def _ours(key: Array, x: Array, log_weights: Array, length: int) -> Array:
    return block.resample(key, x, log_weights, length).particles


def _by_hand(key: Array, x: Array, log_weights: Array, length: int) -> Array:
    shape = len(x), -1, length
    sums = log_weights.reshape(shape).sum(2).T
    ancestors = jax.vmap(jaxresample.systematic)(jax.random.split(key, len(sums)), sums)
    return jnp.take_along_axis(x.reshape(shape), ancestors.T[..., None], 0).reshape(x.shape)


def _race_by_hand(size: int, units: int, length: int, rounds: int) -> list[float]:
    log_weights = jnp.asarray(paper_log_weights((size, units)))
    keys = jax.random.split(jax.random.key(0), max(2, CPU_WORK // log_weights.size))
    jobs = {}
    for resample in (_ours, _by_hand):

        def steps(keys: Array, log_weights: Array, resample=resample) -> Array:
            # The weights depend on the last step, so that no work can leave the loop.
            def step(x: Array, key: Array) -> tuple[Array, None]:
                return resample(key, x, log_weights + 1e-30 * x[0, 0], length), None

            return lax.scan(step, log_weights, keys)[0]

        run = functools.partial(
            compile_timed(steps, keys, log_weights)[0], keys, log_weights
        )
        jobs[resample] = Job(run, len(keys) * log_weights.size)
    ours, by_hand = (timing.nanoseconds for timing in race(jobs, rounds).values())
    return [ours, by_hand, ours / by_hand]


def _filter_costs(size: int, units: int, length: int, rounds: int) -> list[float]:
    ys = _simulate(max(3, CPU_WORK // (size * units)), units)
    arguments = jax.random.key(0), jnp.asarray(ys)
    program, seconds = compile_timed(
        lambda key, ys: block.particle_filter(key, _model(units), ys, size, length),
        *arguments,
    )
    job = Job(functools.partial(program, *arguments), size * ys.size)
    nanoseconds = race({"filter": job}, rounds)["filter"].nanoseconds
    scratch = program.memory_analysis().temp_size_in_bytes / (size * units)
    return [size, units, math.ceil(units / length), seconds, nanoseconds, scratch]


def _errors(ys: np.ndarray, size: int, length: int) -> list[object]:
    def run(key: Array) -> block.Result:
        model = _model(ys.shape[1])
        return block.particle_filter(key, model, ys, size, length, summary=summaries.mean())

    runs = jax.device_get(lax.map(run, jax.random.split(jax.random.key(0), ERROR_RUNS)))
    log_likelihood, means = _kalman(ys)
    return [
        float(runs.log_likelihood.mean() - log_likelihood),
        f"{np.mean((runs.summaries - means) ** 2) ** 0.5:.3f}",
        float(np.median(runs.ess)),
    ]


def _drift(x: np.ndarray | Array, roll=np.roll) -> np.ndarray | Array:
    return 0.6 * x + 0.15 * (roll(x, 1, -1) + roll(x, -1, -1))


def _model(units: int) -> jaxresample.Model:
    return jaxresample.Model(
        init=lambda key: jnp.zeros(units),
        propagate=lambda key, x, y: _drift(x, jnp.roll) + jax.random.normal(key, x.shape),
        log_weight=lambda _, x, y: norm.logpdf(y, x),
    )


def _simulate(rows: int, units: int) -> np.ndarray:
    shocks, noise = np.random.default_rng(0).standard_normal((2, rows, units))
    states = [np.zeros(units)]
    for shock in shocks:
        states.append(_drift(states[-1]) + shock)
    return np.float32(states[1:] + noise)


def _kalman(ys: np.ndarray) -> tuple[float, np.ndarray]:
    eye = np.eye(ys.shape[1])
    matrix, mean, covariance, total, means = _drift(eye), 0 * eye[0], 0 * eye, 0.0, []
    for y in ys:
        mean, covariance = matrix @ mean, matrix @ covariance @ matrix.T + eye
        total += stats.multivariate_normal.logpdf(y, mean, covariance + eye)
        gain = np.linalg.solve(covariance + eye, covariance).T
        mean, covariance = mean + gain @ (y - mean), covariance - gain @ covariance
        means.append(mean)
    return total, np.array(means)
