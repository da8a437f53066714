"""Measuring one cell: bias, mean squared error and time."""

import math
import statistics
import time
import zlib
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxresample
from jaxresample.study import _framework as framework
from jaxresample.study._methods import METHODS, Method
from jaxresample.study._plan import Cell

_permute = jax.jit(jaxresample.permute)


class Errors:
    """Float64 sums over draws of the offspring's errors, in O(N) memory."""

    def __init__(self, log_weights: np.ndarray) -> None:
        weights = np.exp(log_weights.astype(np.float64))
        self.expected = weights / weights.mean()
        self.draws = 0
        with jax.enable_x64(True):
            self._target = jax.device_put((self.expected, np.log(weights.mean())))
            self._sums = jax.device_put(_Sums(np.zeros(len(weights)), *np.zeros(2)))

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
    error: Any  # of o - N W, for each particle
    squared: Any  # of the paper's SE
    fourth: Any  # of its square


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


def measure(cell: Cell) -> dict[str, Any]:
    """The cell's measured columns, averaged over its weight sets."""
    if cell.left_out:
        return {}
    options = METHODS[cell.scheme].options(cell.y)
    sets = [_measure_set(cell, index, options) for index in range(cell.weight_sets)]
    columns = {name: statistics.fmean(each[name] for each in sets) for name in sets[0]}
    if "mse_error" in columns:
        columns["mse_error"] = math.hypot(*(each["mse_error"] for each in sets)) / len(sets)
    if "num_steps" in options:
        columns["num_steps"] = int(options["num_steps"])
    return columns


def _measure_set(cell: Cell, index: int, options: dict[str, Any]) -> dict[str, float]:
    method = METHODS[cell.scheme]
    log_weights = framework.log_weights(cell.num_particles, cell.y, index)
    draw = _bind(method.program, log_weights, options, jax.default_backend())
    # Keys depend on the cell alone, so narrowing or resuming a run changes no draw.
    label = f"{cell.scheme} {cell.num_particles} {cell.y} {index}"
    root = jax.random.key(zlib.crc32(label.encode()) >> 1)
    # The first call may compile, so its time is dropped.
    timed = min(cell.draws, 1 + max(4, 2**23 // cell.num_particles))
    if method.kind == "context":
        seconds = [_timed(method, draw, root)[1] for _ in range(timed)]
        return {"seconds": statistics.median(seconds[1:])}

    errors, seconds = Errors(log_weights), []
    for k in range(cell.draws):
        key = jax.random.fold_in(root, k)
        if k < timed:
            result, elapsed = _timed(method, draw, key)
            seconds.append(elapsed)
        else:
            result = draw(key)
        errors.add(*(result if method.kind == "weighted" else [result]))
    return errors.summary() | {
        "ess": float(cell.num_particles / np.mean(errors.expected**2)),
        "mse_theory": method.theory(errors.expected) if method.theory else math.nan,
        "seconds": statistics.median(seconds[1:]),
    }


def _bind(
    program: Any, log_weights: np.ndarray, options: dict[str, Any], platform: str
) -> Callable[[Array], Any]:
    """The draw as a function of its key, with all else already on the device."""
    if platform != "cpu" and "num_steps" in options:
        # With a traced length, the host would wait for the device inside every draw.
        program, options = _with_length(program, int(options["num_steps"])), {}
    on_device, options = jax.device_put((log_weights, options))
    return partial(program, log_weights=on_device, **options)


@cache
def _with_length(program: Any, num_steps: int) -> Callable[..., Array]:
    return jax.jit(partial(program.__wrapped__, num_steps=num_steps))


def _timed(method: Method, draw: Callable[[Array], Any], key: Array) -> tuple[Any, float]:
    """A draw, and the time until its ancestors are permuted."""
    key.block_until_ready()
    start = time.perf_counter()
    result = last = draw(key)
    if method.kind != "context":
        # As a program of its own, the permutation compiles once for all the schemes.
        last = _permute(result.ancestors if method.kind == "weighted" else result)
    last.block_until_ready()
    return result, time.perf_counter() - start
