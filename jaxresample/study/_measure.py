"""Measuring bias and mean squared error cell by cell, and time in turns."""

import inspect
import math
import statistics
import time
import zlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxresample
from jaxresample.study import _framework as framework
from jaxresample.study._methods import (
    METHODS,
    STANDARD,
    Drawn,
    Method,
    Options,
    Program,
    of_kind,
)
from jaxresample.study._plan import Cell

# With an even number, a steady drift cancels between the two middle rounds.
_LEAST_ROUNDS = 8
# A turn repeats its draw for this long, so that a cold cache does not set the median.
_TURN_SECONDS = 0.01
# Claims compare the paper's five schemes, and `metropolis` with its shortened chains.
_COMPARED = [*STANDARD, "rejection", "metropolis", *reversed(of_kind("shortened"))]
_TURN_ORDER = list(dict.fromkeys([*_COMPARED, *of_kind("scheme"), *METHODS]))
# Draws that are not timed overlap, as much of each runs on one thread.
_THREADS = 2

_permute = jax.jit(jaxresample.permute)


class Errors:
    """Float64 sums over draws of the offspring's errors, in O(N) memory."""

    def __init__(self, log_weights: np.ndarray) -> None:
        weights = np.exp(log_weights.astype(np.float64))
        self.expected = weights / weights.mean()
        self.draws = 0
        with jax.enable_x64(True):
            self._target = jax.device_put((self.expected, np.log(weights.mean())))
            self._sums = _Sums(*jax.device_put((np.zeros(len(weights)), *np.zeros(2))))

    def add(self, ancestors: Array, log_weights: Array | None = None) -> None:
        """Counts one draw. A weighted child counts as its weight over the mean weight."""
        with jax.enable_x64(True):
            sums = _add(self._sums, *self._target, ancestors, log_weights)
        self._sums = jax.block_until_ready(sums)
        self.draws += 1

    def summary(self) -> dict[str, float]:
        """The squared bias over the MSE, MSE / N, and the latter's standard error."""
        error, squared, fourth = (np.asarray(total) / self.draws for total in self._sums)
        variance = max(fourth - squared**2, 0) / (self.draws - 1)
        return {
            "bias_share": float(np.sum(error**2) / squared),
            "mse": float(squared) / len(error),
            "mse_error": math.sqrt(variance) / len(error),
        }


class _Sums(NamedTuple):
    error: Array  # of o - N W, for each particle
    squared: Array  # of the paper's SE
    fourth: Array  # of its square


@partial(jax.jit, donate_argnums=0)
def _add(
    sums: _Sums, expected: Array, log_mean: Array, ancestors: Array, new: Array | None
) -> _Sums:
    if new is None:
        offspring = jaxresample.ancestors_to_offspring(ancestors).astype(jnp.float64)
    else:
        shares = jnp.exp(new.astype(jnp.float64) - log_mean)
        offspring = jnp.zeros_like(expected).at[ancestors].add(shares)
    error = offspring - expected
    squared = jnp.sum(error**2)
    return _Sums(sums.error + error, sums.squared + squared, sums.fourth + squared**2)


def measure(cell: Cell) -> dict[str, float]:
    """The cell's measured columns but for its time, averaged over its weight sets."""
    if cell.left_out or METHODS[cell.scheme].kind == "context":
        return {}
    options = METHODS[cell.scheme].options(cell.y)
    sets = [_measure_set(cell, index, options) for index in range(cell.weight_sets)]
    columns = {name: statistics.fmean(each[name] for each in sets) for name in sets[0]}
    columns["mse_error"] = math.hypot(*(each["mse_error"] for each in sets)) / len(sets)
    if "num_steps" in options:
        columns["num_steps"] = int(options["num_steps"])
    return columns


def time_in_turns(
    cells: Sequence[Cell], announce: Callable[[str], None]
) -> dict[Cell, float]:
    """The seconds of one draw for each cell: the median of its turns, one in each round.

    A machine whose speed drifts then slows all the cells alike. Those that a claim
    compares are neighbours, and every other round runs backwards.
    """
    order = sorted(cells, key=lambda cell: (_TURN_ORDER.index(cell.scheme), cell.y))
    rounds = max([_LEAST_ROUNDS, *(cell.weight_sets for cell in cells)])
    turns: dict[Cell, list[float]] = {cell: [] for cell in order}
    compiled = set()
    for round_ in range(rounds):
        announce(f"timing, round {round_ + 1} of {rounds}")
        weights = cache(framework.log_weights)
        for cell in order[:: -1 if round_ % 2 else 1]:
            method = METHODS[cell.scheme]
            log_weights = weights(cell.num_particles, cell.y, round_ % cell.weight_sets)
            options = method.options(cell.y)
            draw = _bind(method.program, log_weights, options, jax.default_backend())
            key = _key(cell, f"turn {round_}")
            if (program := (draw.func, cell.num_particles)) not in compiled:
                _seconds(method, draw, key)
                compiled.add(program)
            turns[cell].append(_take_turn(method, draw, key))
    return {cell: statistics.median(seconds) for cell, seconds in turns.items()}


def _measure_set(cell: Cell, index: int, options: Options) -> dict[str, float]:
    method = METHODS[cell.scheme]
    log_weights = framework.log_weights(cell.num_particles, cell.y, index)
    draw = _bind(method.program, log_weights, options, jax.default_backend())
    errors = Errors(log_weights)
    for drawn in _overlapping_draws(draw, _key(cell, str(index)), cell.draws):
        errors.add(*(drawn if isinstance(drawn, jaxresample.Weighted) else [drawn]))
    return errors.summary() | {
        "ess": float(cell.num_particles / np.mean(errors.expected**2)),
        "mse_theory": method.theory(errors.expected) if method.theory else math.nan,
    }


def _key(cell: Cell, purpose: str) -> Array:
    """Depends on the cell alone, so narrowing or resuming a run changes no draw."""
    label = f"{cell.scheme} {cell.num_particles} {cell.y} {purpose}"
    return jax.random.key(zlib.crc32(label.encode()) >> 1)


def _overlapping_draws(draw: partial[Drawn], key: Array, count: int) -> Iterator[Drawn]:
    """The draws in order. Unlike ``Executor.map``, this holds only a few at a time."""

    def finish(k: int) -> Drawn:
        return jax.block_until_ready(draw(jax.random.fold_in(key, k)))

    started: deque[Future[Drawn]] = deque()
    with ThreadPoolExecutor(_THREADS) as threads:
        for k in range(count):
            started.append(threads.submit(finish, k))
            if len(started) > _THREADS:
                yield started.popleft().result()
        yield from (future.result() for future in started)


def _bind(
    program: Program, log_weights: np.ndarray, options: Options, platform: str
) -> partial[Drawn]:
    """The draw as a function of its key, with all else already on the device."""
    if platform != "cpu" and "num_steps" in options:
        # With a traced length, the host would wait for the device inside every draw.
        program, options = _with_length(program, int(options["num_steps"])), {}
    arguments = jax.device_put({"log_weights": log_weights, **options})
    return partial(program, **jax.block_until_ready(arguments))


@cache
def _with_length(program: Program, num_steps: int) -> Program:
    return jax.jit(partial(inspect.unwrap(program), num_steps=num_steps))


def _take_turn(method: Method, draw: partial[Drawn], key: Array) -> float:
    """The median time of the draws that fill one turn, of which there is at least one."""
    seconds: list[float] = []
    end = time.perf_counter() + _TURN_SECONDS
    while not seconds or time.perf_counter() < end:
        seconds.append(_seconds(method, draw, jax.random.fold_in(key, len(seconds))))
    return statistics.median(seconds)


def _seconds(method: Method, draw: partial[Drawn], key: Array) -> float:
    """The time until a draw's ancestors are permuted."""
    key.block_until_ready()
    start = time.perf_counter()
    drawn = draw(key)
    result = drawn.ancestors if isinstance(drawn, jaxresample.Weighted) else drawn
    if method.kind != "context":
        # As a program of its own, the permutation compiles once for all the schemes.
        result = _permute(result)
    result.block_until_ready()
    return time.perf_counter() - start
